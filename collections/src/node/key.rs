//! Keys in the form that nodes compare, and ranges of them.

use std::cmp::Ordering;
use std::ops::{Bound, ControlFlow};

use super::{Node, NodeState};
use crate::bytes::first_word;
use crate::{Direction, KeyRange, Visit};

/// A key split so that one integer comparison settles most of its order, which is bytewise.
///
/// The length comes last, to tell apart short keys that differ only in trailing zeros.
#[derive(Clone, Copy)]
pub(crate) struct Key<'k> {
    /// The first eight bytes, big-endian, padded with zeros.
    pub(super) head: u64,
    pub(super) tail: &'k [u8],
    pub(super) len: usize,
}

impl<'k> Key<'k> {
    #[inline]
    pub fn new(key: &'k [u8]) -> Key<'k> {
        Key { head: first_word(key), tail: key.get(8..).unwrap_or_default(), len: key.len() }
    }
}

impl Ord for Key<'_> {
    #[inline(always)]
    fn cmp(&self, other: &Self) -> Ordering {
        if self.head != other.head {
            self.head.cmp(&other.head)
        } else if other.tail.is_empty() {
            self.len.cmp(&other.len)
        } else {
            self.tail.cmp(other.tail)
        }
    }
}

impl PartialOrd for Key<'_> {
    #[inline(always)]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Key<'_> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Key<'_> {}

/// The two ends of a scan.
#[derive(Clone, Copy)]
pub(crate) struct Range<'k> {
    pub low: Bound<Key<'k>>,
    pub high: Bound<Key<'k>>,
}

impl<'k> Range<'k> {
    #[inline]
    pub fn new((low, high): KeyRange<'k>) -> Range<'k> {
        Range { low: low.map(Key::new), high: high.map(Key::new) }
    }

    #[inline]
    pub fn starts_after(&self, key: Key) -> bool {
        match self.low {
            Bound::Included(low) => key < low,
            Bound::Excluded(low) => key <= low,
            Bound::Unbounded => false,
        }
    }

    #[inline]
    pub fn ends_before(&self, key: Key) -> bool {
        match self.high {
            Bound::Included(high) => key > high,
            Bound::Excluded(high) => key >= high,
            Bound::Unbounded => false,
        }
    }

    /// Visits the entries of those `nodes` that lie in the range. The nodes come in ascending order.
    ///
    /// Links lead only forward, so a reverse scan walks forward once and remembers what it passed.
    #[inline]
    pub fn visit<'g, S: NodeState>(
        &self,
        nodes: impl Iterator<Item = Node<'g, S>>,
        direction: Direction,
        visit: Visit<'_, 'g>,
    ) -> ControlFlow<()> {
        let mut entries = nodes
            .skip_while(|node| self.starts_after(node.key()))
            .take_while(|node| !self.ends_before(node.key()))
            .filter_map(Node::current);
        match direction {
            Direction::Forward => entries.try_for_each(visit),
            Direction::Reverse => entries.collect::<Vec<_>>().into_iter().rev().try_for_each(visit),
        }
    }
}
