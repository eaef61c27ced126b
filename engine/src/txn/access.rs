//! One thread's way in to the keyspace, and how it gives up on work that is not for it.

use super::keyspace::Keyspace;
use super::write_set::WriteSet;
use crate::commit::journal::Journal;
use crate::commit::undo::OldState;
use crate::key::Db;
use crate::limits::{WORKER_BYTES, WORKER_KEYS};
use crate::lock::acquire::{Contest, Patience, Requester};
use crate::lock::contender::Contender;
use crate::lock::entry::{Conflict, Lock};
use crate::lock::latched::LatchedKeys;
use crate::lock::registry::View;
use crate::lock::table::Holding;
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
    /// A thread of the blocking pool. It may take its time over a job, but there are few such threads,
    /// so it gets [`Busy`] in place of a long wait.
    Pool,
    /// One of the server's own threads. It waits for as long as it takes.
    Blocking,
}

/// Nothing was done, or it can be undone. [`Keyspace::set_aside`] says when and where to ask again.
#[derive(Debug)]
pub struct Busy;

/// What an [`Access`] borrows, so that it allocates little itself, and what it leaves behind.
#[derive(Default)]
pub struct Scratch {
    /// What the request under way has kept from its earlier tries.
    pub contest: Contest,
    /// Why it has got [`Busy`], if a lock was in its way.
    pub(crate) blocker: Option<Blocker>,
    pub(crate) write_set: WriteSet,
    pub(crate) old_state: OldState,
    pub(crate) claim: Claim,
    /// The last revision made.
    pub(crate) revision: Option<u64>,
    /// Expiry times set since this thread last helped to sweep.
    pub(crate) sweep_debt: usize,
}

pub(crate) struct Blocker {
    pub conflict: Conflict,
    /// The request wanted no lock itself, and only waits to read.
    pub stops_scan: bool,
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
    pub(crate) patience: Patience,
    /// It gets [`Busy`] in place of a long job.
    is_hurried: bool,
    pub(crate) clock: Clock<'a>,
    /// In a transaction it stays as it is, and has the scans that must be told of its writes.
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
    /// Reading without locks, to be checked afterwards.
    Optimistic {
        /// It has met an expired key, which it may not show as gone without removing it.
        is_spoiled: bool,
    },
    Locked(Transaction<'a>),
}

/// What keeps others from a transaction's keys.
pub(crate) enum Hold<'a> {
    Lock(Holding<'a>),
    Latches(#[expect(dead_code, reason = "only held")] LatchedKeys<'a>),
}

impl<'a> Mode<'a> {
    /// The lock of the transaction under way, if it has one.
    #[inline]
    pub fn lock(&self) -> Option<&Lock> {
        match self {
            Mode::Locked(Transaction { hold: Hold::Lock(holding), .. }) => Some(&holding.lock),
            _ => None,
        }
    }

    /// Such a transaction has no journal, scan or eviction to see to, so it edits as a plain write does.
    #[inline(always)]
    pub fn is_latched_and_untracked(&self) -> bool {
        matches!(self, Mode::Locked(Transaction { hold: Hold::Latches(_), is_tracked: false, .. }))
    }
}

pub(crate) struct Transaction<'a> {
    pub hold: Hold<'a>,
    /// Whether its changes are kept in [`WriteSet`].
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
        let view = space.locks.registry.view();
        Access {
            space,
            journal: space.journal(),
            database: space.databases.get(db),
            caller,
            patience: if caller == Caller::Blocking {
                Patience::Unlimited
            } else {
                Patience::Brief
            },
            is_hurried: matches!(caller, Caller::Worker(_)),
            clock: Clock::new(&space.clock),
            view,
            mode: Mode::Free,
            spent: 0,
            removal_cause: Cause::Deleted,
            scratch,
        }
    }

    /// Makes it one that only reads: it removes no key, and must be given no edits. It hides the keys
    /// that expire before the [horizon](crate::RemovalRules::horizon).
    pub fn act_as_replica(&mut self) {
        self.clock.is_replica = true;
    }

