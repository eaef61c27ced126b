//! One thread's way in to the keyspace, and how it gives up on work that is not for it.

use std::sync::Arc;
use std::sync::atomic::{Ordering::Acquire, fence};

use super::keyspace::Keyspace;
use super::write_set::Changes;
use crate::commit::journal::Journal;
use crate::commit::undo::OldState;
use crate::key::Db;
use crate::key::set::LockSet;
use crate::limits::{WORKER_BYTES, WORKER_KEYS};
use crate::lock::entry::Lock;
use crate::lock::locks::{Holding, View};
use crate::store::cache::claim::Claim;
use crate::store::clock::Clock;
use crate::store::database::Database;
use crate::value::effect::Cause;

/// Which kind of thread is asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// The one thread with this number. It has other work, so it gets [`Busy`] in place of a long
    /// wait or a long job.
    Worker(usize),
    /// A thread of the blocking pool. It may take its time, and never gets [`Busy`].
    Blocking,
}

/// Nothing was done, or it can be undone. Ask again once [the lock in the way](Scratch::blocker)
/// is released or, if there is none, as [`Caller::Blocking`].
#[derive(Debug)]
pub struct Busy;

/// What an [`Access`] borrows, so that it allocates little itself, and what it leaves behind.
#[derive(Default)]
pub struct Scratch {
    pub blocker: Option<Arc<Lock>>,
    /// What a transaction that could not lock more would have needed in all.
    pub(crate) wanted: Option<Box<LockSet>>,
    pub(crate) changes: Changes,
    pub(crate) old_state: OldState,
    pub(crate) claim: Claim,
    /// The last revision made.
    pub(crate) revision: Option<u64>,
    /// Expiry times set since this thread last helped to sweep.
    pub(crate) sweep_debt: usize,
}

/// The way in to the keyspace for a batch of requests.
///
/// By itself each call is one atomic step. Between [`lock`](Self::lock) and
/// [`commit`](Self::commit), all calls together are one. It is pinned only within a call, and never
/// while it blocks.
pub struct Access<'a> {
    pub(crate) space: &'a Keyspace,
    pub(crate) journal: Option<&'a dyn Journal>,
    pub(crate) database: &'a Database,
    pub(crate) caller: Caller,
    pub(crate) may_block: bool,
    pub(crate) clock: Clock<'a>,
    /// In a transaction, this has only the scans that it must tell.
    pub(crate) view: View,
    pub(crate) mode: Mode<'a>,
    /// The bytes that the command has handled, where a key counts as some bytes too.
    pub(crate) spent: usize,
    /// What the journal is told of the live keys that it removes.
    pub(crate) removal_cause: Cause,
    pub(crate) scratch: &'a mut Scratch,
}

pub(crate) enum Mode<'a> {
    /// Each call looks after itself.
    Free,
    /// Reading without locks, to be checked afterwards against this count of writes. `None` once
    /// that check is sure to fail.
    Optimistic(Option<u64>),
    Locked(Transaction<'a>),
}

pub(crate) struct Transaction<'a> {
    pub holding: Holding<'a>,
    /// Whether its changes are kept in [`Changes`].
    pub is_tracked: bool,
    pub has_written: bool,
    /// It has done more than remove expired keys.
    pub has_edited: bool,
    pub expired: i64,
    /// How much larger its edits of single keys have made the data.
    pub bytes_added: i64,
    /// Roughly what it takes to note the keys that it has added to its lock, or changed.
    pub bookkeeping: usize,
}

/// What noting one key counts as, besides its bytes.
pub(crate) const TRACKING_BYTES: usize = 32;

/// What passing one key counts as.
pub(crate) const BYTES_PER_KEY: usize = WORKER_BYTES / WORKER_KEYS;

