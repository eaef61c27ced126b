//! The lock-free skip list (Fraser, 2004): each level is a lock-free list with marked links.
//!
//! - **Invariants.**
//!   1. Every level is sorted. The bottom one holds a key at most once and decides what is in the
//!      map; the others are short cuts.
//!   2. A key is in the map when a node on the bottom level has its entry. A remove takes the entry
//!      away for good, so it and an overwrite contend for one word and neither is lost.
//!   3. Only a node without an entry has marked links, marked from the top down. A marked link
//!      never changes, and whoever passes a marked node while updating unlinks it.
//!   4. A tower is linked from the bottom up, and each of its levels at most once.
//! - **Linearization.** An insert at the compare-and-swap that links the bottom level, an overwrite
//!   or a remove at the one on the entry, a read that finds its key when it loads the entry. A read
//!   that misses takes effect at a moment during its search when the key was absent.
//! - **Progress.** Lock-free. Reads never retry and write nothing.
//! - **Freeing.** A remove can overtake an insert that is still linking upper levels, so neither
//!   knows alone when the node is out of reach. The node counts its levels that are linked or yet
//!   to be, and whoever brings that to zero retires it.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::height::MEAN_HEIGHT;
use super::locate::BottomPlace;
use super::towers::{Path, Towers};
use crate::map::{Below, ask};
use crate::node::{self, Key, NodeState, Updated, node_bytes};
use crate::{
    Change, Decide, Direction, Entry, EntryRef, Guard, KeyRange, OrderedMap, Probe, Visit,
};

pub(crate) const BYTES_PER_KEY: usize = node_bytes::<LevelsLeft>(MEAN_HEIGHT);

/// How many of a node's levels are linked, or may yet be.
#[derive(Default)]
struct LevelsLeft(AtomicU8);

impl NodeState for LevelsLeft {}

type Node<'g> = node::Node<'g, LevelsLeft>;

/// Without `EARLY_EXIT` a lookup always descends to the bottom, for benchmarks to compare with.
#[derive(Default)]
pub(crate) struct LockFreeSkipList<const EARLY_EXIT: bool = true> {
    towers: Towers<LevelsLeft>,
}

/// Counts off levels of a node, and retires it after the last.
///
/// # Safety
/// This thread unlinked those levels, or is the inserter and will never link them.
unsafe fn release(node: Node, levels: usize, guard: &Guard) {
    if usize::from(node.state().0.fetch_sub(levels as u8, AcqRel)) == levels {
        // SAFETY: each level is counted off once, so none links the node and only this thread saw
        // the count reach zero. The node was marked, so its entry is gone for good.
        unsafe { node.retire(guard) };
    }
}

/// Marks every link of a node that has lost its entry. Any number of threads may do so at once.
fn mark_tower(node: Node) {
    for level in (0..node.height()).rev() {
        node.mark(level);
    }
}

/// Unlinks one marked level of a node, if `pred` still links to it. Says whether it did.
fn try_unlink<'g>(pred: Node<'g>, node: Node<'g>, level: usize, guard: &Guard) -> bool {
    let unlinked = pred.try_set_next(level, Some(node), node.next(level));
    if unlinked {
        // SAFETY: this thread just unlinked that level.
        unsafe { release(node, 1, guard) };
    }
    unlinked
}

