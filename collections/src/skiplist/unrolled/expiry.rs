//! Each node has a lower bound on the expiry times below it, so a sweep goes only where one is due.
//!
//! Invariants:
//! 1. Once `note_expiry` has returned for every write, no bound is above an expiry time below it.
//!    A bound may be too low, so extending a life or removing a key need not touch any.
//! 2. A bound changes only under its node's lock. It rises only to the least of what is below.
//! 3. A writer lowers the bounds from its leaf up, and reads each after a fence that follows its
//!    last store. Whoever raises one fences between taking the lock and reading what is below.
//!    So either the writer sees the lock, or its holder sees the writer's store.
//! 4. A writer whose leaf's bound is low enough stops there, though another may still be on its
//!    way up. If a split parts their paths meanwhile, it takes the new bounds from the children.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

use super::UnrolledSkipList;
use super::fragment::Sought;
use super::node::UnrolledNode;
use super::version::{Locked, Seen};
use crate::map::Expired;
use crate::prefetch::prefetch;
use crate::schedule::step;
use crate::{Guard, Probe, record};

/// The most leaves that one call sweeps.
const LEAVES_AT_ONCE: usize = 8;

impl<const CAP: usize> UnrolledNode<CAP> {
    #[inline(always)]
    pub(super) fn earliest(&self) -> u64 {
        self.earliest.load(Relaxed)
    }

    /// The least expiry time in a leaf, or the least bound among another node's children.
    fn least_below(&self) -> u64 {
        let time = |slot| match self.child(slot) {
            Some(child) => Some(child.earliest()),
            None => self.entry(slot).and_then(record::expiry),
        };
        (0..self.count()).filter_map(time).min().unwrap_or(u64::MAX)
    }

    /// Raises the bound as far as it may go, unless the node is being changed.
    fn tighten(&self) {
        let seen = self.read();
        if !seen.is_dead()
            && self.least_below() > self.earliest()
            && let Some(locked) = seen.try_lock()
        {
            locked.recompute_earliest();
        }
    }

    fn fence_after(&self) -> Option<&[u8]> {
        self.next().map(UnrolledNode::low)
    }
}

impl<const CAP: usize> Locked<'_, CAP> {
    pub(super) fn recompute_earliest(&self) {
        fence(SeqCst);
        let least = self.least_below();
        step();
        self.earliest.store(least, Relaxed);
    }

    pub(super) fn lower_earliest(&self, time: u64) {
        self.earliest.store(time.min(self.earliest()), Relaxed);
    }
}

impl<const CAP: usize> Seen<'_, CAP> {
    /// Lowers the bound to `time` if it is later, and says whether it was. Gives `None` if the node
    /// has changed.
    #[inline(always)]
    fn try_lower(self, time: u64) -> Option<bool> {
        if self.node.earliest() <= time {
            return self.is_current().then_some(false);
        }
        self.try_lock()?.lower_earliest(time);
        Some(true)
    }
}

impl<const CAP: usize> UnrolledSkipList<CAP> {
    pub(super) fn lower_bounds(&self, probe: &Probe, time: u64, guard: &Guard) {
        fence(SeqCst);
        loop {
            match self.leaf_of(probe, guard).try_lower(time) {
                Some(true) => return self.lower_above_leaf(probe.key(), time, guard),
                Some(false) => return,
                None => {}
            }
        }
    }

    #[inline(never)]
    fn lower_above_leaf(&self, key: &[u8], time: u64, guard: &Guard) {
        let mut level = 1;
        loop {
            fence(SeqCst);
            let seen = self.descend(&mut Sought::new(key), level, self.ranker, guard);
            if seen.try_lower(time).is_some() {
                if seen.node.level < level {
                    return;
                }
                level += 1;
            }
        }
    }

    pub(super) fn sweep_from<'g>(
        &'g self,
        from: &[u8],
        now: u64,
        guard: &'g Guard,
        expired: Expired<'_, 'g>,
    ) -> Option<Vec<u8>> {
        let (mut from, mut path, mut due) = (from, Vec::new(), Vec::with_capacity(CAP));
        for _ in 0..LEAVES_AT_ONCE {
            let Some(last) = self.descend_to_due(from, now, &mut path, guard) else { continue };
            due.clear();
            if last.node.earliest() < now {
                let slots = 0..last.node.count();
                slots.clone().for_each(|slot| prefetch(last.node.pointer(slot)));
                let is_due = |entry: &_| record::expiry(*entry).is_some_and(|time| time < now);
                due.extend(slots.filter_map(|slot| last.node.entry(slot)).filter(is_due));
            }
            let (is_due, fence) = (last.node.earliest() < now, last.node.fence_after());
            if !last.is_current() {
                continue;
            }
            if !due.is_empty() {
                expired(&due);
            }
            // The sweep has finished the leaf, and each ancestor whose last leaf that was.
            let passed = path.iter().rev().take_while(|node| node.fence_after() == fence);
            is_due.then_some(last.node).iter().chain(passed).for_each(|node| node.tighten());
            from = fence?;
        }
        Some(from.to_vec())
    }

    /// Goes down to the first leaf from `from` on whose bound is due, and notes the way in `path`.
    /// Stops early at a node with nothing due. `None` if a node changed meanwhile.
    fn descend_to_due<'g>(
        &'g self,
        from: &[u8],
        now: u64,
        path: &mut Vec<&'g UnrolledNode<CAP>>,
        guard: &'g Guard,
    ) -> Option<Seen<'g, CAP>> {
        path.clear();
        let mut seen = self.read_top(guard);
        while seen.node.level > 0 && seen.node.earliest() < now {
            let node = seen.node;
            let first =
                if from > node.low() { node.route(&mut Sought::new(from), self.ranker) } else { 0 };
            let last = node.count().saturating_sub(1);
            let is_due = |&slot: &usize| node.child(slot).is_some_and(|c| c.earliest() < now);
            let child = node.child((first..last).find(is_due).unwrap_or(last))?.read();
            if !seen.is_current() {
                return None;
            }
            path.push(node);
            seen = child;
        }
        Some(seen)
    }
}
