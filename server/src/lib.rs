//! The skipkv server: [`run`] is the whole program, and [`Server`] is one to embed in a test.
//!
//! A request travels down through these layers. Each uses only those below it:
//! - `net`: sockets, TLS and the worker threads.
//! - `session`: one connection's requests, its `MULTI` queue, and replies that wait for the log.
//! - `commands`: a file for each family of commands, with their rows and their handlers.
//! - `exec`: what a handler works with, and the types of the table.
//! - `sentinel`: tells clients who leads. `cluster`: replication with Raft.
//! - `script`: Lua scripts. `pubsub`: channels and their subscribers.
//! - `observe`: counters, the slow log and metrics.
//!
//! The keys themselves are in [`skipkv_engine`]. Beside the layers are:
//! - `config`: the flags. `server`: the threads. `program`: logs, signals, reloads and exit codes.
//! - `clients`: who is connected. `client_memory`: the total that they hold.
//! - `pattern`: Redis's glob patterns.
#![cfg_attr(feature = "fuzzing", allow(missing_docs))]

mod client_memory;
mod clients;
mod cluster;
mod commands;
mod config;
mod error;
mod exec;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod net;
mod observe;
mod pattern;
mod program;
mod pubsub;
mod script;
mod sentinel;
mod server;
mod session;
#[cfg(test)]
mod tests;

pub use error::StartError;
pub use program::run;
pub use server::Server;