impl<const EARLY_EXIT: bool> LockFreeSkipList<EARLY_EXIT> {
    /// Fills in the key's path and returns its node, unlinking the marked nodes on the way. It
    /// covers at least `height` levels, since a tower may stand above where searches start.
    fn find<'g>(
        &'g self,
        key: Key,
        height: usize,
        path: &mut Path<'g, LevelsLeft>,
        guard: &'g Guard,
    ) -> Option<Node<'g>> {
        'restart: loop {
            let mut pred = self.towers.head(guard);
            for level in (0..self.towers.levels().max(height)).rev() {
                let mut curr = pred.next(level);
                while let Some(node) = curr {
                    pred.prefetch_next(level.saturating_sub(1));
                    let link = node.link(level);
                    if link.marked {
                        if !try_unlink(pred, node, level, guard) {
                            continue 'restart;
                        }
                    } else if node.key() < key {
                        pred = node;
                    } else {
                        break;
                    }
                    curr = link.next;
                }
                (path.preds[level], path.succs[level]) = (pred, curr);
            }
            return path.succs[0].filter(|node| node.key() == key);
        }
    }

    /// Inserts a key, unless the bottom of its path has changed. Says whether it did.
    fn try_insert<'g>(
        &'g self,
        key: Key,
        entry: Entry,
        path: &mut Path<'g, LevelsLeft>,
        guard: &'g Guard,
    ) -> bool {
        let (new, height) = self.towers.new_node(key);
        let node: Node = new.fill(entry);
        node.state().0.store(height as u8, Relaxed);
        node.set_next(0, path.succs[0]);
        if !path.preds[0].try_set_next(0, path.succs[0], Some(node)) {
            // SAFETY: the node was never shared.
            unsafe { node.destroy() };
            self.towers.drop_empty_levels(guard);
            return false;
        }
        if let Some(level) = (1..height).find(|&level| !self.link_level(node, level, path, guard)) {
            // SAFETY: this is the inserter, and it stops here.
            unsafe { release(node, height - level, guard) };
        }
        // A remover may have swept a level just before it was linked.
        if height > 1 && node.link(height - 1).marked {
            self.find(key, height, path, guard);
            self.towers.drop_empty_levels(guard);
        }
        true
    }

    /// Links one upper level of a new node. Fails if the node is being removed.
    fn link_level<'g>(
        &'g self,
        node: Node<'g>,
        level: usize,
        path: &mut Path<'g, LevelsLeft>,
        guard: &'g Guard,
    ) -> bool {
        loop {
            let succ = path.succs[level];
            // The node's own link goes stale with each retry. Only a mark can make this fail.
            if !node.try_set_next(level, node.next(level), succ) {
                return false;
            }
            // If the new node stood before a removed node of the same key, the remover's sweep
            // would not find that one.
            let hides_old_node = succ.is_some_and(|succ| succ.key() == node.key());
            if !hides_old_node && path.preds[level].try_set_next(level, succ, Some(node)) {
                return true;
            }
            self.find(node.key(), node.height(), path, guard);
        }
    }

    /// Takes out a node whose entry is gone: along the path if that still holds, else by a search.
    fn sweep<'g>(&'g self, node: Node<'g>, path: &mut Path<'g, LevelsLeft>, guard: &'g Guard) {
        mark_tower(node);
        if !(0..node.height()).rev().all(|level| try_unlink(path.preds[level], node, level, guard))
        {
            self.find(node.key(), node.height(), path, guard);
        }
        if node.height() >= self.towers.levels() {
            self.towers.drop_empty_levels(guard);
        }
    }

    /// Updates a key, starting from its place if that is known. The upper levels of the path are
    /// then only a guess, which is checked like any other path by the compare-and-swaps.
    #[inline]
    fn update_from<'g>(
        &'g self,
        key: &[u8],
        place: Option<BottomPlace<'g, LevelsLeft>>,
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        let sought = Key::new(key);
        let mut path = self.towers.empty_path(guard);
        let mut found = match place {
            Some(BottomPlace::At(node)) => Some(node),
            Some(BottomPlace::Between(pred, succ)) => {
                (path.preds[0], path.succs[0]) = (pred, succ);
                None
            }
            None => self.find(sought, 1, &mut path, guard),
        };
        loop {
            let Some(node) = found else {
                let Change::Put(entry) = ask(decide, key, None) else { return None };
                if self.try_insert(sought, entry, &mut path, guard) {
                    return None;
                }
                found = self.find(sought, 1, &mut path, guard);
                continue;
            };
            match node.update_entry(key, guard, decide) {
                Updated::Present(before) => return Some(before),
                Updated::Removed(before) => {
                    self.sweep(node, &mut path, guard);
                    return Some(before);
                }
                // The thread that removed the node may be asleep, so this one finishes the job
                // instead of waiting.
                Updated::Gone => mark_tower(node),
            }
            found = self.find(sought, 1, &mut path, guard);
        }
    }
}

impl<const EARLY_EXIT: bool> OrderedMap for LockFreeSkipList<EARLY_EXIT> {
    fn get<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        self.towers.get::<EARLY_EXIT>(Key::new(key), guard)
    }

    fn update<'g>(
        &'g self,
        key: &[u8],
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        self.update_from(key, None, guard, decide)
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

    fn locate<'g>(&'g self, probes: &mut [Probe<'g>], guard: &'g Guard) {
        self.towers.locate(probes, guard);
    }

    fn get_at<'g>(&'g self, probe: &Probe<'_>, guard: &'g Guard) -> Option<EntryRef<'g>> {
        match self.towers.place(probe, guard) {
            Some(BottomPlace::At(node)) => node.entry().or_else(|| self.get(probe.key(), guard)),
            Some(BottomPlace::Between(..)) => None,
            None => self.get(probe.key(), guard),
        }
    }

    fn update_at<'g>(
        &'g self,
        probe: &Probe<'_>,
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        self.update_from(probe.key(), self.towers.place(probe, guard), guard, decide)
    }
}

