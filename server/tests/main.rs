//! The server as its clients and operators see it. All these tests are one program, since each
//! program costs a link, so a new file needs a line here.

mod ambiguity;
mod atomicity;
mod cache;
mod changes;
mod client_memory;
mod cluster;
mod commands;
mod contention;
mod costs;
mod differential;
mod limits;
mod linearizability;
mod manual;
mod memory;
mod metrics;
mod neighbours;
mod operations;
mod persistence;
mod program;
mod pubsub;
mod pubsub_stalls;
mod redis_crate;
mod redis_crate_sentinel;
mod scripts;
mod security;
mod sentinel;
mod settings;
mod sloppy;
mod soak;
mod tools;
mod transports;
mod uring;
mod values;
mod wire;
