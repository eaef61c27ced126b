//! Locking, committing and undoing.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use skipkv_collections::record::{Edit, Loaded};
use skipkv_collections::{Probe, pin};

use super::access::{Access, Busy, Caller, Hold, Mode, Scratch, Transaction};
use super::editor::Editor;
use super::keyspace::Keyspace;
use crate::commit::undo::{Undo, UndoLog};
use crate::key::Db;
use crate::key::set::LockSet;
use crate::limits::WORKER_KEYS;
use crate::lock::watch::Watch;
use crate::store::step::UndoStep;

/// Whether a transaction may have to be [aborted](Access::abort) after it has changed something.
#[derive(Clone, Copy, PartialEq)]
pub enum Undoable {
    Yes,
    No,
}

impl<'a> Access<'a> {
    /// Begins a transaction, which may touch only what is in `set`.
    pub fn lock(&mut self, set: LockSet, undoable: Undoable) -> Result<(), Busy> {
        if set.len() > WORKER_KEYS {
            self.require_blocking()?;
        }
        let (space, who) = (self.space, self.requester());
        debug_assert!(matches!(self.mode, Mode::Free), "transactions do not nest");
        let locked = space.locks.acquire(set, who, &mut self.view, &mut self.scratch.contest);
        // The view is new even after a failure.
        self.journal = space.journal();
        self.clock.restart();
        let holding = locked.map_err(|conflict| self.blocked_by(conflict))?;
        self.begin(Hold::Lock(holding), undoable);
        Ok(())
    }

    /// Begins a transaction without a lock, on up to [`MOST_LATCHED`](crate::MOST_LATCHED) keys. It must
    /// only get and update those keys. If this says false, as it does when a stripe is busy or there is a
    /// scan or a wide lock, use [`lock`](Self::lock).
    #[inline]
    pub fn try_latch<'k>(
        &mut self,
        keys: impl Iterator<Item = (Db, &'k [u8])>,
        undoable: Undoable,
    ) -> bool {
        let (space, Caller::Worker(worker)) = (self.space, self.caller) else { return false };
        // A cache's transaction may have to list the databases, which a marked slot must not wait for.
        if self.scratch.contest.is_some() || space.budget().evicts() {
            return false;
        }
        self.refresh_view();
        let latched = space.locks.latch_keys(worker, &self.view, keys);
        // Eviction cannot be turned on while the slot is marked, but it may just have been.
        let Some(latched) = latched.filter(|_| !space.budget().evicts()) else { return false };
        // By an earlier time, one key could look alive although another that expired with it has gone.
        if latched.has_several {
            self.clock.restart();
        }
        self.begin(Hold::Latches(latched), undoable);
        true
    }

    #[inline(always)]
    fn begin(&mut self, hold: Hold<'a>, undoable: Undoable) {
        self.mode = Mode::Locked(Transaction {
            hold,
            is_tracked: undoable == Undoable::Yes || self.journal.is_some(),
            has_written: false,
            has_edited: false,
            expired: 0,
            bytes_added: 0,
            bookkeeping: 0,
        });
    }

