//! Messages on standard error, and exit codes.

use std::fmt::Display;
use std::io::ErrorKind::{ConnectionRefused, NotFound};
use std::io::{self, Write};
use std::process::ExitCode;

use skipkv_client::Error;

use crate::escape;

/// Why the program ends early.
pub enum Failure {
    /// An error reply, bad input, or output that cannot be written.
    Failed(String),
    /// Wrong usage, or no connection.
    Unusable(String),
    /// Error replies, which have been shown.
    Shown,
    /// Whoever read the output has had enough, as with `| head`.
    OutputClosed,
}

impl Failure {
    pub fn report(self) -> ExitCode {
        if let Self::Failed(message) | Self::Unusable(message) = &self {
            say("error", message);
        }
        ExitCode::from(match self {
            Self::OutputClosed => 0,
            Self::Failed(_) | Self::Shown => 1,
            Self::Unusable(_) => 2,
        })
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match &error {
            Error::Server(message) => Self::Failed(with_advice(message)),
            Error::Compacted(message) => Self::Failed(format!(
                "{message}; changes were missed, so start again with --list and no --after"
            )),
            Error::Connect { cause, .. }
                if matches!(cause.kind(), ConnectionRefused | NotFound) =>
            {
                Self::Unusable(format!("{error}; start skipkv-server, or name another with --addr"))
            }
            Error::Connect { cause, .. } if cause.to_string().contains("UnknownIssuer") => {
                Self::Unusable(format!("{error}; to trust its issuer, give that with --cacert"))
            }
            _ => Self::Unusable(error.to_string()),
        }
    }
}

/// For writes to standard output. A failed read is described where it happens.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::Failed(format!("cannot write the output: {error}")),
        }
    }
}

/// Adds advice to an error reply, for the cases in which only this program knows the remedy.
pub fn with_advice(message: &str) -> String {
    if message.starts_with("NOAUTH") {
        // That password is for another server, so it is never sent.
        let unused =
            std::env::var_os("REDISCLI_AUTH").map_or("", |_| " REDISCLI_AUTH is not read.");
        return format!("{message} Give --password-file, or set SKIPKV_PASSWORD.{unused}");
    }
    message.into()
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if that is closed.
pub fn say(label: &str, message: impl Display) {
    let line = format!("{label}: {}\n", escape::text(message.to_string().as_bytes()));
    let _ = io::stderr().write_all(line.as_bytes());
}
