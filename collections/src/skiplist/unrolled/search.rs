//! The search of one node. On a node that is being changed, its answer is wrong at worst.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::fragment::{self, Sought};
use super::node::UnrolledNode;
use super::rank::Ranker;
use crate::bytes;

/// A node above the leaves with no more children than this is searched without vectors.
const FEW: usize = 4;

/// The first slot whose key is not below the one sought, and whether it is that key.
#[derive(Clone, Copy)]
pub(super) struct SlotPosition {
    pub slot: usize,
    pub found: bool,
}

impl SlotPosition {
    /// How many slots have keys that are not above the one sought.
    #[inline(always)]
    pub fn past(self) -> usize {
        self.slot + usize::from(self.found)
    }
}

/// The first slot of those whose fragment ties with the key's.
#[derive(Clone, Copy)]
pub(super) struct Tie {
    pub slot: usize,
}

impl<const CAP: usize> UnrolledNode<CAP> {
    /// The slot of the child that covers a key, in a node above the leaves that covers it.
    #[inline(always)]
    pub fn route(&self, sought: &mut Sought, ranker: Ranker) -> usize {
        let fragment = match self.fragment_of(sought) {
            Ok(fragment) => fragment,
            Err(end) => return end.wrapping_sub(1),
        };
        // The top often has few children, and plain comparisons then answer sooner.
        let slot = if self.count() <= FEW {
            self.fragments[1..FEW].iter().filter(|other| other.load(Relaxed) <= fragment).count()
        } else {
            ranker.rank(&self.fragments, fragment + 1).wrapping_sub(1)
        };
        if fragment::is_cut_short(fragment) && self.has_fragment(slot, fragment) {
            let tied = ranker.rank(&self.fragments, fragment)..slot.wrapping_add(1);
            return self.route_tied(sought.key, tied);
        }
        slot
    }

    #[inline(never)]
    fn route_tied(&self, key: &[u8], tied: Range<usize>) -> usize {
        let tied = self.tails().map_or(0..0, |tails| tails.narrow(tied, key, self.skip()));
        self.bisect(key, tied).past().wrapping_sub(1)
    }

    /// Where a key that this node covers belongs.
    #[inline(always)]
    pub fn search(&self, sought: &mut Sought, ranker: Ranker) -> SlotPosition {
        match self.search_fragments(sought, ranker) {
            Ok(position) => position,
            Err(tie) => self.break_tie(sought.key, tie),
        }
    }

    /// As much of a search as fragments can settle.
    #[inline(always)]
    pub fn search_fragments(
        &self,
        sought: &mut Sought,
        ranker: Ranker,
    ) -> Result<SlotPosition, Tie> {
        let fragment = match self.fragment_of(sought) {
            Ok(fragment) => fragment,
            Err(slot) => return Ok(SlotPosition { slot, found: false }),
        };
        let slot = ranker.rank(&self.fragments, fragment);
        let found = self.has_fragment(slot, fragment);
        if fragment::is_cut_short(fragment) && found {
            return Err(Tie { slot });
        }
        Ok(SlotPosition { slot, found })
    }

    /// The key's fragment. If the key lacks this node's common prefix, the error says at which end
    /// of the slots it belongs.
    #[inline(always)]
    fn fragment_of(&self, sought: &mut Sought) -> Result<i64, usize> {
        let prefix = self.common_prefix();
        match sought.fragment(prefix) {
            Some(fragment) if !prefix.is_long() || self.shares_prefix(sought.key, prefix.len()) => {
                Ok(fragment)
            }
            _ => Err(self.nearer_end(sought.key)),
        }
    }

    /// Whether a key that this node covers starts with the `skip` bytes that its slots' keys share.
    #[inline(always)]
    pub fn shares_prefix(&self, key: &[u8], skip: usize) -> bool {
        skip <= self.fenced() || fragment::share(key, self.key(self.first_keyed()), skip)
    }

    #[cold]
    fn nearer_end(&self, key: &[u8]) -> usize {
        if key < self.key(self.first_keyed()) { self.first_keyed() } else { self.count() }
    }

    #[inline(always)]
    fn has_fragment(&self, slot: usize, fragment: i64) -> bool {
        self.fragments[slot.min(CAP - 1)].load(Relaxed) == fragment
    }

    /// Settles a tie by whole keys. Mostly the first slot has the very key that is sought.
    #[inline(always)]
    pub fn break_tie(&self, key: &[u8], tie: Tie) -> SlotPosition {
        if bytes::equal(self.key(tie.slot), key) {
            return SlotPosition { slot: tie.slot, found: true };
        }
        self.search_tied(key, tie)
    }

    #[inline(never)]
    fn search_tied(&self, key: &[u8], tie: Tie) -> SlotPosition {
        let fragments = self.fragments.iter().skip(tie.slot).map(|fragment| fragment.load(Relaxed));
        let first = fragments.clone().next();
        let tied = fragments.take_while(|&fragment| Some(fragment) == first).count();
        self.bisect(key, tie.slot..tie.slot + tied)
    }

    /// Searches some slots by their whole keys.
    #[inline(always)]
    fn bisect(&self, key: &[u8], slots: Range<usize>) -> SlotPosition {
        let Range { start: mut low, end: mut high } = slots;
        while low < high {
            let middle = low.midpoint(high);
            match self.key(middle).cmp(key) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return SlotPosition { slot: middle, found: true },
                Ordering::Greater => high = middle,
            }
        }
        SlotPosition { slot: low, found: false }
    }
}
