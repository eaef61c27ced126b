//! Commands on part of a value, or on the number it holds. They keep the key's deadline.

use skipkv_collections::{Change, Probe};
use skipkv_protocol::parse_integer;

use super::{Context, Outcome, Request, error, fail};
use crate::config::size_text;
use crate::keyspace::Record;

pub fn strlen(cx: &mut Context, request: &Request) -> Outcome {
    let record = cx.lookup(request.key())?;
    cx.reply_integer(record.map_or(0, |record| record.value.len()))
}

pub fn getrange(cx: &mut Context, request: &Request) -> Outcome {
    let (start, end) = (request.integer(2)?, request.integer(3)?);
    let value = cx.lookup(request.key())?.map_or(&[][..], |record| record.value);
    let from_front = |at: i64| if at < 0 { (value.len() as i64 + at).max(0) } else { at } as usize;
    let part = value.get(from_front(start)..value.len().min(from_front(end) + 1));
    let backwards = start < 0 && end < start;
    cx.reply_value(Some(part.filter(|_| !backwards).unwrap_or_default()))
}

pub fn append(cx: &mut Context, request: &Request) -> Outcome {
    let (key, text, limit) = (request.key(), request.word(2), cx.shared.config.limits.value);
    edit(cx, key, |value, deadline| {
        let value = value.unwrap_or_default();
        let len = within(limit, value.len() + text.len())?;
        Ok((Record::put_joined(key.key(), [value, text, &[], &[]], deadline), len))
    })
}

pub fn setrange(cx: &mut Context, request: &Request) -> Outcome {
    let (key, text, limit) = (request.key(), request.word(3), cx.shared.config.limits.value);
    let offset = usize::try_from(request.integer(2)?);
    let offset = offset.map_err(|_| error("ERR offset is out of range"))?;
    edit(cx, key, |value, deadline| {
        let value = value.unwrap_or_default();
        if text.is_empty() {
            return Ok((Change::Keep, value.len() as i64));
        }
        let len = within(limit, value.len().max(offset + text.len()))?;
        let before = &value[..offset.min(value.len())];
        let after = value.get(offset + text.len()..).unwrap_or_default();
        let parts = [before, &vec![0; offset - before.len()], text, after];
        Ok((Record::put_joined(key.key(), parts, deadline), len))
    })
}

fn within(limit: usize, len: usize) -> Outcome<i64> {
    if len > limit {
        let limit = size_text(limit);
        return Err(error(format!(
            "ERR string exceeds maximum allowed size ({limit}, --max-value-size)"
        )));
    }
    Ok(len as i64)
}

pub fn incr(cx: &mut Context, request: &Request) -> Outcome {
    add_to(cx, request.key(), 1)
}

pub fn decr(cx: &mut Context, request: &Request) -> Outcome {
    add_to(cx, request.key(), -1)
}

pub fn incrby(cx: &mut Context, request: &Request) -> Outcome {
    add_to(cx, request.key(), request.integer(2)?)
}

pub fn decrby(cx: &mut Context, request: &Request) -> Outcome {
    let amount = request.integer(2)?.checked_neg();
    add_to(cx, request.key(), amount.ok_or_else(|| error("ERR decrement would overflow"))?)
}

fn add_to(cx: &mut Context, key: &Probe, amount: i64) -> Outcome {
    edit(cx, key, |value, deadline| {
        let number = value.map_or(Some(0), parse_integer).ok_or(fail::NOT_AN_INTEGER)?;
        let overflow = || error("ERR increment or decrement would overflow");
        let sum = number.checked_add(amount).ok_or_else(overflow)?;
        Ok((Record::put(key.key(), itoa::Buffer::new().format(sum).as_bytes(), deadline), sum))
    })
}

/// Makes the change that `decide` works out from a value and deadline, and replies with its number.
fn edit(
    cx: &mut Context,
    key: &Probe,
    decide: impl Fn(Option<&[u8]>, Option<u64>) -> Outcome<(Change, i64)>,
) -> Outcome {
    let mut answer = Ok(0);
    cx.access.update(key, |old| {
        let change;
        (change, answer) = match decide(old.map(|old| old.value), old.and_then(|old| old.deadline))
        {
            Ok((change, number)) => (change, Ok(number)),
            Err(fail) => (Change::Keep, Err(fail)),
        };
        change
    })?;
    cx.reply_integer(answer?)
}
