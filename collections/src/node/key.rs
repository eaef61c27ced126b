//! Keys in the form that nodes compare, and ranges of them.

use std::ops::{Bound, ControlFlow};

use super::{Node, State};
use crate::{Direction, KeyRange, Visit};

/// A key split so that one integer comparison settles most of its order, which is bytewise.
///
/// The length comes last, to tell apart short keys that differ only in trailing zeros.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key<'k> {
    /// The first eight bytes, big-endian, padded with zeros.
    pub(super) head: u64,
    pub(super) tail: &'k [u8],
    pub(super) len: usize,
}

impl<'k> Key<'k> {
    #[inline]
    pub fn new(key: &'k [u8]) -> Key<'k> {
        let (head, tail) = match key.split_first_chunk() {
            Some((head, tail)) => (u64::from_be_bytes(*head), tail),
            None => {
                let bytes = key.iter().enumerate();
                (
                    bytes.fold(0, |head, (i, &byte)| head | u64::from(byte) << (56 - 8 * i)),
                    &key[..0],
                )
            }
        };
        Key { head, tail, len: key.len() }
    }
}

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
    pub fn visit<'g, S: State>(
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
