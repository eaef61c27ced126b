//! The `redis` table.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use mlua::{Lua, MultiValue, Table, Value};
use skipkv_protocol::Dialect;
use tracing::Level;

use super::compile::Sha;
use super::convert::{EXACT_DIGITS, Fields, excerpt, number, number_text, wrap};
use super::errors::raise;
use super::libs::{build_from, format_number};
use super::run::{checkpoint, stop, with_host, with_run};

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

pub(super) fn create(lua: &Lua, fields: &Rc<Fields>) -> mlua::Result<Table> {
    let redis = lua.create_table_from(CONSTANTS)?;
    redis.raw_set("REDIS_VERSION", "7.0.0")?;
    for (name, raises) in [("call", true), ("pcall", false)] {
        let (fields, words) = (Rc::clone(fields), RefCell::new(Words::default()));
        let call = lua.create_function(move |lua, args: MultiValue| {
            words.borrow_mut().call(lua, &fields, &args, raises)
        })?;
        redis.raw_set(name, call)?;
    }
    for (name, is_error) in [("error_reply", true), ("status_reply", false)] {
        let fields = Rc::clone(fields);
        let make =
            lua.create_function(move |lua, args: MultiValue| match (args.len(), args.front()) {
                (1, Some(Value::String(text))) if is_error => {
                    error_table(lua, &fields, &with_code(&text.as_bytes()))
                }
                (1, Some(text @ Value::String(_))) => wrap(lua, &fields.ok, text.clone()),
                _ => error_table(lua, &fields, "ERR wrong number or type of arguments"),
            })?;
        redis.raw_set(name, make)?;
    }
    redis.raw_set("sha1hex", lua.create_function(sha1hex)?)?;
    redis.raw_set("log", lua.create_function(log)?)?;
    redis.raw_set("setresp", lua.create_function(setresp)?)?;
    redis.raw_set("set_repl", lua.create_function(set_repl)?)?;
    // A script's effects are what is logged, always.
    redis.raw_set("replicate_commands", lua.create_function(|_, ()| Ok(true))?)?;
    // These do nothing outside Redis's debugger.
    redis.raw_set("breakpoint", lua.create_function(|_, ()| Ok(false))?)?;
    redis.raw_set("debug", lua.create_function(|_, ()| Ok(()))?)?;
    Ok(redis)
}

/// The words of a command.
#[derive(Default)]
struct Words {
    bytes: Vec<u8>,
    places: Vec<Range<usize>>,
}

impl Words {
    /// Runs a command and gives its reply. An error reply is raised, or else is a table.
    #[inline]
    fn call(
        &mut self,
        lua: &Lua,
        fields: &Fields,
        args: &MultiValue,
        raises: bool,
    ) -> mlua::Result<Value> {
        let fail = |message: &str| match raises {
            true => Err(raise(message)),
            false => error_table(lua, fields, message),
        };
        if let Some(refusal) = self.fill(args)? {
            return fail(refusal);
        }
        let dialect = with_run(|run| run.dialect);
        with_host(|host| {
            let reply = host.call(&self.bytes, &self.places, dialect);
            if self.bytes.capacity().max(self.places.capacity()) > SMALL_CALL {
                *self = Words::default();
            }
            match reply.map_err(stop)? {
                [b'-', message @ .., _, _] => fail(&String::from_utf8_lossy(message)),
                // A number takes no memory.
                mut reply @ [b':', ..] => fields.read(lua, &mut reply, dialect),
                reply => build_from(lua, reply, || fields.read(lua, &mut { reply }, dialect)),
            }
        })
    }

    /// Takes the words from the arguments, or gives the error for some that are none.
    #[inline]
    fn fill(&mut self, args: &MultiValue) -> mlua::Result<Option<&'static str>> {
        self.bytes.clear();
        self.places.clear();
        if args.is_empty() {
            return Ok(Some("ERR Please specify at least one argument for this redis lib call"));
        }
        for arg in args {
            let start = self.bytes.len();
            if let Value::String(word) = arg {
                let word = word.as_bytes();
                if start + word.len() > SMALL_CALL {
                    checkpoint(start + word.len())?;
                }
                self.bytes.extend_from_slice(&word);
            } else if let Some(number) = number(arg) {
                format_number(number, EXACT_DIGITS, &mut self.bytes);
            } else {
                return Ok(Some("ERR Lua redis lib command arguments must be strings or integers"));
            }
            self.places.push(start..self.bytes.len());
        }
        Ok(None)
    }
}

fn error_table(lua: &Lua, fields: &Fields, message: &str) -> mlua::Result<Value> {
    wrap(lua, &fields.err, Value::String(lua.create_string(message)?))
}

/// A message's first word is its code, so one of a single word is given `ERR`.
fn with_code(message: &[u8]) -> String {
    let message = excerpt(message.strip_prefix(b"-").unwrap_or(message));
    let (code, text) = message.split_once(' ').unwrap_or(("ERR", &message));
    format!("{code} {}", text.trim_matches(['\r', '\n']))
}

fn sha1hex(_: &Lua, args: MultiValue) -> mlua::Result<String> {
    let sha = match (args.len(), args.front()) {
        (1, Some(Value::String(text))) => Sha::of(&text.as_bytes()),
        (1, Some(other)) => Sha::of(&number_text(other).unwrap_or_default()),
        _ => return Err(raise("ERR wrong number of arguments")),
    };
    Ok(sha.to_string())
}

fn log(lua: &Lua, mut args: MultiValue) -> mlua::Result<()> {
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
    // Quoted and escaped, so that it cannot pass for another line or steer a terminal.
    let line = format!("{:?}", String::from_utf8_lossy(line.trim_ascii_end()));
    with_run(|run| run.add_to_log(level, line));
    Ok(())
}

fn only_number(lua: &Lua, mut args: MultiValue, function: &str) -> mlua::Result<i64> {
    match args.pop_front() {
        Some(arg) if args.is_empty() => Ok(lua.coerce_number(arg)?.unwrap_or(0.0) as i64),
        _ => Err(raise(format!("ERR redis.{function}() requires one argument."))),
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
