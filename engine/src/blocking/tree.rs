//! An interval tree: a treap of ranges in the order of their starts, where each node knows how far
//! the ranges below it reach. Finding the ranges that hold a key takes logarithmic time for each.
//!
//! A range also has a *rank*, and each node knows the lowest rank below it. So the lowest-ranked range
//! that holds a key is found without a visit to all the others.

use std::cmp::Ordering;
use std::sync::Arc;

use crate::key::Db;
use crate::key::interval::Interval;

/// A place among the encoded keys of all databases.
type Point<'a> = (Db, &'a [u8]);

/// An interval of one database.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Range {
    pub db: Db,
    pub start: Box<[u8]>,
    pub end: Box<[u8]>,
}

impl Range {
    pub fn new(db: Db, Interval { start, end }: &Interval) -> Arc<Range> {
        Arc::new(Range { db, start: start[..].into(), end: end[..].into() })
    }

    pub fn holds(&self, db: Db, key: &[u8]) -> bool {
        (self.start()..self.end()).contains(&(db, key))
    }

    fn start(&self) -> Point<'_> {
        (self.db, &self.start)
    }

    fn end(&self) -> Point<'_> {
        (self.db, &self.end)
    }
}

pub struct Tree<V>(Option<Box<Node<V>>>);

struct Node<V> {
    range: Arc<Range>,
    value: V,
    /// Random, and no lower than its children's.
    priority: u32,
    /// The range that ends last, of this one and those below it.
    reach: Arc<Range>,
    rank: u64,
    /// Of this one and those below it.
    lowest_rank: u64,
    left: Tree<V>,
    right: Tree<V>,
}

impl<V> Default for Tree<V> {
    fn default() -> Self {
        Tree(None)
    }
}

impl<V> Tree<V> {
    pub fn get_mut(&mut self, range: &Range) -> Option<&mut V> {
        let node = self.0.as_mut()?;
        match range.cmp(&node.range) {
            Ordering::Less => node.left.get_mut(range),
            Ordering::Equal => Some(&mut node.value),
            Ordering::Greater => node.right.get_mut(range),
        }
    }

    /// Adds a range that is not there, with rank 0.
    pub fn insert(&mut self, range: Arc<Range>, value: V) {
        let (reach, priority, (left, right)) = (range.clone(), rand::random(), Default::default());
        let node = Node { range, value, priority, reach, rank: 0, lowest_rank: 0, left, right };
        self.place(Box::new(node));
    }

    pub fn set_rank(&mut self, range: &Range, rank: u64) {
        let Some(node) = &mut self.0 else { return };
        match range.cmp(&node.range) {
            Ordering::Less => node.left.set_rank(range, rank),
            Ordering::Equal => node.rank = rank,
            Ordering::Greater => node.right.set_rank(range, rank),
        }
        node.update();
    }

    fn lowest_rank(&self) -> u64 {
        self.0.as_ref().map_or(u64::MAX, |node| node.lowest_rank)
    }

    fn place(&mut self, mut new: Box<Node<V>>) {
        match &mut self.0 {
            Some(node) if node.priority >= new.priority => {
                if new.range < node.range { &mut node.left } else { &mut node.right }.place(new);
                node.update();
            }
            root => {
                (new.left, new.right) = Tree(root.take()).split(&new.range);
                *self = new.into_tree();
            }
        }
    }

    pub fn remove(&mut self, range: &Range) -> Option<V> {
        let mut node = self.0.take()?;
        let removed = match range.cmp(&node.range) {
            Ordering::Less => node.left.remove(range),
            Ordering::Greater => node.right.remove(range),
            Ordering::Equal => {
                *self = node.left.join(node.right);
                return Some(node.value);
            }
        };
        *self = node.into_tree();
        removed
    }

    /// The ranges before `at`, and the rest.
    fn split(self, at: &Range) -> (Self, Self) {
        let Some(mut node) = self.0 else { return Default::default() };
        let other;
        if *node.range < *at {
            (node.right, other) = Tree(node.right.0.take()).split(at);
            (node.into_tree(), other)
        } else {
            (other, node.left) = Tree(node.left.0.take()).split(at);
            (other, node.into_tree())
        }
    }

    fn join(self, later: Self) -> Self {
        match (self.0, later.0) {
            (Some(mut first), Some(second)) if first.priority >= second.priority => {
                first.right = Tree(first.right.0.take()).join(Tree(Some(second)));
                first.into_tree()
            }
            (first @ Some(_), Some(mut second)) => {
                second.left = Tree(first).join(Tree(second.left.0.take()));
                second.into_tree()
            }
            (first, second) => Tree(first.or(second)),
        }
    }