    /// Runs edits of some keys that need not be one step. Any thread but a worker locks all the
    /// keys at once, where it would otherwise take a lock for each.
    pub(crate) fn together<'k>(
        &mut self,
        keys: impl ExactSizeIterator<Item = &'k [u8]>,
        edits: impl FnOnce(&mut Self) -> Result<(), Busy>,
    ) -> Result<(), Busy> {
        if self.is_worker() || self.is_locked() || keys.len() == 0 {
            return edits(self);
        }
        self.lock(LockSet::of_keys(self.db(), keys), Undoable::No)?;
        let outcome = edits(self);
        self.commit();
        outcome
    }

    /// Ends the transaction. Its changes become one revision.
    pub fn commit(&mut self) {
        self.commit_and(|_| ());
    }

    /// [`commit`](Self::commit), with `last` run after the journal has the revision and before the
    /// keys are unlocked. `last` is given the revision's number, if there is one.
    #[inline]
    pub fn commit_and(&mut self, last: impl FnOnce(Option<u64>)) {
        self.publish();
        last(self.scratch.revision);
        self.unlock();
    }

    /// Ends the transaction, and undoes its changes if they were kept.
    pub fn abort(&mut self) {
        if self.is_tracked() {
            let write_set = std::mem::take(&mut self.scratch.write_set);
            self.take_back(write_set.steps());
        } else {
            self.publish();
        }
        self.unlock();
    }

    /// The old values are freed after the lock is released.
    fn unlock(&mut self) {
        self.settle_claim();
        if self.mode.lock().is_some() {
            // Its view may be newer than its time, if it has grown.
            self.clock.restart();
        }
        self.mode = Mode::Free;
        self.scratch.write_set.clear();
    }

    /// Tells watchers and the journal of the changes so far.
    pub(crate) fn publish(&mut self) {
        let Mode::Locked(transaction @ Transaction { has_written: true, .. }) = &mut self.mode
        else {
            return;
        };
        let has_edited = transaction.has_edited;
        self.space.expired.add(std::mem::take(&mut transaction.expired));
        transaction.has_written = false;
        self.space.tell_watchers(self.scratch.write_set.steps());
        let Some(journal) = self.journal else { return };
        let write_set = &mut self.scratch.write_set;
        write_set.encode();
        if write_set.effects.is_empty() {
            return;
        }
        let lazy_free = &self.space.databases.lazy_free;
        let steps = self.space.has_log().then(|| write_set.take_steps(lazy_free));
        let undo = Undo::of_transaction(steps.clone());
        if let Some(revision) = journal.append(&mut write_set.effects, undo, has_edited) {
            self.scratch.revision = Some(revision);
            steps.inspect(|steps| self.tell_later_snapshots(revision, &steps.steps));
        }
    }

    /// A snapshot that began during this transaction is cut before it. It waits for this lock, and
    /// then needs the old states.
    fn tell_later_snapshots(&self, revision: u64, steps: &[UndoStep]) {
        let registry = &self.space.locks.registry;
        // A snapshot is cut only once the latched transactions under way have ended.
        if self.mode.lock().is_none() || registry.is_unchanged(&self.view) {
            return;
        }
        for scan in registry.view().scans.iter().filter(|scan| !self.view.knows(scan)) {
            let Some(cut) = &scan.revision else { continue };
            scan.wait_until_open();
            if cut.get().is_some_and(|&cut| cut < revision) {
                scan.preserve_all(steps);
            }
        }
    }

    #[inline]
    pub(crate) fn is_tracked(&self) -> bool {
        matches!(self.mode, Mode::Locked(Transaction { is_tracked: true, .. }))
    }

    /// Notes a change to the map, in which this many expired keys went.
    #[inline]
    pub(crate) fn count_write(&mut self, is_edited: bool, expired: i64) {
        if let Mode::Locked(transaction) = &mut self.mode {
            transaction.has_written = true;
            transaction.has_edited |= is_edited;
            transaction.expired += expired;
        } else if expired > 0 {
            self.space.expired.add(expired);
        }
    }

    /// Puts back the old states, newest first. Watchers hear nothing of it.
    fn take_back(&self, steps: &[UndoStep]) {
        for step in steps.iter().rev() {
            let (UndoStep::Key(db, _) | UndoStep::Table(db, _)) = step;
            let editor = Editor::new(self.space, self.space.databases.get(*db), &self.view.scans);
            let editor = Editor { is_tentative: true, ..editor };
            match step {
                UndoStep::Key(_, old) => {
                    let (key, loaded) = (old.key(), old.load());
                    let restore = || Edit::restore(key, loaded.as_ref().map(Loaded::record));
                    editor.apply(&Probe::new(key), &pin(), restore);
                }
                UndoStep::Table(_, old) => drop(editor.swap_table(Arc::clone(old))),
            }
        }
    }

    /// Adds keys of the selected database to a connection's watch.
    pub fn watch(&mut self, watch: &mut Option<Box<Watch>>, keys: &[Probe]) -> Result<(), Busy> {
        self.lock(LockSet::of_keys(self.db(), keys.iter().map(Probe::key)), Undoable::No)?;
        let expiry = |key| self.get(key, |record| record.and_then(|record| record.expires));
        let times: Result<Vec<_>, _> = keys.iter().map(expiry).collect();
        // A key that had expired already is no change to the new watch.
        self.publish();
        let watch = watch.get_or_insert_default();
        for (key, expires) in keys.iter().zip(times.iter().flatten()) {
            self.space.watchers.add(watch, self.db(), key.key(), *expires);
        }
        watch.free_lazily_if_large(&self.space.databases.lazy_free);
        self.unlock();
        times.map(drop)
    }
}

impl Keyspace {
    /// Runs `work` while nothing else does. It may undo revisions, from the newest back.
    pub fn roll_back(&self, work: impl FnOnce(&mut dyn FnMut(&UndoLog))) {
        let mut scratch = Scratch::default();
        let mut access = Access::new(self, 0, Caller::Blocking, &mut scratch);
        access.lock(LockSet::everything(), Undoable::No).expect("a blocking caller waits");
        self.resets.fetch_add(1, SeqCst);
        work(&mut |undo| {
            undo.visit_backwards(|steps| {
                access.take_back(steps);
                self.tell_watchers(steps);
            });
        });
        access.unlock();
    }

    pub(crate) fn tell_watchers(&self, steps: &[UndoStep]) {
        for step in steps.iter().take_while(|_| self.watchers.exist()) {
            match step {
                UndoStep::Key(db, old) => self.watchers.touch(*db, old.key()),
                UndoStep::Table(db, old) => {
                    self.watchers.touch_those(*db, |key| old.map().contains(key, &pin()));
                }
            }
        }
    }
}
