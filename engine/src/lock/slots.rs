//! What each thread is doing, in memory that no other thread writes in the usual course of things.
//!
//! A worker *marks* its slot during an operation on one key or a latched transaction, and lists there its
//! locks on keys. That is where a wide lock or a scan finds them. All other threads share the last slot,
//! and never mark it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::entry::Lock;
use super::stripes::Owner;
use super::sync::{AtomicU64, Backoff, Latch, fence};

// A mark holds the number of writes finished, above two bits for the operation under way.
const READING: u64 = 1;
const WRITING: u64 = 2;
/// A latched transaction.
const LATCHED: u64 = READING | WRITING;
const ONE_WRITE: u64 = 4;

// `listings` holds the number of changes to the list, above this bit.
const HAS_LOCKS: u64 = 1;
const ONE_CHANGE: u64 = 2;

pub struct Slots(Box<[CachePadded<Slot>]>);

#[derive(Default)]
struct Slot {
    mark: AtomicU64,
    /// How many latched transactions it has begun. Only its worker writes this.
    latched: AtomicU64,
    /// It changes only under the latch.
    listings: AtomicU64,
    locks: Latch<LockList>,
}

pub type LockList = SmallVec<[Arc<Lock>; 2]>;

/// Counts that grow with every lock and write. A reader that finds them the same before and after its
/// reads has overlapped none.
#[derive(Clone, Copy, PartialEq)]
pub struct Activity {
    pub locks: u64,
    /// `None` while an operation on one key may be writing.
    pub writes: Option<u64>,
}

/// A marked slot. Its thread waits for no lock until this is dropped.
pub struct Marked<'a> {
    mark: &'a AtomicU64,
    after: u64,
}

impl Slots {
    pub fn new(workers: usize) -> Slots {
        Slots((0..=workers).map(|_| CachePadded::default()).collect())
    }

    /// The slot of the threads that are not workers, which is also the number of workers.
    #[inline]
    pub fn shared(&self) -> usize {
        self.0.len() - 1
    }

    /// Marks a worker's slot for a write. The worker must look at the registry after this.
    #[inline]
    pub fn begin_write(&self, worker: usize) -> Marked<'_> {
        self.mark(worker, WRITING, ONE_WRITE)
    }

    /// As [`begin_write`](Self::begin_write), for a read.
    #[inline]
    pub fn begin_read(&self, worker: usize) -> Marked<'_> {
        self.mark(worker, READING, 0)
    }

    /// As [`begin_write`](Self::begin_write), for a latched transaction. It counts as a lock in [`Activity`].
    #[inline]
    pub fn begin_latched(&self, worker: usize) -> Marked<'_> {
        let (marked, count) = (self.mark(worker, LATCHED, ONE_WRITE), &self.0[worker].latched);
        count.store(count.load(Relaxed) + 1, Release);
        marked
    }

    #[inline]
    fn mark(&self, worker: usize, kind: u64, count: u64) -> Marked<'_> {
        let mark = &self.0[worker].mark;
        let idle = mark.load(Relaxed);
        debug_assert!(idle.is_multiple_of(ONE_WRITE), "a slot has one operation at a time");
        mark.store(idle + kind, SeqCst);
        Marked { mark, after: idle + count }
    }

    /// Waits until each slot that is marked now has been unmarked.
    pub fn wait_for_marks(&self) {
        for slot in &self.0 {
            let (seen, backoff) = (slot.mark.load(SeqCst), Backoff::new());
            while !seen.is_multiple_of(ONE_WRITE) && slot.mark.load(Acquire) == seen {
                backoff.snooze();
            }
        }
    }

    /// Lists a lock on keys. Its owner must look at the registry after this.
    #[inline]
    pub fn list(&self, slot: usize, lock: &Arc<Lock>) -> Owner {
        self.0[slot].change(|locks| locks.push(Arc::clone(lock)));
        // Whoever sees the owner's writes also sees that `listings` has changed.
        fence(Release);
        Owner { slot, lock_id: lock.id() }
    }

    #[inline]
    pub fn unlist(&self, owner: Owner) {
        self.0[owner.slot].change(|locks| {
            let place = locks.iter().position(|lock| lock.id() == owner.lock_id);
            locks.swap_remove(place.expect("only its owner takes a lock off the list"));
        });
    }

    /// The lock that has made a claim. The claim's stripe must be latched.
    pub fn lock_of(&self, owner: Owner) -> Arc<Lock> {
        let locks = self.0[owner.slot].locks.lock();
        let lock = locks.iter().find(|lock| lock.id() == owner.lock_id);
        Arc::clone(lock.expect("a lock is listed for as long as it has claims"))
    }

    /// Adds every listed lock to `all`. A lock that is listed later sees what the caller has done so far.
    pub fn collect_locks(&self, all: &mut LockList) {
        for slot in &self.0 {
            all.extend(slot.locks.lock().iter().cloned());
        }
    }

    /// `None` while any lock is listed, or a latched transaction is under way.
    #[inline]
    pub fn activity(&self) -> Option<Activity> {
        let (mut locks, mut writes, mut is_writing) = (0u64, 0u64, false);
        for slot in &self.0 {
            // The count is read first, so a transaction that it includes is either over or still marked.
            let (latched, mark) = (slot.latched.load(Acquire), slot.mark.load(SeqCst));
            let listings = slot.listings.load(Acquire);
            if listings & HAS_LOCKS != 0 || mark & LATCHED == LATCHED {
                return None;
            }
            locks = locks.wrapping_add(listings).wrapping_add(latched);
            writes = writes.wrapping_add(mark & !READING);
            is_writing |= mark & WRITING != 0;
        }
        Some(Activity { locks, writes: (!is_writing).then_some(writes) })
    }
}

impl Slot {
    #[inline(always)]
    fn change(&self, change: impl FnOnce(&mut LockList)) {
        let mut locks = self.locks.lock();
        change(&mut locks);
        let changes = (self.listings.load(Relaxed) & !HAS_LOCKS) + ONE_CHANGE;
        self.listings.store(changes + u64::from(!locks.is_empty()), Release);
    }
}

impl Drop for Marked<'_> {
    #[inline]
    fn drop(&mut self) {
        self.mark.store(self.after, Release);
    }
}
