//! Scans copy one leaf at a time, check its version, and only then show its entries.
//!
//! Each copy is all that the leaf's range held at one moment, and the next copy starts at the fence
//! where that range ended. If a neighbour has gone, a descent finds that fence again.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::{ControlFlow, Range};
use std::ptr;

use super::UnrolledSkipList;
use super::fragment::Sought;
use super::node::UnrolledNode;
use super::version::Seen;
use crate::prefetch::prefetch;
use crate::schedule::step;
use crate::{Direction, EntryRef, Guard, KeyRange, Visit};

type Note<'f, 'g, const CAP: usize> = &'f mut dyn FnMut(Seen<'g, CAP>);

/// Entries copied from a leaf.
struct Copied<'g, const CAP: usize> {
    entries: [Option<EntryRef<'g>>; CAP],
    len: usize,
    direction: Direction,
    /// The leaf that is likely to be copied next.
    coming: Option<&'g UnrolledNode<CAP>>,
}

impl<'g, const CAP: usize> Copied<'g, CAP> {
    fn new(direction: Direction) -> Self {
        Copied { entries: [None; CAP], len: 0, direction, coming: None }
    }

    /// Copies slots and starts to load their entries, and the leaf that is to come after them.
    #[inline(always)]
    fn fill(
        &mut self,
        leaf: &'g UnrolledNode<CAP>,
        slots: impl Iterator<Item = usize>,
        coming: Option<&'g UnrolledNode<CAP>>,
    ) {
        step();
        prefetch_leaf(coming);
        (self.len, self.coming) = (0, coming);
        for (copy, slot) in self.entries.iter_mut().zip(slots) {
            *copy = leaf.entry(slot);
            prefetch(copy.map_or(ptr::null(), |entry| entry.as_raw()));
            self.len += 1;
        }
    }

    /// Shows the entries up to `end`.
    #[inline(always)]
    fn show(&self, end: Bound<&[u8]>, visit: Visit<'_, 'g>) -> ControlFlow<()> {
        let precedes = |a: &[u8], b: &[u8]| match self.direction {
            Direction::Forward => a < b,
            Direction::Reverse => a > b,
        };
        let within = |entry: &Option<EntryRef>| {
            entry.is_some_and(|entry| match end {
                Included(end) => !precedes(end, entry.key()),
                Excluded(end) => precedes(entry.key(), end),
                Unbounded => true,
            })
        };
        let entries = &self.entries[..self.len];
        if entries.last().is_none_or(within) {
            for (index, &entry) in entries.iter().flatten().enumerate() {
                visit(entry)?;
                self.look_ahead(index);
            }
            return ControlFlow::Continue(());
        }
        let entries = &entries[..entries.partition_point(within)];
        entries.iter().flatten().try_for_each(|&entry| visit(entry))?;
        ControlFlow::Break(())
    }

    /// Starts to load one entry of the coming leaf for each one shown, so a short scan wastes little.
    #[inline(always)]
    fn look_ahead(&self, index: usize) {
        let Some(coming) = self.coming else { return };
        let (slot, beyond) = match self.direction {
            Direction::Forward => (index, coming.next()),
            Direction::Reverse => (coming.count().wrapping_sub(index + 1), coming.prev()),
        };
        if index == 0 {
            prefetch_leaf(beyond);
        }
        prefetch(coming.pointer(slot));
    }
}

/// Starts to load what a scan reads of a leaf.
#[inline(always)]
fn prefetch_leaf<const CAP: usize>(leaf: Option<&UnrolledNode<CAP>>) {
    if let Some(leaf) = leaf {
        prefetch(leaf);
        leaf.prefetch_pointers();
    }
}

impl<const CAP: usize> UnrolledSkipList<CAP> {
    /// Scans, and tells `note` of each leaf whose entries it is about to show.
    pub(super) fn scan_leaves<'g>(
        &'g self,
        range: KeyRange<'_>,
        direction: Direction,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
        note: Note<'_, 'g, CAP>,
    ) {
        _ = match direction {
            Direction::Forward => self.scan_forward(range, guard, visit, note),
            Direction::Reverse => self.scan_reverse(range, guard, visit, note),
        };
    }

    fn scan_forward<'g>(
        &'g self,
        (low, high): KeyRange<'_>,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
        note: Note<'_, 'g, CAP>,
    ) -> ControlFlow<()> {
        let mut copied = Copied::new(Direction::Forward);
        // Reading a fence is a cache miss, so that waits until it is needed.
        let mut fenced_by: Option<&UnrolledNode<CAP>> = None;
        let (mut leaf, mut slots) = self.slots_from(low, guard);
        loop {
            let next = leaf.node.next();
            copied.fill(leaf.node, slots, next);
            if leaf.is_dead() || !leaf.is_current() {
                let from = fenced_by.map_or(low, |node| Included(node.low()));
                (leaf, slots) = self.slots_from(from, guard);
                continue;
            }
            note(leaf);
            copied.show(high, visit)?;
            let Some(next) = next else { return ControlFlow::Continue(()) };
            fenced_by = Some(next);
            leaf = next.read();
            slots = 0..next.count();
        }
    }

    fn scan_reverse<'g>(
        &'g self,
        (low, high): KeyRange<'_>,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
        note: Note<'_, 'g, CAP>,
    ) -> ControlFlow<()> {
        let mut copied = Copied::new(Direction::Reverse);
        let seek = |done: Option<&UnrolledNode<CAP>>| {
            self.slots_up_to(done.map_or(high, |node| Excluded(node.low())), guard)
        };
        let mut last_done = None;
        let (mut leaf, mut slots) = seek(last_done);
        loop {
            let prev = leaf.node.prev();
            copied.fill(leaf.node, slots.rev(), prev);
            if !leaf.is_current() {
                (leaf, slots) = seek(last_done);
                continue;
            }
            note(leaf);
            copied.show(low, visit)?;
            let Some(prev) = prev else { return ControlFlow::Continue(()) };
            let done = leaf.node;
            last_done = Some(done);
            (leaf, slots) = (prev.read(), 0..prev.count());
            if leaf.is_dead() || !prev.next().is_some_and(|next| ptr::eq(next, done)) {
                (leaf, slots) = seek(last_done);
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
        self.ranker.specialise(
            #[inline(always)]
            move |ranker| {
                let sought = &mut Sought::new(key);
                let leaf = self.descend(sought, 0, ranker, guard);
                let position = leaf.node.search(sought, ranker);
                (leaf, if past { position.past() } else { position.slot })
            },
        )
    }
}
