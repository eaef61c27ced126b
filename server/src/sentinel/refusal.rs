//! How a command on this port fails.

use std::borrow::Cow;

/// A command that fails has written no reply.
pub enum SentinelError {
    Error(Cow<'static, str>),
    NoLeader,
}

pub type SentinelResult<T = ()> = Result<T, SentinelError>;

impl SentinelError {
    pub fn message(&self) -> &str {
        match self {
            SentinelError::Error(message) => message,
            // An error sends each client to its next sentinel. A master marked as down would not:
            // node-redis would ask this one again.
            SentinelError::NoLeader => "CLUSTERDOWN this member knows of no leader; ask another",
        }
    }
}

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
