//! The unrolled skip list: many keys to a node, so that a search meets few cache misses.
//!
//! Each level is a doubly linked list of nodes. The bottom nodes, the leaves, hold entries; a node
//! above holds one slot for each node of a run on the level below. A key is promoted when its node
//! splits, not by the toss of a coin, so every search visits exactly one node on each level.
//!
//! That makes it a B+ tree in all but name, and it is synchronised as one, by *optimistic lock
//! coupling*. Each node has a version lock. A reader notes a child's version and then checks its
//! parent's, and starts again if either has changed. A writer upgrades that read to a lock on the
//! leaf. It departs from the usual B+ tree in three ways: every level is linked in both directions,
//! each node keeps its low fence, and a node holds key fragments instead of keys.
//!
//! Invariants:
//! 1. A node covers the keys from its `low` fence, which never changes, up to the next node's. The
//!    nodes of a level cover all keys, and the top level has one node.
//! 2. A node's slots are in key order, and the vacant ones are null. The key of a slot above the
//!    leaves is its child's `low`.
//! 3. A node changes only under its lock, and unlocking gives it a new version. The exception is
//!    `prev`, which belongs to the lock of the node it points to.
//! 4. A node's range changes only while its parent is locked too. So a reader that takes a child's
//!    version and then finds the parent unchanged has the right child.
//! 5. A thread that holds a lock waits only for one lower down, or further right on its level.
//!
//! Linearization points: a read takes effect when it finds its leaf's version unchanged, and a
//! write when it unlocks its leaf. Splits and merges move entries and change none.
//!
//! Progress: blocking, and free of deadlock. Readers lock and write nothing, but wait while a node
//! on their way is locked. No callback runs under a lock.
//!
//! Freeing: an entry or node is retired once no live node points to it. A dead node keeps its
//! pointers, but their targets were all live when it died, and a thread that can reach it was
//! pinned by then. So even a pointer read in the middle of a change is safe to follow.
//!
//! - [`node`] is the layout. [`search`] looks inside one by [`fragment`]s, which [`rank`] compares.
//!   Above the leaves, [`tails`] break most ties between fragments.
//! - [`version`] is the lock, and [`edit`] is what its holder may do.
//! - [`reshape`] splits and merges nodes; [`scan`] walks the leaves; [`locate`] batches searches.
//! - [`expiry`] keeps a bound on expiry times in each node, and finds the keys that are due.
//! - [`compact`] replaces nodes with copies, so that the allocator can free their pages.
//! - [`sample`] finds a key at random.

mod compact;
mod edit;
mod expiry;
mod fragment;
mod locate;
mod node;
mod rank;
mod reshape;
mod sample;
mod scan;
mod search;
mod tails;
#[cfg(test)]
mod tests;
mod version;

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicIsize, AtomicPtr};

use crossbeam_utils::CachePadded;

use self::fragment::Sought;
use self::node::UnrolledNode;
use self::rank::Ranker;
use self::search::SlotPosition;
use self::version::Seen;
use crate::block::Compaction;
use crate::map::{Below, Expired, ask};
use crate::schedule::step;
use crate::{Change, Decide, Direction, EntryRef, Guard, KeyRange, OrderedMap, Probe, Visit};

/// Slots in a node, which then takes exactly 512 bytes.
const SLOTS: usize = 28;

/// Scattered inserts leave nodes about four fifths full, and a twentieth lie above the leaves.
pub(crate) const BYTES_PER_KEY: usize = size_of::<UnrolledNode<SLOTS>>() * 4 / (3 * SLOTS);

/// `CAP` is the number of slots in a node: a multiple of four, up to 32.
pub(crate) struct UnrolledSkipList<const CAP: usize = SLOTS> {
    top: AtomicPtr<UnrolledNode<CAP>>,
    ranker: Ranker,
    /// The bytes that nodes have gained since [`OrderedMap::take_node_growth`].
    growth: CachePadded<AtomicIsize>,
}

/// Where a key is or would go, and its entry, as of one version of its leaf.
struct Spot<'g, const CAP: usize> {
    leaf: Seen<'g, CAP>,
    slot: usize,
    entry: Option<EntryRef<'g>>,
}

