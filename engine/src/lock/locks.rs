//! Locks on keys and ranges, and the fast path that lets operations on one key do without them.
//!
//! A transaction adds one [`Lock`], for all that it touches, to a list; a scan adds itself to a
//! second list. An operation on one key adds nothing. It marks its own thread's *slot*, checks the
//! lists, and goes ahead unless a lock covers its key.
//!
//! Invariants:
//! 1. Whoever adds to a list changes `state` and then waits for the marked slots. An operation marks
//!    its slot and then reads `state`. Both are sequentially consistent, so the operation either
//!    sees the addition or ends before its owner goes on. Nobody waits for a lock in a marked slot.
//! 2. A lock waits only for overlapping locks that were added before it, so there is no deadlock.
//! 3. A lock that would wait long leaves the list meanwhile, so that nobody queues behind it. Only
//!    after a few such tries does it keep its place, so that it cannot starve.
//! 4. A scan comes after the locks added before it, and waits for them without holding anyone up.
//!    It comes before all later writes, which hand it what they replace. A lock that was still
//!    waiting, or that grows, counts as later.
//! 5. Every write happens in a marked slot or under a lock. So a reader that finds `state` and the
//!    slots the same before and after its reads has overlapped none.
//! 6. A lock that is held may [grow](Holding::extend), but only over keys that no other lock has,
//!    unless that one is waiting for it. It counts as an addition to the list.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use crossbeam_utils::{Backoff, CachePadded};
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::entry::{BRIEFLY, Lock};
use crate::key::Db;
use crate::key::set::LockSet;
use crate::store::scan::Scan;

// `state` holds the number of changes to the lists, above these two bits.
const HAS_LOCKS: u64 = 1;
const HAS_SCANS: u64 = 2;
const ONE_CHANGE: u64 = 4;

// A slot holds the number of writes finished, above two bits for the operation under way.
const READING: u64 = 1;
const WRITING: u64 = 2;
const ONE_WRITE: u64 = 4;

/// How often a lock that may block gives up its place.
const POLITE_TRIES: usize = 3;
const LATCHES: usize = 256;

pub(crate) struct Locks {
    state: CachePadded<AtomicU64>,
    slots: Box<[CachePadded<AtomicU64>]>,
    lists: CachePadded<Mutex<Lists>>,
    hasher: foldhash::fast::RandomState,
    latches: Box<[Latch]>,
}

#[derive(Default)]
#[repr(align(64))]
struct Latch(AtomicBool);

/// A latch that is held. Waiters spin, as they do for a marked slot, so releasing it is a plain store.
pub(crate) struct Latched<'a>(&'a Latch);

impl Latch {
    #[cold]
    fn contend(&self) {
        let backoff = Backoff::new();
        while self.0.load(Relaxed) || self.0.swap(true, Acquire) {
            backoff.snooze();
        }
    }
}

impl Drop for Latched<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.0.store(false, Release);
    }
}

#[derive(Clone, Default)]
pub(crate) struct Lists {
    pub locks: SmallVec<[Arc<Lock>; 2]>,
    pub scans: Scans,
}

pub(crate) type Scans = SmallVec<[Arc<Scan>; 2]>;

/// One thread's copy of the lists.
pub(crate) struct View {
    state: u64,
    /// `state` if the lists were empty then, and otherwise a value that it never has.
    idle_state: u64,
    pub lists: Lists,
}

impl Locks {
    pub fn new(workers: usize) -> Locks {
        Locks {
            state: CachePadded::default(),
            slots: (0..workers).map(|_| CachePadded::default()).collect(),
            lists: CachePadded::default(),
            hasher: Default::default(),
            latches: (0..LATCHES).map(|_| Latch::default()).collect(),
        }
    }

    /// Whether the lists are empty, and have been since `view` was brought up to date.
    #[inline]
    pub fn is_idle(&self, view: &View) -> bool {
        self.state.load(SeqCst) == view.idle_state
    }

    /// Whether the lists have stayed as they were when `view` was brought up to date.
    #[inline]
    pub fn is_unchanged(&self, view: &View) -> bool {
        self.state.load(SeqCst) == view.state
    }

    /// Brings a view up to date, and says whether it had to.
    #[inline]
    pub fn refresh(&self, view: &mut View) -> bool {
        let state = self.state.load(SeqCst);
        let is_stale = state != view.state;
        if is_stale {
            *view = self.view_from(state);
        }
        is_stale
    }

    pub fn view(&self) -> View {
        self.view_from(self.state.load(SeqCst))
    }

    #[inline(never)]
    fn view_from(&self, state: u64) -> View {
        if state.is_multiple_of(ONE_CHANGE) {
            return View { state, idle_state: state, lists: Lists::default() };
        }
        let lists = self.lists.lock();
        View { state: self.state.load(Relaxed), ..View::of(lists.clone()) }
    }

