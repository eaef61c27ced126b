//! `KEYS` and `SCAN`, which look only where a pattern's literal prefix allows.

use std::ops::ControlFlow::{Break, Continue};

use skipkv_collections::Direction::Forward;
use skipkv_protocol::parse_integer;

use super::ordered::{Listing, list};
use super::{Context, Outcome, Request, SYNTAX, error, fail, keyword};
use crate::command::pattern::Pattern;
use crate::keyspace::{Interval, Intervals, Key, KeyText};

pub fn keys(cx: &mut Context, request: &Request) -> Outcome {
    let (pattern, intervals) = seek(cx, request.word(1))?;
    list(cx, &intervals, &Listing::ALL_KEYS, |key| pattern.matches(key)).map(drop)
}

pub fn scan(cx: &mut Context, request: &Request) -> Outcome {
    let cursor = str::from_utf8(request.word(1)).ok().and_then(|text| text.parse::<u64>().ok());
    let cursor = cursor.ok_or_else(|| error("ERR invalid cursor"))?;
    let (mut pattern, mut count, mut wants_strings) = (b"*".as_slice(), 10, true);
    let mut words = request.words_from(2);
    while let Some(option) = words.next() {
        match (&keyword(option)[..], words.next()) {
            (b"match", Some(word)) => pattern = word,
            (b"type", Some(word)) => wants_strings = word.eq_ignore_ascii_case(b"string"),
            (b"count", Some(word)) => match parse_integer(word).ok_or(fail::NOT_AN_INTEGER)? {
                ..1 => return Err(SYNTAX),
                number => count = number,
            },
            _ => return Err(SYNTAX),
        }
    }
    let (pattern, mut intervals) = seek(cx, pattern)?;
    if cursor != 0 {
        let unknown = || error("ERR invalid cursor: it is unknown or too old; start again from 0");
        let last = cx.shared.cursors.resume(cursor).ok_or_else(unknown)?;
        intervals.iter_mut().for_each(|interval| interval.resume_past(&last, Forward));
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
    page.ends.into_iter().try_for_each(|end| {
        cx.reply_value(Some(&page.keys[std::mem::replace(&mut start, end)..end]))
    })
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
    let (room, mut text) = (cx.reply_room().0 / 2, KeyText::default());
    Ok(cx.access.read_range(within, Forward, |walk| {
        let (mut page, mut seen, mut last) = (Page::default(), 0, None);
        walk.for_each(|encoded, _| {
            if last.is_some() {
                page.resume_past = last.take();
                return Break(());
            }
            let key = text.decode(encoded);
            if pattern.matches(key) {
                page.keys.extend_from_slice(key);
                page.ends.push(page.keys.len());
            }
            seen += 1;
            if seen == count || page.keys.len() + 16 * page.ends.len() > room {
                last = Some(Key::from_slice(encoded));
            }
            Continue(())
        })?;
        Ok(page)
    })?)
}

/// A pattern and where its matches lie.
fn seek<'a>(cx: &Context, pattern: &'a [u8]) -> Outcome<(Pattern<'a>, Intervals)> {
    const QUICK_TO_MATCH: usize = 16;
    // Enough for the longest key with every byte escaped, and a star.
    let longest = 2 * cx.shared.config.limits.key + 1;
    if pattern.len() > longest {
        return Err(error(fail::too_large("a pattern", longest, "twice --max-key-size, and one")));
    }
    let pattern = Pattern::new(pattern);
    if pattern.rest.len() > QUICK_TO_MATCH {
        cx.access.require_patience()?;
    }
    let order = cx.shared.keyspace.order();
    let intervals = if pattern.rest.is_empty() {
        let start = order.encode(&pattern.prefix);
        Intervals::from([Interval { end: Interval::just_after(start.clone()), start }])
    } else {
        Interval::with_prefix(order, &pattern.prefix)
    };
    Ok((pattern, intervals))
}
