//! Scans copy one leaf at a time, check its version, and only then show its entries.
//!
//! Each copy is all that the leaf's range held at one moment, and the next copy starts at the fence
//! where that range ended. If a neighbour has gone, a descent finds that fence again.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::{ControlFlow, Range};
use std::ptr;

use super::UnrolledSkipList;
use super::node::Node;
use super::version::Seen;
use crate::prefetch::prefetch;
use crate::{EntryRef, Guard, KeyRange, Visit};

/// Entries copied from a leaf.
struct Copied<'g, const CAP: usize> {
    entries: [Option<EntryRef<'g>>; CAP],
    len: usize,
}

impl<'g, const CAP: usize> Copied<'g, CAP> {
    fn new() -> Self {
        Copied { entries: [None; CAP], len: 0 }
    }

    /// Copies slots and starts to load their entries, and the leaf that is to come after them.
    #[inline(always)]
    fn fill(
        &mut self,
        leaf: &'g Node<CAP>,
        slots: impl Iterator<Item = usize>,
        coming: Option<&Node<CAP>>,
    ) {
        if let Some(coming) = coming {
            prefetch(coming);
            coming.prefetch_pointers();
        }
        self.len = 0;
        for (copy, slot) in self.entries.iter_mut().zip(slots) {
            *copy = leaf.entry(slot);
            prefetch(copy.map_or(ptr::null(), |entry| entry.as_raw()));
            self.len += 1;
        }
    }

    /// Shows the entries up to `end`. `precedes` says if one key comes before another in the scan.
    #[inline(always)]
    fn show(
        &self,
        end: Bound<&[u8]>,
        precedes: impl Fn(&[u8], &[u8]) -> bool,
        visit: Visit<'_, 'g>,
    ) -> ControlFlow<()> {
        let within = |entry: &Option<EntryRef>| {
            entry.is_some_and(|entry| match end {
                Included(end) => !precedes(end, entry.key()),
                Excluded(end) => precedes(entry.key(), end),
                Unbounded => true,
            })
        };
        let entries = &self.entries[..self.len];
        if entries.last().is_none_or(within) {
            return entries.iter().flatten().try_for_each(|&entry| visit(entry));
        }
        let entries = &entries[..entries.partition_point(within)];
        entries.iter().flatten().try_for_each(|&entry| visit(entry))?;
        ControlFlow::Break(())
    }
}

impl<const CAP: usize> UnrolledSkipList<CAP> {
    pub(super) fn scan_forward<'g>(
        &'g self,
        (low, high): KeyRange<'_>,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    ) -> ControlFlow<()> {
        let mut copied = Copied::new();
        let mut from = low;
        let (mut leaf, mut slots) = self.slots_from(from, guard);
        loop {
            let next = leaf.node.next();
            copied.fill(leaf.node, slots, next);
            if leaf.is_dead() || !leaf.is_current() {
                (leaf, slots) = self.slots_from(from, guard);
                continue;
            }
            copied.show(high, |a, b| a < b, visit)?;
            let Some(next) = next else { return ControlFlow::Continue(()) };
            from = Included(&next.low);
            leaf = next.read();
            slots = 0..next.count();
        }
    }

    pub(super) fn scan_reverse<'g>(
        &'g self,
        (low, high): KeyRange<'_>,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    ) -> ControlFlow<()> {
        let mut copied = Copied::new();
        let mut from = high;
        let (mut leaf, mut slots) = self.slots_up_to(from, guard);
        loop {
            let prev = leaf.node.prev();
            copied.fill(leaf.node, slots.rev(), prev);
            if !leaf.is_current() {
                (leaf, slots) = self.slots_up_to(from, guard);
                continue;
            }
            copied.show(low, |a, b| a > b, visit)?;
            let Some(prev) = prev else { return ControlFlow::Continue(()) };
            let done = leaf.node;
            from = Excluded(&done.low);
            (leaf, slots) = (prev.read(), 0..prev.count());
            if leaf.is_dead() || !prev.next().is_some_and(|next| ptr::eq(next, done)) {
                (leaf, slots) = self.slots_up_to(from, guard);
            }
        }
    }

    /// The leaf that covers a low bound, and its slots from there on, not yet checked.
    fn slots_from<'g>(
        &'g self,
        low: Bound<&[u8]>,
        guard: &'g Guard,
    ) -> (Seen<'g, CAP>, Range<usize>) {
        let (leaf, start) = match low {
            Included(key) => self.cut_at(key, false, guard),
            Excluded(key) => self.cut_at(key, true, guard),
            Unbounded => (self.descend_by(0, guard, |_| 0), 0),
        };
        (leaf, start..leaf.node.count())
    }

    /// The leaf that covers a high bound, and its slots up to there, not yet checked.
    fn slots_up_to<'g>(
        &'g self,
        high: Bound<&[u8]>,
        guard: &'g Guard,
    ) -> (Seen<'g, CAP>, Range<usize>) {
        let (leaf, end) = match high {
            Included(key) => self.cut_at(key, true, guard),
            Excluded(key) => self.cut_at(key, false, guard),
            Unbounded => {
                let leaf = self.descend_by(0, guard, |node| node.count().saturating_sub(1));
                (leaf, leaf.node.count())
            }
        };
        (leaf, 0..end)
    }

    /// The leaf that covers `key`, and how many of its slots are below it or, if `past`, not above.
    fn cut_at<'g>(&'g self, key: &[u8], past: bool, guard: &'g Guard) -> (Seen<'g, CAP>, usize) {
        let leaf = self.descend(key, 0, guard);
        let position = leaf.node.search(key, self.ranker);
        (leaf, position.slot + usize::from(past && position.found))
    }
}
