//! A list with a lock in each node, taken hand over hand (Bayer and Schkolnick, 1977).
//!
//! - **Invariants.** The list is sorted. A node's link and entry are used only under its lock. A
//!   thread locks a node only while it holds the one before, so no thread overtakes another and
//!   there is no deadlock.
//! - **Linearization.** Any moment while the operation holds both locks of its window.
//! - **Progress.** Blocking. Threads work in different parts of the list at once, but each step
//!   takes a lock, and a slow thread holds up all those behind it.
//! - **Freeing.** A remover holds the node and the one before, so no thread is on the node or
//!   waiting for it. It is retired only because callers may still be reading its entry.

use std::iter;

use parking_lot::Mutex;

use super::{Window, WindowLocks};
use crate::map::ask;
use crate::node::{Head, Key, NewNode, Range, node_bytes};
use crate::{Decide, Direction, EntryRef, Guard, KeyRange, OrderedMap, Visit};

pub(crate) const BYTES_PER_KEY: usize = node_bytes::<Mutex<()>>(1);

#[derive(Default)]
pub(crate) struct FineGrainedList {
    head: Head<Mutex<()>>,
}

impl FineGrainedList {
    /// Returns the key's window, with both its nodes locked.
    fn find<'g>(&'g self, key: Key, guard: &'g Guard) -> (Window<'g, Mutex<()>>, WindowLocks<'g>) {
        let mut pred = self.head.node(guard);
        let mut pred_lock = pred.state().lock();
        loop {
            let curr = pred.next(0);
            match curr.map(|node| (node, node.state().lock())) {
                Some((node, lock)) if node.key() < key => (pred, pred_lock) = (node, lock),
                last => {
                    return (Window::new(pred, curr, key), (pred_lock, last.map(|(_, lock)| lock)));
                }
            }
        }
    }
}

impl OrderedMap for FineGrainedList {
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
        let head = self.head.node(guard);
        let mut held = (head, head.state().lock());
        let nodes = iter::from_fn(move || {
            let node = held.0.next(0)?;
            // The new lock is taken before the assignment releases the old one.
            held = (node, node.state().lock());
            Some(node)
        });
        let _ = Range::new(range).visit(nodes, direction, visit);
    }
}
