//! One transaction's claim to its keys and ranges, and the ways to wait for it.

use std::future::poll_fn;
use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};
use std::task::{Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crossbeam_utils::Backoff;
use parking_lot::{Mutex, RwLock};

use super::growing_set::GrowingSet;
use crate::key::Db;
use crate::key::set::LockSet;

/// How long a thread that has other work spins for a lock.
pub(crate) const BRIEFLY: Duration = Duration::from_micros(100);

pub struct Lock {
    /// What it was taken for.
    pub(crate) set: LockSet,
    /// What its owner has added since.
    added: OnceLock<Box<RwLock<GrowingSet>>>,
    /// Its owner runs on the blocking pool, so spinning for it is no use.
    pub(crate) is_long: bool,
    is_released: AtomicBool,
    waiters: Mutex<Vec<Waker>>,
}

impl Lock {
    pub(crate) fn new(set: LockSet, is_long: bool) -> Arc<Lock> {
        Arc::new(Lock {
            set,
            is_long,
            added: OnceLock::new(),
            is_released: AtomicBool::new(false),
            waiters: Mutex::default(),
        })
    }

    #[inline]
    pub(crate) fn contains(&self, db: Db, key: &[u8]) -> bool {
        self.set.contains(db, key) || self.ask_added(|added| added.contains(db, key))
    }

    pub(crate) fn overlaps(&self, other: &LockSet) -> bool {
        self.set.overlaps(other) || self.ask_added(|added| added.overlaps(other))
    }

    /// Whether all of `other` is locked. It may say no to a range that several spans hold together.
    #[inline]
    pub(crate) fn covers(&self, other: &LockSet) -> bool {
        if other.is_everything() {
            return self.set.is_everything() || self.ask_added(GrowingSet::is_everything);
        }
        other.spans().all(|(db, start, end)| {
            self.set.covers(db, start, end) || self.ask_added(|added| added.covers(db, start, end))
        })
    }

    #[inline]
    fn ask_added(&self, question: impl FnOnce(&GrowingSet) -> bool) -> bool {
        self.added.get().is_some_and(|added| question(&added.read()))
    }

    pub(crate) fn add(&self, more: &LockSet) {
        self.added.get_or_init(Box::default).write().add(more);
    }

    /// All that it has locked.
    pub(crate) fn to_set(&self) -> LockSet {
        let mut all = LockSet::default();
        all.add_all(&self.set);
        self.added.get().inspect(|added| added.read().add_to(&mut all));
        all
    }

    pub(crate) fn release(&self) {
        self.is_released.store(true, Release);
        let waiters = mem::take(&mut *self.waiters.lock());
        waiters.into_iter().for_each(Waker::wake);
        // Freed here, or else a worker that had a look at the lock might have to.
        drop(self.added.get().map(|added| mem::take(&mut *added.write())));
    }

    #[cfg(test)]
    pub(crate) fn has_waiters(&self) -> bool {
        !self.waiters.lock().is_empty()
    }

    /// Waits for the release without holding a thread.
    pub async fn released(&self) {
        poll_fn(|cx| if self.check(cx.waker()) { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    pub(crate) fn wait(&self) {
        self.wait_until(None);
    }

    /// Says whether it was released before the deadline.
    pub(crate) fn wait_until(&self, deadline: Option<Instant>) -> bool {
        struct Unpark(Thread);
        impl Wake for Unpark {
            fn wake(self: Arc<Self>) {
                self.0.unpark();
            }
        }
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        while !self.check(&waker) {
            match deadline.map(|deadline| deadline.checked_duration_since(Instant::now())) {
                None => thread::park(),
                Some(Some(left)) => thread::park_timeout(left),
                Some(None) => return false,
            }
        }
        true
    }

    /// Whether it has been released. If not, `waker` will hear of it.
    fn check(&self, waker: &Waker) -> bool {
        let mut waiters = self.waiters.lock();
        let is_released = self.is_released.load(Acquire);
        waiters.extend((!is_released).then(|| waker.clone()));
        is_released
    }

    pub(crate) fn is_released_soon(&self) -> bool {
        let (began, backoff) = (Instant::now(), Backoff::new());
        while !self.is_released.load(Acquire) {
            if self.is_long || began.elapsed() > BRIEFLY {
                return false;
            }
            backoff.snooze();
        }
        true
    }
}
