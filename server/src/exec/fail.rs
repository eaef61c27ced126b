//! The ways a command can fail. Where Redis has the same failure, the text is Redis's.

use std::borrow::Cow;

use skipkv_engine::Busy;

use super::spec::Spec;
use crate::config::size_text;

pub type Outcome<T = ()> = Result<T, Fail>;

/// A command that fails has changed nothing, and whatever it wrote of its reply is taken back.
#[derive(Debug)]
pub enum Fail {
    /// It has to wait for a lock, or run on the blocking pool.
    Busy,
    /// The error reply, starting with its code.
    Error(Cow<'static, str>),
}

pub const SYNTAX: Fail = Fail::Error(Cow::Borrowed("ERR syntax error"));
pub const NOT_AN_INTEGER: Fail =
    Fail::Error(Cow::Borrowed("ERR value is not an integer or out of range"));

impl From<Busy> for Fail {
    fn from(_: Busy) -> Fail {
        Fail::Busy
    }
}

#[cold]
pub fn error(message: impl Into<Cow<'static, str>>) -> Fail {
    Fail::Error(message.into())
}

pub fn wrong_arity(command: &str) -> String {
    format!("ERR wrong number of arguments for '{command}' command")
}

pub fn unknown_option(word: &[u8], command: &Spec) -> Fail {
    error(format!("ERR syntax error at '{}'; use {}", excerpt(word), command.usage()))
}

pub fn too_large(what: &str, limit: usize, flag: &str) -> String {
    format!("ERR {what} is larger than the limit of {} ({flag})", size_text(limit))
}

/// The start of a client's word, to quote in an error.
pub fn excerpt(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
}
