//! One change in the stream of changes, and its bytes, which docs/persistence.md describes.

use std::ops::Range;

use skipkv_collections::record::Value;

use super::codec::{LONGEST, put_bytes, put_number, take_bytes, take_number};
use crate::key::Db;
use crate::key::order::KeyOrder;
use crate::key::selection::{Cut, Selection};

// An effect starts with one of these. The high four bits are for a value's type; 0 is a string.
const SET: u8 = 1;
const PATCH: u8 = 2;
const EXPIRE: u8 = 3;
const DELETED: u8 = 4;
const EXPIRED: u8 = 5;
const EVICTED: u8 = 6;
const DELETE_RANGE: u8 = 7;
const FLUSH: u8 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Effect<'a> {
    pub db: Db,
    pub op: Op<'a>,
}

/// Keys are as the client sent them, and times are Unix milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op<'a> {
    Set {
        key: &'a [u8],
        value: Value<'a>,
        expires: Option<u64>,
    },
    /// Bytes written to a key that is there. A gap before them is zeros.
    Patch {
        key: &'a [u8],
        offset: usize,
        bytes: &'a [u8],
    },
    Expire {
        key: &'a [u8],
        expires: Option<u64>,
    },
    Remove {
        key: &'a [u8],
        cause: Cause,
    },
    RemoveRange(Selection<'a>),
    /// Every key of the database goes.
    Flush,
}

/// Why a key went.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Deleted,
    Expired,
    Evicted,
}

impl<'a> Op<'a> {
    /// The one key that it changes, unless it is for many.
    #[inline]
    pub fn key(self) -> Option<&'a [u8]> {
        match self {
            Op::Set { key, .. }
            | Op::Patch { key, .. }
            | Op::Expire { key, .. }
            | Op::Remove { key, .. } => Some(key),
            Op::RemoveRange(_) | Op::Flush => None,
        }
    }

    /// The keys that it removes, if it is for many.
    pub fn selection(self) -> Selection<'a> {
        if let Op::RemoveRange(selection) = self { selection } else { Selection::ALL }
    }
}

impl<'a> Effect<'a> {
    #[inline]
    pub fn encode(self, out: &mut Vec<u8>) {
        let Effect { db, op } = self;
        match op {
            Op::Set { key, value, expires } => {
                Effect::encode_set(db, key, value, value.len(), expires, out);
            }
            Op::Patch { key, offset, bytes } => {
                Effect::encode_patch_head(db, key, offset..offset + bytes.len(), out);
                out.extend_from_slice(bytes);
            }
            Op::Expire { key, expires } => {
                put_head(EXPIRE, db, out);
                put_bytes(key, out);
                put_number(expires.unwrap_or(0), out);
            }
            Op::Remove { key, cause } => {
                put_head([DELETED, EXPIRED, EVICTED][cause as usize], db, out);
                put_bytes(key, out);
            }
            Op::RemoveRange(selection) => {
                put_head(DELETE_RANGE, db, out);
                selection.encode(out);
            }
            Op::Flush => put_head(FLUSH, db, out),
        }
    }

    /// Encodes a set whose value is the first `len` bytes of this one.
    #[inline(always)]
    pub(crate) fn encode_set(
        db: Db,
        key: &[u8],
        of: Value,
        len: usize,
        expires: Option<u64>,
        out: &mut Vec<u8>,
    ) {
        Effect::encode_set_head(db, key, len, expires, out);
        of.copy_into(0..len, out);
    }

    /// Encodes a set as far as the `len` bytes of its value, which the caller adds.
    #[inline(always)]
    pub(crate) fn encode_set_head(
        db: Db,
        key: &[u8],
        len: usize,
        expires: Option<u64>,
        out: &mut Vec<u8>,
    ) {
        put_head(SET, db, out);
        put_bytes(key, out);
        put_number(expires.unwrap_or(0), out);
        put_number(len as u64, out);
    }

