//! Other crates' ordered maps, each used in the fastest way that it documents.
//!
//! All keep keys and values inline, where skipkv's maps keep byte strings of any length. None has a
//! batched lookup, so a batch shares only its guard, or its read lock.

use std::collections::BTreeMap;

use crossbeam_skiplist::SkipList;
use masstree::{MassTree, RangeBound};
use parking_lot::RwLock;
use scc::TreeIndex;
use skipkv_collections::Direction;

use crate::keys::Key;
use crate::subject::{Subject, onwards};
use crate::timing::BATCH;

fn walk<'m, const N: usize>(
    mut entries: impl DoubleEndedIterator<Item = (&'m Key<N>, &'m u64)>,
    direction: Direction,
    mut visit: impl FnMut(&[u8], u64) -> bool,
) {
    let visit = |(key, value): (&Key<N>, &u64)| visit(&key.0, *value);
    match direction {
        Direction::Forward => entries.all(visit),
        Direction::Reverse => entries.rev().all(visit),
    };
}

/// The layer under `SkipMap`. It takes our guard, and counts no references on a read.
impl<const N: usize> Subject<N> for SkipList<Key<N>, u64> {
    type Guard<'m> = crossbeam_epoch::Guard;

    fn pin(&self) -> Self::Guard<'_> {
        crossbeam_epoch::pin()
    }

    fn get(&self, key: &Key<N>, guard: &Self::Guard<'_>) -> Option<u64> {
        self.get(key, guard).map(|entry| *entry.value())
    }

    fn add(&self, key: &Key<N>, value: u64, guard: &Self::Guard<'_>) {
        self.get_or_insert(*key, value, guard).release(guard);
    }

    fn remove(&self, key: &Key<N>, guard: &Self::Guard<'_>) -> bool {
        self.remove(key, guard).map(|entry| entry.release(guard)).is_some()
    }

    fn scan(
        &self,
        from: &Key<N>,
        direction: Direction,
        guard: &Self::Guard<'_>,
        visit: impl FnMut(&[u8], u64) -> bool,
    ) {
        let entries = self.range(onwards(*from, direction), guard);
        walk(entries.map(|entry| (entry.key(), entry.value())), direction, visit);
    }

    fn pop_first(&self, guard: &Self::Guard<'_>) {
        self.pop_front(guard).expect("the map is not empty").release(guard);
    }
}

/// Its writes take no guard from us, but pin more cheaply inside ours.
impl<const N: usize> Subject<N> for TreeIndex<Key<N>, u64> {
    type Guard<'m> = scc::Guard;

    fn pin(&self) -> scc::Guard {
        scc::Guard::new()
    }

    fn get(&self, key: &Key<N>, guard: &scc::Guard) -> Option<u64> {
        self.peek(key, guard).copied()
    }

    fn add(&self, key: &Key<N>, value: u64, _: &scc::Guard) {
        _ = self.insert_sync(*key, value);
    }

    fn remove(&self, key: &Key<N>, _: &scc::Guard) -> bool {
        self.remove_sync(key)
    }

    fn scan(
        &self,
        from: &Key<N>,
        direction: Direction,
        guard: &scc::Guard,
        visit: impl FnMut(&[u8], u64) -> bool,
    ) {
        walk(self.range(onwards(*from, direction), guard), direction, visit);
    }
}

impl<const N: usize> Subject<N> for MassTree<u64> {
    type Guard<'m> = seize::LocalGuard<'m>;

    /// In 0.9.5, a batched scan among longer keys can pass over the first few.
    const SCANS: bool = N <= 8;

    fn pin(&self) -> Self::Guard<'_> {
        self.guard()
    }

    fn get(&self, key: &Key<N>, guard: &Self::Guard<'_>) -> Option<u64> {
        self.get_with_guard(&key.0, guard)
    }

    /// It has no atomic insert-if-absent. A key's value never varies here, so overwriting does.
    fn add(&self, key: &Key<N>, value: u64, guard: &Self::Guard<'_>) {
        self.insert_with_guard(&key.0, value, guard);
    }

    fn remove(&self, key: &Key<N>, guard: &Self::Guard<'_>) -> bool {
        self.remove_with_guard(&key.0, guard).expect("masstree gave up on a remove").is_some()
    }

    fn scan(
        &self,
        from: &Key<N>,
        direction: Direction,
        guard: &Self::Guard<'_>,
        visit: impl FnMut(&[u8], u64) -> bool,
    ) {
        let (from, open) = (RangeBound::Included(&from.0), RangeBound::Unbounded);
        match direction {
            Direction::Forward => self.scan_intra_leaf_batch(from, open, visit, guard),
            Direction::Reverse => self.scan_rev_batch(open, from, visit, guard),
        };
    }

    fn tidy(&self, guard: &Self::Guard<'_>) {
        self.process_coalesce(guard);
    }
}

/// Locks for each operation, as separate clients would have to.
impl<const N: usize> Subject<N> for RwLock<BTreeMap<Key<N>, u64>> {
    type Guard<'m> = ();

    fn pin(&self) {}

    fn get(&self, key: &Key<N>, (): &()) -> Option<u64> {
        self.read().get(key).copied()
    }

    fn add(&self, key: &Key<N>, value: u64, (): &()) {
        self.write().entry(*key).or_insert(value);
    }

    fn remove(&self, key: &Key<N>, (): &()) -> bool {
        self.write().remove(key).is_some()
    }

    fn scan(
        &self,
        from: &Key<N>,
        direction: Direction,
        (): &(),
        visit: impl FnMut(&[u8], u64) -> bool,
    ) {
        walk(self.read().range(onwards(*from, direction)), direction, visit);
    }

    fn get_batch(&self, keys: &[Key<N>; BATCH]) -> [Option<u64>; BATCH] {
        let map = self.read();
        keys.each_ref().map(|key| map.get(key).copied())
    }

    fn pop_first(&self, (): &()) {
        self.write().pop_first().expect("the map is not empty");
    }
}