    /// Marks a worker's slot for a write. The worker must look at the lists after this.
    #[inline]
    pub fn begin_write(&self, worker: usize) -> Marked<'_> {
        self.mark(worker, WRITING, ONE_WRITE)
    }

    /// As [`begin_write`](Self::begin_write), for a read.
    #[inline]
    pub fn begin_read(&self, worker: usize) -> Marked<'_> {
        self.mark(worker, READING, 0)
    }

    #[inline]
    fn mark(&self, worker: usize, kind: u64, count: u64) -> Marked<'_> {
        let slot = &*self.slots[worker];
        let idle = slot.load(Relaxed);
        slot.store(idle + kind, SeqCst);
        Marked { slot, after: idle + count }
    }

    /// Orders the operations on one key with their places in the journal. Held only in a slot.
    #[inline(always)]
    pub fn latch(&self, key: &[u8]) -> Latched<'_> {
        let latch = &self.latches[self.hasher.hash_one(key) as usize % LATCHES];
        if latch.0.swap(true, Acquire) {
            latch.contend();
        }
        Latched(latch)
    }

    /// A number that grows when any write begins, or `None` while one may be under way.
    #[inline]
    pub fn writes_so_far(&self) -> Option<u64> {
        let state = Some(self.state.load(SeqCst)).filter(|state| state & HAS_LOCKS == 0)?;
        self.slots.iter().try_fold(state, |sum, slot| {
            let word = slot.load(SeqCst);
            (word & WRITING == 0).then_some(sum.wrapping_add(word & !READING))
        })
    }

    /// Locks a set, and gives the scans that must hear of writes to it. Unless the caller may
    /// block, it gives the lock that is in the way rather than wait long for it.
    pub fn acquire(
        &self,
        set: LockSet,
        is_long: bool,
        may_block: bool,
    ) -> Result<(Holding<'_>, View), Arc<Lock>> {
        if is_long {
            set.prepare();
        }
        let (mut lock, mut tries) = (Lock::new(set, is_long), 0);
        loop {
            let mut earlier = self.change(|lists| {
                let earlier = lists.clone();
                lists.locks.push(Arc::clone(&lock));
                earlier
            });
            let holding = Holding { locks: self, lock };
            let set = &holding.lock.set;
            let had_company = !earlier.locks.is_empty();
            match earlier.wait_for_locks(set, tries == POLITE_TRIES) {
                Ok(()) => {
                    // One of those may have grown, and so come after scans that began since.
                    if had_company && self.state.load(SeqCst) & HAS_SCANS != 0 {
                        earlier.scans = self.lists.lock().scans.clone();
                    }
                    earlier.scans.retain(|scan| scan.range.overlaps(set));
                    earlier.scans.iter().for_each(|scan| scan.wait_until_open());
                    self.wait_for_slots();
                    return Ok((holding, View::of(earlier)));
                }
                Err(in_the_way) if may_block => {
                    let given_up = Arc::clone(&holding.lock);
                    drop((holding, earlier));
                    (lock, tries) = (Lock::new(given_up.set.clone(), is_long), tries + 1);
                    in_the_way.wait();
                }
                Err(in_the_way) => return Err(in_the_way),
            }
        }
    }

    /// Fixes one instant for some scans, and calls `at_instant` in it. They may be read once they
    /// have [waited](Scanning::wait_for_locks) for the transactions that came before.
    ///
    /// `on_entry` runs after that of every earlier scan, and before anyone knows of these.
    pub fn start_scans(
        &self,
        scans: impl IntoIterator<Item = Scan>,
        on_entry: impl FnOnce(),
        at_instant: impl FnOnce(&[Arc<Scan>]),
    ) -> Scanning<'_> {
        let scans: SmallVec<_> = scans.into_iter().map(Arc::new).collect();
        let locks = self.change(|lists| {
            on_entry();
            lists.scans.extend(scans.iter().cloned());
            lists.locks.clone()
        });
        let scanning =
            Scanning { locks: self, scans, earlier: Lists { locks, ..Lists::default() } };
        self.wait_for_slots();
        at_instant(&scanning.scans);
        scanning.scans.iter().for_each(|scan| scan.open());
        scanning
    }

    /// Once this returns, every operation on a single key that is under way has refreshed its view
    /// since the call.
    pub fn outdate_views(&self) {
        self.change(|_| ());
        self.wait_for_slots();
    }

    fn change<T>(&self, change: impl FnOnce(&mut Lists) -> T) -> T {
        let lists = &mut *self.lists.lock();
        let result = change(lists);
        let bits = u64::from(!lists.locks.is_empty()) * HAS_LOCKS
            + u64::from(!lists.scans.is_empty()) * HAS_SCANS;
        let changes = self.state.load(Relaxed) / ONE_CHANGE + 1;
        self.state.store(changes * ONE_CHANGE + bits, SeqCst);
        result
    }

    /// Waits for the operations on single keys that are under way.
    pub fn wait_for_slots(&self) {
        for slot in &self.slots {
            let (seen, backoff) = (slot.load(SeqCst), Backoff::new());
            while !seen.is_multiple_of(ONE_WRITE) && slot.load(Acquire) == seen {
                backoff.snooze();
            }
        }
    }
}

