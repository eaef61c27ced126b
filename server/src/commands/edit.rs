//! Commands on part of a value, or on the number it holds. They keep the key's expiry time.

use std::cell::Cell;
use std::ops::Range;

use skipkv_collections::Probe;
use skipkv_engine::{Db, Edit, Record, Saved, Value, Want};
use skipkv_protocol::parse_integer;

use super::float::Float;
use super::prelude::*;
use crate::config::size_text;
use crate::exec::context::out_of_memory;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Strings.command("append", "key text", STORE | FAST, append).keys(First)
        .help("Add to the end of a value", "The new length", "S"),
    Strings.command("strlen", "key", READ | FAST, strlen).keys(First)
        .help("Get a value's length", "The length; 0 for a missing key", "S"),
    Strings.command("getrange", "key start end", READ | FAST, getrange).keys(First)
        .help("Get part of a value", "The bytes from `start` to `end`, both included; -1 is the last", "S"),
    Strings.command("substr", "key start end", READ | FAST, getrange).keys(First)
        .help("Get part of a value, as GETRANGE does", "As `GETRANGE`", "S"),
    Strings.command("setrange", "key offset text", STORE | FAST, setrange).keys(First)
        .help("Overwrite part of a value", "The new length. A gap is filled with zero bytes.", "S"),
    Strings.command("incr", "key", STORE | FAST, incr).keys(First)
        .help("Add one to a number", "The new number", "S"),
    Strings.command("decr", "key", STORE | FAST, decr).keys(First)
        .help("Take one from a number", "The new number", "S"),
    Strings.command("incrby", "key amount", STORE | FAST, incrby).keys(First)
        .help("Add to a number", "The new number", "S"),
    Strings.command("decrby", "key amount", STORE | FAST, decrby).keys(First)
        .help("Take from a number", "The new number", "S"),
    Strings.command("incrbyfloat", "key amount", STORE | FAST, incrbyfloat).keys(First)
        .help("Add to a floating-point number", "The new number, as text", "S"),
];

pub fn length(record: Option<Record>) -> usize {
    record.map_or(0, |record| record.value.len())
}

fn strlen(cx: &mut Context, request: &Request) -> Outcome {
    let len = cx.lookup(request.key(), |_, record| Ok(length(record)))?;
    cx.reply_integer(len)
}

/// The places from `start` to `end`, both included, among `len`. A negative one counts from the back.
pub fn between(len: usize, start: i64, end: i64) -> Range<usize> {
    let from_front = |at: i64| if at < 0 { (len as i64 + at).max(0) } else { at } as usize;
    len.min(from_front(start))..len.min(from_front(end) + 1)
}

fn getrange(cx: &mut Context, request: &Request) -> Outcome {
    let (start, end) = (request.integer(2)?, request.integer(3)?);
    cx.lookup(request.key(), |reply, record| {
        let (len, backwards) = (length(record), start < 0 && end < start);
        let part = between(len, start, end);
        match record.filter(|_| !backwards && !part.is_empty()) {
            Some(record) => reply.part(record.value, part),
            None => reply.bytes(b""),
        }
    })
}

fn append(cx: &mut Context, request: &Request) -> Outcome {
    write_at(cx, request, request.word(2), |len| len)
}

fn setrange(cx: &mut Context, request: &Request) -> Outcome {
    let offset = usize::try_from(request.integer(2)?);
    let offset = offset.map_err(|_| error("ERR offset is out of range"))?;
    match request.word(3) {
        b"" => edit(cx, request.key(), |old| Ok((Edit::Keep, length(old) as i64))),
        text => write_at(cx, request, text, |_| offset),
    }
}

