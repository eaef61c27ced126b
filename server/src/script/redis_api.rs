//! The `redis` table.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use bstr::ByteSlice;
use mlua::{Lua, MultiValue, Table, Value};
use skipkv_protocol::{Dialect, Token, read_token};
use tracing::Level;

use super::errors::{function, raise, raise_for};
use super::fields::{Blame, ReplyFields, error_table, wrap};
use super::libs::check_argument_count;
use super::number::{EXACT_DIGITS, as_number, format_number, number_text};
use super::run::{check, checkpoint, stop, unless_stopped, with_host, with_run};
use super::sha::Sha;
use super::text::until_zero;
use super::to_lua::{MOST_PER_BYTE, ReplyToLua};
use super::word_buffer::{BufferedReply, WordBuffer};
use super::{heap, tables};

const CONSTANTS: [(&str, u32); 10] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", 0x07_00_00),
];
/// The most of a call's words that is copied without a check, or kept for the next call.
const SMALL_CALL: usize = 64 << 10;
const LONGEST_LOG_LINE: usize = 1024;

pub(super) fn create(
    lua: &Lua,
    fields: &Rc<ReplyFields>,
    buffer: &Rc<WordBuffer>,
) -> mlua::Result<Table> {
    let redis = lua.create_table_from(CONSTANTS)?;
    redis.raw_set("REDIS_VERSION", "7.0.0")?;
    for (name, raises) in [("call", true), ("pcall", false)] {
        let (fields, words) = (Rc::clone(fields), RefCell::new(CallWords::default()));
        let buffer = Rc::clone(buffer);
        let call = function(lua, move |lua, args: MultiValue| {
            check_argument_count(args.len())?;
            words.borrow_mut().call(lua, &fields, &buffer, &args, raises)
        })?;
        redis.raw_set(name, call)?;
    }
    for (name, is_error) in [("error_reply", true), ("status_reply", false)] {
        let fields = Rc::clone(fields);
        let make = function(lua, move |lua, args: MultiValue| match (args.len(), args.front()) {
            (1, Some(Value::String(text))) if is_error => {
                checkpoint(text.as_bytes().len())?;
                error_value(lua, &with_code(&text.as_bytes()), Blame::Script)
            }
            (1, Some(text @ Value::String(_))) => {
                heap::build(lua, 0, || wrap(lua, &fields.ok, text)).map(Value::Table)
            }
            _ => error_value(lua, b"ERR wrong number or type of arguments", Blame::Script),
        })?;
        redis.raw_set(name, make)?;
    }
    redis.raw_set("sha1hex", function(lua, sha1hex)?)?;
    redis.raw_set("log", function(lua, log)?)?;
    redis.raw_set("setresp", function(lua, setresp)?)?;
    redis.raw_set("set_repl", function(lua, set_repl)?)?;
    // The log always holds a script's effects, so there is nothing to switch on.
    redis.raw_set("replicate_commands", function(lua, |_, ()| Ok(true))?)?;
    // These do nothing outside Redis's debugger.
    redis.raw_set("breakpoint", function(lua, |_, ()| Ok(false))?)?;
    redis.raw_set("debug", function(lua, |_, ()| Ok(()))?)?;
    Ok(redis)
}

/// The words of a command.
#[derive(Default)]
struct CallWords {
    bytes: Vec<u8>,
    places: Vec<Range<usize>>,
}

impl CallWords {
    /// Runs a command and gives its reply. An error reply is raised, or else is a table.
    ///
    /// `lua/word_buffer.c` runs around this. It moves short arguments to the buffer, and replaces the
    /// result if a reply is left there.
    #[inline]
    fn call(
        &mut self,
        lua: &Lua,
        fields: &ReplyFields,
        buffer: &WordBuffer,
        args: &MultiValue,
        raises: bool,
    ) -> mlua::Result<Value> {
        let fail = |message: &str, blame| match raises {
            true => Err(raise_for(blame, message)),
            false => error_value(lua, message.as_bytes(), blame),
        };
        if let Some(refusal) = self.fill(buffer, args)? {
            return fail(refusal, Blame::Script);
        }
        with_host(|host| {
            let dialect =
                with_run(|run| run.tick(|| host.kill_switch().is_killed()).map(|()| run.dialect));
            let dialect = dialect.map_err(stop)?;
            let outcome = host.call(&self.bytes, &self.places, dialect);
            if self.bytes.capacity().max(self.places.capacity()) > SMALL_CALL {
                *self = CallWords::default();
            }
            let (reply, switch) = outcome.map_err(stop)?;
            match (reply, read_token(reply).ok().flatten().map(|(token, _)| token)) {
                (_, Some(Token::Integer(number))) => Ok(Value::Number(number as f64)),
                (_, Some(Token::Null)) if dialect == Dialect::Resp2 => Ok(Value::Boolean(false)),
                (_, Some(Token::Null)) => Ok(Value::Nil),
                (_, Some(Token::Simple(status)))
                    if buffer.write_reply(BufferedReply::Status, status) =>
                {
                    Ok(Value::Nil)
                }
                ([b'$', ..], Some(Token::Bulk(bytes)))
                    if buffer.write_reply(BufferedReply::Bulk, bytes) =>
                {
                    Ok(Value::Nil)
                }
                ([b'-', message @ .., _, _], _) => {
                    fail(&String::from_utf8_lossy(message), Blame::Command)
                }
                _ => {
                    let per_byte = if reply.starts_with(b"$") { 1 } else { MOST_PER_BYTE };
                    let mut reader = ReplyToLua::new(lua, fields, (reply, switch), dialect);
                    let read = || tables::into_value(lua, reader.read());
                    heap::build(lua, reply.len().saturating_mul(per_byte), read)
                }
            }
        })
    }

