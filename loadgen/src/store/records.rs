//! How a key's number is spelt, and the value that goes with it.

use anyhow::{Context, Result};

use super::uuid;
use crate::output::printable;
use crate::workload::scramble;

/// Text keys are padded to this many digits, so that they sort as their numbers do.
const TEXT_DIGITS: usize = 12;

#[derive(Clone, Debug)]
pub struct Records {
    /// What text keys start with. Without it keys are bare integers.
    pub prefix: Option<String>,
    pub value: Vec<u8>,
    /// Whether a UUID follows the prefix, in place of digits.
    pub uuids: bool,
    /// Whether adding or setting a key also gives it a lifetime.
    pub expiring: bool,
}

impl Records {
    /// Leaves room in a text key's digits for all that a run can insert.
    pub const MAX_KEYS: u64 = 100_000_000_000;

    pub fn integers(value_size: usize) -> Records {
        // Scrambled letters, so that a server that compresses its files gains no more than usual.
        let value = (0..value_size as u64).map(|index| b'a' + (scramble(index) % 26) as u8);
        Records { prefix: None, value: value.collect(), uuids: false, expiring: false }
    }

    pub fn text(prefix: &str, value_size: usize) -> Records {
        Records { prefix: Some(prefix.into()), ..Records::integers(value_size) }
    }

    pub fn sessions(prefix: &str, value_size: usize) -> Records {
        Records { uuids: true, expiring: true, ..Records::text(prefix, value_size) }
    }

    pub fn prefix(&self) -> &[u8] {
        self.prefix.as_deref().unwrap_or_default().as_bytes()
    }

    /// How many bytes follow the prefix in this key.
    #[inline]
    pub fn width(&self, key: u64) -> usize {
        match self.prefix {
            Some(_) if self.uuids => uuid::LENGTH,
            Some(_) => TEXT_DIGITS,
            None => key.checked_ilog10().unwrap_or(0) as usize + 1,
        }
    }

    /// Fills in what follows the prefix, which takes [`width`](Self::width) bytes.
    #[inline]
    pub fn spell(&self, key: u64, place: &mut [u8]) {
        match self.uuids {
            true => place.copy_from_slice(&uuid::spell(key)),
            false => write_digits(place, key),
        }
    }

    /// The number in a key, or a UUID's rank. A value may follow, as in a member of a sorted set.
    pub fn number(&self, key: &[u8]) -> Result<u64> {
        let digits = key.strip_prefix(self.prefix());
        let digits = digits.map(|rest| rest.strip_suffix(&self.value[..]).unwrap_or(rest));
        digits
            .and_then(|digits| match self.uuids {
                true => uuid::rank(digits),
                false => str::from_utf8(digits).ok()?.parse().ok(),
            })
            .with_context(|| format!("found the key \"{}\", which was never added", printable(key)))
    }
}

/// Fills `digits` with `number` in decimal, padded with zeros.
#[inline]
fn write_digits(digits: &mut [u8], mut number: u64) {
    let mut pairs = digits.rchunks_exact_mut(2);
    for pair in &mut pairs {
        let low = (number % 100) as u8;
        pair.copy_from_slice(&[b'0' + low / 10, b'0' + low % 10]);
        number /= 100;
    }
    if let [first] = pairs.into_remainder() {
        *first = b'0' + (number % 10) as u8;
    }
}
