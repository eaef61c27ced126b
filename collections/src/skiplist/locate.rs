//! Runs many searches of one skip list in turns, so that their cache misses overlap.

use std::hint::select_unpredictable;
use std::ptr;

use super::towers::Towers;
use crate::node::{Key, Node, NodeState};
use crate::{Guard, Probe};

/// About as many cache misses as a core can have under way.
const SEARCHES_AT_ONCE: usize = 16;
/// A lower list has under about 2^this keys and stays in the cache. It has no misses to overlap, so
/// taking turns would only slow it. Tests need notes on their small lists too.
const FEWEST_LEVELS: usize = if cfg!(test) { 1 } else { 15 };

/// Where a key is, or would be, on the bottom level.
pub(super) enum BottomPlace<'g, S> {
    At(Node<'g, S>),
    Between(Node<'g, S>, Option<Node<'g, S>>),
}

/// A search that is waiting for `curr` to arrive from memory.
struct PendingSearch<'g, S> {
    probe: usize,
    key: Key<'g>,
    pred: Node<'g, S>,
    curr: Option<Node<'g, S>>,
    level: usize,
}

impl<S: NodeState> Towers<S> {
    /// Notes in each probe its key's node, or else the node before its key, where that pays.
    pub fn locate<'g>(&'g self, probes: &mut [Probe<'g>], guard: &'g Guard) {
        let (head, levels) = (self.head(guard), self.levels());
        // A search alone has nothing to overlap with.
        if probes.len() < 2 || levels < FEWEST_LEVELS {
            return;
        }
        for probes in probes.chunks_mut(SEARCHES_AT_ONCE) {
            let mut searches: [_; SEARCHES_AT_ONCE] = std::array::from_fn(|probe| {
                let key = Key::new(probes.get(probe).map_or(b"", Probe::key));
                PendingSearch { probe, key, pred: head, curr: None, level: levels }
            });
            let mut active = probes.len();
            while active > 0 {
                for turn in (0..active).rev() {
                    if !self.advance(&mut searches[turn], probes) {
                        active -= 1;
                        searches.swap(turn, active);
                    }
                }
            }
        }
    }

    /// Takes one step right or down, and says whether the search goes on.
    #[inline]
    fn advance<'g>(&'g self, search: &mut PendingSearch<'g, S>, probes: &mut [Probe<'g>]) -> bool {
        let mut note = |node: Node<S>, found| {
            let hint = &mut probes[search.probe].hint;
            (hint.map, hint.node, hint.found) = (ptr::from_ref(self).cast(), node.as_raw(), found);
            false
        };
        let mut right = false;
        if let Some(node) = search.curr {
            let order = node.key().cmp(&search.key);
            if order.is_eq() {
                node.prefetch_entry();
                return note(node, true);
            }
            // The direction is unpredictable, and a mispredicted branch would throw away the other
            // searches' work.
            right = order.is_lt();
            search.pred = select_unpredictable(right, node, search.pred);
        }
        let Some(level) = search.level.checked_sub(usize::from(!right)) else {
            return note(search.pred, false);
        };
        let link = search.pred.link(level);
        if let Some(next) = link.next {
            next.prefetch(level);
        }
        (search.curr, search.level) = (link.next, level);
        // Rather than step over a marked node, leave this key to an ordinary search.
        !link.marked
    }

    /// The key's place, if the probe's hint is still valid. The node there may have been removed.
    #[inline]
    pub fn place<'g>(&'g self, probe: &Probe<'_>, _guard: &'g Guard) -> Option<BottomPlace<'g, S>> {
        if probe.hint.map != ptr::from_ref(self).cast() {
            return None;
        }
        // SAFETY: `locate` wrote the note on this map, and its guard lives as long as the probe.
        // Callers keep only entries, which they load later and so under their own guard.
        let node = unsafe { Node::<S>::from_raw(probe.hint.node) };
        if probe.hint.found {
            return Some(BottomPlace::At(node));
        }
        let link = node.link(0);
        let still_between =
            !link.marked && link.next.is_none_or(|next| next.key() > Key::new(probe.key()));
        still_between.then_some(BottomPlace::Between(node, link.next))
    }
}
