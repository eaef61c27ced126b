//! How much room a cache has for the keys that may be evicted.

use std::sync::atomic::Ordering::Relaxed;

use skipkv_collections::pin;

use super::budget::Evict;
use crate::key::Db;
use crate::store::database::Databases;

impl Databases {
    /// How many bytes the keys that may be evicted can take in all.
    pub(crate) fn cache_room(&self) -> u64 {
        let budget = self.budget.get();
        if budget.evict != Evict::Expiring {
            return budget.limit;
        }
        let guard = &pin();
        let weight = |&db: &Db| self.get(db).table(guard).expiring_weight();
        let expiring: u64 = self.in_use().iter().map(weight).sum();
        let queue = self.probation.lock().footprint().unsigned_abs();
        budget.limit.saturating_sub(self.bytes().saturating_sub(expiring + queue))
    }

    /// Whether a write could empty much of the cache, so that it must first be shown to fit.
    #[inline]
    pub fn is_large(&self, bytes: usize) -> bool {
        let budget = self.budget.get();
        bytes > budget.largest_plain_write()
            || bytes > budget.smallest_large_write() && bytes as u64 > self.cache_room() / 2
    }

    /// The [`excess`](Self::excess) that no transaction has claimed. Claims excuse one more limit's
    /// worth at most, so that many of them together cannot take memory without a bound.
    pub(crate) fn to_evict(&self, incoming: usize) -> u64 {
        let claimed = self.claimed.0.load(Relaxed).min(self.budget.get().limit);
        self.excess(incoming).saturating_sub(claimed)
    }

    /// About what a key will take with a value of this length.
    pub fn expected_weight(&self, key: &[u8], len: usize) -> usize {
        const HEADER: usize = 8;
        const CHUNK: usize = 4 << 10;
        // A long value is a tree of chunks, and only its last one is rounded up.
        let chunks = len / CHUNK * CHUNK;
        let rest = HEADER + key.len() + len % CHUNK;
        self.weight(chunks + chunks / 128 + rest + rest / 8)
    }
}
