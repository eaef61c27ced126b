//! `KEYS` and `SCAN`, which look only where a pattern's literal prefix allows.

use std::ops::ControlFlow::{Break, Continue};

use skipkv_collections::Direction::Forward;
use skipkv_engine::{Interval, Intervals, Key, KeyText};
use skipkv_protocol::parse_integer;

use super::ordered::{Listing, list};
use super::prelude::*;
use crate::config::Config;
use crate::pattern::Pattern;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Generic.command("keys", "pattern", READ | RANGE | DANGEROUS, keys).locks(lock_keys)
        .help("List the keys that match a pattern, in order", "The matching keys, in order", "S + m"),
    Generic.command("scan", "cursor [MATCH pattern] [COUNT n] [TYPE type]", READ | RANGE, scan).locks(lock_scan)
        .help("List keys in order, a page at a time",
            "The next cursor, 0 at the end, and the matches among the next n keys (10 by default), in order", "S + m"),
];

fn lock_keys(plan: &mut LockPlan, request: &Request) {
    lock_matches(plan, request.word(1));
}

fn lock_scan(plan: &mut LockPlan, request: &Request) {
    if let Ok(options) = &Options::parse(request) {
        lock_matches(plan, options.pattern);
    }
}

fn lock_matches(plan: &mut LockPlan, pattern: &[u8]) {
    if let Ok((_, within)) = &seek(&plan.shared.config, pattern) {
        plan.add_intervals(within);
    }
}

fn keys(cx: &mut Context, request: &Request) -> Outcome {
    let (pattern, intervals) = seek(&cx.shared.config, request.word(1))?;
    leave_worker_if_slow(cx, &pattern)?;
    list(cx, &intervals, &Listing::ALL_KEYS, Some(&pattern)).map(drop)
}

/// The options of `SCAN`.
struct Options<'a> {
    pattern: &'a [u8],
    count: i64,
    wants_strings: bool,
}

impl<'a> Options<'a> {
    fn parse(request: &Request<'a>) -> Outcome<Options<'a>> {
        let mut options = Options { pattern: b"*", count: 10, wants_strings: true };
        let mut words = request.words_from(2);
        while let Some(option) = words.next() {
            match (&keyword(option)[..], words.next().ok_or(SYNTAX)?) {
                (b"match", word) => options.pattern = word,
                (b"type", word) => options.wants_strings = word.eq_ignore_ascii_case(b"string"),
                (b"count", word) => match parse_integer(word).ok_or(fail::NOT_AN_INTEGER)? {
                    ..1 => return Err(SYNTAX),
                    number => options.count = number,
                },
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }
}

fn scan(cx: &mut Context, request: &Request) -> Outcome {
    let cursor = str::from_utf8(request.word(1)).ok().and_then(|text| text.parse::<u64>().ok());
    let cursor = cursor.ok_or_else(|| error("ERR invalid cursor"))?;
    let Options { pattern, count, wants_strings } = Options::parse(request)?;
    let (pattern, mut intervals) = seek(&cx.shared.config, pattern)?;
    leave_worker_if_slow(cx, &pattern)?;
    if cursor != 0 {
        let unknown = || error("ERR invalid cursor: it is unknown or too old; start again from 0");
        let last = cx.shared.cursors.resume(cursor).ok_or_else(unknown)?;
        for interval in &mut intervals {
            interval.resume_past(&last, Forward);
        }
    }
    if !wants_strings {
        intervals.clear();
    }

    let page = read_page(cx, &intervals, &pattern, count)?;
    let cursor = page.resume_past.map_or(0, |key| cx.shared.cursors.give(&key));
    cx.reply.array(2);
    cx.reply.bulk(itoa::Buffer::new().format(cursor).as_bytes());
    cx.reply.array(page.ends.len());
    let mut start = 0;
    page.ends
        .into_iter()
        .try_for_each(|end| cx.reply.bytes(&page.keys[std::mem::replace(&mut start, end)..end]))
}

/// The cursor comes before the keys in the reply, so they are gathered here first.
#[derive(Default)]
struct Page {
    keys: Vec<u8>,
    ends: Vec<usize>,
    /// The last key looked at, if there are more.
    resume_past: Option<Key>,
}

/// Looks at `count` keys, or fewer if they would fill the reply.
fn read_page(
    cx: &mut Context,
    within: &[Interval],
    pattern: &Pattern,
    count: i64,
) -> Outcome<Page> {
    let (room, mut text) = (cx.reply.room() / 2, KeyText::default());
    Ok(cx.access.read_range(within, Forward, |walk| {
        let (mut page, mut seen, mut last) = (Page::default(), 0, None);
        walk.for_each(|record| {
            if last.is_some() {
                page.resume_past = last.take();
                return Break(());
            }
            let key = text.decode(record.key());
            if pattern.matches(key) {
                page.keys.extend_from_slice(key);
                page.ends.push(page.keys.len());
            }
            seen += 1;
            if seen == count || page.keys.len() + 16 * page.ends.len() > room {
                last = Some(Key::from_slice(record.key()));
            }
            Continue(())
        })?;
        Ok(page)
    })?)
}

fn leave_worker_if_slow(cx: &Context, pattern: &Pattern) -> Outcome {
    const QUICK_TO_MATCH: usize = 16;
    if pattern.rest.len() > QUICK_TO_MATCH {
        cx.access.require_blocking()?;
    }
    Ok(())
}

/// A pattern and where its matches lie.
fn seek<'a>(config: &Config, pattern: &'a [u8]) -> Outcome<(Pattern<'a>, Intervals)> {
    // Enough for the longest key with every byte escaped, and a star.
    let longest = 2 * config.limits.key + 1;
    if pattern.len() > longest {
        return Err(error(fail::too_large("a pattern", longest, "twice --max-key-size, and one")));
    }
    let (pattern, order) = (Pattern::new(pattern), config.key_order());
    let intervals = if pattern.rest.is_empty() {
        let start = order.encode(&pattern.prefix);
        Intervals::from([Interval { end: Interval::just_after(start.clone()), start }])
    } else {
        Interval::with_prefix(order, &pattern.prefix)
    };
    Ok((pattern, intervals))
}