impl<'a> Access<'a> {
    pub fn new(space: &'a Keyspace, db: Db, caller: Caller, scratch: &'a mut Scratch) -> Self {
        // The view first: it goes out of date if the journal changes after this.
        let view = space.locks.view();
        Access {
            space,
            journal: space.journal(),
            database: space.databases.get(db),
            caller,
            may_block: caller == Caller::Blocking,
            clock: Clock::new(&space.clock),
            view,
            mode: Mode::Free,
            spent: 0,
            removal_cause: Cause::Deleted,
            scratch,
        }
    }

    /// Makes it one that only reads: it expires and evicts nothing, and must be given no edits.
    pub fn act_as_replica(&mut self) {
        self.clock.is_replica = true;
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.clock.is_replica
    }

    /// The database that calls go to.
    #[inline]
    pub fn db(&self) -> Db {
        self.database.number
    }

    pub fn select(&mut self, db: Db) {
        self.database = self.space.databases.get(db);
    }

    /// The Unix time in milliseconds. It stands still during a transaction.
    #[inline]
    pub fn now(&self) -> u64 {
        self.clock.now()
    }

    #[inline]
    pub fn is_worker(&self) -> bool {
        self.caller != Caller::Blocking
    }

    #[inline]
    pub fn is_locked(&self) -> bool {
        matches!(self.mode, Mode::Locked(_))
    }

    /// Gives [`Busy`] to a worker, for work that may take long.
    pub fn require_blocking(&self) -> Result<(), Busy> {
        if self.may_give_up() { Err(Busy) } else { Ok(()) }
    }

    /// A worker may, unless it has made changes that it cannot undo.
    fn may_give_up(&self) -> bool {
        let is_committed = matches!(&self.mode, Mode::Locked(t) if t.has_edited && !t.is_tracked);
        self.is_worker() && !is_committed
    }

    /// Gets ready for the next command.
    #[inline]
    pub fn begin_command(&mut self) {
        (self.spent, self.scratch.revision) = (0, None);
    }

    /// How many more bytes the command may handle on this thread.
    #[inline]
    pub(crate) fn allowance(&self) -> usize {
        if self.may_give_up() { WORKER_BYTES.saturating_sub(self.spent) } else { usize::MAX }
    }

    /// Counts bytes that the command handles, and gives [`Busy`] to a worker once they are too many.
    #[inline]
    pub fn spend(&mut self, bytes: usize) -> Result<(), Busy> {
        self.spent += bytes;
        if self.spent > WORKER_BYTES { self.require_blocking() } else { Ok(()) }
    }

    pub(crate) fn blocked_by(&mut self, lock: Arc<Lock>) -> Busy {
        self.scratch.blocker = Some(lock);
        Busy
    }

    /// The last revision that the command has made.
    #[inline]
    pub fn revision(&self) -> Option<u64> {
        self.scratch.revision
    }

    /// Begins to read without locks, unless this is the wrong time or thread for it.
    #[inline]
    pub fn start_optimistic(&mut self) -> bool {
        let is_free = self.is_worker() && matches!(self.mode, Mode::Free);
        let writes = is_free.then(|| self.space.locks.writes_so_far()).flatten();
        if writes.is_some() {
            self.refresh_view();
            self.mode = Mode::Optimistic(writes);
        }
        writes.is_some()
    }

    /// Whether all that was read since [`start_optimistic`](Self::start_optimistic) is of one
    /// instant, and showed no key as gone that has yet to be removed.
    #[inline]
    pub fn finish_optimistic(&mut self) -> bool {
        // Keeps the reads, some of which are relaxed, before the check.
        fence(Acquire);
        let now = self.space.locks.writes_so_far();
        let is_valid = matches!(self.mode, Mode::Optimistic(before @ Some(_)) if before == now);
        self.mode = Mode::Free;
        is_valid
    }

    /// A scan takes a key as expired before it removes it. So whoever comes after a scan must not
    /// use a time from before it.
    #[inline]
    pub(crate) fn refresh_view(&mut self) {
        if self.space.locks.refresh(&mut self.view) {
            self.clock.restart();
            self.journal = self.space.journal();
        }
    }
}
