//! Removing expired keys: those that a command meets, and the rest by sweeping.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use skipkv_collections::record::Edit;
use skipkv_collections::{Probe, pin};

use crate::key::interval::Interval;
use crate::key::set::LockSet;
use crate::limits::{UPKEEP_TIME, WORKER_KEYS};
use crate::lock::acquire::POLITE_LOSSES;
use crate::lock::entry::Conflict;
use crate::store::database::{Census, WalkPosition};
use crate::txn::access::{Access, BYTES_PER_KEY, Busy, Caller, Scratch};
use crate::txn::keyspace::Keyspace;
use crate::txn::transaction::Undoable;

/// A step of a sweep counts as this many keys, even if it removes none.
const KEYS_PER_STEP: usize = 256;

/// How far the sweeper got in its time.
#[derive(PartialEq)]
pub(crate) enum SweepProgress {
    Done,
    /// It has found nothing due in this part of its round.
    Searching,
    Behind,
}

/// What one step of a sweep did.
struct Swept {
    removed: usize,
    /// Where to go on, unless the database is done.
    next: Option<Vec<u8>>,
    /// A lock that kept it from removing all that it found.
    in_the_way: Option<Conflict>,
}

impl Keyspace {
    /// The sweeper's part: removes expired keys until `deadline`.
    pub(crate) fn expire(&self, caller: Caller, deadline: Instant) -> SweepProgress {
        let (mut scratch, mut removed, mut is_done) = (Scratch::default(), 0, false);
        while !is_done && Instant::now() < deadline {
            let mut access = Access::new(self, 0, caller, &mut scratch);
            match access.sweep_on(&mut self.sweep.cursor.lock()) {
                Some(swept) => removed += swept.removed,
                None => is_done = true,
            }
        }
        self.sweep.is_behind.store(!is_done && removed > 0, Relaxed);
        if let Some(journal) = self.journal.get().filter(|_| removed > 0) {
            journal.hurry();
        }
        match removed {
            _ if is_done => SweepProgress::Done,
            0 => SweepProgress::Searching,
            _ => SweepProgress::Behind,
        }
    }

    /// Tries to remove the keys that have expired by now, and says whether the pipeline has all their
    /// removals. It gives up at a key that is locked, or after `time`.
    pub fn expire_due(&self, time: Duration) -> bool {
        let (mut scratch, mut cursor) = (Scratch::default(), WalkPosition::default());
        let (mut access, began) =
            (Access::new(self, 0, Caller::Blocking, &mut scratch), Instant::now());
        let has_expiring = self.totals().expiring > 0;
        while has_expiring && let Some(swept) = access.sweep_on(&mut cursor) {
            if swept.in_the_way.is_some() || began.elapsed() >= time {
                return false;
            }
        }
        // Another thread may have taken a key out of its map, and not yet have told the pipeline.
        self.locks.slots.wait_for_marks();
        true
    }
}

