//! Commands that set and read expiry times.

use skipkv_engine::{Edit, Record, Want};
use skipkv_protocol::parse_integer;

use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Expiry.command("expire", "key seconds [NX|XX|GT|LT]", WRITE | FAST, expire).keys(First)
        .help("Give a key a time to live", "1, or 0 if the key is missing or the condition failed", "S"),
    Expiry.command("pexpire", "key milliseconds [NX|XX|GT|LT]", WRITE | FAST, pexpire).keys(First)
        .help("Give a key a time to live", "As `EXPIRE`", "S"),
    Expiry.command("expireat", "key unix-seconds [NX|XX|GT|LT]", WRITE | FAST, expireat).keys(First)
        .help("Give a key an expiry time", "As `EXPIRE`", "S"),
    Expiry.command("pexpireat", "key unix-milliseconds [NX|XX|GT|LT]", WRITE | FAST, pexpireat).keys(First)
        .help("Give a key an expiry time", "As `EXPIRE`", "S"),
    Expiry.command("ttl", "key", READ | FAST, ttl).keys(First)
        .help("Get a key's time to live in seconds", "The seconds left; -1 with no expiry time, -2 with no key", "S"),
    Expiry.command("pttl", "key", READ | FAST, pttl).keys(First)
        .help("Get a key's time to live in milliseconds", "As `TTL`, in milliseconds", "S"),
    Expiry.command("expiretime", "key", READ | FAST, expiretime).keys(First)
        .help("Get a key's expiry time in Unix seconds",
            "The expiry time in Unix seconds; -1 with no expiry time, -2 with no key", "S"),
    Expiry.command("pexpiretime", "key", READ | FAST, pexpiretime).keys(First)
        .help("Get a key's expiry time in Unix milliseconds", "As `EXPIRETIME`, in milliseconds", "S"),
    Expiry.command("persist", "key", WRITE | FAST, persist).keys(First)
        .help("Take away a key's expiry time", "1 if it removed an expiry time, else 0", "S"),
];

/// The ways to give an expiry time.
#[derive(Clone, Copy, PartialEq)]
pub enum Time {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Time {
    pub fn of_option(name: &[u8]) -> Option<Time> {
        match name {
            b"ex" => Some(Time::Seconds),
            b"px" => Some(Time::Millis),
            b"exat" => Some(Time::UnixSeconds),
            b"pxat" => Some(Time::UnixMillis),
            _ => None,
        }
    }

    /// The Unix time that this counts from, and the milliseconds in its unit.
    fn origin_and_unit(self, cx: &Context) -> (u64, u64) {
        match self {
            Time::Seconds => (cx.access.now(), 1000),
            Time::Millis => (cx.access.now(), 1),
            Time::UnixSeconds => (0, 1000),
            Time::UnixMillis => (0, 1),
        }
    }

    /// Unix milliseconds; 0 for any time before 1970.
    fn expiry(self, cx: &Context, request: &Request, amount: i64) -> Outcome<u64> {
        let (origin, unit) = self.origin_and_unit(cx);
        let millis = amount.checked_mul(unit as i64).and_then(|ms| ms.checked_add(origin as i64));
        Ok(millis.ok_or_else(|| invalid_time(request))?.try_into().unwrap_or(0))
    }

    /// The expiry time of `SET` and its kin, which refuse a number below 1.
    pub fn positive_expiry(self, cx: &Context, request: &Request, word: &[u8]) -> Outcome<u64> {
        match parse_integer(word).ok_or(fail::NOT_AN_INTEGER)? {
            ..1 => Err(invalid_time(request)),
            amount => self.expiry(cx, request, amount),
        }
    }
}

fn invalid_time(request: &Request) -> fail::Fail {
    error(format!("ERR invalid expire time in '{}' command", request.command.name))
}

pub fn expire_at(time: u64, now: u64) -> Edit<'static> {
    if time <= now { Edit::Remove } else { Edit::Expire(Some(time)) }
}

pub fn make_endless(record: Option<Record>) -> Edit<'static> {
    record.and_then(|record| record.expires).map_or(Edit::Keep, |_| Edit::Expire(None))
}

fn expire(cx: &mut Context, request: &Request) -> Outcome {
    set_expiry(cx, request, Time::Seconds)
}

fn pexpire(cx: &mut Context, request: &Request) -> Outcome {
    set_expiry(cx, request, Time::Millis)
}

fn expireat(cx: &mut Context, request: &Request) -> Outcome {
    set_expiry(cx, request, Time::UnixSeconds)
}

fn pexpireat(cx: &mut Context, request: &Request) -> Outcome {
    set_expiry(cx, request, Time::UnixMillis)
}

fn set_expiry(cx: &mut Context, request: &Request, time: Time) -> Outcome {
    let [mut nx, mut xx, mut gt, mut lt] = [false; 4];
    for word in request.words_from(3) {
        match &keyword(word)[..] {
            b"nx" => nx = true,
            b"xx" => xx = true,
            b"gt" => gt = true,
            b"lt" => lt = true,
            _ => return Err(error(format!("ERR Unsupported option {}", fail::excerpt(word)))),
        }
    }
    if nx && (xx || gt || lt) {
        return Err(error("ERR NX and XX, GT or LT options at the same time are not compatible"));
    }
    if gt && lt {
        return Err(error("ERR GT and LT options at the same time are not compatible"));
    }
    let (new, now) = (time.expiry(cx, request, request.integer(2)?)?, cx.access.now());
    let allowed = |old: &Record| match old.expires {
        None => !xx && !gt,
        Some(current) => !(nx || (gt && new <= current) || (lt && new >= current)),
    };
    let mut is_first = false;
    let changed = cx.access.update(request.key(), |old| {
        is_first = old.is_some_and(|old| old.expires.is_none());
        old.filter(allowed).map_or(Edit::Keep, |_| expire_at(new, now))
    })?;
    // Many clients store a key with `SET` and then `EXPIRE`. A later one keeps a session alive.
    if !is_first {
        cx.access.want(request.key(), Want::Use);
    }
    cx.reply_integer(changed)
}

fn persist(cx: &mut Context, request: &Request) -> Outcome {
    let changed = cx.access.update(request.key(), make_endless)?;
    cx.access.want(request.key(), Want::Use);
    cx.reply_integer(changed)
}

fn ttl(cx: &mut Context, request: &Request) -> Outcome {
    get_expiry(cx, request, Time::Seconds)
}

fn pttl(cx: &mut Context, request: &Request) -> Outcome {
    get_expiry(cx, request, Time::Millis)
}

fn expiretime(cx: &mut Context, request: &Request) -> Outcome {
    get_expiry(cx, request, Time::UnixSeconds)
}

fn pexpiretime(cx: &mut Context, request: &Request) -> Outcome {
    get_expiry(cx, request, Time::UnixMillis)
}

fn get_expiry(cx: &mut Context, request: &Request, time: Time) -> Outcome {
    match cx.peek(request.key(), |record| record.expires)? {
        None => cx.reply_integer(-2),
        Some(None) => cx.reply_integer(-1),
        Some(Some(expires)) => {
            let (origin, unit) = time.origin_and_unit(cx);
            cx.reply_integer(expires.saturating_sub(origin).saturating_add(unit / 2) / unit)
        }
    }
}
