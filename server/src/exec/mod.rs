//! What handlers work with. A handler gets a `request` and a `context`, and writes a `reply` or gives
//! a `fail`. It never sees the connection.
//!
//! - A `command` is one row of the `table`: a `spec` with its `flags`, and a handler.
//! - `resolve` finds the command that some words name, and puts their keys in `encoded_keys`.
//! - `shared` is what all threads see, with the `cursors` of `SCAN`. `state` is one connection's.
//! - `waiting` has a connection wait while its request is `blocked`, or has a `task` or a `backup`.
//! - `deferred` holds what a transaction cannot undo until it commits. `publishing` then sends its
//!   messages, or leaves them with the `held_messages` until its writes are durable.
//! - `script_host` runs a script's commands. `rerun` runs a transaction with `scripts` again.

pub mod backup;
pub mod blocked;
mod command;
pub mod context;
mod cursors;
mod deferred;
mod encoded_keys;
pub mod fail;
pub mod flags;
mod held_messages;
mod publishing;
pub mod reply;
pub mod request;
mod rerun;
pub mod resolve;
pub mod script_host;
mod scripts;
mod shared;
mod spec;
mod state;
pub mod table;
mod task;
mod waiting;

pub use self::blocked::{Blocked, Release};
pub use self::command::{Action, Command, Control};
pub use self::context::Context;
pub use self::encoded_keys::EncodedKeys;
pub use self::flags::*;
pub use self::request::{LockPlan, Request};
pub use self::rerun::Scope;
pub use self::resolve::{Unresolved, resolve};
pub use self::scripts::Trial;
pub use self::shared::Shared;
pub use self::spec::{Group, Keys, ONLY_SUBCOMMANDS};
pub use self::state::{ClientState, Following};