impl Access<'_> {
    /// Removes those of some keys that have expired, except on a follower.
    pub(crate) fn remove_expired<'k>(
        &mut self,
        mut keys: impl ExactSizeIterator<Item = &'k [u8]> + Clone,
    ) -> Result<(), Busy> {
        if self.is_replica() {
            return Ok(());
        }
        self.together(keys.clone(), |access| {
            keys.try_for_each(|key| access.update(&Probe::new(key), |_| Edit::Keep).map(drop))
        })
    }

    /// While the sweeper is behind, writers remove about as many expired keys as they set expiry
    /// times. So no number of them can outrun it. Call this between commands.
    #[inline]
    pub fn help_sweep(&mut self) {
        const WORTH_A_STEP: usize = 64;
        if self.scratch.sweep_debt >= WORTH_A_STEP {
            let debt = std::mem::take(&mut self.scratch.sweep_debt);
            if self.space.sweep.is_behind.load(Relaxed) && self.is_worker() {
                self.pay(debt);
            }
        }
    }

    #[cold]
    fn pay(&mut self, debt: usize) {
        const MOST_STEPS: usize = 16;
        let (selected, mut removed) = (self.database, 0);
        if let Some(mut position) = self.space.sweep.cursor.try_lock_for(UPKEEP_TIME) {
            let began = Instant::now();
            for _ in 0..MOST_STEPS {
                let Some(swept) = self.sweep_on(&mut position) else { break };
                removed += swept.removed;
                if removed >= debt || began.elapsed() > UPKEEP_TIME {
                    break;
                }
            }
        }
        self.database = selected;
    }

    /// Takes a sweep one step further, or gives `None` at the end of its round. It passes over keys
    /// that are locked: the next round will find them.
    fn sweep_on(&mut self, cursor: &mut WalkPosition) -> Option<Swept> {
        let Some(db) = self.space.databases.in_use().get(cursor.database).copied() else {
            *cursor = WalkPosition::default();
            return None;
        };
        self.select(db);
        let mut swept = self.sweep_step(&cursor.from, self.now());
        cursor.advance(swept.next.take());
        Some(swept)
    }

    /// It is pinned throughout, so it does not block.
    fn sweep_step(&mut self, from: &[u8], now: u64) -> Swept {
        let (guard, mut removed) = (&pin(), 0);
        let (table, locks) = (self.database.table(guard), &self.space.locks);
        if from.is_empty() && table.census().expiring == 0 {
            return Swept { removed, next: None, in_the_way: None };
        }
        let (next, in_the_way) = self.without_waiting(|access| {
            table.map().sweep(from, now, guard, &mut |due| {
                let keys = due.iter().map(|entry| entry.key());
                if access.remove_expired(keys.clone()).is_ok() {
                    removed += due.len();
                    return;
                }
                let (view, db) = (locks.registry.view(), access.db());
                let unlocked: Vec<_> =
                    keys.filter(|key| locks.lock_on(&view, db, key).is_none()).collect();
                if access.remove_expired(unlocked.iter().copied()).is_ok() {
                    removed += unlocked.len();
                }
            })
        });
        Swept { removed, next, in_the_way }
    }

    /// The exact number of live keys in the selected database.
    pub fn key_count(&mut self) -> Result<u64, Busy> {
        let census = |access: &Self| access.database.table(&pin()).census();
        if let Some(before) = self.start_reading_all()
            && let Census { keys, expiring } = census(self)
            && self.finish_reading_all(before, false)
            && expiring == 0
        {
            return Ok(keys);
        }
        // Slow transactions keep it from its lock. To insist would hold up the whole database until they
        // had ended, so it counts by a scan, which holds up nobody.
        if !self.is_locked() && self.losses() >= POLITE_LOSSES - 1 {
            return self.count(&[Interval::everything()]).map(|keys| keys as u64);
        }
        self.sweep_database()?;
        if self.is_locked() {
            let Census { keys, expiring } = census(self);
            if expiring > 0 {
                self.clock.note_alive_until(self.now());
            }
            return Ok(keys - self.count_hidden()?);
        }
        // A follower removes nothing, so it looks for hidden keys before it locks the database.
        let (cutoff, seen) = (self.clock.cutoff(), self.count_hidden()?);
        if seen > WORKER_KEYS as u64 {
            return self.count(&[Interval::everything()]).map(|keys| keys as u64);
        }
        // The lock is brief, since only the keys that have expired meanwhile are left.
        self.lock(LockSet::of_intervals(self.db(), &[Interval::everything()]), Undoable::No)?;
        let keys = self.sweep_database().and_then(|()| {
            let hidden =
                if seen == 0 && self.clock.cutoff() == cutoff { 0 } else { self.count_hidden()? };
            Ok(census(self).keys - hidden)
        });
        self.commit();
        keys
    }

    /// How many keys of the selected database a follower hides. It is exact only under a lock.
    fn count_hidden(&mut self) -> Result<u64, Busy> {
        let horizon = if self.is_replica() { self.clock.cutoff() } else { 0 };
        let may_hide = horizon > 0 && self.database.table(&pin()).census().expiring > 0;
        let (mut from, mut hidden) = (may_hide.then(Vec::new), 0);
        while let Some(key) = from.take() {
            let (guard, before) = (pin(), hidden);
            let map = self.database.table(&guard).map();
            from = map.sweep(&key, horizon, &guard, &mut |due| hidden += due.len());
            self.spend((hidden - before).max(KEYS_PER_STEP) * BYTES_PER_KEY)?;
        }
        Ok(hidden as u64)
    }

    /// Removes every key of the selected database that has expired by now.
    fn sweep_database(&mut self) -> Result<(), Busy> {
        let (mut from, now) = ((!self.is_replica()).then(Vec::new), self.now());
        while let Some(key) = &from {
            let swept = self.sweep_step(key, now);
            match swept.in_the_way {
                None => from = swept.next,
                Some(conflict) => self.wait_for(conflict)?,
            }
            self.spend(swept.removed.max(KEYS_PER_STEP) * BYTES_PER_KEY)?;
        }
        Ok(())
    }
}
