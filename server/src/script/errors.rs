//! Catching errors, for `pcall` and around a whole script.
//!
//! An error from a Rust function reaches Lua as an opaque object. Wherever one is caught, it is
//! turned into the string or table that Redis would have raised. Running out of memory is noticed
//! there too, and stops the script.

use std::cell::RefCell;
use std::rc::Rc;

use mlua::{Function, Lua, MultiValue, Table, Value};

use super::compile::{CHUNK_NAME, Sha};
use super::convert::{Fields, excerpt, number_text};
use super::run::{Stop, stop, with_run};

/// What Luau says when it needs more memory than it may or can have.
const OUT_OF_MEMORY: [&str; 4] = [
    "not enough memory",
    "memory allocation error: block too big",
    "resulting string too large",
    "string length overflow",
];
/// How far up the stack the script's own line is looked for.
const MOST_LEVELS: usize = 16;

/// An error reply that is raised as a table, `{err = text}`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct ErrorReply(String);

/// What Lua code raised, on its way through a Rust function. mlua would keep only its text.
#[derive(Debug, thiserror::Error)]
#[error("an error was raised")]
struct Passing {
    /// Taken once it has passed, so that garbage does not hold one of mlua's few references.
    raised: RefCell<Value>,
    line: Option<usize>,
}

pub(super) fn raise(reply: impl Into<String>) -> mlua::Error {
    mlua::Error::external(ErrorReply(reply.into()))
}

/// Calls functions through Luau's `xpcall`, with a handler that sees the stack before it unwinds.
#[derive(Clone)]
pub(super) struct Catcher {
    xpcall: Function,
    handler: Function,
}

impl Catcher {
    pub fn new(lua: &Lua) -> mlua::Result<Catcher> {
        let handler = lua.create_function(|lua, raised: Value| {
            let line = current_line(lua);
            with_run(|run| run.error_line = line);
            // Level 1 has raised it. Lua gives a position only if the script itself called that.
            as_scripts_see(lua, raised, line_at(lua, 2).flatten())
        })?;
        Ok(Catcher { xpcall: lua.globals().raw_get("xpcall")?, handler })
    }

    /// Gives `true` and what the script returned, or `false` and what it raised.
    #[inline(always)]
    pub fn call_script(
        &self,
        script: &Function,
        keys: &Table,
        args: &Table,
    ) -> mlua::Result<(bool, Value)> {
        self.xpcall.call((script, &self.handler, keys, args))
    }

    /// Calls the first value with the others. Gives `true` and its results, or what it raised.
    pub fn call(&self, mut values: MultiValue) -> mlua::Result<Result<MultiValue, Value>> {
        if values.is_empty() {
            return Err(mlua::Error::runtime("bad argument #1 to 'pcall' (value expected)"));
        }
        values.insert(1, Value::Function(self.handler.clone()));
        let mut results: MultiValue = self.xpcall.call(values)?;
        Ok(match results.front() {
            Some(Value::Boolean(true)) => Ok(results),
            _ => Err(notice_memory(results.pop_back().unwrap_or_default())),
        })
    }

    /// Calls a function that may call the script back, and passes on whatever is raised.
    pub fn forward(&self, function: &Function, mut args: MultiValue) -> mlua::Result<MultiValue> {
        args.push_front(Value::Function(function.clone()));
        let mut results = self.call(args)?.map_err(|raised| {
            let line = with_run(|run| run.error_line);
            mlua::Error::external(Passing { raised: raised.into(), line })
        })?;
        results.pop_front();
        Ok(results)
    }
}

