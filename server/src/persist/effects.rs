//! The bytes of one changed key. Logs and snapshots are both runs of these.

use crate::keyspace::Effect;

/// An effect starts with its key's length, shifted to make room for one of these kinds.
const KIND_BITS: u32 = 2;
const REMOVED: u64 = 1;
const SET: u64 = 2;
const SET_UNTIL: u64 = 3;

pub(super) fn encode(effect: Effect<'_>, out: &mut Vec<u8>) {
    let kind = match (effect.value, effect.deadline) {
        (None, _) => REMOVED,
        (Some(_), None) => SET,
        (Some(_), Some(_)) => SET_UNTIL,
    };
    put_varint((effect.key.len() as u64) << KIND_BITS | kind, out);
    out.extend_from_slice(effect.key);
    if let Some(value) = effect.value {
        put_varint(value.len() as u64, out);
        out.extend_from_slice(value);
        if let Some(deadline) = effect.deadline {
            out.extend_from_slice(&deadline.to_le_bytes());
        }
    }
}

/// The effects in `bytes`, up to the first that is malformed.
pub(super) fn decode(mut bytes: &[u8]) -> impl Iterator<Item = Effect<'_>> {
    std::iter::from_fn(move || take_effect(&mut bytes))
}

/// How many effects `bytes` holds, or `None` if it holds anything else.
pub(super) fn count(mut bytes: &[u8]) -> Option<u64> {
    let mut count = 0;
    while !bytes.is_empty() {
        take_effect(&mut bytes)?;
        count += 1;
    }
    Some(count)
}

fn take_effect<'a>(bytes: &mut &'a [u8]) -> Option<Effect<'a>> {
    let head = take_varint(bytes)?;
    let key = take(bytes, head >> KIND_BITS)?;
    let expires = match head & ((1 << KIND_BITS) - 1) {
        REMOVED => return Some(Effect { key, value: None, deadline: None }),
        SET => false,
        SET_UNTIL => true,
        _ => return None,
    };
    let len = take_varint(bytes)?;
    let value = Some(take(bytes, len)?);
    let deadline =
        if expires { Some(u64::from_le_bytes(take(bytes, 8)?.try_into().ok()?)) } else { None };
    Some(Effect { key, value, deadline })
}

fn take<'a>(bytes: &mut &'a [u8], len: u64) -> Option<&'a [u8]> {
    bytes.split_off(..usize::try_from(len).ok()?)
}

fn put_varint(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..63).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
