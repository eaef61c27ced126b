//! Splits full nodes and merges sparse ones, adding and dropping levels as that requires.
//!
//! Each step locks a parent and then one or two of its children, and leaves the list whole.
//!
//! Splitting in half would leave nodes two thirds full. So a full leaf whose sibling has room splits
//! off only a few keys, which then merge into that sibling.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::UnrolledSkipList;
use super::fragment::{self, Sought};
use super::node::UnrolledNode;
use super::version::{Locked, Seen};
use crate::Guard;
use crate::schedule::step;

impl<const CAP: usize> UnrolledSkipList<CAP> {
    /// Splits the node that covers `key` on `level`, if it is still full.
    #[cold]
    pub(super) fn split(&self, key: &[u8], level: u8, guard: &Guard) {
        loop {
            let parent = self.descend(&mut Sought::new(key), level + 1, self.ranker, guard);
            if parent.node.level <= level {
                if parent.node.level < level || !parent.node.is_full() {
                    return;
                }
                self.add_level(parent);
                continue;
            }
            let slot = parent.node.route(&mut Sought::new(key), self.ranker);
            let Some(child) = parent.node.child(slot).filter(|child| child.is_full()) else {
                return;
            };
            if parent.node.is_full() {
                self.split(key, level + 1, guard);
            } else if let Some(parent) = parent.try_lock() {
                return self.relieve(parent, slot, child, guard);
            }
        }
    }

    /// Makes room in the child at `slot` of a parent that has room, if the child is still full.
    fn relieve(&self, parent: Locked<CAP>, slot: usize, child: &UnrolledNode<CAP>, guard: &Guard) {
        let child = child.lock();
        if !child.is_full() {
            return;
        }
        let room = |slot| parent.child(slot).map_or(0, |sibling| CAP - sibling.count());
        let (kept, merged) = match child.split_point() {
            Some(kept) => (kept, None),
            None if child.level > 0 => (CAP / 2, None),
            None => match (room(slot.wrapping_sub(1)), room(slot + 1)) {
                (left, right) if left.max(right) < UnrolledNode::<CAP>::ROOMY => (CAP / 2, None),
                (left, right) if left > right => (left / 2, Some(slot - 1)),
                (_, right) => (CAP - right / 2, Some(slot + 1)),
            },
        };
        self.split_child(&parent, slot, child, kept);
        if let Some(left) = merged {
            self.merge_children(parent, left, |a, b| a.count() + b.count() <= CAP, guard);
        }
    }

    /// A new node, which the caller must link in.
    pub(super) fn new_node(
        &self,
        level: u8,
        low: &[u8],
    ) -> (*mut UnrolledNode<CAP>, Locked<'_, CAP>) {
        let raw = UnrolledNode::allocate(level, low);
        // SAFETY: the node is new, and cannot be retired while it is locked.
        let node = unsafe { &*raw };
        self.growth.fetch_add(node.footprint() as isize, Relaxed);
        (raw, node.lock())
    }

    /// Frees a dead node, but not what it points to, once no thread can be reading it. That may
    /// free much else, so the caller should hold no lock.
    ///
    /// # Safety
    /// The caller has just taken the node out of the list, and no live node points to it.
    pub(super) unsafe fn retire(&self, node: *mut UnrolledNode<CAP>, guard: &Guard) {
        // SAFETY: it is alive until it is retired. A thread that pins from now on cannot reach it.
        unsafe {
            self.growth.fetch_sub((*node).footprint() as isize, Relaxed);
            guard.retire(move || UnrolledNode::free(node));
        }
    }

    /// Puts a new top above `top`, unless that has changed.
    fn add_level(&self, top: Seen<'_, CAP>) {
        let Some(top) = top.try_lock() else { return };
        let (new, above) = self.new_node(top.level + 1, &[]);
        above.adopt(self.top.load(Relaxed));
        above.earliest.store(top.earliest(), Relaxed);
        self.top.store(new, Release);
    }

