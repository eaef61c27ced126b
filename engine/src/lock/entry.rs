//! One transaction's lock on its keys and ranges, and the ways to wait for it.
//!
//! A lock is *waiting*, *running* or *over*, and only ever moves on in that order. Its owner touches keys
//! only while it is running. A waiting lock is over without having run if another revokes it.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};
use std::task::{Wake, Waker};
use std::time::Duration;

use super::growing_set::GrowingSet;
use super::sync::{self, AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Backoff, Instant, Mutex};
use crate::key::Db;
use crate::key::set::LockSet;

/// How long [`Patience::Brief`] waits in all. A script may run on a worker for half of this.
pub const BRIEF_TIME: Duration = Duration::from_millis(2);

/// How long a thread may wait for a lock.
#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    None,
    /// Only for locks that should be over soon.
    Brief,
    Unlimited,
}

// The bits of `phase`. A waiting lock has neither of the first two.
const RUNNING: u8 = 1;
const OVER: u8 = 2;
const HAS_WAKERS: u8 = 4;

/// When a request first met another. The lower age is the older, and wins.
pub type Age = u64;
/// The age of a request that has met no other yet. It is younger than all that have.
pub const NO_AGE: Age = Age::MAX;

pub struct Lock {
    /// What it was taken for.
    pub set: LockSet,
    /// What its owner has added since.
    grown: Mutex<Option<Box<GrowingSet>>>,
    has_grown: AtomicBool,
    phase: AtomicU8,
    /// It changes at most once, from [`NO_AGE`].
    age: AtomicU64,
    /// It will not be over soon, so a thread that has other work should not wait for it.
    is_slow: AtomicBool,
    /// It counts as slow only because a wait for it has run out, as when its thread has lost its core.
    is_overdue: AtomicBool,
    /// The [`id`](Self::id) of the lock that it waits for, or 0. Its owner keeps that lock alive.
    behind: AtomicUsize,
    wakers: Mutex<Vec<Waker>>,
}

/// A lock that is in the way.
#[derive(Clone)]
pub struct Conflict {
    pub lock: Arc<Lock>,
    /// The hash of a key that both want.
    pub key_hash: u64,
}

impl Lock {
    #[inline]
    pub fn running(set: LockSet, age: Age, is_slow: bool) -> Arc<Lock> {
        Lock::new(set, RUNNING, age, is_slow)
    }

    pub fn waiting(set: LockSet, age: Age) -> Arc<Lock> {
        assert_ne!(age, NO_AGE, "waiting locks are ordered by age");
        Lock::new(set, 0, age, false)
    }

    #[inline(always)]
    fn new(set: LockSet, phase: u8, age: Age, is_slow: bool) -> Arc<Lock> {
        Arc::new(Lock {
            set,
            grown: Mutex::default(),
            has_grown: AtomicBool::new(false),
            phase: AtomicU8::new(phase),
            age: AtomicU64::new(age),
            is_slow: AtomicBool::new(is_slow),
            is_overdue: AtomicBool::new(false),
            behind: AtomicUsize::new(0),
            wakers: Mutex::default(),
        })
    }

