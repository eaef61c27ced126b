//! The lock table: how a lock enters and leaves it, and how an operation on one key does without.
//!
//! A lock on keys is listed in its thread's slot and claims each key in its stripe. A wide lock goes
//! in the registry. Entering gives the overlapping locks, and `acquire` decides what to do about them.
//!
//! Invariants:
//! 1. Of two locks that overlap, at least one finds the other as it enters. Two locks on keys meet in a
//!    stripe, and two wide ones in the registry. A lock on keys is listed before it looks at the
//!    registry, and a wide one is registered before it looks at the slots.
//! 2. An operation on one key either sees a lock on that key, or ends before the lock's owner goes on.
//!    It marks its slot and then looks at the registry, while a wide lock is registered and then waits for
//!    the marks. It holds its stripe's latch, which a claim needs too.
//! 3. While any key is claimed, or a latched transaction runs, every write to one key latches its stripe.
//! 4. Every write happens in a marked slot or under a running lock. So a reader that finds the same
//!    [`activity`](LockTable::activity) before and after its reads has overlapped none.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::entry::{Age, Conflict, Lock};
use super::queue::WaitQueues;
use super::registry::{Registry, Striping, View};
use super::slots::{Activity, LockList, Slots};
use super::stripes::{Owner, Stripes};
use super::sync::{AtomicU64, Mutex, fence};
use crate::key::Db;
use crate::key::set::LockSet;
use crate::limits::WORKER_KEYS;

/// A lock on more keys than this is wide, so that the stripes' lists stay short.
const MOST_CLAIMS: usize = WORKER_KEYS;

pub struct LockTable {
    pub registry: Registry,
    pub slots: Slots,
    pub stripes: Stripes,
    pub queues: Arc<WaitQueues>,
    /// Each reservation has a clone, so this counts them.
    pub reservations: Arc<()>,
    /// Held while the stripes are switched on or off.
    switching: Mutex<()>,
    last_age: CachePadded<AtomicU64>,
}

/// A lock in the table. Dropping this takes it out and ends it.
pub struct Entered<T: Deref<Target = LockTable>> {
    pub table: T,
    pub lock: Arc<Lock>,
    /// `None` once another `Entered` has taken over.
    traces: Option<Traces>,
}

pub type Holding<'a> = Entered<&'a LockTable>;

/// Where in the table a lock is. One that has grown can be in both parts.
#[derive(Default)]
struct Traces {
    owner: Option<Owner>,
    claims: SmallVec<[u64; 4]>,
    is_wide: bool,
}

impl LockTable {
    pub fn new(workers: usize) -> LockTable {
        LockTable {
            registry: Registry::default(),
            slots: Slots::new(workers),
            stripes: Stripes::default(),
            queues: Arc::default(),
            reservations: Arc::default(),
            switching: Mutex::default(),
            last_age: CachePadded::default(),
        }
    }

    /// An age that is younger than all so far.
    pub fn next_age(&self) -> Age {
        self.last_age.fetch_add(1, Relaxed) + 1
    }

