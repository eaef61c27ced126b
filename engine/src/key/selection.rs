//! A range or a prefix as the client gave it. It names the same keys under either key order, so a
//! logged range delete can be replayed under the other one.

use skipkv_protocol::parse_integer;

use super::interval::{Interval, Intervals, push_integers_with_prefix};
use super::order::{Key, KeyOrder, KeyText, LOW_TEXT, encode_text};

/// A point between keys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cut<'a> {
    Lowest,
    Before(&'a [u8]),
    After(&'a [u8]),
    Highest,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Selection<'a> {
    /// The keys between two points of this order.
    Between(KeyOrder, Cut<'a>, Cut<'a>),
    /// The keys whose bytes start with these.
    Prefix(&'a [u8]),
}

impl Cut<'_> {
    #[inline]
    fn encode(self, order: KeyOrder) -> Key {
        match self {
            Cut::Lowest => Interval::lowest(),
            Cut::Before(key) => order.encode(key),
            Cut::After(key) => Interval::just_after(order.encode(key)),
            Cut::Highest => Interval::highest(),
        }
    }
}

impl Selection<'_> {
    pub const ALL: Selection<'static> = Selection::Prefix(b"");

    /// Where the keys lie under `order`. For a range of the other order, the intervals may hold
    /// more keys, which `filter` tells apart.
    #[inline]
    pub fn intervals(self, order: KeyOrder) -> Intervals {
        let (own, from, to) = match self {
            Selection::Prefix(prefix) => return Interval::with_prefix(order, prefix),
            Selection::Between(own, from, to) => (own, from, to),
        };
        let interval = Interval { start: from.encode(own), end: to.encode(own) };
        match own {
            _ if own == order => Intervals::from([interval]),
            KeyOrder::Bytes => bytes_to_numeric(interval),
            KeyOrder::Numeric => numeric_to_bytes(interval, from, to),
        }
    }

    /// Shows `visit` the ends of some ranges in `order` that together hold just these keys. A range of
    /// the other order has no such ends, and gives `None`.
    pub fn for_each_range(self, order: KeyOrder, mut visit: impl FnMut(Cut, Cut)) -> Option<()> {
        let prefix = match self {
            Selection::Between(own, from, to) => return (own == order).then(|| visit(from, to)),
            Selection::Prefix(prefix) => prefix,
        };
        if prefix.is_empty() {
            visit(Cut::Lowest, Cut::Highest);
            return Some(());
        }
        let (mut integers, mut texts) = (Intervals::new(), <[KeyText; 2]>::default());
        if order == KeyOrder::Numeric {
            push_integers_with_prefix(prefix, &mut integers);
        }
        for Interval { start, end } in &integers {
            let ([low, high], last) = (&mut texts, &end[..end.len() - 1]);
            visit(Cut::Before(low.decode(start)), Cut::After(high.decode(last)));
        }
        // An integer would stand among the integers. This is the first text from there on.
        let as_text = |mut key: Vec<u8>| {
            key.extend((order == KeyOrder::Numeric && parse_integer(&key).is_some()).then_some(0));
            key
        };
        let past = prefix.iter().rposition(|&byte| byte < 0xff);
        let past = past.map(|last| as_text([&prefix[..last], &[prefix[last] + 1]].concat()));
        visit(
            Cut::Before(&as_text(prefix.into())),
            past.as_deref().map_or(Cut::Highest, Cut::Before),
        );
        Some(())
    }

    /// Says whether a key in the intervals for `order`, and encoded in it, is really selected.
    pub(crate) fn filter(self, order: KeyOrder) -> impl FnMut(&[u8]) -> bool {
        let foreign = match self {
            Selection::Between(own, ..) if own != order => Some((own, self.intervals(own))),
            _ => None,
        };
        let mut text = KeyText::default();
        move |key| {
            let selects = |(own, intervals): &(KeyOrder, Intervals)| {
                intervals[0].contains(&own.encode(text.decode(key)))
            };
            foreign.as_ref().is_none_or(selects)
        }
    }
}