    /// Has a replica also hide the keys whose time has passed, though the leader may have extended them.
    #[inline]
    pub fn allow_stale_reads(&mut self, is_allowed: bool) {
        self.clock.reads_stale = is_allowed;
    }

    /// Makes it give up on long work, as a worker does.
    pub fn hurry(&mut self) {
        self.is_hurried = true;
    }

    #[inline]
    pub fn is_hurried(&self) -> bool {
        self.is_hurried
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
        matches!(self.caller, Caller::Worker(_))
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
        self.is_hurried && !is_committed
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

    /// Forgets the request's contest for locks, which lets those behind it go on, and says whether it had
    /// one. Call it as soon as the request is answered.
    #[inline]
    pub fn end_request(&mut self) -> bool {
        let had_contest = self.scratch.contest.is_some();
        if had_contest {
            (self.scratch.contest, self.scratch.blocker) = (None, None);
        }
        had_contest
    }

    /// Whether the request has got [`Busy`] because a lock was in its way.
    pub fn is_blocked(&self) -> bool {
        self.scratch.blocker.is_some()
    }

    /// Whether that lock is a short one that is merely late.
    pub fn is_blocked_briefly(&self) -> bool {
        self.scratch.blocker.as_ref().is_some_and(|blocker| blocker.conflict.lock.is_overdue())
    }

    /// The bytes that the request has handled so far.
    #[inline]
    pub fn spent(&self) -> usize {
        self.spent
    }

    #[inline]
    pub(crate) fn requester(&self) -> Requester {
        let slot = match self.caller {
            Caller::Worker(worker) => Some(worker),
            Caller::Pool => Some(self.space.locks.slots.shared()),
            // They are few, and lock many keys at a time, so wide locks suit them.
            Caller::Blocking => None,
        };
        Requester { slot, is_slow: !self.is_worker(), patience: self.patience }
    }

    #[cold]
    pub(crate) fn blocked_by(&mut self, conflict: Conflict) -> Busy {
        self.scratch.blocker = Some(Blocker { conflict, stops_scan: false });
        Busy
    }

    /// Runs `work` so that it passes over whatever is locked, and gives a lock that was in its way.
    pub(crate) fn without_waiting<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> T,
    ) -> (T, Option<Conflict>) {
        let patience = std::mem::replace(&mut self.patience, Patience::None);
        let result = work(self);
        self.patience = patience;
        (result, self.scratch.blocker.take().map(|blocker| blocker.conflict))
    }

    /// Waits for a lock to be over, or gives [`Busy`] if this thread may not.
    pub(crate) fn wait_for(&mut self, conflict: Conflict) -> Result<(), Busy> {
        if self.patience != Patience::Unlimited {
            return Err(self.blocked_by(conflict));
        }
        conflict.lock.wait_until(None);
        Ok(())
    }

    /// How often the request has been suspended for a lock.
    pub(crate) fn losses(&self) -> u32 {
        self.scratch.contest.as_ref().map_or(0, |contender| contender.losses)
    }

    /// The last revision that the command has made.
    #[inline]
    pub fn revision(&self) -> Option<u64> {
        self.scratch.revision
    }

    /// A scan takes a key as expired before it removes it. So whoever comes after a scan must not
    /// use a time from before it.
    #[inline]
    pub(crate) fn refresh_view(&mut self) {
        if self.space.locks.registry.refresh(&mut self.view) {
            self.clock.restart();
            self.journal = self.space.journal();
        }
    }
}

impl Keyspace {
    /// Takes over a request that has got [`Busy`]. If a lock was in its way, the contender comes back
    /// [suspended](Contender::is_suspended). Put it in the [`Scratch::contest`] of the next try.
    pub fn set_aside(&self, scratch: &mut Scratch, caller: Caller) -> Option<Box<Contender>> {
        let mut contest = scratch.contest.take();
        if let Some(Blocker { conflict, stops_scan }) = scratch.blocker.take() {
            let contender = contest.get_or_insert_default();
            contender.suspend(&self.locks, conflict, caller == Caller::Pool, stops_scan);
        } else if let Some(contender) = &mut contest {
            contender.step_aside();
        }
        contest
    }
}
