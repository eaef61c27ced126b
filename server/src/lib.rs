//! The skipkv server: [`run`] is the whole program, and [`Server`] is one to embed in a test.
//!
//! A request travels one way through three layers, and its reply travels back:
//! - `net`: sockets, buffers, and when a connection may go on.
//! - `command`: what each request means.
//! - `keyspace`: key order, expiry and atomicity, above one of the backends.
//!
//! Beside them:
//! - `config`: the flags. `program`: logs, signals and exit codes. `server`: the threads.
//! - `persist`: the write log and the snapshots of a data folder.
//! - `shared`: what all threads see. `clients`: who is connected. `stats`: what is counted.
//! - `metrics`: those counts and a health check, over HTTP.

mod clients;
mod command;
mod config;
mod error;
mod keyspace;
mod metrics;
mod net;
mod persist;
mod program;
mod server;
mod shared;
mod stats;

pub use error::StartError;
pub use program::run;
pub use server::Server;
