//! Errors on their way from Rust through Lua, and the reply of a script that raises one.
//!
//! An error from a Rust function reaches Lua as an opaque object. Wherever one is caught, it is
//! turned into the string or table that Redis would have raised, so no script ever holds one.
//! Running out of memory is noticed there too, and stops the script.

use bstr::ByteSlice;
use mlua::{Error, FromLuaMulti, Function, IntoLuaMulti, Lua, Result, Value};

use super::fields::{Blame, ReplyFields, error_table};
use super::heap;
use super::number::number_text;
use super::position::{CHUNK_NAME, OWN_CHUNK, position, script_line};
use super::run::{unless_stopped, with_run};
use super::sha::Sha;
use super::text::excerpt;

/// An error reply that is raised as a table, `{err = text}`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct ErrorReply(String, Blame);

pub(super) fn raise(reply: impl Into<String>) -> Error {
    raise_for(Blame::Script, reply)
}

pub(super) fn raise_for(blame: Blame, reply: impl Into<String>) -> Error {
    Error::external(ErrorReply(reply.into(), blame))
}

/// Makes a function for scripts to call.
pub(super) fn function<A: FromLuaMulti, R: IntoLuaMulti>(
    lua: &Lua,
    body: impl Fn(&Lua, A) -> Result<R> + 'static,
) -> Result<Function> {
    lua.create_function(move |lua, args| body(lua, args).map_err(|error| throw(lua, error)))
}

/// Puts the caller's position before an error from a Rust function, as Lua does for its own.
#[cold]
fn throw(lua: &Lua, error: Error) -> Error {
    match error {
        Error::MemoryError(_) => heap::run_out(),
        Error::RuntimeError(text) => Error::RuntimeError(position(lua, 1) + &text),
        other => other,
    }
}

/// The handler for Lua's `xpcall`, which sees the stack before it unwinds. It never fails, since
/// Lua would only call it again.
pub(super) fn locate(lua: &Lua, raised: Value) -> Result<Value> {
    let line = script_line(lua);
    with_run(|run| run.error_line = line);
    // The function at level 1 has raised it, so level 2 is that function's caller.
    Ok(as_scripts_see(lua, raised, || position(lua, 2)).unwrap_or_else(|_| {
        // Unless the script has been stopped already, there was no room for the message.
        heap::run_out();
        Value::Nil
    }))
}

/// What a script gets for an error that it has caught. Fails if the script has been stopped.
pub(super) fn caught(lua: &Lua, (raised, has_run_out): (Value, bool)) -> Result<Value> {
    if has_run_out {
        return Err(heap::run_out());
    }
    as_scripts_see(lua, raised, String::new)
}

/// Turns an error into what Redis would have raised. If its message begins with a position in the
/// sandbox's own code, `position` replaces that.
fn as_scripts_see(lua: &Lua, raised: Value, position: impl Fn() -> String) -> Result<Value> {
    let raised = match raised {
        Value::Error(error) => unwrap(lua, &error)?,
        other => other,
    };
    unless_stopped()?;
    let Value::String(text) = &raised else { return Ok(raised) };
    let text = text.as_bytes();
    let is_line =
        |line: &[u8]| matches!(line, [b':', digits @ ..] if digits.iter().all(u8::is_ascii_digit));
    let own = text.strip_prefix(OWN_CHUNK.as_bytes()).and_then(|rest| rest.split_once_str(": "));
    match own.filter(|(line, _)| is_line(line)) {
        Some((_, message)) => {
            heap::string(lua, &[position().as_bytes(), message].concat()).map(Value::String)
        }
        None => Ok(raised),
    }
}

fn unwrap(lua: &Lua, mut error: &Error) -> Result<Value> {
    while let Error::CallbackError { cause, .. } = error {
        error = cause;
    }
    unless_stopped()?;
    if let Some(ErrorReply(reply, blame)) = error.downcast_ref() {
        return heap::build(lua, reply.len(), || error_table(lua, reply.as_bytes(), *blame))
            .map(Value::Table);
    }
    let text = match error {
        Error::MemoryError(_) => return Err(heap::run_out()),
        Error::RuntimeError(text) => text,
        other => &other.to_string(),
    };
    heap::string(lua, text.as_bytes()).map(Value::String)
}

/// The error reply of a script that has raised this value.
#[cold]
pub(super) fn reply(raised: &Value, fields: &ReplyFields, sha: Sha, line: Option<usize>) -> String {
    let message = fields.error_in(raised).unwrap_or_else(|| {
        let text = match raised {
            Value::String(text) => excerpt(&text.as_bytes()),
            Value::Table(_) => "unknown error".to_owned(),
            Value::Boolean(truth) => truth.to_string(),
            other => number_text(other).map_or(other.type_name().to_owned(), |text| excerpt(&text)),
        };
        format!("ERR {text}")
    });
    match line {
        Some(line) => format!("{message} script: {sha}, on @{CHUNK_NAME}:{line}."),
        None => format!("{message} script: {sha}"),
    }
}