impl<'g, const CAP: usize> Spot<'g, CAP> {
    /// `None` if the leaf has changed, so that the position means nothing.
    #[inline(always)]
    fn confirm(leaf: Seen<'g, CAP>, SlotPosition { slot, found }: SlotPosition) -> Option<Self> {
        let entry = if found { leaf.node.entry(slot) } else { None };
        leaf.is_current().then_some(Spot { leaf, slot, entry })
    }
}

impl<const CAP: usize> Default for UnrolledSkipList<CAP> {
    fn default() -> Self {
        let top = AtomicPtr::new(UnrolledNode::allocate(0, &[]));
        UnrolledSkipList { top, ranker: Ranker::fastest(), growth: CachePadded::default() }
    }
}

impl<const CAP: usize> UnrolledSkipList<CAP> {
    #[inline(always)]
    fn read_top<'g>(&'g self, _guard: &'g Guard) -> Seen<'g, CAP> {
        loop {
            let top = self.top.load(Acquire);
            // SAFETY: `top` is never null, and a node is retired only after it stops being the top.
            let seen = unsafe { &*top }.read();
            if self.top.load(Acquire) == top {
                return seen;
            }
        }
    }

    /// Goes down to `level`, or stays at the top if that is lower, through the slots `choose` picks.
    #[inline(always)]
    fn descend_by<'g>(
        &'g self,
        level: u8,
        guard: &'g Guard,
        mut choose: impl FnMut(&UnrolledNode<CAP>) -> usize,
    ) -> Seen<'g, CAP> {
        let mut seen = self.read_top(guard);
        while seen.node.level > level {
            let child = seen.node.child(choose(seen.node)).map(|child| {
                child.prefetch_fragments();
                child.prefetch_pointers();
                child.read()
            });
            seen = match child {
                Some(child) if seen.is_current() => child,
                _ => self.read_top(guard),
            };
        }
        seen
    }

    /// The node that covers a key on `level`, or the top if that is lower.
    #[inline(always)]
    fn descend<'g>(
        &'g self,
        sought: &mut Sought,
        level: u8,
        ranker: Ranker,
        guard: &'g Guard,
    ) -> Seen<'g, CAP> {
        self.descend_by(
            level,
            guard,
            #[inline(always)]
            |node| node.route(sought, ranker),
        )
    }

    /// Finds a key's spot.
    #[inline(always)]
    fn seek<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Spot<'g, CAP> {
        self.ranker.specialise(
            #[inline(always)]
            move |ranker| {
                let sought = &mut Sought::new(key);
                loop {
                    let leaf = self.descend(sought, 0, ranker, guard);
                    if let Some(spot) = Spot::confirm(leaf, leaf.node.search(sought, ranker)) {
                        return spot;
                    }
                }
            },
        )
    }

    /// Finds a key's spot, without a descent if `near` once covered the key and has kept its range.
    #[inline(never)]
    fn seek_near<'g>(&'g self, key: &[u8], near: Seen<'g, CAP>, guard: &'g Guard) -> Spot<'g, CAP> {
        self.ranker.specialise(
            #[inline(always)]
            move |ranker| {
                let sought = &mut Sought::new(key);
                while let Some(leaf) = near.refresh() {
                    if let Some(spot) = Spot::confirm(leaf, leaf.node.search(sought, ranker)) {
                        return spot;
                    }
                }
                self.seek(key, guard)
            },
        )
    }

    /// Finishes an update whose key was found at `spot`.
    #[inline(always)]
    fn update_from<'g>(
        &'g self,
        mut spot: Spot<'g, CAP>,
        key: &[u8],
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        let mut change = ask(decide, key, spot.entry);
        loop {
            let shown = spot.entry;
            match self.apply(&spot, change, key, guard) {
                Ok(()) => return shown,
                Err(unapplied) => change = unapplied,
            }
            spot = self.seek_near(key, spot.leaf, guard);
            // If only the leaf's other keys have changed, the answer of `decide` is still valid.
            if spot.entry.map(EntryRef::as_raw) != shown.map(EntryRef::as_raw) {
                change = ask(decide, key, spot.entry);
            }
        }
    }

    /// Gives the change back if the leaf has changed since `spot` was found, or had to be split.
    #[inline(always)]
    fn apply(
        &self,
        spot: &Spot<'_, CAP>,
        change: Change,
        key: &[u8],
        guard: &Guard,
    ) -> Result<(), Change> {
        match (&change, spot.entry) {
            (Change::Keep, _) | (Change::Remove, None) => return Ok(()),
            (Change::Put(_), None) if spot.leaf.node.is_full() => {
                self.split(key, 0, guard);
                return Err(change);
            }
            _ => {}
        }
        let Some(leaf) = spot.leaf.try_lock() else { return Err(change) };
        let mut sparse = false;
        match (change, spot.entry) {
            (Change::Put(new), None) => leaf.insert(spot.slot, key, new.into_raw().cast()),
            (Change::Put(new), Some(_)) => leaf.replace(spot.slot, new.into_raw().cast()),
            _ => {
                leaf.remove(spot.slot);
                // A merge is tried only at these counts. One that did not fit would seldom fit at
                // the counts between them.
                sparse = leaf.count() == UnrolledNode::<CAP>::SPARSE || leaf.count() == 0;
            }
        }
        drop(leaf);
        step();
        if let Some(old) = spot.entry {
            // SAFETY: this thread took the entry out of the only live node that pointed to it.
            unsafe { guard.retire_entry(old.as_raw()) };
        }
        if sparse {
            self.merge_around(key, guard);
        }
        Ok(())
    }
}

