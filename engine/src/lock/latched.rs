//! A short transaction on a few keys, which does without a lock.
//!
//! It runs as a write to one key does, in a marked slot, but holds the latches of all its keys. So it
//! must wait for nothing, and cannot grow. It never waits for a latch either, so there is no deadlock.

use smallvec::SmallVec;

use super::registry::View;
use super::slots::Marked;
use super::stripes::Latched;
use super::table::LockTable;
use crate::key::Db;

/// The most keys of such a transaction.
pub const MOST_LATCHED: usize = 8;

/// While it is held, nobody else reads or writes the keys, no wide lock runs and no scan opens.
pub struct LatchedKeys<'a> {
    _latched: SmallVec<[Latched<'a>; 2]>,
    _marked: Marked<'a>,
    pub has_several: bool,
}

impl LockTable {
    /// `None` if a stripe is busy, a key is claimed, there is any wide lock or scan, or `view` is out of date.
    #[inline]
    pub fn latch_keys<'k>(
        &self,
        worker: usize,
        view: &View,
        keys: impl Iterator<Item = (Db, &'k [u8])>,
    ) -> Option<LatchedKeys<'_>> {
        if !view.is_clear() || !view.is_striped() {
            return None;
        }
        let marked = self.slots.begin_latched(worker);
        if !self.registry.is_unchanged(view) {
            return None;
        }
        let (mut latched, mut last_hash, mut has_several) = (SmallVec::new(), None, false);
        for (db, key) in keys {
            let hash = self.stripes.hash(db, key);
            let earlier = last_hash.replace(hash);
            if earlier == Some(hash) {
                continue;
            }
            has_several |= earlier.is_some();
            if !self.stripes.latch_also(hash, &mut latched) {
                return None;
            }
        }
        Some(LatchedKeys { _latched: latched, _marked: marked, has_several })
    }
}
