//! How a command on this port fails.

use std::borrow::Cow;

/// A command that fails has written no reply.
pub enum SentinelError {
    Error(Cow<'static, str>),
    /// The request waits for a leader. If none comes, the connection is closed without a reply.
    ///
    /// Only that sends every library on to its next sentinel. After an error, redis-py before 8.2,
    /// redis-rb 4 and Predis give up. After a master that is marked as down, node-redis asks again.
    NoLeader,
}

pub type SentinelResult<T = ()> = Result<T, SentinelError>;

pub fn refuse<T>(message: impl Into<Cow<'static, str>>) -> SentinelResult<T> {
    Err(SentinelError::Error(message.into()))
}

pub fn wrong_arity(command: &str) -> SentinelResult {
    refuse(format!("ERR wrong number of arguments for '{command}' command"))
}

/// The start of a client's word in lower case, to match on or to quote in an error.
pub fn keyword(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(128)]).to_ascii_lowercase()
}
