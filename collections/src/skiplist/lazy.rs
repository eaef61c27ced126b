//! The lazy skip list (Herlihy, Lev, Luchangco and Shavit, 2007): search without locks, then lock
//! the nodes to change and check that they are still as they were found.
//!
//! - **Invariants.** Every level is sorted, and holds a subset of the level below. A key is in the
//!   map when its node is fully linked and not marked. A node's links, entry and flags change only
//!   under its lock. Locks are taken in descending key order, so there is no deadlock.
//! - **Linearization.** An insert when it sets `fully_linked`, a remove when it sets `marked`, an
//!   overwrite when it stores the entry. A read takes effect at a moment during its search when
//!   what it returns was true.
//! - **Progress.** Reads never wait or retry. Updates block. A node's lock is held for as long as
//!   it is half linked or half unlinked, so an update that meets one waits on that lock, which
//!   yields and then sleeps. Spinning on the flag would starve its owner when cores are short.
//! - **Freeing.** The remover retires a node once it has unlinked every level. Searches may still
//!   be standing on it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Release, SeqCst};

use parking_lot::{Mutex, MutexGuard};

use super::height::{MAX_HEIGHT, MEAN_HEIGHT};
use super::towers::{Path, Towers};
use crate::map::{Below, ask};
use crate::node::{Garbage, Key, Node, NodeState, node_bytes};
use crate::schedule::step;
use crate::{Change, Decide, Direction, Entry, EntryRef, Guard, KeyRange, OrderedMap, Visit};

pub(crate) const BYTES_PER_KEY: usize = node_bytes::<LazyTowerState>(MEAN_HEIGHT);

#[derive(Default)]
struct LazyTowerState {
    lock: Mutex<()>,
    fully_linked: AtomicBool,
    marked: AtomicBool,
}

impl NodeState for LazyTowerState {
    #[inline]
    fn is_present(&self) -> bool {
        self.fully_linked.load(SeqCst) && !self.marked.load(SeqCst)
    }
}

#[derive(Default)]
pub(crate) struct LazySkipList {
    towers: Towers<LazyTowerState>,
}

type Locks<'g> = [Option<MutexGuard<'g, ()>>; MAX_HEIGHT];

/// Locks the predecessors on the lowest `height` levels, if each is still in the list and still
/// links to `succ(level)`.
fn lock_preds<'g>(
    path: &Path<'g, LazyTowerState>,
    height: usize,
    succ: impl Fn(usize) -> Option<Node<'g, LazyTowerState>>,
) -> Option<Locks<'g>> {
    let mut locks = [const { None }; MAX_HEIGHT];
    for (level, &pred) in path.preds[..height].iter().enumerate() {
        // One node is often the predecessor on several levels, and its lock is not reentrant.
        if level == 0 || pred != path.preds[level - 1] {
            locks[level] = Some(pred.state().lock.lock());
        }
        if pred.state().marked.load(SeqCst) || pred.next(level) != succ(level) {
            return None;
        }
    }
    Some(locks)
}

impl LazySkipList {
    /// Inserts a key along its path, unless the path has changed. Says whether it did.
    fn try_insert(&self, key: Key, entry: Entry, path: &Path<LazyTowerState>) -> bool {
        let (new, height) = self.towers.new_node(key);
        let Some(_preds) = lock_preds(path, height, |level| path.succs[level]) else {
            return false;
        };
        let node = new.fill(entry);
        // This lock is taken out of order, which cannot deadlock because no other thread can hold
        // it yet.
        let _lock = node.state().lock.lock();
        path.link(node);
        step();
        node.state().fully_linked.store(true, Release);
        true
    }

    /// Removes a node whose lock the caller holds.
    fn mark_and_unlink<'g>(
        &'g self,
        node: Node<'g, LazyTowerState>,
        path: &mut Path<'g, LazyTowerState>,
        guard: &'g Guard,
    ) -> Garbage<'g, LazyTowerState> {
        node.state().marked.store(true, Release);
        loop {
            if let Some(_preds) = lock_preds(path, node.height(), |_| Some(node)) {
                return path.unlink(node);
            }
            self.towers.find(node.key(), path, guard);
        }
    }
}

impl OrderedMap for LazySkipList {
    fn get<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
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
        loop {
            let Some(node) = self.towers.find(sought, &mut path, guard) else {
                let Change::Put(entry) = ask(decide, key, None) else { return None };
                if self.try_insert(sought, entry, &path) {
                    return None;
                }
                continue;
            };
            let Some(before) = node.current() else {
                // The node is half linked or half unlinked. Taking its lock waits for the thread
                // that is doing that.
                drop(node.state().lock.lock());
                continue;
            };
            let replacement = match ask(decide, key, Some(before)) {
                Change::Keep => return Some(before),
                Change::Put(entry) => Some(entry),
                Change::Remove => None,
            };
            step();
            let lock = node.state().lock.lock();
            if node.current().map(EntryRef::as_raw) != Some(before.as_raw()) {
                continue;
            }
            let garbage = match replacement {
                Some(entry) => node.set_entry(entry),
                None => self.mark_and_unlink(node, &mut path, guard),
            };
            drop(lock);
            // SAFETY: this thread took it out under the node's lock, having found the node unmarked.
            unsafe { garbage.retire(guard) };
            return Some(before);
        }
    }

    fn scan<'g>(
        &'g self,
        range: KeyRange<'_>,
        direction: Direction,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    ) {
        self.towers.scan(range, direction, guard, visit);
    }

    fn sample<'g>(&'g self, below: Below<'_>, guard: &'g Guard) -> Option<EntryRef<'g>> {
        self.towers.sample(below, guard)
    }
}
