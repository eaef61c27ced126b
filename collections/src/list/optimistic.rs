//! A list that searches without locks, locks two nodes, and validates them by walking again.
//!
//! - **Invariants.** The list is sorted. A node's link and entry change only under its lock, and
//!   only while the head reaches it. Locks are taken in key order, so there is no deadlock.
//! - **Linearization.** An update at the store that makes its change. A read at any moment while it
//!   holds a validated window.
//! - **Progress.** Blocking, and a thread can starve if its window keeps changing. Every operation
//!   walks twice. A scan needs no lock: each node it meets was in the list after the scan began.
//! - **Freeing.** Searches may be standing on an unlinked node, or waiting for its lock, so the
//!   remover retires it.

use parking_lot::Mutex;

use super::{Window, WindowLocks, walk};
use crate::map::ask;
use crate::node::{Head, Key, NewNode, node_bytes};
use crate::schedule::step;
use crate::{Decide, Direction, EntryRef, Guard, KeyRange, OrderedMap, Visit};

pub(crate) const BYTES_PER_KEY: usize = node_bytes::<Mutex<()>>(1);

#[derive(Default)]
pub(crate) struct OptimisticList {
    head: Head<Mutex<()>>,
}

impl OptimisticList {
    /// Returns the key's window, with both its nodes locked.
    fn find<'g>(&'g self, key: Key, guard: &'g Guard) -> (Window<'g, Mutex<()>>, WindowLocks<'g>) {
        let head = self.head.node(guard);
        loop {
            let window = Window::search(head, key);
            let Window { pred, curr, .. } = window;
            step();
            let locks = (pred.state().lock(), curr.map(|node| node.state().lock()));
            let again = Window::search(head, key);
            if again.pred == pred && again.curr == curr {
                return (window, locks);
            }
        }
    }
}

impl OrderedMap for OptimisticList {
    fn get<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        let (window, _locks) = self.find(Key::new(key), guard);
        window.entry()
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
        let garbage = window.apply(ask(decide, key, before), || NewNode::new(sought, 1));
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
