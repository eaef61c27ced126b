//! Commands that set and read deadlines.

use skipkv_collections::{Change, Probe};
use skipkv_protocol::parse_integer;

use super::{Context, Outcome, Request, error, fail, keyword};
use crate::keyspace::Record;

/// The ways to give a deadline.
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
    fn deadline(self, cx: &Context, request: &Request, amount: i64) -> Outcome<u64> {
        let (origin, unit) = self.origin_and_unit(cx);
        let millis = amount.checked_mul(unit as i64).and_then(|ms| ms.checked_add(origin as i64));
        Ok(millis.ok_or_else(|| invalid_time(request))?.try_into().unwrap_or(0))
    }

    /// The deadline of `SET` and its kin, which refuse a number below 1.
    pub fn positive_deadline(self, cx: &Context, request: &Request, word: &[u8]) -> Outcome<u64> {
        match parse_integer(word).ok_or(fail::NOT_AN_INTEGER)? {
            ..1 => Err(invalid_time(request)),
            amount => self.deadline(cx, request, amount),
        }
    }
}

fn invalid_time(request: &Request) -> fail::Fail {
    error(format!("ERR invalid expire time in '{}' command", request.command.name))
}

pub fn expire_at(key: &Probe, record: Record, deadline: u64, now: u64) -> Change {
    if deadline <= now {
        Change::Remove
    } else {
        Record::put(key.key(), record.value, Some(deadline))
    }
}

pub fn make_endless(key: &Probe, record: Option<Record>) -> Change {
    match record {
        Some(Record { value, deadline: Some(_) }) => Record::put(key.key(), value, None),
        _ => Change::Keep,
    }
}

pub fn expire(cx: &mut Context, request: &Request) -> Outcome {
    set_deadline(cx, request, Time::Seconds)
}

pub fn pexpire(cx: &mut Context, request: &Request) -> Outcome {
    set_deadline(cx, request, Time::Millis)
}

pub fn expireat(cx: &mut Context, request: &Request) -> Outcome {
    set_deadline(cx, request, Time::UnixSeconds)
}

pub fn pexpireat(cx: &mut Context, request: &Request) -> Outcome {
    set_deadline(cx, request, Time::UnixMillis)
}

fn set_deadline(cx: &mut Context, request: &Request, time: Time) -> Outcome {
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
    let deadline = time.deadline(cx, request, request.integer(2)?)?;
    let allowed = |old: &Record| match old.deadline {
        None => !xx && !gt,
        Some(current) => !(nx || (gt && deadline <= current) || (lt && deadline >= current)),
    };
    let (key, now) = (request.key(), cx.access.now());
    let old = cx.access.update(key, |old| {
        old.filter(allowed).map_or(Change::Keep, |old| expire_at(key, old, deadline, now))
    })?;
    cx.reply_integer(old.filter(allowed).is_some())
}

pub fn persist(cx: &mut Context, request: &Request) -> Outcome {
    let old = cx.access.update(request.key(), |old| make_endless(request.key(), old))?;
    cx.reply_integer(old.is_some_and(|old| old.deadline.is_some()))
}

pub fn ttl(cx: &mut Context, request: &Request) -> Outcome {
    get_deadline(cx, request, Time::Seconds)
}

pub fn pttl(cx: &mut Context, request: &Request) -> Outcome {
    get_deadline(cx, request, Time::Millis)
}

pub fn expiretime(cx: &mut Context, request: &Request) -> Outcome {
    get_deadline(cx, request, Time::UnixSeconds)
}

pub fn pexpiretime(cx: &mut Context, request: &Request) -> Outcome {
    get_deadline(cx, request, Time::UnixMillis)
}

fn get_deadline(cx: &mut Context, request: &Request, time: Time) -> Outcome {
    match cx.lookup(request.key())?.map(|record| record.deadline) {
        None => cx.reply_integer(-2),
        Some(None) => cx.reply_integer(-1),
        Some(Some(deadline)) => {
            let (origin, unit) = time.origin_and_unit(cx);
            cx.reply_integer(deadline.saturating_sub(origin).saturating_add(unit / 2) / unit)
        }
    }
}