    /// Enters a lock, brings `view` up to date, and adds the locks in its way to `conflicts`. Without a slot
    /// it is wide. A polite try enters its lock as running. If that has any conflict, it may lack some of
    /// its claims, and must be dropped.
    #[inline]
    pub fn enter(
        &self,
        lock: Arc<Lock>,
        slot: Option<usize>,
        view: &mut View,
        conflicts: &mut Vec<Conflict>,
    ) -> Holding<'_> {
        let (set, mut traces) = (&lock.set, Traces::default());
        if let Some(slot) = slot.filter(|_| set.has_only_keys() && set.len() <= MOST_CLAIMS) {
            let owner = *traces.owner.insert(self.slots.list(slot, &lock));
            self.switch_stripes_on();
            let insists = lock.is_waiting();
            for (db, key, _) in set.spans() {
                let hash = self.stripes.hash(db, key);
                if self.claim(hash, owner, insists, conflicts) {
                    traces.claims.push(hash);
                } else if !insists && !conflicts.is_empty() {
                    break;
                }
            }
            self.registry.refresh(view);
            self.find_overlaps(&view.locks, &lock, set, conflicts);
        } else {
            traces.is_wide = true;
            // Sorting now spares the first worker that looks.
            set.prepare();
            *view = self.enter_wide(&lock, set, conflicts);
        }
        Entered { table: self, lock, traces: Some(traces) }
    }

    /// Says whether it made a new claim. Unless it `insists`, it makes none on a key that is taken.
    #[inline]
    fn claim(&self, hash: u64, owner: Owner, insists: bool, conflicts: &mut Vec<Conflict>) -> bool {
        self.stripes.claim(hash, owner, |other| {
            let lock = self.slots.lock_of(other);
            if lock.is_over() {
                return true;
            }
            // A lock with many of the keys is mostly met many times in a row.
            if conflicts.last().is_none_or(|last| last.lock.id() != lock.id()) {
                conflicts.push(Conflict { lock, key_hash: hash });
            }
            insists
        })
    }

    fn enter_wide(&self, lock: &Arc<Lock>, set: &LockSet, conflicts: &mut Vec<Conflict>) -> View {
        let view = self.registry.add_lock(lock);
        self.find_overlaps(&view.locks, lock, set, conflicts);
        if view.is_latching() {
            let mut listed = LockList::new();
            self.slots.collect_locks(&mut listed);
            self.find_overlaps(&listed, lock, set, conflicts);
        }
        self.slots.wait_for_marks();
        view
    }

    #[inline]
    fn find_overlaps(
        &self,
        others: &[Arc<Lock>],
        own: &Lock,
        set: &LockSet,
        conflicts: &mut Vec<Conflict>,
    ) {
        for other in others.iter().filter(|other| other.id() != own.id()) {
            conflicts.extend(self.conflict_with(other, set));
        }
    }

    #[inline(never)]
    pub fn conflict_with(&self, lock: &Arc<Lock>, set: &LockSet) -> Option<Conflict> {
        let key_hash = lock.common_key(set, |db, key| self.stripes.hash(db, key))?;
        (!lock.is_over()).then(|| Conflict { lock: Arc::clone(lock), key_hash })
    }

    /// A lock that has a key now, as far as `view` knows.
    pub fn lock_on(&self, view: &View, db: Db, key: &[u8]) -> Option<Conflict> {
        let key_hash = self.stripes.hash(db, key);
        let live = |owner| Some(self.slots.lock_of(owner)).filter(|lock| !lock.is_over());
        let lock = view.wide_lock_on(db, key).cloned();
        let lock = lock.or_else(|| self.stripes.find_owner(key_hash, live))?;
        Some(Conflict { lock, key_hash })
    }

    /// Runs `read` without writing to shared memory. `None` if it may have seen a write to the key that
    /// belongs to a transaction under way, or that the journal has yet to hear of.
    #[inline(always)]
    pub fn read_unlatched<T>(
        &self,
        view: &View,
        (db, key): (Db, &[u8]),
        read: impl FnOnce() -> T,
    ) -> Option<T> {
        let hash = self.stripes.hash(db, key);
        let version = self.stripes.version(hash)?;
        if view.wide_lock_on(db, key).is_some() {
            return None;
        }
        let result = read();
        // This keeps the reads, some of which are relaxed, before the check.
        fence(Acquire);
        let is_valid = self.stripes.version(hash) == Some(version);
        (is_valid && self.registry.is_unchanged(view)).then_some(result)
    }

    /// `None` while there is any lock.
    #[inline]
    pub fn activity(&self) -> Option<Activity> {
        let (changes, activity) = (self.registry.changes()?, self.slots.activity()?);
        Some(Activity { locks: activity.locks.wrapping_add(changes), ..activity })
    }

    /// Once this returns, every operation on a single key that is under way has refreshed its view
    /// since the call.
    pub fn outdate_views(&self) {
        self.registry.change(|_| ());
        self.slots.wait_for_marks();
    }

    /// The stripes then stay on for as long as any lock is listed in a slot.
    #[inline]
    pub fn switch_stripes_on(&self) {
        if !self.registry.is_striped() {
            self.switch_on_slowly();
        }
    }

    #[cold]
    fn switch_on_slowly(&self) {
        let _switching = self.switching.lock();
        if !self.registry.is_striped() {
            self.registry.change(|contents| contents.striping = Striping::Switching);
            self.slots.wait_for_marks();
            self.registry.change(|contents| contents.striping = Striping::On);
        }
    }

    /// Switches the stripes off unless a lock is using them. The sweeper calls it now and then.
    pub fn rest_stripes(&self) {
        let _switching = self.switching.lock();
        if self.registry.is_striped() && self.slots.activity().is_some() {
            // A lock that is listed after this waits for the outcome.
            self.registry.change(|contents| contents.striping = Striping::Switching);
            // A latched transaction needs the stripes until it ends.
            self.slots.wait_for_marks();
            let mut listed = LockList::new();
            self.slots.collect_locks(&mut listed);
            let striping = if listed.is_empty() { Striping::Off } else { Striping::On };
            self.registry.change(|contents| contents.striping = striping);
        }
    }
}

