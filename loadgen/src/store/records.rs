//! How a key's number is spelt, and the value and lifetime that go with it.

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{digits, url, uuid};
use crate::output::printable;
use crate::workload::{scale, scramble};

/// Text keys are padded to this many digits, so that they sort as their numbers do.
const TEXT_DIGITS: usize = 12;
/// How many sizes stand for a range of sizes.
const SIZE_STEPS: u32 = 4096;

/// What follows the prefix in a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spelling {
    Number,
    Padded,
    Uuid,
    Url,
}

/// The time to live that each write gives its key, drawn evenly from a range.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Lifetime {
    Seconds(RangeInclusive<u64>),
    Millis(RangeInclusive<u64>),
}

impl Lifetime {
    /// The option of `SET` that takes this unit, and the range.
    #[inline]
    pub fn parts(&self) -> (&'static str, &RangeInclusive<u64>) {
        match self {
            Lifetime::Seconds(range) => ("EX", range),
            Lifetime::Millis(range) => ("PX", range),
        }
    }

    #[inline]
    pub fn pick(&self, draw: u32) -> u64 {
        let (_, range) = self.parts();
        range.start() + scale(u64::from(draw) << 32, range.end() - range.start() + 1)
    }

    pub fn shortest(&self) -> Duration {
        match self {
            Lifetime::Seconds(range) => Duration::from_secs(*range.start()),
            Lifetime::Millis(range) => Duration::from_millis(*range.start()),
        }
    }

    pub fn describe(&self) -> String {
        match self.parts() {
            (option, range) if range.start() == range.end() => format!("{option} {}", range.end()),
            (option, range) => format!("{option} {} to {}", range.start(), range.end()),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Records {
    /// What text keys start with. Without it keys are bare integers.
    pub prefix: Option<String>,
    pub spelling: Spelling,
    /// The value, or the longest one if sizes vary.
    pub value: Vec<u8>,
    /// The sizes that a write draws from, in rising order. Empty if they do not vary.
    pub sizes: Vec<usize>,
    pub lifetime: Option<Lifetime>,
}

impl Records {
    /// This limit leaves room in a text key's digits for all the keys that a run can insert.
    pub const MAX_KEYS: u64 = 100_000_000_000;
    /// The most bytes that follow the prefix.
    pub const MAX_WIDTH: usize = url::MAX_LENGTH;

    pub fn integers(value_size: usize) -> Records {
        // Scrambled letters, so that a server that compresses its files gains no more than usual.
        let value =
            (0..value_size as u64).map(|index| b'a' + (scramble(index) % 26) as u8).collect();
        Records {
            prefix: None,
            spelling: Spelling::Number,
            value,
            sizes: Vec::new(),
            lifetime: None,
        }
    }

    pub fn new(prefix: &str, spelling: Spelling, value_size: usize) -> Records {
        Records { prefix: Some(prefix.into()), spelling, ..Records::integers(value_size) }
    }

    pub fn text(prefix: &str, value_size: usize) -> Records {
        Records::new(prefix, Spelling::Padded, value_size)
    }

    /// Has sizes vary from `smallest` up, with as many values in each doubling of the size.
    pub fn with_sizes_from(self, smallest: usize) -> Records {
        let span = self.value.len() as f64 / smallest as f64;
        let size = |step| smallest as f64 * span.powf(f64::from(step) / f64::from(SIZE_STEPS));
        Records { sizes: (0..SIZE_STEPS).map(|step| size(step) as usize).collect(), ..self }
    }

    pub fn prefix(&self) -> &[u8] {
        self.prefix.as_deref().unwrap_or_default().as_bytes()
    }

    #[inline]
    pub fn pick_value(&self, draw: u32) -> &[u8] {
        let step = (draw % SIZE_STEPS) as usize;
        self.sizes.get(step).map_or(&self.value, |&size| &self.value[..size])
    }

    /// Checks that a write can have stored this. It looks at the size and the ends, to stay cheap.
    #[inline]
    pub fn check_value(&self, bytes: &[u8]) -> Result<()> {
        let smallest = self.sizes.first().copied().unwrap_or(self.value.len());
        let ends_match = |ours: &[u8]| ours.first() == bytes.first() && ours.last() == bytes.last();
        let ours = bytes.len() >= smallest && self.value.get(..bytes.len()).is_some_and(ends_match);
        ensure!(ours, "check failed: a read returned a value that was never written");
        Ok(())
    }

    /// How many bytes follow the prefix in this key.
    #[inline]
    pub fn width(&self, key: u64) -> usize {
        match self.spelling {
            Spelling::Number => digits::count(key),
            Spelling::Padded => TEXT_DIGITS,
            Spelling::Uuid => uuid::LENGTH,
            Spelling::Url => url::length(key),
        }
    }

    /// Fills in what follows the prefix, which takes [`width`](Self::width) bytes.
    #[inline]
    pub fn spell(&self, key: u64, place: &mut [u8]) {
        match self.spelling {
            Spelling::Number | Spelling::Padded => digits::write(place, key),
            Spelling::Uuid => place.copy_from_slice(&uuid::spell(key)),
            Spelling::Url => url::spell(key, place),
        }
    }

    pub fn key(&self, number: u64) -> Vec<u8> {
        let mut rest = vec![0; self.width(number)];
        self.spell(number, &mut rest);
        [self.prefix(), &rest].concat()
    }

    /// Whether skipkv keeps the keys in the order of their [`number`](Self::number)s.
    pub fn sorts_by_number(&self) -> bool {
        self.prefix.is_none() || matches!(self.spelling, Spelling::Padded | Spelling::Uuid)
    }

    /// The number in a key, or a UUID's rank. A value may follow, as in a member of a sorted set.
    pub fn number(&self, key: &[u8]) -> Result<u64> {
        key.strip_prefix(self.prefix())
            .and_then(|rest| match self.spelling {
                Spelling::Uuid => uuid::rank(rest),
                Spelling::Url => url::number(rest),
                Spelling::Number | Spelling::Padded => {
                    let digits = rest.strip_suffix(&self.value[..]).unwrap_or(rest);
                    str::from_utf8(digits).ok()?.parse().ok()
                }
            })
            .with_context(|| format!("found the key \"{}\", which was never added", printable(key)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_doubling_of_the_size_gets_an_equal_share_of_the_values() {
        let records = Records::text("p:", 256).with_sizes_from(16);
        let mut counts = [0; 4];
        for value in (0..SIZE_STEPS).map(|draw| records.pick_value(draw)) {
            records.check_value(value).unwrap();
            counts[value.len().ilog2() as usize - 4] += 1;
        }
        assert!(counts.iter().all(|count| (1023..=1025).contains(count)), "{counts:?}");
    }

    #[test]
    fn a_value_that_is_cut_short_too_long_or_shifted_is_not_ours() {
        let (records, longer) = (Records::text("p:", 32), Records::text("p:", 33).value);
        records.check_value(&longer[..32]).unwrap();
        for wrong in [&longer[..31], &longer, &longer[1..], b""] {
            assert!(records.check_value(wrong).is_err(), "{}", wrong.escape_ascii());
        }
    }

    #[test]
    fn lifetimes_reach_both_ends_of_their_range() {
        let picks = [0, 1 << 31, u32::MAX].map(|draw| Lifetime::Millis(10..=20).pick(draw));
        assert_eq!(picks, [10, 15, 20]);
    }
}
