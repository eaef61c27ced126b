//! What a script can see: a list of Lua 5.1's functions and Redis's libraries, all read-only.
//!
//! Nothing in the list reaches files, the process or the network, loads code, or changes another
//! function's environment. Whatever Luau or mlua may add is removed, since it is not in the list.
//! The compiler still turns calls to a few of Luau's pure functions, such as `bit32.band`, into
//! instructions, so those work without their globals.

use std::rc::Rc;

use mlua::{Function, Lua, LuaOptions, StdLib, Table, Value, VmState};

use super::convert::{Fields, excerpt};
use super::errors::{self, Catcher};
use super::{libs, redis_api, run, stdlib};

const GLOBALS: &str = "_G _VERSION assert collectgarbage coroutine error gcinfo getmetatable \
    ipairs math next pairs pcall rawequal rawget rawset select setmetatable string table tonumber \
    tostring type unpack xpcall";

const LIBRARIES: [(&str, &str); 4] = [
    ("coroutine", "create resume running status wrap yield"),
    (
        "math",
        "abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge ldexp log log10 max \
         min modf pi pow rad random randomseed sin sinh sqrt tan tanh",
    ),
    ("string", "byte char find format gmatch gsub len lower match rep reverse sub upper"),
    ("table", "concat foreach foreachi getn insert maxn remove sort"),
];

pub(super) fn new_lua() -> mlua::Result<Lua> {
    let libraries = StdLib::COROUTINE | StdLib::MATH | StdLib::STRING | StdLib::TABLE;
    let lua = Lua::new_with(libraries, LuaOptions::new())?;
    let globals = lua.globals();
    keep_only(&globals, GLOBALS)?;
    for (library, names) in LIBRARIES {
        keep_only(&globals.raw_get(library)?, names)?;
    }
    Ok(lua)
}

fn keep_only(table: &Table, names: &str) -> mlua::Result<()> {
    let all: Vec<(String, Value)> = table.pairs().collect::<mlua::Result<_>>()?;
    let mut others = all.into_iter().filter(|(name, _)| !names.split(' ').any(|kept| kept == name));
    others.try_for_each(|(name, _)| table.raw_set(name, Value::Nil))
}

/// Adds the rest, and makes it all read-only.
pub(super) fn furnish(lua: &Lua, catcher: &Catcher, fields: &Rc<Fields>) -> mlua::Result<()> {
    let globals = lua.globals();
    stdlib::install(lua, catcher)?;
    errors::install(lua, catcher, fields)?;
    libs::install(lua, &globals, run::checkpoint)?;
    let redis = redis_api::create(lua, fields)?;
    // Valkey's name for it.
    globals.raw_set("server", &redis)?;
    globals.raw_set("redis", redis)?;

    let missing = lua.create_function(|_, (_, name): (Value, Value)| -> mlua::Result<()> {
        let name = name.as_string().map(|name| excerpt(&name.as_bytes())).unwrap_or_default();
        let message = format!("Script attempted to access nonexistent global variable '{name}'");
        Err(mlua::Error::runtime(message))
    })?;
    globals.set_metatable(Some(lua.create_table_from([("__index", missing)])?))?;
    freeze(&globals.raw_get::<Function>("getmetatable")?.call("")?)?;
    freeze(&globals)?;
    // Now that they cannot change, Luau may look globals up once and call built-ins directly.
    globals.set_safeenv(true);
    lua.set_interrupt(|_| run::tick().map(|()| VmState::Continue));
    Ok(())
}

/// Makes a table read-only, with every table that it leads to.
fn freeze(table: &Table) -> mlua::Result<()> {
    if table.is_readonly() {
        return Ok(());
    }
    table.set_readonly(true);
    table.metatable().iter().try_for_each(freeze)?;
    table.for_each(|_: Value, value: Value| value.as_table().map_or(Ok(()), freeze))
}
