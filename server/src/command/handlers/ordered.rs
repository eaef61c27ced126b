//! The commands that make use of key order.

use std::ops::ControlFlow::{Break, Continue};

use skipkv_collections::{Change, Direction};
use skipkv_protocol::parse_integer;

use super::{Context, Outcome, Request, error, fail, keyword};
use crate::keyspace::{Interval, Key, KeyOrder, KeyText, Record};

/// How the keys of a range are to be listed.
pub struct Listing<'a> {
    limit: usize,
    direction: Direction,
    with_values: bool,
    after: Option<&'a [u8]>,
}

pub fn add(cx: &mut Context, request: &Request) -> Outcome {
    let (key, mut values) = (request.key(), request.words_from(2));
    if values.len() > 1 {
        return Err(error(fail::wrong_arity("add")));
    }
    let value = values.next().unwrap_or_default();
    let old = cx.access.update(key, |old| match old {
        Some(_) => Change::Keep,
        None => Record::put(key.key(), value, None),
    })?;
    cx.reply_integer(old.is_none())
}

pub fn range(cx: &mut Context, request: &Request) -> Outcome {
    let listing = Listing::parse(request, 3, usize::MAX)?;
    list(cx, &[between(cx, request)], &listing, |_| true).map(drop)
}

pub fn prefix(cx: &mut Context, request: &Request) -> Outcome {
    let (listing, order) = (Listing::parse(request, 2, usize::MAX)?, cx.shared.keyspace.order());
    let mut intervals = Interval::with_prefix(order, request.word(1));
    if let Some(after) = listing.after.map(|key| order.encode(key)) {
        intervals.iter_mut().for_each(|interval| interval.resume_past(&after, listing.direction));
    }
    list(cx, &intervals, &listing, |_| true).map(drop)
}

pub fn count(cx: &mut Context, request: &Request) -> Outcome {
    let count = cx.access.count(&[between(cx, request)])?;
    cx.reply_integer(count)
}

pub fn pop(cx: &mut Context, request: &Request) -> Outcome {
    let (listing, intervals) = (Listing::parse(request, 3, 1)?, [between(cx, request)]);
    cx.exclusively(|cx| {
        let listed = list(cx, &intervals, &listing, |_| true)?;
        cx.access.remove_range(&intervals, listing.direction, listed)?;
        Ok(())
    })
}

pub fn delrange(cx: &mut Context, request: &Request) -> Outcome {
    let removed = remove_all(cx, &[between(cx, request)])?;
    cx.reply_integer(removed)
}

pub fn delprefix(cx: &mut Context, request: &Request) -> Outcome {
    if request.word(1).is_empty() {
        return Err(error("ERR an empty prefix would remove every key; FLUSHALL does that"));
    }
    let intervals = Interval::with_prefix(cx.shared.keyspace.order(), request.word(1));
    let removed = remove_all(cx, &intervals)?;
    cx.reply_integer(removed)
}

pub fn remove_all(cx: &mut Context, intervals: &[Interval]) -> Outcome<usize> {
    cx.exclusively(|cx| {
        // Counting first lets a worker give up on a large range before it has changed anything.
        if !cx.access.is_patient() {
            cx.access.count(intervals)?;
        }
        Ok(cx.access.remove_range(intervals, Direction::Forward, usize::MAX)?)
    })
}

/// Replies with the wanted keys of the intervals, and says how many there were.
#[inline]
pub fn list(
    cx: &mut Context,
    intervals: &[Interval],
    listing: &Listing,
    wanted: impl Fn(&[u8]) -> bool,
) -> Outcome<usize> {
    let start = cx.reply.position();
    let (end, array) = (start + cx.reply_room().0, cx.reply.open_array());
    let (reply, mut text) = (&mut cx.reply, KeyText::default());
    let intervals = if listing.limit == 0 { &[] } else { intervals };
    let listed = cx.access.read_range(intervals, listing.direction, |walk| {
        reply.rewind(start);
        let mut listed = 0;
        walk.for_each(|key, record| {
            let key = text.decode(key);
            if wanted(key) {
                reply.bulk(key);
                if listing.with_values {
                    reply.bulk(record.value);
                }
                listed += 1;
            }
            if listed < listing.limit && reply.position() <= end { Continue(()) } else { Break(()) }
        })?;
        Ok(listed)
    })?;
    reply.close_array(array, if listing.with_values { 2 * listed } else { listed });
    if reply.position() > end { Err(cx.reply_too_large()) } else { Ok(listed) }
}

impl<'a> Listing<'a> {
    pub const ALL_KEYS: Listing<'static> = Listing {
        limit: usize::MAX,
        direction: Direction::Forward,
        with_values: false,
        after: None,
    };

    fn parse(request: &Request<'a>, first: usize, limit: usize) -> Outcome<Listing<'a>> {
        let mut listing = Listing { limit, ..Listing::ALL_KEYS };
        let mut words = request.words_from(first);
        while let Some(word) = words.next() {
            match &keyword(word)[..] {
                b"rev" => listing.direction = Direction::Reverse,
                b"withvalues" => listing.with_values = true,
                b"limit" => {
                    let limit =
                        words.next().and_then(parse_integer).and_then(|n| n.try_into().ok());
                    let invalid = || error("ERR LIMIT needs a whole number, 0 or more");
                    listing.limit = limit.ok_or_else(invalid)?;
                }
                b"after" if request.command.name == "prefix" => {
                    listing.after =
                        Some(words.next().ok_or_else(|| error("ERR AFTER needs a key"))?);
                }
                _ => {
                    let (word, usage) = (fail::excerpt(word), request.command.usage());
                    return Err(error(format!("ERR syntax error at '{word}'; use {usage}")));
                }
            }
        }
        Ok(listing)
    }
}

/// The interval between a request's first two arguments.
fn between(cx: &Context, request: &Request) -> Interval {
    let order = cx.shared.keyspace.order();
    Interval {
        start: point(order, request.word(1), false),
        end: point(order, request.word(2), true),
    }
}

/// Where a bound cuts the order of keys.
fn point(order: KeyOrder, bound: &[u8], is_high_end: bool) -> Key {
    let (key, inclusive) = match bound {
        b"-" => return Interval::lowest(),
        b"+" => return Interval::highest(),
        [b'(', key @ ..] => (key, false),
        [b'[', key @ ..] | key => (key, true),
    };
    let key = order.encode(key);
    if inclusive == is_high_end { Interval::just_after(key) } else { key }
}
