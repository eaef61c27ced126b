//! The two bounds of a range, and the refusal of those that could mean two things.

use skipkv_engine::{Cut, Db, Interval, KeyText, Selection};
use skipkv_protocol::parse_integer;

use super::prelude::*;
use crate::exec::fail::Fail;

/// The range between a request's first two arguments.
#[inline]
pub fn between<'a>(shared: &Shared, request: &Request<'a>) -> Selection<'a> {
    let (from, to) = cuts(request);
    Selection::Between(shared.config.key_order(), from, to)
}

/// Locks the range, and the keys that would make it ambiguous.
pub fn lock_range(plan: &mut LockPlan, request: &Request) {
    plan.add_intervals(&between(plan.shared, request).intervals(plan.shared.config.key_order()));
    let disputed = disputed_intervals(plan.shared, plan.db, request);
    if !disputed.is_empty() {
        plan.add_intervals(&disputed);
    }
}

/// Refuses a range that could mean numbers or bytes, unless the server was told which order to use.
/// A command that removes keys calls this under its lock, so that no disputed key can slip in.
#[inline]
pub fn refuse_if_ambiguous(cx: &mut Context, request: &Request) -> Outcome {
    if cx.shared.config.has_chosen_key_order() {
        return Ok(());
    }
    if let Some(bound) = infinity(request.word(1), request.word(2)) {
        return Err(ambiguous_infinity(bound));
    }
    if let Some(bound) = fraction_beside_integer(request) {
        return Err(ambiguous_fraction(bound));
    }
    let disputed = disputed_intervals(cx.shared, cx.access.db(), request);
    if disputed.is_empty() {
        return Ok(());
    }
    let key = cx.access.first_disputed(&disputed)?;
    key.map_or(Ok(()), |key| Err(ambiguous_key(between(cx.shared, request), cx.shared, &key)))
}

#[inline]
fn disputed_intervals(shared: &Shared, db: Db, request: &Request) -> Vec<Interval> {
    if shared.config.has_chosen_key_order() {
        return Vec::new();
    }
    let (from, to) = cuts(request);
    shared.keyspace.disputed_intervals(db, from, to)
}

/// A bound that Redis's ranges of scores would read as an infinity. Programs write `(` before any
/// key, so such a bound counts only if the other is a number too.
#[inline]
fn infinity<'a>(from: &'a [u8], to: &'a [u8]) -> Option<&'a [u8]> {
    let is_bare = |bound: &[u8]| {
        let ([b'-' | b'+', word @ ..] | word) = bound;
        word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"infinity")
    };
    let is_exclusive = |bound: &[u8]| bound.strip_prefix(b"(").is_some_and(is_bare);
    let bare = [from, to].into_iter().find(|bound| is_bare(bound));
    let is_number = |bound: &[u8]| {
        let ([b'(' | b'[', key @ ..] | key) = bound;
        parse_integer(key).is_some() || is_exclusive(bound)
    };
    let exclusive = [from, to].into_iter().find(|bound| is_exclusive(bound));
    bare.or(exclusive.filter(|_| is_number(from) && is_number(to) && from != to))
}

/// A bound such as `0.5`, `1e9` or `007` when the other is an integer. It sorts after every integer.
#[inline]
fn fraction_beside_integer<'a>(request: &Request<'a>) -> Option<&'a [u8]> {
    let (Cut::Before(from) | Cut::After(from), Cut::Before(to) | Cut::After(to)) = cuts(request)
    else {
        return None;
    };
    let text = match (parse_integer(from), parse_integer(to)) {
        (Some(_), None) => to,
        (None, Some(_)) => from,
        _ => return None,
    };
    str::from_utf8(text).ok()?.parse().is_ok_and(f64::is_finite).then_some(text)
}

#[cold]
fn ambiguous_fraction(bound: &[u8]) -> Fail {
    error(format!(
        "AMBIGUOUS the bound '{}' is text here, and sorts after every integer. Give two integers \
         of 64 bits, or start the server with --key-order bytes or --key-order numeric",
        fail::excerpt(bound)
    ))
}

#[cold]
fn ambiguous_infinity(bound: &[u8]) -> Fail {
    let key = fail::excerpt(bound.strip_prefix(b"(").unwrap_or(bound));
    error(format!(
        "AMBIGUOUS {key} is an ordinary key here. Write - and + for the two ends of a range, or \
         [{key} for that key. With --key-order bytes or --key-order numeric it is always the key"
    ))
}

#[cold]
fn ambiguous_key(range: Selection, shared: &Shared, encoded: &[u8]) -> Fail {
    let is_in_numeric = range.intervals(shared.config.key_order())[0].contains(encoded);
    let side = if is_in_numeric { ["inside", "outside"] } else { ["outside", "inside"] };
    error(format!(
        "AMBIGUOUS the key '{}' is {} this range if integers sort by value, and {} it if all keys \
         sort by their bytes. Start the server with --key-order bytes, as for dates or hex ids, or \
         with --key-order numeric; or use PREFIX, or AFTER for the next page",
        fail::excerpt(KeyText::default().decode(encoded)),
        side[0],
        side[1],
    ))
}

#[inline]
fn cuts<'a>(request: &Request<'a>) -> (Cut<'a>, Cut<'a>) {
    (cut(request.word(1), false), cut(request.word(2), true))
}

/// Where a bound cuts the order of keys.
#[inline]
fn cut(bound: &[u8], is_high_end: bool) -> Cut<'_> {
    let (key, inclusive) = match bound {
        b"-" => return Cut::Lowest,
        b"+" => return Cut::Highest,
        [b'(', key @ ..] => (key, false),
        [b'[', key @ ..] | key => (key, true),
    };
    if inclusive == is_high_end { Cut::After(key) } else { Cut::Before(key) }
}