    /// Encodes a patch as far as the bytes for `range`, which the caller adds.
    pub(crate) fn encode_patch_head(db: Db, key: &[u8], range: Range<usize>, out: &mut Vec<u8>) {
        put_head(PATCH, db, out);
        put_bytes(key, out);
        put_number(range.start as u64, out);
        put_number(range.len() as u64, out);
    }

    /// The effects in `input`, up to the first that is malformed.
    #[inline(always)]
    pub fn decode(mut input: &'a [u8]) -> impl Iterator<Item = Effect<'a>> {
        std::iter::from_fn(
            #[inline(always)]
            move || Effect::take(&mut input),
        )
    }

    /// How many effects `input` holds, or `None` if it holds anything else.
    pub fn count(mut input: &[u8]) -> Option<u64> {
        let mut count = 0;
        while !input.is_empty() {
            Effect::take(&mut input)?;
            count += 1;
        }
        Some(count)
    }

    #[inline(always)]
    fn take(input: &mut &'a [u8]) -> Option<Effect<'a>> {
        let (kind, db) = (*input.split_off_first()?, take_number(input)?.try_into().ok()?);
        let time = |input: &mut &[u8]| take_number(input).map(|time| (time > 0).then_some(time));
        let op = match kind {
            SET => Op::Set {
                key: take_bytes(input)?,
                expires: time(input)?,
                value: Value::Flat(take_bytes(input)?),
            },
            PATCH => {
                let (key, offset) = (take_bytes(input)?, take_number(input)?.try_into().ok()?);
                let bytes = take_bytes(input).filter(|bytes| offset <= LONGEST - bytes.len())?;
                Op::Patch { key, offset, bytes }
            }
            EXPIRE => Op::Expire { key: take_bytes(input)?, expires: time(input)? },
            DELETED => Op::Remove { key: take_bytes(input)?, cause: Cause::Deleted },
            EXPIRED => Op::Remove { key: take_bytes(input)?, cause: Cause::Expired },
            EVICTED => Op::Remove { key: take_bytes(input)?, cause: Cause::Evicted },
            DELETE_RANGE => Op::RemoveRange(Selection::take(input)?),
            FLUSH => Op::Flush,
            _ => return None,
        };
        Some(Effect { db, op })
    }
}

#[inline]
fn put_head(kind: u8, db: Db, out: &mut Vec<u8>) {
    out.push(kind);
    put_number(db.into(), out);
}

impl<'a> Selection<'a> {
    pub fn encode(self, out: &mut Vec<u8>) {
        let mut put = |tag: u8, bytes: Option<&[u8]>| {
            out.push(tag);
            bytes.into_iter().for_each(|bytes| put_bytes(bytes, out));
        };
        let (order, from, to) = match self {
            Selection::Prefix(prefix) => return put(b'p', Some(prefix)),
            Selection::Between(order, from, to) => (order, from, to),
        };
        put(if order == KeyOrder::Numeric { b'n' } else { b'b' }, None);
        for cut in [from, to] {
            match cut {
                Cut::Lowest => put(b'-', None),
                Cut::Before(key) => put(b'<', Some(key)),
                Cut::After(key) => put(b'>', Some(key)),
                Cut::Highest => put(b'+', None),
            }
        }
    }

    pub fn take(input: &mut &'a [u8]) -> Option<Selection<'a>> {
        let order = match input.split_off_first()? {
            b'p' => return take_bytes(input).map(Selection::Prefix),
            b'n' => KeyOrder::Numeric,
            b'b' => KeyOrder::Bytes,
            _ => return None,
        };
        let mut cut = || match input.split_off_first()? {
            b'-' => Some(Cut::Lowest),
            b'<' => take_bytes(input).map(Cut::Before),
            b'>' => take_bytes(input).map(Cut::After),
            b'+' => Some(Cut::Highest),
            _ => None,
        };
        Some(Selection::Between(order, cut()?, cut()?))
    }
}