/// Writes `text` where `place` says, given the value's length, and replies with the new length.
#[inline]
fn write_at(
    cx: &mut Context,
    request: &Request,
    text: &[u8],
    place: impl Fn(usize) -> usize,
) -> Outcome {
    /// A patch may hold up writers of nearby keys, so a longer text is written in parts.
    const LONGEST_PATCH: usize = 64 << 10;
    let (key, limit) = (request.key(), cx.shared.config.limits.value);
    let plan = |old: Option<Record>| {
        let (offset, len) = (place(length(old)), length(old));
        within(limit, len.max(offset + text.len())).map(|len| (offset, len))
    };
    if text.len() <= LONGEST_PATCH {
        return patch(cx, request, |old| {
            plan(old).map(|(offset, len)| (Edit::Patch(offset, text), len))
        });
    }
    cx.access.want(key, Want::Use);
    cx.atomically(request, |cx| {
        let (offset, len) = cx.access.get(key, plan)??;
        reserve_if_large(cx, key, len as usize)?;
        for (offset, part) in (offset..).step_by(LONGEST_PATCH).zip(text.chunks(LONGEST_PATCH)) {
            cx.access.update(key, |_| Edit::Patch(offset, part))?;
        }
        cx.reply_integer(len)
    })
}

#[inline]
pub fn within(limit: usize, len: usize) -> Outcome<i64> {
    if len > limit {
        let limit = size_text(limit);
        return Err(error(format!(
            "ERR string exceeds maximum allowed size ({limit}, --max-value-size)"
        )));
    }
    Ok(len as i64)
}

fn incr(cx: &mut Context, request: &Request) -> Outcome {
    add_to(cx, request.key(), 1)
}

fn decr(cx: &mut Context, request: &Request) -> Outcome {
    add_to(cx, request.key(), -1)
}

fn incrby(cx: &mut Context, request: &Request) -> Outcome {
    add_to(cx, request.key(), request.integer(2)?)
}

fn decrby(cx: &mut Context, request: &Request) -> Outcome {
    let amount = request.integer(2)?.checked_neg();
    add_to(cx, request.key(), amount.ok_or_else(|| error("ERR decrement would overflow"))?)
}

fn add_to(cx: &mut Context, key: &Probe, amount: i64) -> Outcome {
    edit(
        cx,
        key,
        #[inline(always)]
        |old| {
            let number = match old.map(|old| old.value) {
                None => Some(0),
                Some(Value::Flat(digits)) => parse_integer(digits),
                // Only a long value is a rope.
                Some(Value::Rope(_)) => None,
            };
            let overflow = || error("ERR increment or decrement would overflow");
            let sum =
                number.ok_or(fail::NOT_AN_INTEGER)?.checked_add(amount).ok_or_else(overflow)?;
            let (mut digits, expires) = (itoa::Buffer::new(), old.and_then(|old| old.expires));
            Ok((Edit::set(key.key(), digits.format(sum).as_bytes(), expires), sum))
        },
    )
}

fn incrbyfloat(cx: &mut Context, request: &Request) -> Outcome {
    let invalid = || error("ERR value is not a valid float");
    let amount = Float::parse(request.word(2)).ok_or_else(invalid)?;
    let (key, limit) = (request.key(), cx.shared.config.limits.value);
    let add = |old: Option<Record>| {
        let number = match old.map(|old| old.value) {
            None => Some(Float::ZERO),
            Some(value) if value.len() > Float::LONGEST_TEXT => None,
            Some(value) => Float::parse(&value.to_bytes()),
        };
        let sum = number.ok_or_else(invalid)?.checked_add(&amount);
        let text = sum.ok_or_else(|| error("ERR increment would produce NaN or Infinity"))?.text();
        within(limit, text.len()).map(|_| text)
    };
    let mut outcome = Ok(String::new());
    cx.access.want(key, Want::Use);
    cx.access.update(key, |old| {
        outcome = add(old);
        let expires = old.and_then(|old| old.expires);
        outcome.as_ref().map_or(Edit::Keep, |text| Edit::set(key.key(), text.as_bytes(), expires))
    })?;
    // The key has changed, so the reply may not be refused for its size.
    cx.reply.bulk(outcome?.as_bytes());
    Ok(())
}

/// Whether a cache must make sure that a value of this length can fit.
#[inline]
pub fn is_large(cx: &Context, len: usize) -> bool {
    cx.shared.keyspace.is_large(len)
}

