//! What a script can see: a list of Lua 5.1's functions and Redis's libraries, all read-only.
//!
//! Nothing in the list reaches files, the process or the network, loads code, changes another
//! function's environment or makes an object with a finalizer. Whatever else Lua or mlua defines is
//! removed. Two chunks of Lua then finish the work:
//!
//! - `catching.lua`: wraps the functions that catch errors, so that none catches a stop.
//! - `freezing.lua`: makes the globals and the libraries read-only.
//!
//! Lua's own functions in the list count their steps toward the hook, as `lua_edits.rs` makes them.

use std::rc::Rc;

use mlua::{FromLuaMulti, Function, IntoLuaMulti, Lua, RegistryKey, Result, Table, Value};

use super::fields::ReplyFields;
use super::position::OWN_CHUNK;
use super::tables::{self, array_capacity};
use super::word_buffer::WordBuffer;
use super::{errors, heap, libs, redis_api, run};

const GLOBALS: &str = "_G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo \
    getmetatable ipairs math next pairs pcall rawequal rawget rawset select setmetatable string \
    struct table tonumber tostring type unpack xpcall";

const LIBRARIES: [(&str, &str); 4] = [
    ("coroutine", "create resume running status wrap yield"),
    (
        "math",
        "abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge ldexp log log10 max \
         min mod modf pi pow rad random randomseed sin sinh sqrt tan tanh",
    ),
    ("string", "byte char find format gfind gmatch gsub len lower match rep reverse sub upper"),
    ("table", "concat foreach foreachi getn insert maxn remove setn sort"),
];

pub(super) struct Sandbox {
    /// Every script's environment. Only Rust can change it.
    globals: Table,
    /// It is the C function of that name in `lua/sandbox.c`.
    run_script: Function,
    words: Rc<WordBuffer>,
}

impl Sandbox {
    /// Turns a new machine into the sandbox.
    pub fn new(lua: &Lua, fields: &Rc<ReplyFields>) -> Result<Sandbox> {
        let globals = lua.globals();
        let freeze: Function = globals.raw_get("freeze")?;
        let make_runner: Function = globals.raw_get("make_runner")?;
        let has_run_out: Function = globals.raw_get("has_run_out")?;
        let use_word_buffer: Function = globals.raw_get("use_word_buffer")?;
        libs::install(lua)?;
        keep_only(&globals, GLOBALS)?;
        for (library, names) in LIBRARIES {
            keep_only(&globals.raw_get(library)?, names)?;
        }
        let locate = lua.create_function(errors::locate)?;
        guard_catching(lua, &locate, has_run_out)?;

        let words = WordBuffer::new();
        let redis = redis_api::create(lua, fields, &words)?;
        // Valkey's name for it.
        globals.raw_set("server", &redis)?;
        globals.raw_set("redis", redis)?;
        words.share(&use_word_buffer)?;

        // `KEYS` and `ARGV` have their places from the start, so the globals never grow.
        globals.raw_set("KEYS", false)?;
        globals.raw_set("ARGV", false)?;
        run_own::<()>(lua, include_str!("sandbox/freezing.lua"), freeze)?;
        // For each error from Rust, mlua searches the machine's globals for the names in a traceback.
        // That is quick if there are none.
        lua.set_globals(lua.create_table()?)?;
        let run_script = make_runner.call((locate, &globals))?;
        Ok(Sandbox { globals, run_script, words })
    }

    /// Gives a newly compiled script its environment.
    pub fn admit(&self, script: Function) -> Result<Function> {
        script.set_environment(self.globals.clone())?;
        Ok(script)
    }

    /// Runs a script with these as `KEYS` and `ARGV`. Gives its result and `true`, or what it raised
    /// and `false`. The allocator must have no limit yet, so that mlua need not protect each string.
    #[inline]
    pub fn run<'w>(
        &self,
        lua: &Lua,
        script: &RegistryKey,
        keys: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
        args: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
    ) -> Result<(Value, bool)> {
        let key_count = self.words.write(keys.clone().chain(args.clone())).then_some(keys.len());
        if key_count.is_none() {
            self.globals.raw_set("KEYS", word_table(lua, keys)?)?;
            self.globals.raw_set("ARGV", word_table(lua, args)?)?;
        }
        heap::fit(lua)?;
        match self.run_script.call((script, key_count))? {
            (value, Some(has_returned)) => Ok((value, has_returned)),
            (_, None) => Err(heap::run_out()),
        }
    }

    /// Lets the collector take the last script's `KEYS` and `ARGV`.
    pub fn forget_arguments(&self) -> Result<()> {
        self.globals.raw_set("KEYS", false)?;
        self.globals.raw_set("ARGV", false)
    }
}

fn word_table<'w>(
    lua: &Lua,
    mut words: impl ExactSizeIterator<Item = &'w [u8]>,
) -> mlua::Result<Table> {
    const WORDS_PER_CHECK: usize = 64;
    tables::sequence(lua, array_capacity(words.len()), |index| {
        // Lua hashes each string, and looks it up among the others.
        if index.is_multiple_of(WORDS_PER_CHECK) {
            run::check()?;
        }
        words.next().map(|word| tables::string(lua, word)).transpose()
    })
    .map_err(|error| *error)
}

fn guard_catching(lua: &Lua, locate: &Function, has_run_out: Function) -> Result<()> {
    let caught = errors::function(lua, errors::caught)?;
    let after_error: Function =
        run_own(lua, include_str!("sandbox/catching.lua"), (locate, caught, has_run_out))?;
    lua.set_named_registry_value("after_error", after_error)
}

/// Runs a chunk of the sandbox's own code.
fn run_own<R: FromLuaMulti>(lua: &Lua, code: &str, args: impl IntoLuaMulti) -> Result<R> {
    lua.load(code).set_name(format!("={OWN_CHUNK}")).call(args)
}

fn keep_only(table: &Table, names: &str) -> Result<()> {
    let all: Vec<(String, Value)> = table.pairs().collect::<Result<_>>()?;
    let mut others = all.into_iter().filter(|(name, _)| !names.split(' ').any(|kept| kept == name));
    others.try_for_each(|(name, _)| table.raw_set(name, Value::Nil))
}
