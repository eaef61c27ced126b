//! A sequential skip list (Pugh, 1990) under one mutex.
//!
//! - **Invariants.** Every level is sorted, and holds a subset of the level below. Only the holder
//!   of the lock reads or writes a link.
//! - **Linearization.** Any moment while the operation holds the lock.
//! - **Progress.** Blocking: one operation at a time.
//! - **Freeing.** A node could be freed as soon as it is unlinked. Callers may still be reading its
//!   entry, so both are retired together, after the lock is released.

use parking_lot::Mutex;

use super::height::MEAN_HEIGHT;
use super::towers::Towers;
use crate::map::{Below, ask};
use crate::node::{Garbage, Key, Node, node_bytes};
use crate::{Change, Decide, Direction, EntryRef, Guard, KeyRange, OrderedMap, Visit};

pub(crate) const BYTES_PER_KEY: usize = node_bytes::<()>(MEAN_HEIGHT);

#[derive(Default)]
pub(crate) struct CoarseSkipList {
    lock: Mutex<()>,
    towers: Towers<()>,
}

impl OrderedMap for CoarseSkipList {
    fn get<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        let _lock = self.lock.lock();
        self.towers.get::<true>(Key::new(key), guard)
    }

    fn update<'g>(
        &'g self,
        key: &[u8],
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        let sought = Key::new(key);
        let mut path = self.towers.empty_path(guard);
        let lock = self.lock.lock();
        let found = self.towers.find(sought, &mut path, guard);
        let before = found.and_then(Node::entry);
        let garbage = match (ask(decide, key, before), found) {
            (Change::Keep, _) | (Change::Remove, None) => Garbage::Nothing,
            (Change::Put(entry), Some(node)) => node.set_entry(entry),
            (Change::Put(entry), None) => {
                path.link(self.towers.new_node(sought).0.fill(entry));
                Garbage::Nothing
            }
            (Change::Remove, Some(node)) => path.unlink(node),
        };
        drop(lock);
        // SAFETY: this thread took it out under the lock, so no other did.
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
        let _lock = self.lock.lock();
        self.towers.scan(range, direction, guard, visit);
    }

    fn sample<'g>(&'g self, below: Below<'_>, guard: &'g Guard) -> Option<EntryRef<'g>> {
        let _lock = self.lock.lock();
        self.towers.sample(below, guard)
    }
}
