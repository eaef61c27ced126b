//! Finds a key at random, by rejection sampling (Olken and Rotem, 1989).
//!
//! Below the top, a descent picks among all of a node's slots, and starts again if it hits a vacant
//! one. Every path to a key is then equally likely, however full its nodes are.

use super::UnrolledSkipList;
use crate::map::Below;
use crate::{EntryRef, Guard};

/// In a list so sparse that this many descents fail, one more picks only among the slots in use.
const FAIR_DESCENTS: usize = 256;

impl<const CAP: usize> UnrolledSkipList<CAP> {
    pub(super) fn sample_leaves<'g>(
        &'g self,
        below: Below,
        guard: &'g Guard,
    ) -> Option<EntryRef<'g>> {
        for descent in 0..=FAIR_DESCENTS {
            let top = self.read_top(guard).node.count();
            if top == 0 {
                return None;
            }
            let least_slots = if descent < FAIR_DESCENTS { CAP } else { 1 };
            if let Some(entry) = self.descend_at_random(below(top), least_slots, below, guard) {
                return Some(entry);
            }
        }
        None
    }

    /// Starts at a slot of the top. `None` if it meets a vacant slot or a change.
    fn descend_at_random<'g>(
        &'g self,
        mut slot: usize,
        least_slots: usize,
        below: Below,
        guard: &'g Guard,
    ) -> Option<EntryRef<'g>> {
        let mut seen = self.read_top(guard);
        while seen.node.level > 0 {
            let child = seen.node.child(slot)?.read();
            seen = seen.is_current().then_some(child)?;
            slot = below(seen.node.count().max(least_slots));
        }
        seen.node.entry(slot).filter(|_| seen.is_current())
    }
}
