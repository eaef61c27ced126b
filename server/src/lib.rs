//! The skipkv server: [`run`] is the whole program, and [`Server`] is one to embed in a test.
//!
//! A request travels down through these layers. Each uses only those below it:
//! - `net`: sockets, TLS and the worker threads.
//! - `session`: one connection's requests, its `MULTI` queue, and replies that wait for the log.
//! - `command`: the table of commands, and what each one means.
//! - `cluster`: replication with Raft.
//! - `script`: Lua scripts. `pubsub`: channels and their subscribers.
//! - `persist`: the log and the snapshots of a data directory.
//! - `keyspace`: key order, databases, locks, expiry and the stream of changes, above a backend.
//! - `observe`: counters, the slow log and metrics.
//!
//! Beside them:
//! - `config`: the flags. `server`: the threads. `program`: logs, signals, reloads and exit codes.
//! - `clients`: who is connected. `pattern`: Redis's glob patterns. `schedule`: yielding.

mod clients;
mod cluster;
mod command;
mod config;
mod error;
mod keyspace;
mod net;
mod observe;
mod pattern;
mod persist;
mod program;
mod pubsub;
mod schedule;
mod script;
mod server;
mod session;
#[cfg(test)]
mod tests;

pub use error::StartError;
pub use program::run;
pub use server::Server;
