//! Commands on a value as a row of bits. Bit 0 is the highest bit of the first byte.

use std::ops::Range;

use skipkv_collections::Probe;
use skipkv_engine::{Access, Edit, NewValue, Record, Saved, Value};
use skipkv_protocol::parse_integer;

use super::edit::{between, is_large, length, patch, reserve, within};
use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Bits.command("setbit", "key offset 0|1", STORE | FAST, setbit).keys(First)
        .help("Set one bit of a value",
            "The old bit. The value grows with zero bytes if need be, and keeps its expiry time.", "S"),
    Bits.command("getbit", "key offset", READ | FAST, getbit).keys(First)
        .help("Get one bit of a value", "The bit; 0 past the end", "S"),
    Bits.command("bitcount", "key [start end [BYTE|BIT]]", READ, bitcount).keys(First)
        .help("Count the bits that are set", "How many bits are 1", "S + the bytes counted"),
    Bits.command("bitpos", "key 0|1 [start [end [BYTE|BIT]]]", READ, bitpos).keys(First)
        .help("Find the first such bit",
            "The offset of the first such bit, or -1. Without `end`, the value is treated as if zeros followed it.",
            "S + the bytes searched"),
    Bits.command("bitop", "AND|OR|XOR|NOT new-key key [key ...]", STORE, bitop).keys(AllButFirst)
        .help("Combine values bit by bit, and store the result",
            "The length of the result, which replaces `new-key` and has no expiry time. Shorter values are padded \
             with zeros, and an empty result removes `new-key`. `NOT` takes one key.",
            "k × S + the values' bytes"),
];

/// Redis refuses an offset past this many bytes, even to read it.
const REDIS_LONGEST_VALUE: usize = 512 << 20;

/// Each byte at its own index, for a patch to borrow.
static BYTES: [u8; 256] = {
    let (mut bytes, mut index) = ([0; 256], 0);
    while index < bytes.len() {
        bytes[index] = index as u8;
        index += 1;
    }
    bytes
};

/// The byte that a request's bit offset lies in, and the bit's mask.
fn place(cx: &Context, request: &Request) -> Outcome<(usize, u8)> {
    let longest = cx.shared.config.limits.value.max(REDIS_LONGEST_VALUE);
    let offset = parse_integer(request.word(2)).and_then(|offset| usize::try_from(offset).ok());
    let offset = offset.filter(|offset| offset / 8 < longest);
    let offset = offset.ok_or_else(|| error("ERR bit offset is not an integer or out of range"))?;
    Ok((offset / 8, 0x80 >> (offset % 8)))
}

fn byte_at(value: Value, index: usize) -> Option<u8> {
    value.chunks(index..value.len()).next().map(|chunk| chunk[0])
}

fn setbit(cx: &mut Context, request: &Request) -> Outcome {
    let ((index, mask), limit) = (place(cx, request)?, cx.shared.config.limits.value);
    let bit = match request.word(3) {
        b"0" => 0,
        b"1" => mask,
        _ => return Err(error("ERR bit is not an integer or out of range")),
    };
    patch(cx, request, |old| {
        within(limit, length(old).max(index + 1))?;
        let stored = old.and_then(|old| byte_at(old.value, index));
        let byte = stored.unwrap_or(0);
        let new = std::slice::from_ref(&BYTES[usize::from(byte & !mask | bit)]);
        let edit = if stored == Some(new[0]) { Edit::Keep } else { Edit::Patch(index, new) };
        Ok((edit, (byte & mask != 0).into()))
    })
}

fn getbit(cx: &mut Context, request: &Request) -> Outcome {
    let (index, mask) = place(cx, request)?;
    let byte =
        cx.lookup(request.key(), |_, old| Ok(old.and_then(|old| byte_at(old.value, index))))?;
    cx.reply_integer(byte.unwrap_or(0) & mask != 0)
}

/// Gives `read` the value of a key, if there is one. It keeps that value without a pin,
/// so `read` may take long.
fn read_value<T>(
    cx: &mut Context,
    key: &Probe,
    read: impl FnOnce(&mut Access, Value) -> Outcome<T>,
) -> Outcome<Option<T>> {
    let saved = cx.access.fetch(key, |record| record.map(Record::save))?;
    let loaded = saved.as_ref().and_then(Saved::load);
    let outcome = loaded.map(|loaded| read(&mut cx.access, loaded.record().value)).transpose();
    if !matches!(outcome, Err(fail::Fail::Busy)) {
        cx.tally.count_lookups(saved.is_some().into(), 1);
    }
    outcome
}

/// How many bits a range's `start` and `end` count in, as the word at `index` says.
fn unit(request: &Request, index: usize) -> Outcome<usize> {
    match request.words_from(index).next().map(keyword).as_deref() {
        None | Some(b"byte") => Ok(8),
        Some(b"bit") => Ok(1),
        Some(_) => Err(SYNTAX),
    }
}

/// [`between`] in a value's bits, where `start` and `end` count `unit` bits each.
fn bits_between(value: Value, start: i64, end: i64, unit: usize) -> Range<usize> {
    let units = between(8 * value.len() / unit, start, end);
    unit * units.start..unit * units.end
}

/// The bytes that hold some bits, of which there is at least one.
fn bytes_around(bits: &Range<usize>) -> Range<usize> {
    bits.start / 8..bits.end.div_ceil(8)
}

/// As in Redis, a missing key is answered before the range is checked.
fn bitcount(cx: &mut Context, request: &Request) -> Outcome {
    let count = read_value(cx, request.key(), |access, value| {
        let bits = match request.len() {
            2 => 0..8 * value.len(),
            4 | 5 => match (request.integer(2)?, request.integer(3)?) {
                (start, end) if start < 0 && end < start => 0..0,
                (start, end) => bits_between(value, start, end, unit(request, 4)?),
            },
            _ => return Err(SYNTAX),
        };
        access.spend(bits.len() / 8)?;
        Ok(if bits.is_empty() { 0 } else { count_ones(value, bits) })
    })?;
    cx.reply_integer(count.unwrap_or(0))
}

