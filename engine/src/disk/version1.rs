//! The frames of format version 1, which are read as those of the current version.
//!
//! They have no revisions and no databases. Each change is a key's whole new state, in database 0.

use crate::Value;
use crate::commit::record::Record;
use crate::value::codec::{take, take_bytes, take_number};
use crate::value::effect::{Cause, Effect, Op};

/// A change starts with its key's length, shifted to make room for one of these kinds.
const KIND_BITS: u32 = 2;
const REMOVED: u64 = 1;
const SET: u64 = 2;
const SET_UNTIL: u64 = 3;

/// A payload of the current version with the same changes, or `None` if this one is malformed.
pub(super) fn upgrade(mut payload: &[u8]) -> Option<Vec<u8>> {
    let (mut effects, mut upgraded) = (Vec::with_capacity(payload.len()), Vec::new());
    while !payload.is_empty() {
        Effect { db: 0, op: take_change(&mut payload)? }.encode(&mut effects);
    }
    Record::Keys(&effects).encode(&mut upgraded);
    Some(upgraded)
}

fn take_change<'a>(input: &mut &'a [u8]) -> Option<Op<'a>> {
    let head = take_number(input)?;
    let key = take(input, head >> KIND_BITS)?;
    match head & ((1 << KIND_BITS) - 1) {
        REMOVED => Some(Op::Remove { key, cause: Cause::Deleted }),
        SET => Some(Op::Set { key, value: Value::Flat(take_bytes(input)?), expires: None }),
        SET_UNTIL => {
            let value = Value::Flat(take_bytes(input)?);
            let time = u64::from_le_bytes(take(input, 8)?.try_into().ok()?);
            Some(Op::Set { key, value, expires: Some(time.clamp(1, i64::MAX as u64)) })
        }
        _ => None,
    }
}