impl<const CAP: usize> OrderedMap for UnrolledSkipList<CAP> {
    fn get<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        self.seek(key, guard).entry
    }

    fn update<'g>(
        &'g self,
        key: &[u8],
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        self.update_from(self.seek(key, guard), key, guard, decide)
    }

    fn scan<'g>(
        &'g self,
        range: KeyRange<'_>,
        direction: Direction,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    ) {
        self.scan_leaves(range, direction, guard, visit, &mut |_| ());
    }

    /// If no leaf has changed by the end, the scan shows the instant at which its last leaf was
    /// read.
    fn scan_and_check<'g>(
        &'g self,
        range: KeyRange<'_>,
        direction: Direction,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    ) -> bool {
        const MOST_LEAVES: usize = 32;
        let (mut leaves, mut count) = ([None; MOST_LEAVES], 0);
        self.scan_leaves(range, direction, guard, visit, &mut |leaf| {
            if let Some(place) = leaves.get_mut(count) {
                *place = Some(leaf);
            }
            count += 1;
        });
        leaves.get(..count).is_some_and(|all| all.iter().flatten().all(|leaf| leaf.is_current()))
    }

    fn locate<'g>(&'g self, probes: &mut [Probe<'g>], guard: &'g Guard) {
        self.locate_all(probes, guard);
    }

    fn get_at<'g>(&'g self, probe: &Probe<'_>, guard: &'g Guard) -> Option<EntryRef<'g>> {
        self.seek_probe(probe, guard).entry
    }

    fn update_at<'g>(
        &'g self,
        probe: &Probe<'_>,
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        self.update_from(self.seek_probe(probe, guard), probe.key(), guard, decide)
    }

    fn note_expiry(&self, probe: &Probe<'_>, time: u64, guard: &Guard) {
        self.lower_bounds(probe, time, guard);
    }

    fn sweep<'g>(
        &'g self,
        from: &[u8],
        now: u64,
        guard: &'g Guard,
        expired: Expired<'_, 'g>,
    ) -> Option<Vec<u8>> {
        self.sweep_from(from, now, guard, expired)
    }

    fn sample<'g>(&'g self, below: Below<'_>, guard: &'g Guard) -> Option<EntryRef<'g>> {
        self.sample_leaves(below, guard)
    }

    fn compact_nodes(&self, from: &[u8], to: Option<&[u8]>, why: &Compaction, guard: &Guard) {
        self.move_nodes(from, to, why, guard);
    }

    fn take_node_growth(&self) -> Option<isize> {
        Some(if self.growth.load(Relaxed) == 0 { 0 } else { self.growth.swap(0, Relaxed) })
    }
}

impl<const CAP: usize> Drop for UnrolledSkipList<CAP> {
    fn drop(&mut self) {
        // SAFETY: nobody else can reach the list, and every live node hangs from the top.
        unsafe { UnrolledNode::free_with_contents(*self.top.get_mut()) }
    }
}
