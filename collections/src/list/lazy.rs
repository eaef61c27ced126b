//! The lazy list (Heller and others, 2005): a node is marked as removed before it is unlinked, so
//! a window is validated on the spot and reads need no lock.
//!
//! - **Invariants.** The list is sorted, and the head reaches every unmarked node. A key is in the
//!   map when its node is linked and not marked. A node's link, entry and mark change only under
//!   its lock. Locks are taken in key order, so there is no deadlock.
//! - **Linearization.** An insert when it links the node, a remove when it marks it, an overwrite
//!   when it stores the entry. A read takes effect at a moment during its walk when what it returns
//!   was true.
//! - **Progress.** `get` and `contains` are wait-free: one walk, no lock, no retry. Updates block.
//! - **Freeing.** Searches may be standing on an unlinked node, or waiting for its lock, so the
//!   remover retires it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Release, SeqCst};

use parking_lot::Mutex;

use super::{Window, WindowLocks, walk};
use crate::map::ask;
use crate::node::{Head, Key, NewNode, NodeState, node_bytes};
use crate::schedule::step;
use crate::{Change, Decide, Direction, EntryRef, Guard, KeyRange, OrderedMap, Visit};

pub(crate) const BYTES_PER_KEY: usize = node_bytes::<LazyListState>(1);

#[derive(Default)]
struct LazyListState {
    lock: Mutex<()>,
    marked: AtomicBool,
}

impl NodeState for LazyListState {
    #[inline]
    fn is_present(&self) -> bool {
        !self.marked.load(SeqCst)
    }
}

#[derive(Default)]
pub(crate) struct LazyList {
    head: Head<LazyListState>,
}

impl LazyList {
    /// Returns the key's window, with both its nodes locked.
    fn find<'g>(
        &'g self,
        key: Key,
        guard: &'g Guard,
    ) -> (Window<'g, LazyListState>, WindowLocks<'g>) {
        loop {
            let window = Window::search(self.head.node(guard), key);
            let Window { pred, curr, .. } = window;
            step();
            let locks = (pred.state().lock.lock(), curr.map(|node| node.state().lock.lock()));
            // A remover unlinks before it unlocks, so a node that `pred` links to is not marked.
            if pred.state().is_present() && pred.next(0) == curr {
                return (window, locks);
            }
        }
    }
}

impl OrderedMap for LazyList {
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
        let (window, locks) = self.find(sought, guard);
        let before = window.entry();
        let change = ask(decide, key, before);
        if let (Change::Remove, Some(node)) = (&change, window.found) {
            node.state().marked.store(true, Release);
        }
        let garbage = window.apply(change, || NewNode::new(sought, 1));
        drop(locks);
        // SAFETY: this thread took it out under the window's locks, so no other did.
        unsafe { garbage.retire(guard) };
        before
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
