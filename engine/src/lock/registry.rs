//! What every operation must know of: the *wide* locks, the scans, and whether the stripes are in use.
//!
//! A wide lock is one on a range, or on too many keys for the stripes. Each thread works from its own
//! [`View`] of all this, and one shared word tells it whether that is up to date. Locks on keys never
//! change the word, so it stays in every core's cache.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::entry::Lock;
use super::slots::LockList;
use super::sync::{AtomicU64, Mutex, Scan};
use crate::key::Db;

// `state` holds the number of changes, above these bits.
const HAS_LOCKS: u64 = 1;
const HAS_SCANS: u64 = 2;
const LATCHING: u64 = 4;
const STRIPED: u64 = 8;
const ONE_CHANGE: u64 = 16;

/// How far the stripes are in use. A server that runs no transactions does not pay for them.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Striping {
    /// No key is claimed, and writes without a journal pass the stripes by.
    #[default]
    Off,
    /// Writes that begin now latch their stripes, but earlier ones may not have.
    Switching,
    /// Every write to one key latches its stripe, so keys may be claimed.
    On,
}

#[derive(Default)]
pub struct Registry {
    /// It changes only under the mutex, and with each change of the contents.
    state: CachePadded<AtomicU64>,
    contents: CachePadded<Mutex<Registered>>,
}

#[derive(Clone, Default)]
pub struct Registered {
    pub locks: LockList,
    pub scans: SmallVec<[Arc<Scan>; 2]>,
    pub striping: Striping,
}

/// One thread's copy of the registry.
pub struct View {
    state: u64,
    /// `state` if it had none of its bits, and otherwise a value that it never has.
    idle_state: u64,
    pub locks: LockList,
    pub scans: SmallVec<[Arc<Scan>; 2]>,
}

impl Registry {
    /// Whether there is no lock or scan at all, and has been none since `view` was brought up to date.
    #[inline]
    pub fn is_idle(&self, view: &View) -> bool {
        self.state.load(SeqCst) == view.idle_state
    }

    /// Whether `view` is up to date.
    #[inline]
    pub fn is_unchanged(&self, view: &View) -> bool {
        self.state.load(SeqCst) == view.state
    }

    #[inline]
    pub fn is_striped(&self) -> bool {
        self.state.load(SeqCst) & STRIPED != 0
    }

    /// A number that grows with each change, or `None` while there is a wide lock.
    #[inline]
    pub fn changes(&self) -> Option<u64> {
        Some(self.state.load(SeqCst)).filter(|state| state & HAS_LOCKS == 0)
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
        if state & (HAS_LOCKS | HAS_SCANS) == 0 {
            return View::new(state, Registered::default());
        }
        let contents = self.contents.lock();
        View::new(self.state.load(Relaxed), contents.clone())
    }

    /// Puts every view out of date.
    pub fn change<T>(&self, change: impl FnOnce(&mut Registered) -> T) -> T {
        let mut contents = self.contents.lock();
        let result = change(&mut contents);
        self.announce(&contents);
        result
    }

    /// Adds a wide lock, or announces that it has grown. The view is of everything else.
    pub fn add_lock(&self, lock: &Arc<Lock>) -> View {
        let mut contents = self.contents.lock();
        contents.locks.retain(|other| !Arc::ptr_eq(other, lock));
        let others = contents.clone();
        contents.locks.push(Arc::clone(lock));
        View::new(self.announce(&contents), others)
    }

    fn announce(&self, contents: &Registered) -> u64 {
        let bits = u64::from(!contents.locks.is_empty()) * HAS_LOCKS
            + u64::from(!contents.scans.is_empty()) * HAS_SCANS
            + u64::from(contents.striping != Striping::Off) * LATCHING
            + u64::from(contents.striping == Striping::On) * STRIPED;
        let state = (self.state.load(Relaxed) / ONE_CHANGE + 1) * ONE_CHANGE + bits;
        self.state.store(state, SeqCst);
        state
    }
}

impl View {
    #[inline]
    fn new(state: u64, Registered { locks, scans, .. }: Registered) -> View {
        let idle_state = if state.is_multiple_of(ONE_CHANGE) { state } else { u64::MAX };
        View { state, idle_state, locks, scans }
    }

    /// Whether there is no wide lock and no scan.
    #[inline]
    pub fn is_clear(&self) -> bool {
        self.state & (HAS_LOCKS | HAS_SCANS) == 0
    }

    /// Whether keys may be claimed, so that an operation on one must look at its stripe.
    #[inline]
    pub fn is_latching(&self) -> bool {
        self.state & LATCHING != 0
    }

    /// Whether every write changes a stripe's version, or the registry.
    #[inline]
    pub fn is_striped(&self) -> bool {
        self.state & STRIPED != 0
    }

    pub fn knows(&self, scan: &Arc<Scan>) -> bool {
        self.scans.iter().any(|known| Arc::ptr_eq(known, scan))
    }

    #[inline]
    pub fn wide_lock_on(&self, db: Db, key: &[u8]) -> Option<&Arc<Lock>> {
        self.locks.iter().find(|lock| lock.contains(db, key) && !lock.is_over())
    }
}