/// Schedules that need a look inside the list, or two calls stopped at once.
#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::ops::Bound::{Included, Unbounded};
    use std::ops::ControlFlow;
    use std::rc::Rc;

    use super::*;
    use crate::pin;
    use crate::reclaim::RETIRED;
    use crate::schedule::on_each_step;
    use crate::skiplist::height::FORCED;

    const KEY: &[u8] = b"key";
    const HEIGHT: usize = 3;
    /// More than a `set` takes on a list with one node.
    const STEPS: usize = 40;

    fn new_list() -> Rc<LockFreeSkipList> {
        FORCED.set(Some(HEIGHT));
        RETIRED.set(0);
        Rc::default()
    }

    /// Sets the key, and calls `hook` with the number of each step on the way.
    fn set_with_hook(
        list: &Rc<LockFreeSkipList>,
        mut hook: impl FnMut(&LockFreeSkipList, usize) + 'static,
    ) {
        let (shared, mut step) = (Rc::clone(list), 0);
        on_each_step(move || {
            hook(&shared, step);
            step += 1;
        });
        list.set(KEY, b"", &pin());
        on_each_step(|| ());
    }

    fn has_links(list: &LockFreeSkipList) -> bool {
        (0..HEIGHT).any(|level| list.towers.head(&pin()).next(level).is_some())
    }

    #[test]
    fn a_node_removed_during_its_insert_is_retired_only_when_out_of_reach() {
        let overtaken = (0..STEPS).filter(|&stop| {
            let list = new_list();
            set_with_hook(&list, move |list, step| {
                if step == stop {
                    list.remove(KEY, &pin());
                }
                assert!(RETIRED.get() == 0 || !has_links(list), "stopped at {stop}, now at {step}");
            });
            let removed = !list.contains(KEY, &pin());
            assert_eq!((RETIRED.get(), has_links(&list)), (usize::from(removed), !removed));
            removed
        });
        assert!(overtaken.count() > HEIGHT);
    }

    #[test]
    fn searches_start_lower_once_the_tall_towers_are_gone() {
        let (list, guard) = (new_list(), &pin());
        list.add(KEY, b"", guard);
        assert_eq!(list.towers.levels(), HEIGHT);
        list.remove(KEY, guard);
        assert_eq!(list.towers.levels(), 1);
    }

    #[test]
    fn a_tower_above_where_searches_start_is_unlinked_whole() {
        let (list, guard) = (new_list(), &pin());
        let keys = [b"c", b"b", b"a"];
        keys.iter().for_each(|key| assert!(list.add(*key, b"", guard)));
        for (key, removed) in keys.iter().zip(1..) {
            list.towers.drop_all_levels();
            assert!(list.remove(*key, guard).is_some());
            assert_eq!(RETIRED.get(), removed);
        }
        assert!(!has_links(&list));
    }

    /// The insert may link an upper level after the bottom one has gone, with its link out of date.
    #[test]
    fn a_read_does_not_descend_from_a_removed_node() {
        const LATER: &[u8] = b"later";
        for stop in 0..STEPS {
            set_with_hook(&new_list(), move |list, step| {
                let guard = &pin();
                if step == stop {
                    list.remove(KEY, guard);
                    FORCED.set(Some(1));
                    list.add(LATER, b"", guard);
                    FORCED.set(Some(HEIGHT));
                }
                let mut scanned = false;
                list.scan((Included(LATER), Unbounded), Direction::Forward, guard, &mut |_| {
                    scanned = true;
                    ControlFlow::Break(())
                });
                let added = step >= stop;
                assert_eq!(
                    (list.contains(LATER, guard), scanned),
                    (added, added),
                    "{stop}, {step}"
                );
            });
        }
    }

    #[test]
    fn a_new_node_does_not_hide_the_keys_old_one_from_its_remover() {
        let interrupted = (0..STEPS).filter(|&stop| {
            let (list, guard, marked) = (new_list(), &pin(), Rc::new(Cell::new(false)));
            list.add(KEY, b"", guard);
            let noted = Rc::clone(&marked);
            set_with_hook(&list, move |list, step| {
                if step == stop {
                    // A remove that stalls before its sweep.
                    let guard = &pin();
                    let old = list.towers.head(guard).next(0).expect("the key is there");
                    old.update_entry(KEY, guard, &mut |_| Change::Remove);
                    mark_tower(old);
                    noted.set(true);
                }
            });
            list.find(Key::new(KEY), HEIGHT, &mut list.towers.empty_path(guard), guard);
            assert_eq!(RETIRED.get(), usize::from(marked.get()), "stopped at {stop}");
            marked.get()
        });
        assert!(interrupted.count() > HEIGHT);
    }
}
