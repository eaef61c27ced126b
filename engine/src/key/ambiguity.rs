//! Finds a key that a range holds in numeric order and not in bytewise order, or the other way round.
//!
//! Such a key is *disputed*: it shows that the range may not be what its author meant. Integer keys
//! are not disputed between integer bounds, since sorting those by value is what numeric order is for.
//! The exception is data that was last served in bytewise order, by a server that was told to.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::SeqCst;

use skipkv_protocol::parse_integer;

use super::interval::Interval;
use super::order::{Key, KeyOrder, LOW_TEXT, encode_integer};
use super::selection::{Cut, Selection};

const INTEGER: u8 = 1;
/// Text that sorts bytewise among the integers' digits, or before them. No other text is disputed.
const EARLY_TEXT: u8 = 2;
const AFTER_DIGITS: u8 = b'9' + 1;

/// The kinds of key that a table has ever held. They spare most ranges the search.
#[derive(Default)]
pub(crate) struct KeyKinds(AtomicU8);

impl KeyKinds {
    /// Notes an encoded key that has been added.
    #[inline]
    pub fn note(&self, key: &[u8]) {
        let kind = match key[0] {
            ..LOW_TEXT => INTEGER,
            LOW_TEXT..AFTER_DIGITS => EARLY_TEXT,
            _ => 0,
        };
        if kind & !self.0.load(SeqCst) != 0 {
            self.0.fetch_or(kind, SeqCst);
        }
    }

    /// Where the table may have keys that are disputed between two cuts.
    #[inline]
    pub fn disputed_intervals(&self, from: Cut, to: Cut, is_meant_bytewise: bool) -> Vec<Interval> {
        let mut wanted = kinds_disputed_by(from) | kinds_disputed_by(to);
        if wanted != 0 && is_meant_bytewise {
            wanted |= INTEGER;
        }
        match self.0.load(SeqCst) & wanted {
            0 => Vec::new(),
            kinds => disputed_intervals(from, to, kinds),
        }
    }
}

#[inline]
fn kinds_disputed_by(cut: Cut) -> u8 {
    match cut {
        Cut::Lowest | Cut::Highest => 0,
        Cut::Before(key) | Cut::After(key) if parse_integer(key).is_some() => EARLY_TEXT,
        Cut::Before(_) | Cut::After(_) => INTEGER,
    }
}

/// The symmetric difference of the range's two readings, among keys of these kinds.
#[inline(never)]
fn disputed_intervals(from: Cut, to: Cut, kinds: u8) -> Vec<Interval> {
    let [numeric, bytewise] = [KeyOrder::Numeric, KeyOrder::Bytes]
        .map(|order| Selection::Between(order, from, to).intervals(order).remove(0));
    let first_text = Key::from_slice(&[LOW_TEXT]);
    let mut parts = Vec::new();
    if kinds & INTEGER != 0 {
        parts
            .push(Interval { end: numeric.end.clone().min(first_text.clone()), ..numeric.clone() });
        push_integers_spelt_within(&bytewise, &mut parts);
    }
    if kinds & EARLY_TEXT != 0 {
        for Interval { start, end } in [numeric, bytewise] {
            parts.push(Interval { start: start.max(first_text.clone()), end });
        }
    }
    // No point is in more than two parts, so those in just one lie between alternate ends.
    parts.retain(|part| !part.is_empty());
    let mut ends = Vec::from_iter(parts.into_iter().flat_map(|part| [part.start, part.end]));
    ends.sort_unstable();
    let pairs = ends.chunks_exact(2).filter(|pair| pair[0] < pair[1]);
    pairs.map(|pair| Interval { start: pair[0].clone(), end: pair[1].clone() }).collect()
}

/// Adds the integers whose decimal form lies in an interval of text: a run for each sign and length.
fn push_integers_spelt_within(text: &Interval, parts: &mut Vec<Interval>) {
    const MOST_DIGITS: u32 = 19;
    let point = |number: i128| match i64::try_from(number) {
        Ok(number) if number > i64::MIN => encode_integer(number),
        _ if number < 0 => Interval::lowest(),
        _ => Key::from_slice(&[LOW_TEXT]),
    };
    if text.start[..] >= [AFTER_DIGITS][..] {
        return;
    }
    for len in 1..=MOST_DIGITS {
        let least = 10i128.pow(len - 1);
        let [low, high] = [&text.start, &text.end].map(|end| digit_strings_before(end, len));
        let low = if len == 1 { low } else { low.max(least) };
        parts.push(Interval { start: point(low), end: point(high) });

        let [low, high] = [&text.start, &text.end].map(|end| match &end[..] {
            [b'-', digits @ ..] => digit_strings_before(digits, len),
            [] | [..b'-', ..] => 0,
            _ => 10 * least,
        });
        parts.push(Interval { start: point(1 - high), end: point(1 - low.max(least)) });
    }
}

/// How many strings of `len` digits sort bytewise before `text`.
fn digit_strings_before(text: &[u8], len: u32) -> i128 {
    let digits = text.iter().take(len as usize).take_while(|byte| byte.is_ascii_digit());
    let (count, number) =
        digits.fold((0, 0), |(count, sum), digit| (count + 1, 10 * sum + i128::from(digit - b'0')));
    let is_past = text.get(count as usize).is_some_and(|&next| count == len || next > b'9');
    (number + i128::from(is_past)) * 10i128.pow(len - count)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::key::order::tests::{awkward_key, seeded};
    use crate::key::selection::tests::cuts;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_key_is_disputed_just_if_the_two_orders_disagree_on_it(
            keys in prop::collection::vec(awkward_key(), 24), shapes: [u8; 2],
        ) {
            let [from, to] = cuts(&keys, shapes);
            let wanted = kinds_disputed_by(from) | kinds_disputed_by(to);
            for key in &keys {
                let [numeric, bytewise] = [KeyOrder::Numeric, KeyOrder::Bytes].map(|order| {
                    let range = Selection::Between(order, from, to).intervals(order);
                    range[0].contains(&order.encode(key))
                });
                let is_exempt = parse_integer(key).is_some() && wanted & INTEGER == 0;
                let (encoded, held) = (KeyOrder::Numeric.encode(key), KeyKinds::default());
                held.note(&encoded);
                let disputed = disputed_intervals(from, to, wanted & held.0.into_inner());
                prop_assert_eq!(
                    disputed.iter().any(|interval| interval.contains(&encoded)),
                    numeric != bytewise && !is_exempt,
                    "{:?} between {:?} and {:?}", key, from, to
                );
            }
        }
    }
}
