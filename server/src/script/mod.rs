//! Runs Lua scripts. It knows nothing of keys or locks: a [`Host`] runs the commands they call.
//!
//! - `compile`: a script's text to a Lua function. `cache`: the scripts that `EVALSHA` knows.
//! - `vm`: each thread's Lua 5.1 virtual machine, and one run of a script in it.
//! - `run`: the state of that run, and the limits that stop it. `timer`: its running time.
//! - `heap`: its memory, and Lua's hook.
//! - `sandbox`: what a script can see. `redis_api`, `libs`: the functions that are written in Rust.
//! - `errors`: how errors pass between Rust and Lua.
//! - `convert`: replies to Lua values and back.
//!
//! A thread runs all its scripts in one machine. Everything that they share there is read-only, so
//! one leaves nothing behind for the next.

mod cache;
mod compile;
mod convert;
mod errors;
mod heap;
mod libs;
mod redis_api;
mod run;
mod sandbox;
mod timer;
mod vm;

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

pub use cache::{Cache, Origin};
pub use compile::Sha;
pub use convert::MOST_DEPTH;
pub use run::{Host, KillSwitch, Limits, Stop};
pub use vm::{Failure, Loaded};

/// The stack for a thread that runs scripts. Lua's compiler and the libraries recurse, within
/// bounds. Only the part that is used takes memory.
pub const STACK_BYTES: usize = 16 << 20;

/// The scripts that `SCRIPT KILL` can stop.
#[derive(Default)]
pub struct Running {
    count: AtomicUsize,
    kills: AtomicU64,
}

/// One of them.
pub struct Killable<'a> {
    running: &'a Running,
    kills_before: u64,
}

impl Running {
    pub fn enter(&self) -> Killable<'_> {
        let kills_before = self.kills.load(SeqCst);
        self.count.fetch_add(1, SeqCst);
        Killable { running: self, kills_before }
    }

    pub fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    /// Tells all to stop, and says whether there are any.
    pub fn kill(&self) -> bool {
        let has_any = self.count() > 0;
        self.kills.fetch_add(has_any.into(), SeqCst);
        has_any
    }
}

impl Killable<'_> {
    pub fn is_killed(&self) -> bool {
        self.running.kills.load(SeqCst) != self.kills_before
    }
}

impl Drop for Killable<'_> {
    fn drop(&mut self) {
        self.running.count.fetch_sub(1, SeqCst);
    }
}
