//! Transactions with scripts in them, which may have to be undone and run again.
//!
//! That happens when a script needs keys that another transaction holds: the next try locks them
//! from the start. It also happens when a script is stopped inside `MULTI`: the next try gives that
//! script's error in its place, so the other commands stand and the script has left nothing.
//! And it happens, at most once, when a script's memory grows by much in one step.

use skipkv_engine::{LockSet, Undoable};

use super::context::Context;
use super::fail::{Fail, Outcome, error};
use crate::clients::Ending;

/// After it has lacked keys this often, a transaction locks everything, so that it must finish.
const MOST_RESTARTS: u32 = 16;
/// A worker has other connections to serve, so it leaves further tries to the blocking pool.
const MOST_WORKER_RESTARTS: u32 = 6;
/// Each stopped script costs a run of the commands before it, so a transaction may have only this many.
const MOST_STOPPED: usize = 16;

/// What a transaction consists of.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    OneScript,
    Queue,
}

impl Context<'_> {
    /// Runs `work` as a transaction that may lock more as it goes, for requests of this size. It tries
    /// until it is done, has to wait long for a lock, or turns out to be too much for a worker.
    pub fn transact_scripts(
        &mut self,
        declared: LockSet,
        size: usize,
        scope: Scope,
        mut work: impl FnMut(&mut Self) -> Outcome,
    ) -> Outcome {
        // Nothing is evicted while writes are refused, and they all fail anyway.
        self.scripts.has_room = self.write_refusal().is_some() || self.make_room(size)?;
        let (start, mut declared) = (self.reply.position(), declared);
        let mut one_try = |cx: &mut Self| match work(cx) {
            Err(Fail::Busy) => Err(Fail::Busy),
            outcome => cx.access.check_clock().map_or(Err(Fail::Busy), |()| outcome),
        };
        let outcome = loop {
            let restarts = self.access.restarts();
            let set = match self.access.wanted() {
                Some(_) if restarts >= MOST_RESTARTS => LockSet::everything(),
                Some(wanted) => wanted.clone(),
                // A worker tries again only for keys that it has lacked.
                None if self.access.is_worker() => std::mem::take(&mut declared),
                None => declared.clone(),
            };
            self.access.lock(set, Undoable::Yes)?;
            match self.carry_out(&mut one_try) {
                Err(Fail::Busy) => self.reply.rewind(start),
                outcome => break outcome,
            }
            let suits_worker =
                (restarts + 1..=MOST_WORKER_RESTARTS).contains(&self.access.restarts());
            if self.access.is_blocked() || self.access.is_hurried() && !suits_worker {
                return Err(Fail::Busy);
            }
            if let Some(fail) = self.reason_to_give_up(scope) {
                break Err(fail);
            }
            self.access.begin_command();
        };
        self.state.reruns = None;
        outcome
    }

    #[cold]
    fn reason_to_give_up(&mut self, scope: Scope) -> Option<Fail> {
        if self.client.ending() == Some(Ending::Now) {
            return Some(error("ERR the connection is being closed; nothing has been written"));
        }
        let stopped = &mut self.state.reruns.as_mut()?.stopped;
        match scope {
            Scope::OneScript => stopped.pop().map(|(_, message)| error(message)),
            Scope::Queue if stopped.len() > MOST_STOPPED => Some(error(format!(
                "EXECABORT Transaction discarded because more than {MOST_STOPPED} of its scripts \
                 were stopped. The first failed with: {}",
                stopped[0].1
            ))),
            Scope::Queue => None,
        }
    }
}
