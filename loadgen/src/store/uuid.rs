//! Spells a key's number in the form of a UUID.

use crate::workload::scramble;

pub const LENGTH: usize = 36;
/// Where the two digits of each byte go, between the dashes.
const PLACES: [usize; 16] = [0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34];

/// No two numbers get the same UUID, since scrambling is one-to-one.
#[inline]
pub fn spell(number: u64) -> [u8; LENGTH] {
    from_first_half(scramble(number))
}

/// A number that sorts as the UUID does, if [`spell`] can have made it.
pub fn rank(uuid: &[u8]) -> Option<u64> {
    let digits = str::from_utf8(uuid).ok()?.replace('-', "");
    let half = u64::from_str_radix(digits.get(..16)?, 16).ok()?;
    (from_first_half(half) == uuid).then_some(half)
}

#[inline]
fn from_first_half(half: u64) -> [u8; LENGTH] {
    const HEX: &[u8; 16] = b"0123456789abcdef";
    let bits = u128::from(half) << 64 | u128::from(scramble(half));
    let mut uuid = [b'-'; LENGTH];
    for (byte, place) in bits.to_be_bytes().into_iter().zip(PLACES) {
        uuid[place] = HEX[usize::from(byte >> 4)];
        uuid[place + 1] = HEX[usize::from(byte & 15)];
    }
    uuid
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn neighbouring_numbers_get_distinct_scattered_uuids() {
        let uuids: BTreeSet<_> = (0..10_000).map(spell).collect();
        assert_eq!(uuids.len(), 10_000);
        let beginnings: BTreeSet<_> = uuids.iter().map(|uuid| &uuid[..2]).collect();
        assert_eq!(beginnings.len(), 256);
        for uuid in &uuids {
            assert!(uuid.split(|&byte| byte == b'-').map(<[u8]>::len).eq([8, 4, 4, 4, 12]));
        }
    }

    #[test]
    fn ranks_sort_as_uuids_do_and_strangers_have_none() {
        let uuids: BTreeSet<_> = (0..1000).map(spell).collect();
        assert!(uuids.iter().map(|uuid| rank(uuid).unwrap()).is_sorted_by(|a, b| a < b));
        let mut altered = spell(7);
        altered[LENGTH - 1] ^= 1;
        for stranger in [&altered[..], &spell(7)[..20], b""] {
            assert_eq!(rank(stranger), None);
        }
    }
}