    /// The first range of a database that starts after a key.
    pub fn next_after(&self, db: Db, key: &[u8]) -> Option<&Range> {
        let node = self.0.as_ref()?;
        if node.range.start() <= (db, key) {
            return node.right.next_after(db, key);
        }
        node.left.next_after(db, key).or((node.range.db == db).then_some(&node.range))
    }

    /// Visits the ranges that hold a key.
    pub fn holding(&mut self, db: Db, key: &[u8], mut visit: impl FnMut(&Arc<Range>, &mut V)) {
        self.search((db, key), &|start| start <= (db, key), &mut visit);
    }

    /// Visits the ranges that hold a key and rank below `bound`. Each visit may lower the bound.
    pub fn holding_below(
        &self,
        point: Point,
        bound: &mut u64,
        visit: &mut impl FnMut(&Arc<Range>, &V, &mut u64),
    ) {
        let Some(node) = &self.0 else { return };
        if node.lowest_rank >= *bound || node.reach.end() <= point {
            return;
        }
        if node.range.start() > point {
            return node.left.holding_below(point, bound, visit);
        }
        if node.rank < *bound && node.range.end() > point {
            visit(&node.range, &node.value, bound);
        }
        // The side with the lower rank goes first, since it may rule out the other.
        let mut sides = [&node.left, &node.right];
        sides.sort_by_key(|side| side.lowest_rank());
        for side in sides {
            side.holding_below(point, bound, visit);
        }
    }

    pub fn overlapping(&mut self, range: &Range, mut visit: impl FnMut(&Arc<Range>, &mut V)) {
        self.search(range.start(), &|start| start < range.end(), &mut visit);
    }

    pub fn for_each(&mut self, mut visit: impl FnMut(&mut V)) {
        self.search((0, &[]), &|_| true, &mut |_, value| visit(value));
    }

    /// Visits the ranges that end after `point` and whose starts are early enough.
    fn search(
        &mut self,
        point: Point,
        is_early: &impl Fn(Point) -> bool,
        visit: &mut impl FnMut(&Arc<Range>, &mut V),
    ) {
        let Some(node) = self.0.as_mut().filter(|node| node.reach.end() > point) else { return };
        node.left.search(point, is_early, visit);
        if is_early(node.range.start()) {
            if node.range.end() > point {
                visit(&node.range, &mut node.value);
            }
            node.right.search(point, is_early, visit);
        }
    }
}

impl<V> Node<V> {
    /// Works out again what it knows of the ranges below it.
    fn update(&mut self) {
        self.lowest_rank = self.rank.min(self.left.lowest_rank()).min(self.right.lowest_rank());
        let below = [&self.left.0, &self.right.0].into_iter().flatten().map(|node| &node.reach);
        let reach = below.fold(&self.range, |a, b| if b.end() > a.end() { b } else { a });
        if !Arc::ptr_eq(reach, &self.reach) {
            self.reach = Arc::clone(reach);
        }
    }

    fn into_tree(mut self: Box<Self>) -> Tree<V> {
        self.update();
        Tree(Some(self))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn a_search_looks_at_few_of_many_ranges_that_came_in_order() {
        let (mut tree, key) = (Tree::default(), |number: u32| number.to_be_bytes());
        for number in (0..200_000).step_by(2) {
            let [start, end] = [number, number + 1].map(|number| key(number).into());
            tree.insert(Arc::new(Range { db: 0, start, end }), number);
        }
        for wanted in [0, 77_777, 123_456, 199_998, 300_000] {
            let (point, looked_at, mut found) = ((0, &key(wanted)[..]), Cell::new(0), None);
            let is_early = |start: Point| {
                looked_at.set(looked_at.get() + 1);
                start <= point
            };
            tree.search(point, &is_early, &mut |_, number| found = Some(*number));
            assert_eq!(found, Some(wanted).filter(|n| n % 2 == 0 && *n < 200_000));
            assert!(looked_at.get() < 200, "{} for {wanted}", looked_at.get());
        }
    }

    #[test]
    fn the_lowest_rank_is_found_with_few_visits_among_many_nested_ranges() {
        let key = |number: u64| number.to_be_bytes();
        for (is_rising, lowest) in [(true, 7_001), (false, 20_000)] {
            let mut tree = Tree::default();
            for end in 1..=20_000 {
                let range = Arc::new(Range { db: 0, start: [].into(), end: key(end).into() });
                let rank = if is_rising { end } else { 20_000 - end };
                tree.insert(Arc::clone(&range), (end, rank));
                tree.set_rank(&range, rank);
            }
            let (mut visited, mut bound) = (Vec::new(), u64::MAX);
            tree.holding_below((0, &key(7_000)), &mut bound, &mut |_, &(end, rank), bound| {
                visited.push(end);
                *bound = rank;
            });
            assert_eq!(visited.last(), Some(&lowest));
            assert!(visited.len() < 200, "{}", visited.len());
        }
    }
}