/// The part of an interval that holds keys encoded as text.
fn text_part(Interval { start, end }: Interval) -> Interval {
    Interval { start: start.max(encode_text(b"")), end }
}

/// The same text, and the integers that start as both ends do.
fn bytes_to_numeric(interval: Interval) -> Intervals {
    let (text, mut intervals) = (text_part(interval), Intervals::new());
    if text.start < encode_text(b":") && encode_text(b"-") < text.end {
        let shared = text.start.iter().zip(&text.end).take_while(|(a, b)| a == b).count();
        match &text.start[..shared] {
            prefix @ [_, ..] => push_integers_with_prefix(prefix, &mut intervals),
            _ => intervals.push(Interval { start: Key::new(), end: Key::from_slice(&[LOW_TEXT]) }),
        }
    }
    intervals.push(text);
    intervals
}

/// The same text and, for each sign and length, the digits of the integers. These may overlap.
fn numeric_to_bytes(interval: Interval, from: Cut, to: Cut) -> Intervals {
    // Any key that is not an integer comes after them all.
    let [low, high] = [from, to].map(|cut| match cut {
        Cut::Lowest => i128::MIN,
        Cut::Before(key) | Cut::After(key) => parse_integer(key).map_or(i128::MAX, i128::from),
        Cut::Highest => i128::MAX,
    });
    let lengths = (0..19).map(|digits| (10i128.pow(digits), 10i128.pow(digits + 1) - 1));
    let runs = lengths.flat_map(|(least, most)| [(least, most), (-most, -least)]).chain([(0, 0)]);
    let digits = runs.filter_map(|(least, most)| {
        let ends = [least.max(low), most.min(high)];
        let [a, b] = ends.map(|number| encode_text(number.to_string().as_bytes()));
        let (start, last) = if a < b { (a, b) } else { (b, a) };
        (ends[0] <= ends[1]).then(|| Interval { start, end: Interval::just_after(last) })
    });
    digits.chain([text_part(interval)]).collect()
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::key::order::tests::{awkward_key, seeded};

    /// A range's two ends, at the first two keys. Most are not open.
    pub fn cuts(keys: &[Vec<u8>], kinds: [u8; 2]) -> [Cut<'_>; 2] {
        [0, 1].map(|end| match kinds[end] % 8 {
            0 => Cut::Lowest,
            1 => Cut::Highest,
            2..5 => Cut::Before(&keys[end]),
            _ => Cut::After(&keys[end]),
        })
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_ranges_of_a_prefix_hold_just_its_keys(
            keys in prop::collection::vec(awkward_key(), 12), cut in 0..22usize,
        ) {
            let prefix = &keys[0][..cut.min(keys[0].len())];
            for order in [KeyOrder::Numeric, KeyOrder::Bytes] {
                let mut intervals = Vec::new();
                Selection::Prefix(prefix).for_each_range(order, |from, to| {
                    intervals.extend(Selection::Between(order, from, to).intervals(order));
                });
                for key in &keys {
                    let holding = intervals.iter().filter(|i| i.contains(&order.encode(key)));
                    prop_assert_eq!(holding.count(), usize::from(key.starts_with(prefix)));
                }
            }
        }

        #[test]
        fn a_range_selects_the_same_keys_under_the_other_order(
            keys in prop::collection::vec(awkward_key(), 12), kinds: [u8; 2],
        ) {
            let [from, to] = cuts(&keys, kinds);
            let orders = [KeyOrder::Numeric, KeyOrder::Bytes];
            for (own, key) in orders.into_iter().flat_map(|o| keys.iter().map(move |k| (o, k))) {
                let selection = Selection::Between(own, from, to);
                let [numeric, bytes] = orders.map(|order| {
                    let key = order.encode(key);
                    selection.intervals(order).iter().any(|interval| interval.contains(&key))
                        && selection.filter(order)(&key)
                });
                prop_assert_eq!(numeric, bytes, "{:?} in {:?}", key, selection);
            }
        }
    }
}
