//! The commands that make use of key order.

use std::ops::ControlFlow::{Break, Continue};
use std::time::Duration;

use skipkv_collections::Direction;
use skipkv_engine::{Interval, KeyText, Look, Place, Selection};
use skipkv_protocol::parse_integer;

use super::bounds::{between, lock_range, refuse_if_ambiguous};
use super::prelude::*;
use super::{keys, strings};
use crate::clients::Ending;
use crate::exec::blocked::{self, Blocked, Release};
use crate::exec::fail::Fail;
use crate::pattern::Pattern;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Ordered.command("add", "key [value]", STORE | FAST, strings::add).keys(First)
        .help("Add a key unless it is there",
            "1 if the key was new; else 0, and nothing changes. The value defaults to the empty string.", "S"),
    Ordered.command("remove", "key", WRITE | FAST, keys::del).keys(First)
        .help("Remove a key", "1 if it was there, else 0", "S"),
    Ordered.command("contains", "key", READ | FAST, keys::exists).keys(First)
        .help("Say whether a key is there", "1 or 0", "S"),
    Ordered.command("range", "from to [AFTER key] [LIMIT n] [REV] [WITHVALUES]", READ | RANGE, range).locks(lock_range)
        .help("List keys in order; a bound is k, [k, (k, - or +", "The keys of the range, in order", "S + m"),
    Ordered.command("prefix", "prefix [AFTER key] [LIMIT n] [REV] [WITHVALUES]", READ | RANGE, prefix).locks(lock_prefix)
        .help("List the keys that start with a prefix",
            "The keys whose bytes start with the prefix, in order: `4` finds `4`, `42` and `4x`", "S + m"),
    Ordered.command("count", "from to", READ | RANGE, count).locks(lock_range)
        .help("Count the keys of a range", "How many keys lie in the range", "S + m"),
    Ordered.command("pop", "from to [LIMIT n] [REV] [WITHVALUES] [BLOCK ms]", WRITE | RANGE | BLOCKS, pop).locks(lock_range)
        .help("Remove and return the first keys of a range",
            "The first n keys of the range (1 by default), which it removes. No two clients get the same key. With \
             `BLOCK` it [waits for a key](changes.md#wait-for-a-job).",
            "m × S"),
    Ordered.command("delrange", "from to", WRITE | RANGE, delrange).locks(lock_range)
        .help("Remove the keys of a range", "How many keys it removed", "m × S"),
    Ordered.command("delprefix", "prefix", WRITE | RANGE, delprefix).locks(lock_prefix)
        .help("Remove the keys that start with a prefix",
            "How many keys it removed. An empty prefix is refused; use `FLUSHDB` to remove every key.", "m × S"),
];

/// How the keys of a range are to be listed.
pub struct Listing<'a> {
    limit: usize,
    direction: Direction,
    with_values: bool,
    after: Option<&'a [u8]>,
    block: Option<Duration>,
}

fn lock_prefix(plan: &mut LockPlan, request: &Request) {
    plan.add_intervals(&Interval::with_prefix(plan.shared.config.key_order(), request.word(1)));
}

fn range(cx: &mut Context, request: &Request) -> Outcome {
    let listing = Listing::parse(request, 3, usize::MAX)?;
    refuse_if_ambiguous(cx, request)?;
    let mut intervals = between(cx.shared, request).intervals(cx.shared.config.key_order());
    list_page(cx, &mut intervals, &listing)
}

fn prefix(cx: &mut Context, request: &Request) -> Outcome {
    let listing = Listing::parse(request, 2, usize::MAX)?;
    let mut intervals = Interval::with_prefix(cx.shared.config.key_order(), request.word(1));
    list_page(cx, &mut intervals, &listing)
}

/// Replies with the keys of the intervals that come after any `AFTER`.
#[inline]
fn list_page(cx: &mut Context, intervals: &mut [Interval], listing: &Listing) -> Outcome {
    if let Some(after) = listing.after.map(|key| cx.shared.config.key_order().encode(key)) {
        for interval in &mut *intervals {
            interval.resume_past(&after, listing.direction);
        }
    }
    list(cx, intervals, listing, None).map(drop)
}

fn count(cx: &mut Context, request: &Request) -> Outcome {
    refuse_if_ambiguous(cx, request)?;
    let intervals = between(cx.shared, request).intervals(cx.shared.config.key_order());
    let count = cx.access.count(&intervals)?;
    cx.reply_integer(count)
}

fn pop(cx: &mut Context, request: &Request) -> Outcome {
    let listing = Listing::parse(request, 3, 1)?;
    let intervals = between(cx.shared, request).intervals(cx.shared.config.key_order());
    if let Some(time) = listing.block.filter(|_| listing.limit > 0 && !cx.access.is_locked()) {
        return cx.try_or_block(time, |cx, blocked| {
            pop_or_wait(cx, request, &intervals[0], &listing, blocked)
        });
    }
    cx.atomically(request, |cx| {
        refuse_if_ambiguous(cx, request)?;
        take(cx, &intervals, &listing)
    })
}

