//! Runs Lua scripts. It knows nothing of keys or locks: a [`Host`] runs the commands that they call.
//!
//! Each line uses only those below it.
//!
//! - `vm`: each thread's Lua 5.1 virtual machine, and one run of a script in it.
//! - `sandbox`: what a script can see. `cache`: the scripts that `EVALSHA` knows.
//! - `redis_api`, `libs`: the functions that are written in Rust. `compile`: text to a Lua function.
//! - `errors`: how errors pass between Rust and Lua. `to_lua`, `to_reply`: replies as Lua values.
//! - `heap`: Lua's hook, allocator and collector. `tables`: fills a new table quickly.
//! - `run`: the state of the run under way, and the checks that stop it.
//! - `timer`, `allowance`: its time and its memory. `settings`: what it has set in the libraries.
//! - `host`, `running`: what the rest of the server gives it.
//! - `reservation`: the memory of all scripts together.
//! - `word_buffer`: passes short words to and from the C in `server/lua`.
//! - `fields`, `number`, `position`, `sha`, `text`: small helpers.
//!
//! A thread runs all its scripts in one machine. Everything that they share there is read-only, so
//! one leaves nothing behind for the next.

mod allowance;
mod cache;
mod compile;
mod errors;
mod fields;
mod heap;
mod host;
mod libs;
mod number;
mod position;
mod redis_api;
mod reservation;
mod run;
mod running;
mod sandbox;
mod settings;
mod sha;
#[cfg(test)]
mod stub_host;
mod tables;
mod text;
mod timer;
mod to_lua;
mod to_reply;
mod vm;
mod word_buffer;

pub use cache::{Origin, ScriptCache};
pub use host::{Host, KillSwitch, Limits, Stop};
pub use reservation::MemoryTotal;
pub use running::{Killable, RunningScripts};
pub use sha::Sha;
pub use to_reply::MOST_DEPTH;
pub use vm::{Failure, Loaded};

/// The stack for a thread that runs scripts. Lua's compiler and the libraries recurse, within
/// bounds. Only the part that is used takes memory.
pub const STACK_BYTES: usize = 16 << 20;
