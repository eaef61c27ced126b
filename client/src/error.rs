//! What can go wrong.

use std::io;
use std::time::Duration;

/// The result of a call to this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
///
/// After [`Io`](Self::Io), [`Timeout`](Self::Timeout) or [`Protocol`](Self::Protocol) the commands
/// may or may not have run. A [`Client`](crate::Client) never sends them again by itself.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server refused the command. The text starts with a code such as `ERR` or `NOAUTH`.
    /// After a cluster's `UNCERTAIN`, the command may or may not take effect.
    #[error("{0}")]
    Server(String),
    /// No connection could be made, or the TLS handshake failed. No command was sent.
    #[error("cannot connect to {addr}: {cause}")]
    #[non_exhaustive]
    Connect {
        /// The address that was tried, or the path of the Unix socket.
        addr: String,
        /// What stood in the way.
        cause: io::Error,
    },
    /// The connection broke.
    #[error("the connection was lost: {0}")]
    Io(io::Error),
    /// Nothing could be sent or received for this long.
    #[error("the server did not answer within {0:?}")]
    Timeout(Duration),
    /// The other end sent something that is not a reply to the command.
    #[error("unexpected reply: {0}")]
    Protocol(String),
    /// The options or arguments cannot be used. Nothing was sent.
    #[error("{0}")]
    Invalid(String),
    /// The server does not have the changes after a cursor, which is too old or from another
    /// history. List the range again. Only the typed commands and a [`Follower`](crate::Follower)
    /// give this; for a `raw` command it is a [`Server`](Self::Server) error.
    #[error("{0}")]
    Compacted(String),
}