/// Replies with the first keys of locked intervals, and removes them.
fn take(cx: &mut Context, intervals: &[Interval], listing: &Listing) -> Outcome {
    let listed = list(cx, intervals, listing, None)?;
    Ok(cx.access.remove_first(intervals, listing.direction, listed)?)
}

fn pop_or_wait(
    cx: &mut Context,
    request: &Request,
    interval: &Interval,
    listing: &Listing,
    blocked: &mut Blocked,
) -> Outcome {
    let Blocked { place, release, has_hung_up, .. } = blocked;
    let nothing = |cx: &mut Context| list(cx, &[], listing, None).map(drop);
    let join = |cx: &Context| cx.access.join_line(interval, listing.limit, cx.client.waker());
    match release {
        // Without a place it has not looked yet.
        Some(Release::TimedOut) if place.as_ref().is_none_or(Place::has_turn) => {}
        Some(Release::TimedOut) => {
            // A key that only the bytewise reading of the range holds has woken nobody.
            refuse_if_ambiguous(cx, request)?;
            return nothing(cx);
        }
        Some(Release::Disconnected) => return nothing(cx),
        None => {}
    }
    let is_answered = cx.atomically(request, |cx| {
        if cx.client.ending() == Some(Ending::Now) || has_hung_up.as_ref().is_some_and(|ask| ask())
        {
            *release = Some(Release::Disconnected);
            return nothing(cx).map(|()| true);
        }
        refuse_if_ambiguous(cx, request)?;
        match cx.access.look_for_keys(interval, listing.direction, listing.limit, place.as_ref())? {
            Look::Keys => take(cx, std::slice::from_ref(interval), listing)?,
            _ if release.is_some() => nothing(cx)?,
            look => {
                place.get_or_insert_with(|| join(cx)).wait(look);
                return Ok(false);
            }
        }
        // Under the lock, so that no newcomer gets in before the next in line is woken.
        *place = None;
        Ok(true)
    });
    // A short lock is late if its thread has lost its core. If every consumer then joined the line, they
    // would go on taking turns long after.
    if matches!(is_answered, Err(Fail::Busy)) && !cx.access.is_blocked_briefly() {
        // It has arrived, though it must wait for a lock or a thread before it can look.
        place.get_or_insert_with(|| join(cx));
    }
    if is_answered? { Ok(()) } else { blocked.park() }
}

fn delrange(cx: &mut Context, request: &Request) -> Outcome {
    let removed = cx.atomically(request, |cx| {
        refuse_if_ambiguous(cx, request)?;
        Ok(cx.access.remove_range(between(cx.shared, request))?)
    })?;
    cx.reply_integer(removed)
}

fn delprefix(cx: &mut Context, request: &Request) -> Outcome {
    if request.word(1).is_empty() {
        return Err(error("ERR an empty prefix would remove every key; FLUSHALL does that"));
    }
    let selection = Selection::Prefix(request.word(1));
    let removed = cx.atomically(request, |cx| Ok(cx.access.remove_range(selection)?))?;
    cx.reply_integer(removed)
}

/// Replies with the keys of the intervals that match any pattern, and says how many there were.
#[inline]
pub fn list(
    cx: &mut Context,
    intervals: &[Interval],
    listing: &Listing,
    pattern: Option<&Pattern>,
) -> Outcome<usize> {
    let (reply, mut text) = (&mut cx.reply, KeyText::default());
    let (start, array) = (reply.position(), reply.open_array());
    let intervals = if listing.limit == 0 { &[] } else { intervals };
    let listed = cx.access.read_range(intervals, listing.direction, |walk| {
        reply.rewind(start);
        let (mut listed, mut failure) = (0, None);
        walk.for_each(
            #[inline(always)]
            |record| {
                if pattern.is_some_and(|pattern| !pattern.matches(text.decode(record.key()))) {
                    return Continue(());
                }
                let written = match reply.key(record.key()) {
                    Ok(()) if listing.with_values => reply.value(record.value),
                    written => written,
                };
                if let Err(fail) = written {
                    failure = Some(fail);
                    return Break(());
                }
                listed += 1;
                if listed < listing.limit { Continue(()) } else { Break(()) }
            },
        )?;
        Ok(failure.map_or(Ok(listed), Err))
    })??;
    reply.close_array(array, if listing.with_values { 2 * listed } else { listed });
    reply.check_size().map(|()| listed)
}

impl<'a> Listing<'a> {
    pub const ALL_KEYS: Listing<'static> = Listing {
        limit: usize::MAX,
        direction: Direction::Forward,
        with_values: false,
        after: None,
        block: None,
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
                b"after" if request.command.is(READ) => {
                    listing.after =
                        Some(words.next().ok_or_else(|| error("ERR AFTER needs a key"))?);
                }
                b"block" if request.command.is(BLOCKS) => {
                    listing.block = Some(blocked::parse_time(words.next())?);
                }
                _ => return Err(fail::unknown_option(word, request.command)),
            }
        }
        Ok(listing)
    }
}