/// Fails unless a cache can hold values of these lengths under these keys, which are locked.
pub fn reserve<'k>(
    cx: &mut Context,
    values: impl IntoIterator<Item = (&'k Probe<'k>, usize)>,
) -> Outcome {
    if cx.access.reserve(values)? { Ok(()) } else { Err(out_of_memory(cx.shared)) }
}

#[inline]
pub fn reserve_if_large(cx: &mut Context, key: &Probe, len: usize) -> Outcome {
    if is_large(cx, len) { reserve(cx, [(key, len)]) } else { Ok(()) }
}

/// Fails unless a cache can hold both a key's value and a copy of it under another key.
pub fn reserve_copy(
    cx: &mut Context,
    (from, value): (&Probe, &Saved),
    (db, to): (Db, &Probe),
    may_overwrite: bool,
) -> Outcome {
    let len = value.load().map_or(0, |loaded| loaded.record().value.len());
    if !is_large(cx, len) {
        return Ok(());
    }
    cx.access.hold(from)?;
    let selected = cx.access.db();
    cx.access.select(db);
    let outcome = match cx.access.contains(to) {
        Ok(true) if !may_overwrite => Ok(()),
        Ok(_) => reserve(cx, [(to, len)]),
        Err(busy) => Err(busy.into()),
    };
    cx.access.select(selected);
    outcome
}

/// [`edit`] for a patch, which can make a value far longer than its request is.
#[inline]
pub fn patch<'e>(
    cx: &mut Context,
    request: &Request,
    decide: impl Fn(Option<Record>) -> Outcome<(Edit<'e>, i64)>,
) -> Outcome {
    let (key, budget) = (request.key(), cx.shared.keyspace.budget());
    // `is_large` takes locks, which is not allowed during an edit.
    let may_be_large = |old: usize, new: usize| {
        new > old
            && (new > budget.largest_plain_write() || new - old > budget.smallest_large_write())
    };
    let large_result = |old: Option<Record>, edit: &Edit| match *edit {
        Edit::Patch(offset, bytes) => {
            Some(offset + bytes.len()).filter(|&end| may_be_large(length(old), end))
        }
        _ => None,
    };
    let is_put_off = Cell::new(false);
    let answer = try_edit(cx, key, |old| {
        is_put_off.set(false);
        let (edit, answer) = decide(old)?;
        is_put_off.set(large_result(old, &edit).is_some());
        Ok((if is_put_off.get() { Edit::Keep } else { edit }, answer))
    })?;
    if !is_put_off.get() {
        return cx.reply_integer(answer);
    }
    cx.atomically(request, |cx| {
        let result = |old: Option<Record>| decide(old).map(|(edit, _)| large_result(old, &edit));
        if let Some(len) = cx.access.get(key, result)?? {
            reserve(cx, [(key, len)])?;
        }
        edit(cx, key, &decide)
    })
}

/// Makes the edit that `decide` works out, and replies with its number.
#[inline]
fn edit<'e>(
    cx: &mut Context,
    key: &Probe,
    decide: impl Fn(Option<Record>) -> Outcome<(Edit<'e>, i64)>,
) -> Outcome {
    let answer = try_edit(cx, key, decide)?;
    cx.reply_integer(answer)
}

#[inline(always)]
fn try_edit<'e>(
    cx: &mut Context,
    key: &Probe,
    decide: impl Fn(Option<Record>) -> Outcome<(Edit<'e>, i64)>,
) -> Outcome<i64> {
    let (mut answer, mut failure) = (0, None);
    cx.access.want(key, Want::Use);
    cx.access.update(
        key,
        #[inline(always)]
        |old| match decide(old) {
            Ok((edit, number)) => {
                (answer, failure) = (number, None);
                edit
            }
            Err(fail) => {
                failure = Some(fail);
                Edit::Keep
            }
        },
    )?;
    failure.map_or(Ok(answer), Err)
}