    /// Tells it from the other locks that exist now.
    #[inline]
    pub fn id(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    pub fn contains(&self, db: Db, key: &[u8]) -> bool {
        self.set.contains(db, key) || self.ask_grown(|grown| grown.contains(db, key))
    }

    pub fn overlaps(&self, other: &LockSet) -> bool {
        self.common_key(other, |_, _| ()).is_some()
    }

    /// Shows `found` one key that is both in this lock and in `other`.
    pub fn common_key<T>(&self, other: &LockSet, found: impl Fn(Db, &[u8]) -> T) -> Option<T> {
        let show = |(db, key): (Db, &[u8])| found(db, key);
        let in_grown = || self.ask_grown(|grown| grown.common_key(other).map(show));
        self.set.common_key(other).map(show).or_else(in_grown)
    }

    /// Whether all of `other` is locked. It may say no to a range that several spans hold together.
    pub fn covers(&self, other: &LockSet) -> bool {
        if other.is_everything() {
            return self.set.is_everything() || self.ask_grown(GrowingSet::is_everything);
        }
        other.spans().all(|(db, start, end)| {
            self.set.covers(db, start, end) || self.ask_grown(|grown| grown.covers(db, start, end))
        })
    }

    #[inline]
    pub fn has_grown(&self) -> bool {
        self.has_grown.load(SeqCst)
    }

    #[inline]
    fn ask_grown<T: Default>(&self, question: impl FnOnce(&GrowingSet) -> T) -> T {
        if !self.has_grown() {
            return T::default();
        }
        self.grown.lock().as_deref().map(question).unwrap_or_default()
    }

    /// Only its owner may call this.
    #[inline]
    pub fn grow(&self, add: impl FnOnce(&mut GrowingSet)) {
        if !self.has_grown.load(Relaxed) {
            self.has_grown.store(true, SeqCst);
        }
        add(self.grown.lock().get_or_insert_default());
    }

    /// All that it has locked, or has tried to.
    pub fn to_set(&self) -> LockSet {
        let mut all = LockSet::default();
        all.add_all(&self.set);
        self.ask_grown(|grown| grown.add_to(&mut all));
        all
    }

    /// Frees what it has added, which could otherwise fall to a worker that has had a look at it.
    pub fn forget_growth(&self) {
        assert!(self.is_over(), "others rely on a lock's keys until it is over");
        let grown = self.grown.lock().take();
        drop(grown);
    }

    pub fn age(&self) -> Age {
        self.age.load(Relaxed)
    }

    /// Its age, which is `fresh()` if it had none.
    pub fn age_or(&self, fresh: impl FnOnce() -> Age) -> Age {
        if self.age() != NO_AGE {
            return self.age();
        }
        let fresh = fresh();
        self.age.compare_exchange(NO_AGE, fresh, Relaxed, Relaxed).err().unwrap_or(fresh)
    }

    pub fn is_slow(&self) -> bool {
        self.is_slow.load(Relaxed)
    }

    pub fn set_slow(&self, is_slow: bool) {
        self.is_slow.store(is_slow, Relaxed);
    }

    pub fn is_overdue(&self) -> bool {
        self.is_overdue.load(Relaxed)
    }

    /// Marks it as slow, so that other requests are suspended at once.
    pub fn note_wait_in_vain(&self) {
        if !self.is_slow() {
            self.is_overdue.store(true, Relaxed);
            self.set_slow(true);
        }
    }

    /// Notes the lock that it will not start before.
    pub fn set_behind(&self, other: Option<&Lock>) {
        self.behind.store(other.map_or(0, Lock::id), SeqCst);
    }

    pub fn is_behind(&self, other: &Lock) -> bool {
        self.behind.load(SeqCst) == other.id()
    }

    pub fn is_waiting(&self) -> bool {
        self.phase.load(SeqCst) & (RUNNING | OVER) == 0
    }

    pub fn is_running(&self) -> bool {
        self.phase.load(SeqCst) & (RUNNING | OVER) == RUNNING
    }

    #[inline]
    pub fn is_over(&self) -> bool {
        self.phase.load(Acquire) & OVER != 0
    }

    /// Makes a waiting lock run, unless it has been revoked.
    pub fn start(&self) -> bool {
        self.stop_waiting(RUNNING).is_some()
    }

    /// Ends a lock if it is still waiting, and says whether it was.
    pub fn revoke(&self) -> bool {
        self.stop_waiting(OVER).inspect(|&before| self.wake_all(before)).is_some()
    }

    fn stop_waiting(&self, next: u8) -> Option<u8> {
        let step = |phase: u8| (phase & (RUNNING | OVER) == 0).then_some(phase | next);
        self.phase.fetch_update(SeqCst, SeqCst, step).ok()
    }

    #[inline]
    pub fn end(&self) {
        self.wake_all(self.phase.swap(OVER, AcqRel));
    }

    #[inline]
    fn wake_all(&self, phase: u8) {
        if phase & HAS_WAKERS != 0 {
            let wakers = mem::take(&mut *self.wakers.lock());
            wakers.into_iter().for_each(Waker::wake);
        }
    }

    /// Has `waker` woken once the lock is over. Says false, and never wakes it, if it is over already.
    pub fn wake_when_over(&self, waker: Waker) -> bool {
        let mut wakers = self.wakers.lock();
        let is_live = self.phase.fetch_or(HAS_WAKERS, AcqRel) & OVER == 0;
        if is_live {
            wakers.push(waker);
        }
        is_live
    }

    /// Blocks the thread until the lock is over, and says whether that was before the deadline.
    pub fn wait_until(&self, deadline: Option<Instant>) -> bool {
        // It spins and never yields, since a yield would give a busy process the rest of a time slice.
        let backoff = Backoff::new();
        for _ in (0..sync::SPINS).take_while(|_| !self.is_slow()) {
            if self.is_over() {
                return true;
            }
            backoff.spin();
        }
        self.wake_when_over(Waker::from(Arc::new(Unpark(sync::current()))));
        while !self.is_over() {
            match deadline.map(|deadline| deadline.checked_duration_since(Instant::now())) {
                None => sync::park(),
                Some(Some(left)) => sync::park_timeout(left),
                Some(None) => return false,
            }
        }
        true
    }
}

struct Unpark(sync::Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
