//! Ranges of encoded keys, and the ranges that a prefix covers.

use std::ops::Bound;

use skipkv_collections::{Direction, KeyRange};
use skipkv_protocol::parse_integer;
use smallvec::SmallVec;

use super::order::{HIGH_TEXT, Key, KeyOrder, encode_integer, encode_text};

/// The encoded keys from `start` up to but not including `end`.
#[derive(Clone, Debug)]
pub struct Interval {
    pub start: Key,
    pub end: Key,
}

/// Intervals that do not overlap, in ascending order.
pub type Intervals = SmallVec<[Interval; 1]>;

impl Interval {
    /// A point before every key.
    pub fn lowest() -> Key {
        Key::new()
    }

    /// A point after every key.
    pub fn highest() -> Key {
        Key::from_slice(&[HIGH_TEXT + 1])
    }

    /// The point right after `key`: no key lies between the two.
    pub fn just_after(mut key: Key) -> Key {
        key.push(0);
        key
    }

    pub fn everything() -> Interval {
        Interval { start: Interval::lowest(), end: Interval::highest() }
    }

    /// Where the keys whose bytes start with `prefix` lie. In numeric order `4` covers 4, 40 to 49,
    /// 400 to 499 and so on, besides the text that starts with it.
    pub fn with_prefix(order: KeyOrder, prefix: &[u8]) -> Intervals {
        if prefix.is_empty() {
            return Intervals::from([Interval::everything()]);
        }
        let mut intervals = Intervals::new();
        if order == KeyOrder::Numeric {
            push_integers_with_prefix(prefix, &mut intervals);
        }
        let start = encode_text(prefix);
        let last_to_raise = start.iter().rposition(|&byte| byte < 0xff).unwrap_or(0);
        let mut end = Key::from_slice(&start[..=last_to_raise]);
        end[last_to_raise] += 1;
        intervals.push(Interval { start, end });
        intervals
    }

    /// Leaves out `key` and everything that a scan in `direction` meets before it.
    pub fn resume_past(&mut self, key: &[u8], direction: Direction) {
        match direction {
            Direction::Forward if key >= &self.start[..] => {
                self.start = Interval::just_after(Key::from_slice(key));
            }
            Direction::Reverse if key < &self.end[..] => self.end = Key::from_slice(key),
            _ => {}
        }
    }

    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        &self.start[..] <= key && key < &self.end[..]
    }

    pub fn overlaps(&self, other: &Interval) -> bool {
        (&self.start).max(&other.start) < (&self.end).min(&other.end)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    pub(crate) fn bounds(&self) -> KeyRange<'_> {
        (Bound::Included(&self.start), Bound::Excluded(&self.end))
    }
}

/// The intervals in the order that a scan in `direction` meets them.
#[inline]
pub(crate) fn in_order(all: &[Interval], direction: Direction) -> impl Iterator<Item = &Interval> {
    let mut all = all.iter();
    std::iter::from_fn(move || match direction {
        Direction::Forward => all.next(),
        Direction::Reverse => all.next_back(),
    })
}

pub(crate) fn push_integers_with_prefix(prefix: &[u8], intervals: &mut Intervals) {
    let between = |low: i64, high: i64| Interval {
        start: encode_integer(low),
        end: Interval::just_after(encode_integer(high)),
    };
    match parse_integer(prefix) {
        None if prefix == b"-" => intervals.push(between(i64::MIN, -1)),
        None => {}
        Some(0) => intervals.push(between(0, 0)),
        Some(number) => {
            let (mut nearest, mut farthest) = (Some(number), number);
            while let Some(near) = nearest {
                intervals.push(between(near.min(farthest), near.max(farthest)));
                nearest = near.checked_mul(10);
                farthest = farthest.saturating_mul(10).saturating_add(9 * number.signum());
            }
            if number < 0 {
                intervals.reverse();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::key::order::tests::{awkward_key, seeded};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_prefix_covers_just_the_keys_that_start_with_it(
            key in awkward_key(), other in awkward_key(), cut in 0..22usize,
        ) {
            for order in [KeyOrder::Numeric, KeyOrder::Bytes] {
                for source in [&key, &other] {
                    let prefix = &source[..cut.min(source.len())];
                    let intervals = Interval::with_prefix(order, prefix);
                    let covered = intervals.iter().any(|i| i.contains(&order.encode(&key)));
                    prop_assert_eq!(covered, key.starts_with(prefix));
                    prop_assert!(intervals.windows(2).all(|pair| pair[0].end <= pair[1].start));
                }
            }
        }
    }
}
