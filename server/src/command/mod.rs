//! What each request means.
//!
//! `session` takes a connection's `buffers`, has `intake` parse a `batch` of requests from them, and
//! runs each in a `context`, which calls one of the `handlers`.
//!
//! - `table`: every command, declared once. `spec`: what a declaration holds.
//! - `fail`: the ways a command can fail. `held`: replies that wait for the log.
//! - `cursors`, `pattern`, `password`: what `SCAN`, `KEYS` and `AUTH` rest on.

mod batch;
mod buffers;
mod context;
mod cursors;
mod fail;
mod handlers;
mod held;
mod intake;
mod password;
mod pattern;
mod session;
mod spec;
mod table;

pub use buffers::Buffers;
pub use cursors::Cursors;
pub use password::Password;
pub use session::{Session, Stop, Turn};
pub use table::COMMANDS;
