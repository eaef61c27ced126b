//! A list under one mutex.
//!
//! - **Invariants.** The list is sorted. Only the holder of the lock reads or writes a link.
//! - **Linearization.** Any moment while the operation holds the lock.
//! - **Progress.** Blocking: one operation at a time. To keep the others' wait short, an update
//!   allocates its node before it locks, and `add` and `set` their entry too.
//! - **Freeing.** A node could be freed as soon as it is unlinked. Callers may still be reading its
//!   entry, so both are retired together, after the lock is released.

use parking_lot::{Mutex, MutexGuard};

use super::{Window, walk};
use crate::map::ask;
use crate::node::{Head, Key, NewNode, node_bytes};
use crate::{Change, Decide, Direction, Entry, EntryRef, Guard, KeyRange, OrderedMap, Visit};

pub(crate) const BYTES_PER_KEY: usize = node_bytes::<()>(1);

#[derive(Default)]
pub(crate) struct CoarseList {
    lock: Mutex<()>,
    head: Head<()>,
}

impl CoarseList {
    /// Returns the key's window, with the list locked.
    fn find<'g>(&'g self, key: Key, guard: &'g Guard) -> (Window<'g, ()>, MutexGuard<'g, ()>) {
        let lock = self.lock.lock();
        (Window::search(self.head.node(guard), key), lock)
    }
}

impl OrderedMap for CoarseList {
    fn get<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        let (window, _lock) = self.find(Key::new(key), guard);
        window.entry()
    }

    fn update<'g>(
        &'g self,
        key: &[u8],
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        let sought = Key::new(key);
        let mut spare = Some(NewNode::new(sought, 1));
        let (window, lock) = self.find(sought, guard);
        let before = window.entry();
        let change = ask(decide, key, before);
        let garbage = window.apply(change, || spare.take().expect("it was just made"));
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
        walk(self.head.node(guard), range, direction, visit);
    }

    fn add(&self, key: &[u8], value: &[u8], guard: &Guard) -> bool {
        let mut entry = Some(Entry::new(key, value));
        let mut if_absent = |current: Option<EntryRef>| {
            entry.take_if(|_| current.is_none()).map_or(Change::Keep, Change::Put)
        };
        self.update(key, guard, &mut if_absent).is_none()
    }

    fn set<'g>(&'g self, key: &[u8], value: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        let mut entry = Some(Entry::new(key, value));
        self.update(key, guard, &mut |_| Change::Put(entry.take().expect("this list asks once")))
    }
}