impl View {
    /// A view that is out of date, whatever the state.
    fn of(lists: Lists) -> View {
        View { state: u64::MAX, idle_state: u64::MAX, lists }
    }

    pub fn knows(&self, scan: &Arc<Scan>) -> bool {
        self.lists.scans.iter().any(|known| Arc::ptr_eq(known, scan))
    }

    #[inline]
    pub fn is_locked(&self, db: Db, key: &[u8]) -> bool {
        self.lock_on(db, key).is_some()
    }

    #[inline]
    pub fn lock_on(&self, db: Db, key: &[u8]) -> Option<&Arc<Lock>> {
        self.lists.locks.iter().find(|lock| lock.contains(db, key))
    }
}

impl Lists {
    /// Waits for the locks that overlap `set`, or gives one that is not released soon.
    fn wait_for_locks(&mut self, set: &LockSet, blocking: bool) -> Result<(), Arc<Lock>> {
        self.locks.retain(|lock| lock.overlaps(set));
        // A long one first, so as not to spin for another and give up anyway.
        self.locks.sort_by_key(|lock| !lock.is_long);
        self.locks.drain(..).try_for_each(|lock| match blocking {
            true => {
                lock.wait();
                Ok(())
            }
            false if lock.is_released_soon() => Ok(()),
            false => Err(lock),
        })
    }
}

/// A marked slot.
pub(crate) struct Marked<'a> {
    slot: &'a AtomicU64,
    after: u64,
}

impl Drop for Marked<'_> {
    #[inline]
    fn drop(&mut self) {
        self.slot.store(self.after, Release);
    }
}

/// A lock in the list.
pub(crate) struct Holding<'a> {
    locks: &'a Locks,
    pub lock: Arc<Lock>,
}

impl Holding<'_> {
    /// Adds to the lock, and gives the scans that are under way. If another lock stays in the way
    /// for longer than `patience`, or for longer than a spin without that, it gives that lock.
    pub fn extend(&self, more: &LockSet, patience: Option<Duration>) -> Result<Scans, Arc<Lock>> {
        let (own, mut deadline) = (&self.lock, None);
        // Any other lock that overlaps this one came later, and waits for it.
        let is_in_the_way = |other: &&Arc<Lock>| {
            !Arc::ptr_eq(other, own) && other.overlaps(more) && !own.overlaps(&other.set)
        };
        loop {
            let outcome = self.locks.change(|lists| match lists.locks.iter().find(is_in_the_way) {
                Some(other) => Err(Arc::clone(other)),
                None => {
                    own.add(more);
                    Ok(lists.scans.clone())
                }
            });
            let Err(other) = &outcome else {
                self.locks.wait_for_slots();
                return outcome;
            };
            let now = Instant::now();
            let deadline = *deadline.get_or_insert(now + patience.unwrap_or(BRIEFLY));
            let wait = || match patience {
                Some(_) => other.wait_until(Some(deadline)),
                None => other.is_released_soon(),
            };
            if now > deadline || !wait() {
                return outcome;
            }
        }
    }
}

impl Drop for Holding<'_> {
    fn drop(&mut self) {
        self.locks.change(|lists| lists.locks.retain(|lock| !Arc::ptr_eq(lock, &self.lock)));
        self.lock.release();
    }
}

/// Scans in the list.
pub(crate) struct Scanning<'a> {
    locks: &'a Locks,
    pub scans: SmallVec<[Arc<Scan>; 1]>,
    earlier: Lists,
}

impl<'a> Scanning<'a> {
    /// Waits for the transactions on `range` that came before the instant. Unless the caller may
    /// block, it gives the lock of one that does not end soon.
    pub fn wait_for_locks(&mut self, range: &LockSet, may_block: bool) -> Result<(), Arc<Lock>> {
        self.earlier.wait_for_locks(range, may_block)
    }

    /// Parts the scans, so that each can end, and let go of its table, by itself.
    pub fn into_each(mut self) -> Vec<Scanning<'a>> {
        let each = |scan| Scanning {
            locks: self.locks,
            scans: SmallVec::from([scan]),
            earlier: Lists::default(),
        };
        std::mem::take(&mut self.scans).into_iter().map(each).collect()
    }
}

impl Drop for Scanning<'_> {
    fn drop(&mut self) {
        let is_own = |scan: &Arc<Scan>| self.scans.iter().any(|own| Arc::ptr_eq(own, scan));
        self.locks.change(|lists| lists.scans.retain(|scan| !is_own(scan)));
        for scan in &self.scans {
            scan.open();
            scan.finish();
        }
    }
}
