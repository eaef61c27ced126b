//! What the skip lists share: their levels, and the searches and scans that change nothing.
//!
//! No search takes a lock or starts again. Each relies on two things from the writers:
//!
//! 1. A tower is linked from the bottom up.
//! 2. It is unlinked from the top down, or else its links are first marked from the top down.
//!
//! So a node that a search finds at some level, with that link unmarked, is on all lower levels
//! too, and the search may descend from it. A marked node it only steps over.

use std::cmp::Ordering;
use std::ops::Bound;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::height::{MAX_HEIGHT, random_height};
use crate::map::Below;
use crate::node::{Garbage, Head, Key, NewNode, Node, NodeState, Range};
use crate::{Direction, EntryRef, Guard, KeyRange, Visit};

/// A reverse scan takes stretches of up to about 2^this nodes at a time.
const LONGEST_STRETCH_LEVEL: usize = 4;

/// How many nodes of each level a random descent keeps. With more, the keys' chances are more even.
const SAMPLE_WIDTH: usize = 32;

/// The nodes of a skip list.
pub(super) struct Towers<S: NodeState> {
    head: Head<S>,
    /// Where searches start. No tower is higher, unless the list calls `drop_empty_levels`.
    levels: AtomicUsize,
}

/// Where a key belongs on each level: after `preds[level]` and no later than `succs[level]`.
pub(super) struct Path<'g, S> {
    pub preds: [Node<'g, S>; MAX_HEIGHT],
    pub succs: [Option<Node<'g, S>>; MAX_HEIGHT],
}

impl<'g, S: NodeState> Path<'g, S> {
    /// Links a new node from the bottom up. The caller's locks keep the path true.
    #[inline]
    pub fn link(&self, node: Node<'g, S>) {
        for level in 0..node.height() {
            node.set_next(level, self.succs[level]);
            self.preds[level].set_next(level, Some(node));
        }
    }

    /// Unlinks a node from the top down. The caller's locks keep the path true.
    #[inline]
    pub fn unlink(&self, node: Node<'g, S>) -> Garbage<'g, S> {
        for level in (0..node.height()).rev() {
            self.preds[level].set_next(level, node.next(level));
        }
        Garbage::Node(node)
    }
}

impl<S: NodeState> Default for Towers<S> {
    fn default() -> Towers<S> {
        Towers { head: Head::new(MAX_HEIGHT), levels: AtomicUsize::new(1) }
    }
}

impl<S: NodeState> Towers<S> {
    #[inline]
    pub fn head<'g>(&'g self, guard: &'g Guard) -> Node<'g, S> {
        self.head.node(guard)
    }

    #[inline]
    pub fn levels(&self) -> usize {
        self.levels.load(SeqCst)
    }

    /// A node of random height. Searches start high enough to meet it, until empty levels are dropped.
    #[inline]
    pub fn new_node(&self, key: Key) -> (NewNode<S>, usize) {
        let height = random_height();
        if height > self.levels() {
            self.levels.fetch_max(height, SeqCst);
        }
        (NewNode::new(key, height), height)
    }

    /// Lets searches start below the levels that are empty now. A racing insert may then stand
    /// higher, which a search that changes nothing does not mind.
    #[inline]
    pub fn drop_empty_levels(&self, guard: &Guard) {
        let lower = |levels: usize| {
            (levels > 1 && self.head(guard).next(levels - 1).is_none()).then_some(levels - 1)
        };
        while self.levels.try_update(SeqCst, SeqCst, lower).is_ok() {}
    }

    /// Leaves every tower above where searches start, as a race with inserts could.
    #[cfg(test)]
    pub fn drop_all_levels(&self) {
        self.levels.store(1, SeqCst);
    }

    /// The path through an empty list, which stays right for the levels above every tower.
    #[inline]
    pub fn empty_path<'g>(&'g self, guard: &'g Guard) -> Path<'g, S> {
        Path { preds: [self.head(guard); MAX_HEIGHT], succs: [None; MAX_HEIGHT] }
    }

    /// The key's entry. With `EARLY_EXIT` it stops at the level where it first meets the key.
    #[inline]
    pub fn get<'g, const EARLY_EXIT: bool>(
        &'g self,
        key: Key,
        guard: &'g Guard,
    ) -> Option<EntryRef<'g>> {
        let mut pred = self.head(guard);
        for level in (0..self.levels()).rev() {
            let mut curr = pred.next(level);
            while let Some(node) = curr {
                // The search goes on to this node or to the one below, so both are fetched at once.
                pred.prefetch_next(level.saturating_sub(1));
                let link = node.link(level);
                match node.key().cmp(&key) {
                    Ordering::Less => {
                        if !link.marked {
                            pred = node;
                        }
                        curr = link.next;
                    }
                    Ordering::Equal if EARLY_EXIT || level == 0 => match node.current() {
                        Some(entry) => return Some(entry),
                        // A removed tower may still stand above the key's new node.
                        None => break,
                    },
                    _ => break,
                }
            }
        }
        None
    }

    /// Fills in the key's path and returns its node. Not for a list with marked links.
    #[inline]
    pub fn find<'g>(
        &'g self,
        key: Key,
        path: &mut Path<'g, S>,
        guard: &'g Guard,
    ) -> Option<Node<'g, S>> {
        let mut pred = self.head(guard);
        for level in (0..self.levels()).rev() {
            let mut curr = pred.next(level);
            while let Some(node) = curr.filter(|node| node.key() < key) {
                pred = node;
                pred.prefetch_next(level.wrapping_sub(1));
                curr = node.next(level);
            }
            (path.preds[level], path.succs[level]) = (pred, curr);
        }
        path.succs[0].filter(|node| node.key() == key)
    }

    /// The last node on level `lowest` whose key `passes`, or else the head.
    #[inline]
    fn last<'g>(
        &'g self,
        passes: impl Fn(Key) -> bool,
        lowest: usize,
        guard: &'g Guard,
    ) -> Node<'g, S> {
        let mut pred = self.head(guard);
        for level in (lowest..self.levels()).rev() {
            let mut curr = pred.next(level);
            while let Some(node) = curr.filter(|node| passes(node.key())) {
                node.prefetch_next(level.wrapping_sub(1));
                let link = node.link(level);
                if !link.marked {
                    pred = node;
                }
                curr = link.next;
            }
        }
        pred
    }

    /// Narrows the list down to a random run of nodes, level by level.
    ///
    /// The number of keys between two tall nodes varies widely, so a descent through one node on
    /// each level would favour a few keys by far. Over a run of nodes, that evens out.
    pub fn sample<'g>(&'g self, below: Below<'_>, guard: &'g Guard) -> Option<EntryRef<'g>> {
        let (mut start, mut end, mut run) = (self.head(guard), None::<Node<S>>, Vec::new());
        for level in (0..self.levels()).rev() {
            run.clear();
            run.push(start);
            let mut curr = start.next(level);
            while let Some(node) = curr.filter(|node| end.is_none_or(|end| node.key() < end.key()))
            {
                let link = node.link(level);
                run.extend((!link.marked).then_some(node));
                curr = link.next;
            }
            if level > 0 {
                // The run is cut into nearly equal parts, and each part's chance is in proportion
                // to its nodes.
                let width = run.len().div_ceil(run.len().div_ceil(SAMPLE_WIDTH));
                let first = below(run.len()) / width * width;
                (start, end) = (run[first], run.get(first + width).copied().or(end));
            }
        }
        let keyed = &run[usize::from(start == self.head(guard))..];
        (!keyed.is_empty()).then(|| keyed[below(keyed.len())].current())?
    }

    pub fn scan<'g>(
        &'g self,
        range: KeyRange<'_>,
        direction: Direction,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    ) {
        let range = Range::new(range);
        match direction {
            Direction::Forward => {
                let start = self.last(|key| range.starts_after(key), 0, guard);
                let _ = range.visit(fetching_ahead(start).skip(1), direction, visit);
            }
            Direction::Reverse => self.scan_in_reverse(range, guard, visit),
        }
    }

    /// Goes back a stretch at a time, from one tall node to the one before, so that many keys share
    /// a search. The stretches start short, since the caller may want only one key.
    fn scan_in_reverse<'g: 'k, 'k>(
        &'g self,
        mut range: Range<'k>,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    ) {
        for round in 0.. {
            let level = LONGEST_STRETCH_LEVEL.min(round);
            let start = self.last(|key| !range.ends_before(key), level, guard);
            let at_head = start == self.head(guard);
            let stretch = fetching_ahead(start).skip(usize::from(at_head));
            let flow = range.visit(stretch, Direction::Reverse, visit);
            if flow.is_break() || at_head || range.starts_after(start.key()) {
                return;
            }
            range.high = Bound::Excluded(start.key());
        }
    }
}

/// Walks the bottom level. The upper links tell where it will be later, so it fetches those nodes.
#[inline]
fn fetching_ahead<S: NodeState>(start: Node<'_, S>) -> impl Iterator<Item = Node<'_, S>> {
    start.onwards().inspect(|node| {
        let top = node.height() - 1;
        node.prefetch_entry();
        for level in 0..4 {
            node.prefetch_next(top.min(level));
        }
    })
}
