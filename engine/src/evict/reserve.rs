//! Large writes in a cache: whether they can fit, and making room for them.
//!
//! Evicting first would empty the cache for a write that then fails, and could evict the very value
//! that the write adds to. So a large write is a transaction, and *claims* the memory that it takes.
//! Others do not evict for a claim. When the transaction ends it evicts for itself, before it unlocks its
//! keys, so those stay. If it has been undone there is nothing to evict.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use skipkv_collections::Probe;
use skipkv_collections::record::{Edited, Footprint};

use crate::limits::{WORKER_BYTES, WORKER_KEYS};
use crate::store::cache::claim::Claim;
use crate::txn::access::{Access, BYTES_PER_KEY, Busy, Scratch};

/// This part of the room is left for the policy's own memory, and for errors in estimates.
const MARGIN: u64 = 32;
/// About the least that a key takes, which bounds how many keys some bytes can be.
const SMALLEST_KEY: u64 = 16;
/// A worker expects to evict keys of this size, when it decides whether that is too much for it.
const SMALL_KEY: usize = 64;

impl Access<'_> {
    /// Notes that the transaction needs a locked key to stay, and says what the key takes.
    pub fn hold(&mut self, key: &Probe) -> Result<usize, Busy> {
        let found = self.get(key, |record| record.map(|record| Footprint::read(record.entry())))?;
        let (space, db) = (self.space, self.db());
        let is_unchanged = self.scratch.write_set.find(db, key.key()).is_new();
        let claim = &mut self.scratch.claim;
        let weight = found.map_or(0, |found| space.databases.weight(found.bytes));
        let may_go = found.is_some_and(|found| space.budget().evict.allows(found.expires));
        let keys = claim.held_keys.get_or_insert_default();
        if keys.insert(keys.hasher().hash_one((db, key.key()))) && is_unchanged && may_go {
            claim.held += weight as i64;
        }
        claim.is_open = true;
        Ok(weight)
    }

    /// Says whether values of these lengths can be stored under these locked keys, beside all that
    /// the transaction holds and all that may not be evicted. It evicts nothing.
    pub fn reserve<'k>(
        &mut self,
        values: impl IntoIterator<Item = (&'k Probe<'k>, usize)>,
    ) -> Result<bool, Busy> {
        assert!(self.is_locked(), "only a transaction makes a claim");
        let (mut new, mut old) = (0, 0);
        for (key, len) in values {
            let weight = self.hold(key)?;
            let is_longer = self.get(key, |old| old.is_none_or(|old| len > old.value.len()))?;
            // The estimate errs on the large side, which must not refuse a value of the same length.
            let expected = self.space.databases.expected_weight(key.key(), len);
            new += if is_longer { expected.max(weight + 1) } else { expected.min(weight) };
            old += weight;
        }
        if new <= old {
            return Ok(true);
        }
        let fits = self.has_room_for(new - old)?;
        if fits {
            self.publish_claim(self.scratch.claim.growth + (new - old) as i64);
        }
        Ok(fits)
    }

    /// Call it after each command of a transaction or script that can add data. Many small writes
    /// can be too much together, which [`has_refused_write`](Self::has_refused_write) then tells.
    #[inline(always)]
    pub fn check_claim(&mut self) -> Result<(), Busy> {
        let Claim { growth, has_refused, .. } = self.scratch.claim;
        if growth > 0 && !has_refused && self.space.databases.is_large(growth as usize) {
            self.has_room_for(1)?;
        }
        Ok(())
    }

    /// Whether one of the transaction's writes has turned out not to fit, and all can be undone.
    #[inline]
    pub fn has_refused_write(&self) -> bool {
        self.scratch.claim.has_refused && self.is_tracked()
    }

    #[inline(never)]
    fn has_room_for(&mut self, more: usize) -> Result<bool, Busy> {
        let (room, claim) = (self.space.databases.cache_room(), &mut self.scratch.claim);
        claim.has_refused = claim.held.max(0) as u64 + more as u64 > room - room / MARGIN;
        if claim.has_refused {
            return Ok(false);
        }
        let keys_to_evict = (claim.growth.max(0) as usize + more) / SMALL_KEY;
        if keys_to_evict * BYTES_PER_KEY > WORKER_BYTES && self.space.databases.excess(more) > 0 {
            self.require_blocking()?;
        }
        Ok(true)
    }

    /// Adds an edit of a transaction to its claim. `is_first` if it had not changed the key before.
    #[inline(never)]
    pub(crate) fn count_claim(&mut self, key: &Probe, is_first: bool, edited: Edited) {
        let (db, Edited { before, after }) = (self.db(), edited);
        let (databases, claim) = (&self.space.databases, &mut self.scratch.claim);
        let budget = databases.budget.get();
        let weight = |state: Footprint| match state.bytes {
            0 => 0,
            bytes => databases.weight(bytes) as i64,
        };
        let held =
            |state: Footprint| if budget.evict.allows(state.expires) { weight(state) } else { 0 };
        claim.is_open = true;
        claim.growth += weight(after) - weight(before);
        let has_key = |keys: &HashSet<_, foldhash::fast::RandomState>| {
            keys.contains(&keys.hasher().hash_one((db, key.key())))
        };
        let was_held = !is_first || claim.held_keys.as_ref().is_some_and(has_key);
        claim.held = (claim.held + held(after) - if was_held { held(before) } else { 0 }).max(0);
        let growth = claim.growth;
        if growth > claim.published as i64 + budget.batch_bytes() as i64 {
            self.publish_claim(growth);
        }
    }

    /// Notes that a flush or the removal of a range has freed this much, which may have been held.
    pub(crate) fn release_held(&mut self, weight: u64) {
        self.scratch.claim.held = (self.scratch.claim.held - weight as i64).max(0);
    }

    fn publish_claim(&mut self, growth: i64) {
        let more = (growth.max(0) as u64).saturating_sub(self.scratch.claim.published);
        self.scratch.claim.published += more;
        self.space.databases.claimed.0.fetch_add(more, Relaxed);
    }

    /// Ends the transaction's claim, and evicts for it. Call it while the keys are still locked.
    #[inline(always)]
    pub(crate) fn settle_claim(&mut self) {
        if self.scratch.claim.is_open {
            self.settle_open_claim();
        }
    }

    #[inline(never)]
    fn settle_open_claim(&mut self) {
        let Claim { published, .. } = mem::take(&mut self.scratch.claim);
        if published == 0 {
            return;
        }
        let (space, databases) = (self.space, &self.space.databases);
        space.report_new_keys();
        let claimed = databases.claimed.0.fetch_sub(published, Relaxed);
        assert!(claimed >= published, "a claim is part of the sum until it is settled");
        if databases.to_evict(0) > 0 && !self.is_replica() && space.write_refusal().is_none() {
            // To the lock this is another client, and its evictions are revisions of their own.
            let mut scratch = Scratch::default();
            let own_keys = (published / SMALLEST_KEY).min(space.totals().keys) as usize;
            Access::new(space, 0, self.caller, &mut scratch)
                .evict_beside_lock(own_keys + WORKER_KEYS);
        }
    }
}