    /// Takes the words from the arguments, or else from the buffer. Gives the error reply if they
    /// make no command.
    #[inline]
    fn fill(
        &mut self,
        buffer: &WordBuffer,
        args: &MultiValue,
    ) -> mlua::Result<Option<&'static str>> {
        self.bytes.clear();
        self.places.clear();
        if args.is_empty() {
            buffer.read(&mut self.bytes, &mut self.places);
            let refusal = "ERR Please specify at least one argument for this redis lib call";
            return Ok(self.places.is_empty().then_some(refusal));
        }
        for arg in args {
            let start = self.bytes.len();
            if let Value::String(word) = arg {
                let word = word.as_bytes();
                if start + word.len() > SMALL_CALL {
                    checkpoint(start + word.len())?;
                }
                self.bytes.extend_from_slice(&word);
            } else if let Some(number) = as_number(arg) {
                format_number(number, EXACT_DIGITS, &mut self.bytes);
            } else {
                return Ok(Some("ERR Lua redis lib command arguments must be strings or integers"));
            }
            self.places.push(start..self.bytes.len());
        }
        Ok(None)
    }
}

fn error_value(lua: &Lua, message: &[u8], blame: Blame) -> mlua::Result<Value> {
    heap::build(lua, message.len(), || error_table(lua, message, blame)).map(Value::Table)
}

/// A message's first word is its code, so one of a single word is given `ERR`.
fn with_code(message: &[u8]) -> Vec<u8> {
    let message = until_zero(message.strip_prefix(b"-").unwrap_or(message));
    let (code, text) = message.split_once_str(" ").unwrap_or((b"ERR", message));
    [code, b" ", text.trim_with(|character| matches!(character, '\r' | '\n'))].concat()
}

fn sha1hex(lua: &Lua, args: MultiValue) -> mlua::Result<mlua::LuaString> {
    let sha = match (args.len(), args.front()) {
        (1, Some(Value::String(text))) => Sha::of(&text.as_bytes()),
        (1, Some(other)) => Sha::of(&number_text(other).unwrap_or_default()),
        _ => return Err(raise("ERR wrong number of arguments")),
    };
    check()?;
    heap::string(lua, sha.to_string().as_bytes())
}

fn log(lua: &Lua, mut args: MultiValue) -> mlua::Result<()> {
    unless_stopped()?;
    let Some(level) = args.pop_front().filter(|_| !args.is_empty()) else {
        return Err(raise("ERR redis.log() requires two arguments or more."));
    };
    let level = match lua.coerce_number(level)?.map(|level| level as i64) {
        Some(0 | 1) => Level::DEBUG,
        Some(2) => Level::INFO,
        Some(3) => Level::WARN,
        Some(_) => return Err(raise("ERR Invalid debug level.")),
        None => return Err(raise("ERR First argument must be a number (log level).")),
    };
    let mut line = Vec::new();
    for arg in args {
        let room = LONGEST_LOG_LINE.saturating_sub(line.len());
        let text = arg.as_string().map(|text| text.as_bytes().iter().copied().take(room).collect());
        if let Some(text) = text.or_else(|| number_text(&arg)).filter(|_| room > 0) {
            line.extend(text.into_iter().chain(*b" "));
        }
    }
    // The line is quoted and escaped, so that it cannot pass for another line or steer a terminal.
    let line = format!("{:?}", String::from_utf8_lossy(line.trim_ascii_end()));
    with_run(|run| run.add_to_log(level, line));
    Ok(())
}

fn only_number(lua: &Lua, mut args: MultiValue, name: &str) -> mlua::Result<i64> {
    match args.pop_front() {
        Some(arg) if args.is_empty() => Ok(lua.coerce_number(arg)?.unwrap_or(0.0) as i64),
        _ => Err(raise(format!("ERR redis.{name}() requires one argument."))),
    }
}

fn setresp(lua: &Lua, args: MultiValue) -> mlua::Result<()> {
    let dialect = match only_number(lua, args, "setresp")? {
        2 => Dialect::Resp2,
        3 => Dialect::Resp3,
        _ => return Err(raise("ERR RESP version must be 2 or 3.")),
    };
    with_run(|run| run.dialect = dialect);
    Ok(())
}

/// Every write is logged whatever this asks for, or the data would differ after a restart.
fn set_repl(lua: &Lua, args: MultiValue) -> mlua::Result<()> {
    match only_number(lua, args, "set_repl")? {
        0..=3 => Ok(()),
        _ => Err(raise(
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        )),
    }
}
