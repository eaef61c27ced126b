//! The lock-free list (Harris, 2001; Michael, 2002): a mark in a node's link freezes it, and
//! whoever passes a marked node while updating unlinks it.
//!
//! - **Invariants.** The list is sorted and holds a key at most once. A key is in the map when a
//!   linked node has its entry. A remove takes the entry away for good, so it and an overwrite
//!   contend for one word and neither is lost. Only then is the link marked, after which it never
//!   changes, so nothing is inserted behind a node that is leaving.
//! - **Linearization.** An insert at the compare-and-swap that links the node, an overwrite or a
//!   remove at the one on the entry, a read that finds its key when it loads the entry. A read that
//!   misses takes effect at a moment during its walk when the key was absent.
//! - **Progress.** Lock-free. `get` and `contains` are wait-free: they step over marked nodes.
//! - **Freeing.** The one thread whose compare-and-swap unlinks a node retires it.

use super::{Window, walk};
use crate::map::ask;
use crate::node::{Head, Key, NewNode, Node, Updated, node_bytes};
use crate::{Change, Decide, Direction, EntryRef, Guard, KeyRange, OrderedMap, Visit};

pub(crate) const BYTES_PER_KEY: usize = node_bytes::<()>(1);

/// Unlinks a marked node, if `pred` still links to it. Says whether it did.
fn try_unlink<'g>(pred: Node<'g, ()>, node: Node<'g, ()>, guard: &Guard) -> bool {
    let unlinked = pred.try_set_next(0, Some(node), node.next(0));
    if unlinked {
        // SAFETY: a node is linked once, so only this thread unlinked it. Its entry is gone for good.
        unsafe { node.retire(guard) };
    }
    unlinked
}

#[derive(Default)]
pub(crate) struct LockFreeList {
    head: Head<()>,
}

impl LockFreeList {
    /// Returns the key's window, unlinking the marked nodes on the way.
    fn find<'g>(&'g self, key: Key, guard: &'g Guard) -> Window<'g, ()> {
        'restart: loop {
            let mut pred = self.head.node(guard);
            let mut curr = pred.next(0);
            while let Some(node) = curr {
                let link = node.link(0);
                if link.marked {
                    if !try_unlink(pred, node, guard) {
                        continue 'restart;
                    }
                } else if node.key() < key {
                    pred = node;
                } else {
                    break;
                }
                curr = link.next;
            }
            return Window::new(pred, curr, key);
        }
    }
}

impl OrderedMap for LockFreeList {
    fn get<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        Window::search(self.head.node(guard), Key::new(key)).entry()
    }

    fn update<'g>(
        &'g self,
        key: &[u8],
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        let sought = Key::new(key);
        loop {
            let Window { pred, curr, found } = self.find(sought, guard);
            let Some(node) = found else {
                let Change::Put(entry) = ask(decide, key, None) else { return None };
                let node = NewNode::new(sought, 1).fill(entry);
                node.set_next(0, curr);
                if pred.try_set_next(0, curr, Some(node)) {
                    return None;
                }
                // SAFETY: the node was never shared.
                unsafe { node.destroy() };
                continue;
            };
            match node.update_entry(key, guard, decide) {
                Updated::Present(before) => return Some(before),
                Updated::Removed(before) => {
                    node.mark(0);
                    if !try_unlink(pred, node, guard) {
                        self.find(sought, guard);
                    }
                    return Some(before);
                }
                // The thread that removed the node may be asleep, so this one finishes the job
                // instead of waiting.
                Updated::Gone => node.mark(0),
            }
        }
    }

    fn scan<'g>(
        &'g self,
        range: KeyRange<'_>,
        direction: Direction,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    ) {
        walk(self.head.node(guard), range, direction, visit);
    }
}