fn count_ones(value: Value, bits: Range<usize>) -> usize {
    let ones = |bytes: &[u8]| {
        let (words, rest) = bytes.as_chunks();
        let in_words: u32 = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones()).sum();
        (in_words + rest.iter().map(|byte| byte.count_ones()).sum::<u32>()) as usize
    };
    let bytes = bytes_around(&bits);
    let edge = |index, mask: u8| ones(&[byte_at(value, index).unwrap_or(0) & mask]);
    let before = edge(bytes.start, !(0xff >> (bits.start % 8)));
    let after = edge(bytes.end - 1, !(0xff << (8 * bytes.end - bits.end)));
    value.chunks(bytes).map(ones).sum::<usize>() - before - after
}

fn bitpos(cx: &mut Context, request: &Request) -> Outcome {
    let bit = match request.integer(2)? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(error("ERR The bit argument must be 1 or 0.")),
    };
    let found = read_value(cx, request.key(), |access, value| {
        if request.len() > 6 {
            return Err(SYNTAX);
        }
        let given = |index| (index < request.len()).then(|| request.integer(index)).transpose();
        let (start, unit, end) = (given(3)?, unit(request, 5)?, given(4)?);
        let bits = bits_between(value, start.unwrap_or(0), end.unwrap_or(-1), unit);
        if bits.is_empty() {
            return Ok(None);
        }
        // With no end given, the value counts as followed by zeros.
        let padding = (!bit && end.is_none()).then_some(bits.end);
        Ok(find(access, value, bit, bits)?.or(padding))
    })?;
    let found = found.unwrap_or((!bit).then_some(0));
    cx.reply_integer(found.map_or(-1, |position| position as i64))
}

/// The first of some bits that is `bit`. It pays only for as many as it passes.
fn find(
    access: &mut Access,
    value: Value,
    bit: bool,
    bits: Range<usize>,
) -> Outcome<Option<usize>> {
    let (bytes, other) = (bytes_around(&bits), if bit { 0 } else { 0xff });
    let within_byte = |index: usize, hits: u8| {
        (hits != 0).then(|| 8 * index + hits.leading_zeros() as usize).filter(|&at| at < bits.end)
    };
    let first = byte_at(value, bytes.start).unwrap_or(other);
    if let Some(at) = within_byte(bytes.start, (first ^ other) & 0xff >> (bits.start % 8)) {
        return Ok(Some(at));
    }
    let mut start = bytes.start + 1;
    for chunk in value.chunks(start..bytes.end) {
        access.spend(chunk.len())?;
        let skipped =
            16 * chunk.as_chunks().0.iter().take_while(|&&run| run == [other; 16]).count();
        if let Some(at) = (skipped..chunk.len()).find(|&at| chunk[at] != other) {
            return Ok(within_byte(start + at, chunk[at] ^ other));
        }
        start += chunk.len();
    }
    Ok(None)
}

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    And,
    Or,
    Xor,
    Not,
}

fn bitop(cx: &mut Context, request: &Request) -> Outcome {
    let operation = match &keyword(request.word(1))[..] {
        b"and" => Operation::And,
        b"or" => Operation::Or,
        b"xor" => Operation::Xor,
        b"not" if request.keys.len() == 2 => Operation::Not,
        b"not" => return Err(error("ERR BITOP NOT must be called with a single source key.")),
        _ => return Err(SYNTAX),
    };
    let (key, limit) = (request.key(), cx.shared.config.limits.value);
    cx.atomically(request, |cx| {
        let (mut result, mut len) = (Vec::new(), 0);
        for (index, source) in request.keys[1..].iter().enumerate() {
            // The first value is combined with nothing, which `OR` leaves as it is.
            let is_first = index == 0 && operation == Operation::And;
            let operation = if is_first { Operation::Or } else { operation };
            let found = read_value(cx, source, |access, value| {
                len = within(limit, value.len())?.max(len);
                access.spend(value.len())?;
                operation.combine(&mut result, value);
                Ok(())
            })?;
            if found.is_none() {
                operation.combine(&mut result, Value::Flat(b""));
            }
        }
        if is_large(cx, len as usize) {
            request.keys[1..].iter().try_for_each(|source| cx.access.hold(source).map(drop))?;
            reserve(cx, [(key, len as usize)])?;
        }
        result.resize(len as usize, 0);
        let value = NewValue::new(&result);
        cx.access.update(key, |_| if len == 0 { Edit::Remove } else { value.put(key, None) })?;
        cx.reply_integer(len)
    })
}

impl Operation {
    /// Both count as followed by zeros. `AND` leaves those out, so it costs no more than `value`.
    fn combine(self, result: &mut Vec<u8>, value: Value) {
        match self {
            Operation::And => result.truncate(value.len()),
            _ => result.resize(result.len().max(value.len()), 0),
        }
        match self {
            Operation::And => zip_into(result, value, |a, b| a & b),
            Operation::Or => zip_into(result, value, |a, b| a | b),
            Operation::Xor => zip_into(result, value, |a, b| a ^ b),
            Operation::Not => zip_into(result, value, |_, b| !b),
        }
    }
}

fn zip_into(mut result: &mut [u8], value: Value, combine: impl Fn(u8, u8) -> u8) {
    for chunk in value.chunks(0..value.len().min(result.len())) {
        let part;
        (part, result) = result.split_at_mut(chunk.len());
        part.iter_mut().zip(chunk).for_each(|(a, &b)| *a = combine(*a, b));
    }
}
