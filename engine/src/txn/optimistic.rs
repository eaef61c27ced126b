//! Reading several keys at one instant without locking them, and checking afterwards that nothing wrote.

use std::sync::atomic::Ordering::Acquire;

use skipkv_collections::Probe;
use smallvec::SmallVec;

// The paths are relative because the model checker compiles this file beside its own lock table.
use super::super::lock::{slots::Activity, sync::fence};
use super::access::{Access, Mode};

/// With no more workers than this, the sweeper included, a look at every slot costs less than one at
/// each key's stripe, and disturbs no other core.
const FEW_SLOTS: usize = 2;

/// What a read of some keys is checked against.
pub struct Witness(Evidence);

enum Evidence {
    /// Any write at all spoils the read.
    Slots(Activity),
    /// The keys' hashes, and the sum of their stripes' versions. Versions only grow.
    Stripes(SmallVec<[u64; 16]>, u64),
}

impl Access<'_> {
    /// Begins to read these keys without locks, unless this is the wrong time or thread for it.
    #[inline]
    pub fn start_optimistic(&mut self, keys: &[Probe]) -> Option<Witness> {
        let (locks, db) = (&*self.space.locks, self.db());
        if locks.slots.shared() <= FEW_SLOTS
            && let Some(activity) = self.start_reading_all()
        {
            return Some(Witness(Evidence::Slots(activity)));
        }
        if !self.is_worker() || self.is_locked() {
            return None;
        }
        locks.switch_stripes_on();
        self.refresh_view();
        let is_wide_locked = |key: &Probe| self.view.wide_lock_on(db, key.key()).is_some();
        if !self.view.is_striped() || !self.view.is_clear() && keys.iter().any(is_wide_locked) {
            return None;
        }
        let hashes: SmallVec<_> =
            keys.iter().map(|key| locks.stripes.hash(db, key.key())).collect();
        let versions = self.sum_of_versions(&hashes)?;
        self.start_reading();
        Some(Witness(Evidence::Stripes(hashes, versions)))
    }

    /// Whether all that was read since [`start_optimistic`](Self::start_optimistic) is of one
    /// instant, and showed no key as gone that has yet to be removed.
    #[inline]
    pub fn finish_optimistic(&mut self, Witness(evidence): Witness) -> bool {
        match evidence {
            Evidence::Slots(before) => self.finish_reading_all(before, false),
            Evidence::Stripes(hashes, before) => {
                self.stop_reading()
                    && self.sum_of_versions(&hashes) == Some(before)
                    && self.space.locks.registry.is_unchanged(&self.view)
            }
        }
    }

    #[inline]
    fn sum_of_versions(&self, hashes: &[u64]) -> Option<u64> {
        let stripes = &self.space.locks.stripes;
        hashes.iter().try_fold(0u64, |sum, &hash| Some(sum.wrapping_add(stripes.version(hash)?)))
    }

    /// Begins a read that may touch any key. There must be no lock anywhere.
    #[inline]
    pub(crate) fn start_reading_all(&mut self) -> Option<Activity> {
        if !self.is_worker() || self.is_locked() {
            return None;
        }
        let activity = self.space.locks.activity()?;
        self.refresh_view();
        self.start_reading();
        Some(activity)
    }

    /// Whether that read stands. `is_checked` if the map has found that no write touched what was read.
    #[inline]
    pub(crate) fn finish_reading_all(&mut self, before: Activity, is_checked: bool) -> bool {
        let (is_unspoiled, locks) = (self.stop_reading(), &self.space.locks);
        // The map knows nothing of transactions.
        let Some(now) = locks.activity().filter(|now| now.locks == before.locks) else {
            return false;
        };
        if is_unspoiled && now.writes.is_some() && now.writes == before.writes {
            return true;
        }
        // Nor does it know of a write that the journal has yet to hear of.
        if is_checked && self.journal.is_some() {
            locks.slots.wait_for_marks();
        }
        is_checked
    }

    #[inline]
    fn start_reading(&mut self) {
        // By an earlier time, a key could look alive although one that expired with it has been removed.
        self.clock.restart();
        self.mode = Mode::Optimistic { is_spoiled: false };
    }

    /// Says whether the read met no expired key.
    #[inline]
    fn stop_reading(&mut self) -> bool {
        // This keeps the reads, some of which are relaxed, before the checks.
        fence(Acquire);
        let is_unspoiled = matches!(self.mode, Mode::Optimistic { is_spoiled: false });
        self.mode = Mode::Free;
        is_unspoiled
    }
}
