//! Replaces nodes with copies, so that the allocator can free the pages they were in.
//!
//! It needs the lock of the node on the left, out of the usual order, so it waits for no lock at all.
//! A node that is busy stays where it is.

use std::ptr;
use std::sync::atomic::Ordering::Release;

use super::UnrolledSkipList;
use super::fragment::Sought;
use super::node::UnrolledNode;
use super::version::{Locked, Seen};
use crate::Guard;
use crate::block::Compaction;
use crate::schedule::step;

impl<const CAP: usize> UnrolledSkipList<CAP> {
    /// Looks at every node but the top that covers some key from `from` up to `to`.
    pub(super) fn move_nodes(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        why: &Compaction,
        guard: &Guard,
    ) {
        for level in 0..self.read_top(guard).node.level {
            let mut key = Some(from);
            while let Some(low) = key.filter(|&key| to.is_none_or(|to| key < to)) {
                let parent = self.descend(&mut Sought::new(low), level + 1, self.ranker, guard);
                let slot = parent.node.route(&mut Sought::new(low), self.ranker);
                let (raw, node) = (parent.node.pointer(slot).cast(), parent.node.child(slot));
                if !parent.is_current() {
                    continue;
                }
                let Some(node) = node else { return };
                key = node.next().map(UnrolledNode::low);
                // SAFETY: it is the child's own pointer, and the guard keeps the child alive.
                if unsafe { UnrolledNode::<CAP>::should_move(raw, why) }
                    && self.replace(parent, slot).is_some()
                {
                    // SAFETY: its parent and both its neighbours now point to the copy.
                    unsafe { self.retire(raw, guard) };
                }
            }
        }
    }

    /// Replaces a child with a copy, and marks the child dead. Gives `None` if a node was locked or
    /// has changed.
    pub(super) fn replace(&self, parent: Seen<CAP>, slot: usize) -> Option<()> {
        let parent = parent.try_lock()?;
        let node = parent.child(slot)?;
        let old = node.try_lock_now()?;
        let before = match node.prev() {
            Some(before) => Some(lock_if_before(before, node)?),
            None => None,
        };
        let (new, copy) = self.new_node(old.level, old.low());
        copy.copy_all(&old);
        if let Some(before) = &before {
            before.next.store(new, Release);
        }
        step();
        if let Some(after) = old.next() {
            after.prev.store(new, Release);
        }
        parent.replace(slot, new.cast());
        old.kill();
        Some(())
    }
}

/// Locks `before`, if it is still the neighbour of `node`.
fn lock_if_before<'g, const CAP: usize>(
    before: &'g UnrolledNode<CAP>,
    node: &UnrolledNode<CAP>,
) -> Option<Locked<'g, CAP>> {
    step();
    before.try_lock_now().filter(|before| before.next().is_some_and(|next| ptr::eq(next, node)))
}