/// Puts `pcall`, `xpcall` and `coroutine.resume` in place.
pub(super) fn install(lua: &Lua, catcher: &Catcher, fields: &Rc<Fields>) -> mlua::Result<()> {
    let failed = |raised| MultiValue::from_iter([Value::Boolean(false), raised]);
    let (globals, own, fields) = (lua.globals(), catcher.clone(), Rc::clone(fields));
    let pcall = lua.create_function(move |_, values: MultiValue| {
        // Redis's `pcall` gives an error reply as its text.
        let as_text = |raised| fields.error_text(&raised).map_or(raised, Value::String);
        Ok(own.call(values)?.unwrap_or_else(|raised| failed(as_text(raised))))
    })?;
    globals.raw_set("pcall", pcall)?;

    let own = catcher.clone();
    let xpcall = lua.create_function(move |_, (function, handler): (Value, Value)| {
        own.call(MultiValue::from_iter([function]))?.or_else(|raised| {
            let handled = own.call(MultiValue::from_iter([handler, raised]))?;
            Ok(failed(
                handled.map_or_else(|again| again, |mut all| all.remove(1).unwrap_or_default()),
            ))
        })
    })?;
    globals.raw_set("xpcall", xpcall)?;

    let coroutine: Table = globals.raw_get("coroutine")?;
    let native: Function = coroutine.raw_get("resume")?;
    let resume = lua.create_function(move |lua, values: MultiValue| {
        let mut results: MultiValue = native.call(values)?;
        match results.front() {
            Some(Value::Boolean(true)) => Ok(results),
            _ => Ok(failed(as_scripts_see(lua, results.pop_back().unwrap_or_default(), None)?)),
        }
    })?;
    coroutine.raw_set("resume", resume)
}

fn current_line(lua: &Lua) -> Option<usize> {
    (0..MOST_LEVELS).map_while(|level| line_at(lua, level)).find_map(|line| line)
}

/// `None` past the end of the stack, and `Some(None)` for a function that is not the script's.
fn line_at(lua: &Lua, level: usize) -> Option<Option<usize>> {
    lua.inspect_stack(level, |frame| {
        frame.current_line().filter(|_| frame.source().short_src.as_deref() == Some(CHUNK_NAME))
    })
}

/// Whether this is what running out of memory raises.
pub(super) fn is_out_of_memory(raised: &Value) -> bool {
    let text = raised.as_string().and_then(|text| text.to_str().ok());
    text.is_some_and(|text| OUT_OF_MEMORY.contains(&without_positions(&text)))
}

/// Stops the script if it has run out of memory.
fn notice_memory(raised: Value) -> Value {
    if is_out_of_memory(&raised) {
        stop(Stop::Memory);
    }
    raised
}

/// A message without the `user_script:7: ` that each level may have put before it.
fn without_positions(mut message: &str) -> &str {
    while let Some((_, rest)) = message.strip_prefix(CHUNK_NAME).and_then(|m| m.split_once(": ")) {
        message = rest;
    }
    message
}

fn as_scripts_see(lua: &Lua, raised: Value, line: Option<usize>) -> mlua::Result<Value> {
    let Value::Error(error) = raised else { return Ok(notice_memory(raised)) };
    let mut cause = &*error;
    while let mlua::Error::CallbackError { cause: inner, .. } = cause {
        cause = inner;
    }
    if let Some(ErrorReply(reply)) = cause.downcast_ref() {
        return lua.create_table_from([("err", reply.as_str())]).map(Value::Table);
    }
    if let Some(Passing { raised, line }) = cause.downcast_ref() {
        with_run(|run| run.error_line = *line);
        return Ok(raised.take());
    }
    let text = match cause {
        mlua::Error::MemoryError(_) => return Err(stop(Stop::Memory)),
        // One that came from Lua through a Rust function has been given a traceback.
        mlua::Error::RuntimeError(text) => {
            text.rsplit_once("\nstack traceback:").map_or(&**text, |(text, _)| text).to_owned()
        }
        other => other.to_string(),
    };
    let text = match line.filter(|_| !text.starts_with(CHUNK_NAME)) {
        Some(line) => format!("{CHUNK_NAME}:{line}: {text}"),
        None => text,
    };
    Ok(notice_memory(Value::String(lua.create_string(text)?)))
}

/// The error reply of a script that has raised this value.
#[cold]
pub(super) fn reply(raised: &Value, fields: &Fields, sha: Sha, line: Option<usize>) -> String {
    let message = fields.error_in(raised).unwrap_or_else(|| {
        let text = match raised {
            Value::String(text) => excerpt(&text.as_bytes()),
            Value::Table(_) => "unknown error".to_owned(),
            Value::Boolean(truth) => truth.to_string(),
            other => number_text(other).map_or(other.type_name().to_owned(), |text| excerpt(&text)),
        };
        format!(
            "ERR {}",
            text.replacen("attempt to modify a readonly", "Attempt to modify a readonly", 1)
        )
    });
    match line {
        Some(line) => format!("{message} script: {sha}, on @{CHUNK_NAME}:{line}."),
        None => format!("{message} script: {sha}"),
    }
}
