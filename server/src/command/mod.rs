//! What each request means.
//!
//! A command is one row of the `table`, and `spec` says what a row holds. Its handler gets a
//! `request` and a `context`, and writes a `reply` or gives a `fail`. It never sees the connection.
//!
//! Each family has a file, with its rows above its handlers:
//! - Keys: `ordered`, `strings`, `edit`, `bits`, `keys`, `scan`, `databases`, `expiry`.
//! - Connections: `transaction`, `connection`, `client`.
//! - The server: `info`, `catalog`, `settings`, `admin`, `save`.
//!
//! They rest on `shared`, which all threads see, and on `cursors`, `float`, `pattern` and `password`.

mod admin;
mod bits;
mod catalog;
mod client;
mod connection;
mod context;
mod cursors;
mod databases;
mod edit;
mod expiry;
pub mod fail;
mod float;
mod info;
mod keys;
mod ordered;
mod password;
mod pattern;
mod reply;
mod request;
mod save;
mod scan;
mod settings;
mod shared;
mod spec;
mod strings;
pub mod table;
mod transaction;

pub use context::{Context, LockPlan, State};
pub use password::Password;
pub use request::Request;
pub use shared::Shared;
pub use spec::*;

/// What every family needs.
mod prelude {
    pub use super::fail::{self, Outcome, SYNTAX, error};
    pub use super::request::keyword;
    pub use super::spec::Group::*;
    pub use super::spec::Keys::{All, AllButFirst, First, FirstTwo, Pairs, Second};
    pub use super::spec::*;
    pub use super::{Context, LockPlan, Request, Shared};
}
