//! Takes many keys down the levels together, so that each one's cache misses overlap the others'.
//!
//! On each level, one pass searches the nodes and asks for the pointers it will need, and a second
//! reads those and asks for what they point to. A key that meets a change drops out, and is looked
//! up alone when its turn comes.

use std::ptr;

use super::node::{Node, Position};
use super::version::Seen;
use super::{Spot, UnrolledSkipList};
use crate::map::Hint;
use crate::prefetch::prefetch;
use crate::{Guard, Probe};

/// Keys that go down together.
const GROUP: usize = 64;

/// In a hint, a slot that fragments could not settle. Settling it would have waited for the entry.
const TIED: u32 = u32::MAX;

/// One key's way down.
#[derive(Clone, Copy)]
struct Walk<'g, const CAP: usize> {
    seen: Seen<'g, CAP>,
    slot: usize,
    /// What `slot` points to, or `None` once the key has dropped out.
    below: Option<&'g Node<CAP>>,
}

impl<'g, const CAP: usize> Walk<'g, CAP> {
    /// Steps into the node below, unless its parent has changed.
    #[inline(always)]
    fn enter(&mut self) -> Option<&'g Node<CAP>> {
        let child = self.below?.read();
        if !self.seen.is_current() {
            self.below = None;
        }
        self.seen = child;
        self.below
    }
}

impl<const CAP: usize> UnrolledSkipList<CAP> {
    pub(super) fn locate_all<'g>(&'g self, probes: &mut [Probe<'g>], guard: &'g Guard) {
        for group in probes.chunks_mut(GROUP).filter(|group| group.len() > 1) {
            self.locate_group(group, guard);
        }
    }

    fn locate_group<'g>(&'g self, probes: &mut [Probe<'g>], guard: &'g Guard) {
        // The top stands in as its own parent.
        let top = self.read_top(guard);
        let mut walks = [Walk { seen: top, slot: 0, below: Some(top.node) }; GROUP];
        let walks = &mut walks[..probes.len()];

        for _ in 0..top.node.level {
            for (walk, probe) in walks.iter_mut().zip(&*probes) {
                let Some(node) = walk.enter() else { continue };
                walk.slot = node.search(probe.key(), self.ranker).child_slot();
                prefetch(node.pointers.as_ptr().wrapping_add(walk.slot));
            }
            for walk in walks.iter_mut().filter(|walk| walk.below.is_some()) {
                walk.below = walk.seen.node.child(walk.slot).inspect(|c| c.prefetch_fragments());
            }
        }

        for (walk, probe) in walks.iter_mut().zip(probes) {
            let Some(leaf) = walk.enter() else { continue };
            let (slot, found);
            (walk.slot, slot, found) = match leaf.search_fragments(probe.key(), self.ranker) {
                Ok(position) => (position.slot, position.slot as u32, position.found),
                Err(tie) => (tie.slot, TIED, true),
            };
            prefetch(leaf.pointers.as_ptr().wrapping_add(walk.slot));
            let (node, version) = (ptr::from_ref(leaf).cast(), walk.seen.version);
            probe.hint = Hint { map: ptr::from_ref(self).cast(), node, version, slot, found };
            if !found {
                walk.slot = CAP;
            }
        }
        for walk in walks.iter().filter(|walk| walk.below.is_some()) {
            prefetch(walk.seen.node.pointer(walk.slot));
        }
    }

    /// Finds a probe's spot, using as much of its hint as still holds.
    #[inline(always)]
    pub(super) fn seek_probe<'g>(&'g self, probe: &Probe<'_>, guard: &'g Guard) -> Spot<'g, CAP> {
        let Hint { map, node, version, slot, found } = probe.hint;
        if !ptr::eq(map.cast(), self) {
            return self.seek(probe.key(), None, guard);
        }
        // SAFETY: this map wrote the hint, under a guard that the probe still borrows, so the leaf
        // is not freed during this call. The caller keeps only an entry that it held while live
        // and unchanged, which was after `guard` was pinned.
        let leaf = Seen { node: unsafe { &*node.cast::<Node<CAP>>() }, version };
        if slot != TIED
            && let Some(spot) = Spot::confirm(leaf, Position { slot: slot as usize, found })
        {
            return spot;
        }
        self.seek_again(probe.key(), leaf, guard)
    }
}