impl<T: Deref<Target = LockTable>> Entered<T> {
    /// The same entry, with another hold on the table.
    pub fn rebind<U: Deref<Target = LockTable>>(mut self, table: U) -> Entered<U> {
        Entered { table, lock: Arc::clone(&self.lock), traces: self.traces.take() }
    }

    /// Adds to a running lock, and says whether any of `more` is new to it. The locks in its way go in
    /// `conflicts`, and its owner must not touch `more` before it has dealt with them.
    #[inline]
    pub fn add(&mut self, more: &LockSet, view: &View, conflicts: &mut Vec<Conflict>) -> bool {
        let (table, lock) = (&*self.table, &self.lock);
        let traces = self.traces.as_mut().expect("the lock is in the table");
        let fits = more.has_only_keys() && traces.claims.len() + more.len() <= MOST_CLAIMS;
        let Some(owner) = traces.owner.filter(|_| fits && !traces.is_wide) else {
            if !traces.is_wide {
                lock.grow(|grown| grown.index_keys());
            }
            if traces.is_wide && lock.covers(more) {
                return false;
            }
            traces.is_wide = true;
            lock.grow(|grown| grown.add(more));
            table.enter_wide(lock, more, conflicts);
            return true;
        };
        let claims_before = traces.claims.len();
        for (db, key, _) in more.spans() {
            let hash = table.stripes.hash(db, key);
            if table.claim(hash, owner, true, conflicts) {
                traces.claims.push(hash);
                lock.grow(|grown| grown.add_key(db, key));
            }
        }
        let has_grown = traces.claims.len() > claims_before;
        if has_grown {
            let newer = (!table.registry.is_unchanged(view)).then(|| table.registry.view());
            table.find_overlaps(&newer.as_ref().unwrap_or(view).locks, lock, more, conflicts);
        }
        has_grown
    }
}

impl<T: Deref<Target = LockTable>> Drop for Entered<T> {
    #[inline]
    fn drop(&mut self) {
        let (Some(traces), table) = (&self.traces, &*self.table) else { return };
        if let Some(owner) = traces.owner {
            for &hash in &traces.claims {
                table.stripes.unclaim(hash, owner);
            }
            table.slots.unlist(owner);
        }
        if traces.is_wide {
            let id = self.lock.id();
            table.registry.change(|contents| contents.locks.retain(|lock| lock.id() != id));
        }
        self.lock.end();
        if traces.is_wide && self.lock.has_grown() {
            self.lock.forget_growth();
        }
    }
}
