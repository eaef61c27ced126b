//! Transactions with scripts in them, which may have to be undone and run again.
//!
//! That happens when a script needs keys that another transaction holds: the next try locks them
//! from the start. It also happens when a script is stopped inside `MULTI`: the next try gives that
//! script's error in its place, so the other commands stand and the script has left nothing.
//! And it happens, at most once, when a script's memory grows by much in one step.

use skipkv_engine::{LockSet, Undoable};

use super::context::Context;
use super::fail::{Fail, Outcome, error};

/// After it has lacked keys this often, a transaction locks everything, so that it must finish.
const MOST_CONFLICTS: usize = 16;

/// What a transaction consists of.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    OneScript,
    Queue,
}

impl Context<'_> {
    /// As [`transact`](Self::transact), for requests of this size that may lock more as they go. A
    /// worker tries once, and the blocking pool until it is done.
    pub fn transact_scripts(
        &mut self,
        mut set: LockSet,
        size: usize,
        scope: Scope,
        mut work: impl FnMut(&mut Self) -> Outcome,
    ) -> Outcome {
        // Nothing is evicted while writes are refused, and they all fail anyway.
        self.scripts.has_room = self.write_refusal().is_some() || self.make_room(size)?;
        self.scripts.stopped.clear();
        self.scripts.grows_at_once = false;
        if self.access.is_worker() {
            return self.transact(set, Undoable::Yes, work);
        }
        let (start, mut conflicts) = (self.reply.position(), 0);
        loop {
            match self.transact(set.clone(), Undoable::Yes, &mut work) {
                Err(Fail::Busy) => self.reply.rewind(start),
                outcome => return outcome,
            }
            if let Some(wanted) = self.access.take_wanted() {
                (set, conflicts) = (wanted, conflicts + 1);
            }
            if conflicts == MOST_CONFLICTS {
                set.add_everything();
            }
            if scope == Scope::OneScript
                && let Some((_, message)) = self.scripts.stopped.pop()
            {
                return Err(error(message));
            }
        }
    }
}