    /// Merges the sparse nodes that cover `key` into their siblings, as far as they fit.
    #[cold]
    pub(super) fn merge_around(&self, key: &[u8], guard: &Guard) {
        let mut level = 0;
        loop {
            let parent = self.descend(&mut Sought::new(key), level + 1, self.ranker, guard);
            if parent.node.level <= level {
                return self.drop_spare_levels(guard);
            }
            let slot = parent.node.route(&mut Sought::new(key), self.ranker);
            if let Some(left) = pair_to_merge(parent.node, slot) {
                if let Some(parent) = parent.try_lock() {
                    self.merge_children(parent, left, fit_together, guard);
                    // A merge above the leaves gives the nodes below new siblings.
                    level = 0;
                }
            } else if parent.is_current() {
                if parent.node.count() > UnrolledNode::<CAP>::SPARSE {
                    return;
                }
                level += 1;
            }
        }
    }

    /// Drops the top for as long as it has only one child.
    fn drop_spare_levels(&self, guard: &Guard) {
        loop {
            let top = self.read_top(guard);
            if top.node.level == 0 || top.node.count() > 1 {
                return;
            }
            if let Some(top) = top.try_lock() {
                let old = self.top.swap(top.pointer(0).cast(), Release);
                top.kill();
                // SAFETY: only `self.top` pointed to it, since it had no parent and no neighbours.
                unsafe { self.retire(old, guard) };
            }
        }
    }

    /// Moves the slots from `kept` on, of the child at `slot`, to a new node.
    fn split_child(&self, parent: &Locked<CAP>, slot: usize, mut left: Locked<CAP>, kept: usize) {
        let mut low = left.key(kept);
        if left.level == 0 {
            // The shortest fence that separates the two keys is the least likely to tie in the
            // parent.
            low = &low[..=fragment::shared_len(left.key(kept - 1), low)];
        }
        let (new, right) = self.new_node(left.level, low);
        right.prev.store(parent.pointer(slot).cast(), Relaxed);
        right.next.store(left.next.load(Relaxed), Relaxed);
        left.next.store(new, Release);
        step();
        if let Some(after) = right.next() {
            after.prev.store(new, Release);
        }
        left.move_tail(kept, &right);
        right.lower_earliest(left.earliest());
        if left.level > 0 {
            left.recompute_earliest();
            right.recompute_earliest();
        }
        left.mark_range_changed();
        parent.insert(slot + 1, right.low(), new.cast());
    }

    /// Merges the child after `slot` into the one at `slot`, if they `fit` once they are locked.
    fn merge_children(
        &self,
        parent: Locked<CAP>,
        slot: usize,
        fit: fn(&UnrolledNode<CAP>, &UnrolledNode<CAP>) -> bool,
        guard: &Guard,
    ) {
        let lock = |slot| parent.child(slot).expect("the parent is unchanged").lock();
        let (mut left, right) = (lock(slot), lock(slot + 1));
        if !fit(&left, &right) {
            return;
        }
        let dead = parent.pointer(slot + 1).cast::<UnrolledNode<CAP>>();
        left.next.store(right.next.load(Relaxed), Release);
        step();
        if let Some(after) = right.next() {
            after.prev.store(parent.pointer(slot).cast(), Release);
        }
        left.absorb(&right);
        left.lower_earliest(right.earliest());
        left.mark_range_changed();
        parent.remove(slot + 1);
        right.kill();
        drop(left);
        drop(parent);
        // SAFETY: its parent and both its neighbours no longer point to it.
        unsafe { self.retire(dead, guard) };
    }
}

/// The left slot of two children that should merge, one of them the child at `slot`.
fn pair_to_merge<const CAP: usize>(parent: &UnrolledNode<CAP>, slot: usize) -> Option<usize> {
    if parent.child(slot)?.count() > UnrolledNode::<CAP>::SPARSE {
        return None;
    }
    let fits = |&left: &usize| {
        parent.child(left).zip(parent.child(left + 1)).is_some_and(|(a, b)| fit_together(a, b))
    };
    slot.checked_sub(1).into_iter().chain([slot]).find(fits)
}

/// A merge leaves room, so that a split does not follow at once, unless one node has no keys.
fn fit_together<const CAP: usize>(left: &UnrolledNode<CAP>, right: &UnrolledNode<CAP>) -> bool {
    let keyless = left.count().min(right.count()) == left.first_keyed();
    left.count() + right.count() <= if keyless { CAP } else { CAP - UnrolledNode::<CAP>::SPARSE }
}
