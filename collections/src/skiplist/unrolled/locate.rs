//! Takes many keys down the levels together, so that each one's cache misses overlap the others'.
//!
//! Each pass takes every key one step further and asks for the memory that its next step needs. A
//! key that meets a change drops out, and is looked up alone when its turn comes.
//!
//! A processor drops prefetches when too many come at once. So memory is asked for only a few keys
//! ahead of its use, and most entries not until the caller is using the probes before theirs.

use std::ptr;

use super::fragment::Sought;
use super::node::UnrolledNode;
use super::rank::Ranker;
use super::search::{SlotPosition, Tie};
use super::version::Seen;
use super::{Spot, UnrolledSkipList};
use crate::map::Hint;
use crate::prefetch::{prefetch, prefetch_span};
use crate::{Guard, Probe};

/// Keys that go down together.
const GROUP: usize = 64;

/// How many keys ahead of the current one a node is prefetched, and below that an entry.
const NODES_AHEAD: usize = 12;
const ENTRIES_AHEAD: usize = 16;
/// The most bytes of an entry that are prefetched.
const LONGEST_PREFETCH: usize = 192;

/// Marks a hint's slot as a [`Tie`]. Breaking it would have meant waiting for the entry.
const TIED: u32 = 1 << 31;

/// One key's way down.
#[derive(Clone, Copy)]
struct Walk<'g, const CAP: usize> {
    sought: Sought<'g>,
    parent: Seen<'g, CAP>,
    /// The node to search next, or `None` once the key has dropped out.
    node: Option<&'g UnrolledNode<CAP>>,
}

impl<'g, const CAP: usize> Walk<'g, CAP> {
    /// Starts to read the next node, unless its parent has changed.
    #[inline(always)]
    fn enter(&mut self) -> Option<Seen<'g, CAP>> {
        let seen = self.node.take()?.read();
        self.parent.is_current().then_some(seen)
    }
}

/// Prefetches the node of a later walk, and returns the walk at `index`.
#[inline(always)]
fn take_turn<'w, 'g, const CAP: usize>(
    walks: &'w mut [Walk<'g, CAP>],
    index: usize,
) -> &'w mut Walk<'g, CAP> {
    if let Some(Walk { node: Some(later), .. }) = walks.get(index + NODES_AHEAD) {
        later.prefetch_fragments();
    }
    &mut walks[index]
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
            for index in 0..walks.len() {
                let walk = take_turn(walks, index);
                let Some(seen) = walk.enter() else { continue };
                let child = seen.node.child(seen.node.route(&mut walk.sought, ranker));
                child.filter(|_| index < NODES_AHEAD).inspect(|child| child.prefetch_fragments());
                (walk.parent, walk.node) = (seen, child);
            }
        }

        let (mut found_slots, mut hits) = ([None; GROUP], 0);
        for (index, probe) in probes.iter_mut().enumerate() {
            let walk = take_turn(walks, index);
            let Some(Seen { node: leaf, version }) = walk.enter() else { continue };
            let (index, slot, found) = match leaf.search_fragments(&mut walk.sought, ranker) {
                Ok(SlotPosition { slot, found }) => (slot, slot as u32, found),
                Err(tie) => (tie.slot, tie.slot as u32 | TIED, true),
            };
            prefetch(leaf.pointers.as_ptr().wrapping_add(index));
            // A miss is overwritten instead of skipped, because a branch here would be
            // unpredictable.
            found_slots[hits] = Some((leaf, index));
            hits += usize::from(found);
            let (map, node) = (ptr::from_ref(self).cast(), ptr::from_ref(leaf).cast());
            probe.hint = Hint { map, node, version, slot, found, ..probe.hint };
        }
        let mut entries =
            found_slots[..hits].iter().flatten().filter_map(|&(leaf, slot)| leaf.entry(slot));
        // Reading each entry's size would mean waiting for it, so all are taken to be like the first.
        entries.clone().take(ENTRIES_AHEAD).for_each(|entry| prefetch(entry.as_raw()));
        let Some(len) = entries.clone().next().map(|entry| entry.size().min(LONGEST_PREFETCH))
        else {
            return;
        };
        entries.by_ref().take(ENTRIES_AHEAD).for_each(|entry| prefetch_span(entry.as_raw(), len));
        for (probe, entry) in probes.iter_mut().zip(entries) {
            (probe.hint.ahead, probe.hint.ahead_len) = (entry.as_raw().cast(), len as u8);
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
        let Hint { slot, found, ahead, ahead_len, .. } = probe.hint;
        prefetch_span(ahead, ahead_len.into());
        let position = match (slot & TIED, (slot & !TIED) as usize) {
            (0, slot) => SlotPosition { slot, found },
            (_, slot) => leaf.node.break_tie(probe.key(), Tie { slot }),
        };
        match Spot::confirm(leaf, position) {
            Some(spot) => spot,
            None => self.seek_near(probe.key(), leaf, guard),
        }
    }
}
