//! A list under one read-write lock.
//!
//! - **Invariants.** The list is sorted. Links are read under either lock, and written only under
//!   the write lock.
//! - **Linearization.** Any moment while the operation holds the lock.
//! - **Progress.** Blocking: many readers or one writer. Readers still all write to the lock's
//!   cache line, so sharing pays only when the walks are long.
//! - **Freeing.** A node could be freed as soon as it is unlinked. Callers may still be reading its
//!   entry, so both are retired together, after the lock is released.

use parking_lot::RwLock;

use super::{Window, walk};
use crate::map::ask;
use crate::node::{Head, Key, NewNode, node_bytes};
use crate::{Decide, Direction, EntryRef, Guard, KeyRange, OrderedMap, Visit};

pub(crate) const BYTES_PER_KEY: usize = node_bytes::<()>(1);

#[derive(Default)]
pub(crate) struct RwLockList {
    lock: RwLock<()>,
    head: Head<()>,
}

impl RwLockList {
    /// Returns the key's window. The caller holds the lock, to read or to write.
    fn find<'g>(&'g self, key: Key, guard: &'g Guard) -> Window<'g, ()> {
        Window::search(self.head.node(guard), key)
    }
}

impl OrderedMap for RwLockList {
    fn get<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        let _lock = self.lock.read();
        self.find(Key::new(key), guard).entry()
    }

    fn update<'g>(
        &'g self,
        key: &[u8],
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        let sought = Key::new(key);
        let lock = self.lock.write();
        let window = self.find(sought, guard);
        let before = window.entry();
        let garbage = window.apply(ask(decide, key, before), || NewNode::new(sought, 1));
        drop(lock);
        // SAFETY: this thread took it out under the write lock, so no other did.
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
        let _lock = self.lock.read();
        walk(self.head.node(guard), range, direction, visit);
    }
}
