//! Decides who may use the backend without locks, and makes everyone else wait their turn.
//!
//! Invariants:
//! 1. No unlocked write overlaps a [`LocksRequired`]. A writer marks its own seat and then looks
//!    for one; whoever makes one announces it and then waits for the marked seats. Both steps are
//!    sequentially consistent, so at least one side sees the other.
//! 2. Every write happens inside a [`Seated`] or a [`Transaction`], so a reader that finds the same
//!    counts before and after its reads has overlapped none. Readers write nothing here.
//! 3. Every locked operation shares the list of scans from start to end. Holding that list alone
//!    is therefore an instant with no write under way.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use crossbeam_utils::{Backoff, CachePadded};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::scan::Scan;

/// Which kind of thread is asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Caller {
    /// The one thread with this number. It has other work, so it gets [`Busy`] in place of a long
    /// wait or a long job.
    Worker(usize),
    /// A thread that may take its time, and never gets [`Busy`].
    Patient,
}

/// Nothing was done; ask again as [`Caller::Patient`].
#[derive(Debug)]
pub struct Busy;

pub(super) type Scans = Vec<Arc<Scan>>;

// A seat holds the number of writes finished, above two bits for the one under way.
const WRITING_UNLOCKED: u64 = 1;
const WRITING_LOCKED: u64 = 2;
const ONE_WRITE: u64 = 4;

// `transactions` holds the number ever begun, above the number still running.
const ONE_BEGUN: u64 = 1 << 24;

pub(super) struct Gate {
    seats: Box<[CachePadded<AtomicU64>]>,
    locks_required: CachePadded<AtomicUsize>,
    transactions: CachePadded<AtomicU64>,
    patient_callers: AtomicUsize,
    scans: CachePadded<RwLock<Scans>>,
}

impl Gate {
    pub fn new(workers: usize) -> Gate {
        Gate {
            seats: (0..workers).map(|_| CachePadded::default()).collect(),
            locks_required: CachePadded::default(),
            transactions: CachePadded::default(),
            patient_callers: AtomicUsize::new(0),
            scans: CachePadded::default(),
        }
    }

    /// Leave for a worker to write one key without a lock, if nobody requires locks.
    #[inline]
    pub fn write_unlocked(&self, worker: usize) -> Option<Seated<'_>> {
        if self.locks_required.load(Relaxed) > 0 {
            return None;
        }
        let seat = &*self.seats[worker];
        let idle = seat.load(Relaxed);
        seat.store(idle + WRITING_UNLOCKED, SeqCst);
        let seated = Seated { seat, idle };
        (self.locks_required.load(SeqCst) == 0).then_some(seated)
    }

    /// Tells readers that a worker is writing one key, which it has locked.
    #[inline]
    pub fn write_locked(&self, worker: usize) -> Seated<'_> {
        let seat = &*self.seats[worker];
        let idle = seat.load(Relaxed);
        seat.store(idle + WRITING_LOCKED, SeqCst);
        Seated { seat, idle }
    }

    /// Makes writers lock their keys until the result is dropped.
    pub fn require_locks(&self) -> LocksRequired<'_> {
        self.start_requiring_locks();
        LocksRequired(self)
    }

    /// [`require_locks`](Self::require_locks) for an owner that cannot borrow the gate.
    pub fn start_requiring_locks(&self) {
        self.locks_required.fetch_add(1, SeqCst);
        for seat in &self.seats {
            let seen = seat.load(SeqCst);
            let backoff = Backoff::new();
            while seen % ONE_WRITE == WRITING_UNLOCKED && seat.load(Acquire) == seen {
                backoff.snooze();
            }
        }
    }

    pub fn stop_requiring_locks(&self) {
        self.locks_required.fetch_sub(1, Release);
    }

    /// Tells readers that what they see may be half of something, until the result is dropped.
    pub fn transaction(&self) -> Transaction<'_> {
        self.transactions.fetch_add(ONE_BEGUN + 1, SeqCst);
        Transaction(self)
    }

    /// A count that changes when a transaction begins, or `None` while one runs.
    #[inline]
    pub fn transactions_so_far(&self) -> Option<u64> {
        let word = self.transactions.load(SeqCst);
        word.is_multiple_of(ONE_BEGUN).then_some(word)
    }

    /// A count that changes when any write begins, or `None` while one runs.
    #[inline]
    pub fn writes_so_far(&self) -> Option<u64> {
        self.seats.iter().try_fold(self.transactions_so_far()?, |sum, seat| {
            let word = seat.load(SeqCst);
            word.is_multiple_of(ONE_WRITE).then_some(sum.wrapping_add(word))
        })
    }

    /// Tells workers that the locks they wait for may be held for long.
    #[inline]
    pub fn admit(&self, caller: Caller) -> Option<PatientCaller<'_>> {
        (caller == Caller::Patient).then(|| {
            self.patient_callers.fetch_add(1, Relaxed);
            PatientCaller(self)
        })
    }

    /// Whether `caller` should go on waiting. A worker waits only for other workers, whose holds
    /// are short.
    pub fn may_wait(&self, caller: Caller) -> Result<(), Busy> {
        let short = caller == Caller::Patient || self.patient_callers.load(Relaxed) == 0;
        if short { Ok(()) } else { Err(Busy) }
    }

    #[inline]
    pub fn share(&self, caller: Caller) -> Result<RwLockReadGuard<'_, Scans>, Busy> {
        match (self.scans.try_read(), caller) {
            (Some(shared), _) => Ok(shared),
            (None, Caller::Patient) => Ok(self.scans.read()),
            (None, _) => self.wait_briefly(caller, |time| self.scans.try_read_for(time)),
        }
    }

    /// Waits out every locked operation and keeps new ones out. The caller has required locks.
    pub fn exclude(&self, caller: Caller) -> Result<RwLockWriteGuard<'_, Scans>, Busy> {
        match (self.scans.try_write(), caller) {
            (Some(alone), _) => Ok(alone),
            (None, Caller::Patient) => Ok(self.scans.write()),
            (None, _) => self.wait_briefly(caller, |time| self.scans.try_write_for(time)),
        }
    }

    #[cold]
    fn wait_briefly<T>(
        &self,
        caller: Caller,
        try_for: impl Fn(Duration) -> Option<T>,
    ) -> Result<T, Busy> {
        loop {
            self.may_wait(caller)?;
            if let Some(guard) = try_for(Duration::from_millis(1)) {
                return Ok(guard);
            }
        }
    }
}

pub(super) struct Seated<'a> {
    seat: &'a AtomicU64,
    idle: u64,
}

impl Drop for Seated<'_> {
    #[inline]
    fn drop(&mut self) {
        self.seat.store(self.idle + ONE_WRITE, Release);
    }
}

pub(super) struct LocksRequired<'a>(&'a Gate);

impl Drop for LocksRequired<'_> {
    fn drop(&mut self) {
        self.0.stop_requiring_locks();
    }
}

pub(super) struct Transaction<'a>(&'a Gate);

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        self.0.transactions.fetch_sub(1, Release);
    }
}

pub(super) struct PatientCaller<'a>(&'a Gate);

impl Drop for PatientCaller<'_> {
    fn drop(&mut self) {
        self.0.patient_callers.fetch_sub(1, Relaxed);
    }
}
