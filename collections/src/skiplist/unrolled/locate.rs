//! Takes many keys down the levels together, so that each one's cache misses overlap the others'.
//!
//! Each pass takes every key one step further and asks for the memory that its next step needs. A
//! key that meets a change drops out, and is looked up alone when its turn comes.

use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use super::fragment::Sought;
use super::node::Node;
use super::rank::Ranker;
use super::search::{Position, Tie};
use super::version::Seen;
use super::{Spot, UnrolledSkipList};
use crate::map::Hint;
use crate::prefetch::prefetch;
use crate::{Guard, Probe};

/// Keys that go down together.
const GROUP: usize = 64;

/// Marks a hint's slot as a [`Tie`]. Breaking it would have meant waiting for the entry.
const TIED: u32 = 1 << 31;

/// One key's way down.
#[derive(Clone, Copy)]
struct Walk<'g, const CAP: usize> {
    sought: Sought<'g>,
    parent: Seen<'g, CAP>,
    /// The node to search next, or `None` once the key has dropped out.
    node: Option<&'g Node<CAP>>,
}

impl<'g, const CAP: usize> Walk<'g, CAP> {
    /// Starts to read the next node, unless its parent has changed.
    #[inline(always)]
    fn enter(&mut self) -> Option<Seen<'g, CAP>> {
        let seen = self.node.take()?.read();
        self.parent.is_current().then_some(seen)
    }
}

impl<const CAP: usize> UnrolledSkipList<CAP> {
    pub(super) fn locate_all<'g>(&'g self, probes: &mut [Probe<'g>], guard: &'g Guard) {
        for group in probes.chunks_mut(GROUP).filter(|group| group.len() > 1) {
            self.ranker.specialise(
                #[inline(always)]
                |ranker| self.locate_group(group, ranker, guard),
            );
        }
    }

    #[inline(always)]
    fn locate_group<'g>(&'g self, probes: &mut [Probe<'g>], ranker: Ranker, guard: &'g Guard) {
        // The top stands in as its own parent.
        let top = self.read_top(guard);
        let mut walks =
            [Walk { sought: Sought::new(&[]), parent: top, node: Some(top.node) }; GROUP];
        let walks = &mut walks[..probes.len()];
        for (walk, probe) in walks.iter_mut().zip(&*probes) {
            walk.sought = Sought::new(probe.key());
        }

        for _ in 0..top.node.level {
            for walk in &mut *walks {
                let Some(seen) = walk.enter() else { continue };
                let child = seen.node.child(seen.node.route(&mut walk.sought, ranker));
                child.inspect(|child| child.prefetch_fragments());
                (walk.parent, walk.node) = (seen, child);
            }
        }

        let (mut found_slots, mut hits) = ([None; GROUP], 0);
        for (walk, probe) in walks.iter_mut().zip(probes) {
            let Some(Seen { node: leaf, version }) = walk.enter() else { continue };
            let (index, slot, found) = match leaf.search_fragments(&mut walk.sought, ranker) {
                Ok(Position { slot, found }) => (slot, slot as u32, found),
                Err(tie) => (tie.slot, tie.slot as u32 | TIED, true),
            };
            prefetch(leaf.pointers.as_ptr().wrapping_add(index));
            // A miss is overwritten rather than skipped, since that branch would be a coin toss.
            found_slots[hits] = leaf.pointers.get(index);
            hits += usize::from(found);
            let (map, node) = (ptr::from_ref(self).cast(), ptr::from_ref(leaf).cast());
            probe.hint = Hint { map, node, version, slot, found };
        }
        for slot in found_slots[..hits].iter().flatten() {
            prefetch(slot.load(Relaxed));
        }
    }

    /// The leaf in a probe's hint, as it was then, if this map wrote the hint.
    #[inline(always)]
    fn hinted_leaf<'g>(&'g self, probe: &Probe<'_>) -> Option<Seen<'g, CAP>> {
        let Hint { map, node, version, .. } = probe.hint;
        // SAFETY: this map wrote the hint, under a guard that the probe still borrows, so the leaf
        // is not freed during this call. The caller keeps only an entry that it held while live
        // and unchanged, which was after `guard` was pinned.
        ptr::eq(map.cast(), self).then(|| Seen { node: unsafe { &*node.cast() }, version })
    }

    /// The leaf that covers a probe's key.
    #[inline(always)]
    pub(super) fn leaf_of<'g>(&'g self, probe: &Probe<'_>, guard: &'g Guard) -> Seen<'g, CAP> {
        let hinted = self.hinted_leaf(probe).and_then(Seen::refresh);
        hinted.unwrap_or_else(|| self.seek(probe.key(), guard).leaf)
    }

    /// Finds a probe's spot, using as much of its hint as still holds.
    #[inline(always)]
    pub(super) fn seek_probe<'g>(&'g self, probe: &Probe<'_>, guard: &'g Guard) -> Spot<'g, CAP> {
        let Some(leaf) = self.hinted_leaf(probe) else { return self.seek(probe.key(), guard) };
        let Hint { slot, found, .. } = probe.hint;
        let position = match (slot & TIED, (slot & !TIED) as usize) {
            (0, slot) => Position { slot, found },
            (_, slot) => leaf.node.break_tie(probe.key(), Tie { slot }),
        };
        match Spot::confirm(leaf, position) {
            Some(spot) => spot,
            None => self.seek_near(probe.key(), leaf, guard),
        }
    }
}
