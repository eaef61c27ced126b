//! The counters, each of which notices if two threads have it at once.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use loom::cell::UnsafeCell;

use super::super::lock::sync::AtomicU64;
use super::super::lock::table::LockTable;
use crate::key::interval::Interval;
use crate::key::order::Key;
use crate::key::set::LockSet;

pub type Name = &'static [u8];

/// `A` and `C` share a stripe.
pub const A: Name = &[0];
pub const B: Name = &[1];
pub const C: Name = &[2];

pub fn keys(names: &[Name]) -> LockSet {
    LockSet::of_keys(0, names.iter().copied())
}

pub fn range(first: Name, last: Name) -> LockSet {
    let end = Interval::just_after(Key::from_slice(last));
    LockSet::of_intervals(0, &[Interval { start: Key::from_slice(first), end }])
}

/// Something that a model has to reach in some run, or it has proved little.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    FastWrite,
    Latched,
    UnlatchedRead,
    LatchedRead,
    OptimisticRead,
    SpoiledRead,
    Suspended,
    Reserved,
    StartedAgain,
    ScanBefore,
    ScanAfter,
    /// A scan has shown the plain write, and not the transaction.
    WriteFirst,
    /// A read after the transaction has missed the plain write.
    TransactionFirst,
}

pub struct Keyspace {
    pub locks: Arc<LockTable>,
    pub has_journal: bool,
    pub outcomes: RefCell<BTreeSet<Outcome>>,
    counters: [Counter; 3],
}

/// Loom does not see the `Cell`s, so they order nothing.
#[derive(Default)]
pub struct Counter {
    pub value: AtomicU64,
    /// The last value that the journal has heard of.
    pub journaled: Cell<u64>,
    /// The highest value that has been committed.
    pub committed: Cell<u64>,
    /// The thread whose transaction has changed it.
    pub owner: Cell<Option<usize>>,
    /// Loom reports two uses of this that nothing orders, unless both are shared.
    uses: UnsafeCell<()>,
}

impl Keyspace {
    pub fn new(workers: usize, has_journal: bool) -> Keyspace {
        let (outcomes, counters) = Default::default();
        Keyspace { locks: Arc::new(LockTable::new(workers)), has_journal, outcomes, counters }
    }

    pub fn counter(&self, name: Name) -> &Counter {
        &self.counters[usize::from(name[0])]
    }

    pub fn note(&self, outcome: Outcome) {
        self.outcomes.borrow_mut().insert(outcome);
    }

    /// Checks that a client may be shown this value now.
    pub fn show(&self, name: Name, value: u64) -> u64 {
        let counter = self.counter(name);
        assert!(value <= counter.committed.get(), "a read saw an uncommitted write");
        let is_known = !self.has_journal || value <= counter.journaled.get();
        assert!(is_known, "a read saw a write before the journal did");
        value
    }

    pub fn assert_at_rest(&self) {
        for counter in &self.counters {
            assert_eq!(counter.value.load(Acquire), counter.committed.get(), "a write was lost");
        }
        assert!(self.locks.activity().is_some_and(|now| now.writes.is_some()), "a lock was left");
        let has_claims = |hash| self.locks.stripes.version(hash).is_none();
        assert!(!(0..2).any(has_claims), "a claim was left");
    }
}

impl Counter {
    pub fn use_it(&self, thread: usize, is_exclusive: bool) {
        let is_free = self.owner.get().is_none_or(|owner| owner == thread);
        assert!(is_free, "a key was used during another thread's transaction");
        if is_exclusive { self.uses.with_mut(|_| ()) } else { self.uses.with(|_| ()) }
    }

    pub fn newest(&self) -> u64 {
        self.value.load(Relaxed)
    }
}
