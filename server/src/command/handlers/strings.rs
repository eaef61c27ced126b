//! Commands that get and set whole values.

use skipkv_collections::{Change, Probe};

use super::expiry::{self, Time};
use super::{Context, Outcome, Request, SYNTAX, error, fail, keyword};
use crate::keyspace::Record;

/// The most bytes that a worker copies into the reply of one `MGET`.
const WORKER_REPLY: usize = 1 << 20;

#[derive(Clone, Copy, Default, PartialEq)]
enum Condition<'a> {
    #[default]
    Always,
    Absent,
    Present,
    Equal(&'a [u8]),
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Lifetime<'a> {
    #[default]
    Unsaid,
    Kept,
    Endless,
    Until(Time, &'a [u8]),
}

/// The options of `SET` and `GETEX`.
#[derive(Default)]
struct Options<'a> {
    condition: Condition<'a>,
    lifetime: Lifetime<'a>,
    get: bool,
}

impl<'a> Options<'a> {
    /// As in Redis, an option may be repeated but not contradicted.
    fn parse(mut words: impl Iterator<Item = &'a [u8]>, is_set: bool) -> Outcome<Self> {
        use {Condition::*, Lifetime::*};
        let mut options = Options::default();
        while let Some(word) = words.next() {
            let word = keyword(word);
            match (&word[..], options.condition, options.lifetime) {
                (b"nx", Always | Absent, _) if is_set => options.condition = Absent,
                (b"xx", Always | Present, _) if is_set => options.condition = Present,
                (b"ifeq", Always, _) if is_set => {
                    options.condition = Equal(words.next().ok_or(SYNTAX)?);
                }
                (b"get", ..) if is_set => options.get = true,
                (b"keepttl", _, Unsaid | Kept) if is_set => options.lifetime = Kept,
                (b"persist", _, Unsaid | Endless) if !is_set => options.lifetime = Endless,
                (name, _, earlier) => {
                    let time = Time::of_option(name).ok_or(SYNTAX)?;
                    if earlier != Unsaid && !matches!(earlier, Until(same, _) if same == time) {
                        return Err(SYNTAX);
                    }
                    options.lifetime = Until(time, words.next().ok_or(SYNTAX)?);
                }
            }
        }
        Ok(options)
    }

    fn deadline(&self, cx: &Context, request: &Request) -> Outcome<Option<u64>> {
        match self.lifetime {
            Lifetime::Until(time, word) => time.positive_deadline(cx, request, word).map(Some),
            _ => Ok(None),
        }
    }
}

impl Condition<'_> {
    fn holds(self, old: Option<Record>) -> bool {
        match self {
            Condition::Always => true,
            Condition::Absent => old.is_none(),
            Condition::Present => old.is_some(),
            Condition::Equal(value) => old.is_some_and(|old| old.value == value),
        }
    }
}

pub fn get(cx: &mut Context, request: &Request) -> Outcome {
    let record = cx.lookup(request.key())?;
    cx.reply_value(record.map(|record| record.value))
}

pub fn set(cx: &mut Context, request: &Request) -> Outcome {
    let (key, value) = (request.key(), request.word(2));
    if request.len() == 3 {
        cx.access.update(key, |_| Record::put(key.key(), value, None))?;
        return cx.reply_ok();
    }
    set_with(cx, request, value, Options::parse(request.words_from(3), true)?)
}

pub fn setex(cx: &mut Context, request: &Request) -> Outcome {
    let lifetime = Lifetime::Until(Time::Seconds, request.word(2));
    set_with(cx, request, request.word(3), Options { lifetime, ..Options::default() })
}

pub fn psetex(cx: &mut Context, request: &Request) -> Outcome {
    let lifetime = Lifetime::Until(Time::Millis, request.word(2));
    set_with(cx, request, request.word(3), Options { lifetime, ..Options::default() })
}

pub fn getset(cx: &mut Context, request: &Request) -> Outcome {
    set_with(cx, request, request.word(2), Options { get: true, ..Options::default() })
}

fn set_with(cx: &mut Context, request: &Request, value: &[u8], options: Options) -> Outcome {
    let (key, deadline) = (request.key(), options.deadline(cx, request)?);
    let change = |old: Option<Record>| match options.lifetime {
        _ if !options.condition.holds(old) => Change::Keep,
        Lifetime::Kept => Record::put(key.key(), value, old.and_then(|old| old.deadline)),
        _ => Record::put(key.key(), value, deadline),
    };
    if options.get {
        return swap(cx, key, change);
    }
    let old = cx.access.update(key, change)?;
    if options.condition.holds(old) { cx.reply_ok() } else { cx.reply_value(None) }
}

/// Changes a key and replies with its old value. If that cannot be sent, nothing changes.
fn swap(cx: &mut Context, key: &Probe, change: impl Fn(Option<Record>) -> Change) -> Outcome {
    let room = cx.reply_room();
    let old = cx.access.update(key, |old| {
        if old.is_none_or(|old| room.fits(old.value)) { change(old) } else { Change::Keep }
    })?;
    cx.shared.stats.count_lookup(old.is_some());
    cx.reply_value(old.map(|old| old.value))
}

pub fn getdel(cx: &mut Context, request: &Request) -> Outcome {
    swap(cx, request.key(), |_| Change::Remove)
}

pub fn getex(cx: &mut Context, request: &Request) -> Outcome {
    let (key, options) = (request.key(), Options::parse(request.words_from(2), false)?);
    let deadline = match options.deadline(cx, request) {
        Ok(deadline) => deadline,
        // Redis looks for the key before it looks at the time.
        Err(_) if cx.lookup(key)?.is_none() => return cx.reply_value(None),
        Err(invalid) => return Err(invalid),
    };
    let now = cx.access.now();
    swap(cx, key, |old| match (old, deadline) {
        (Some(old), Some(deadline)) => expiry::expire_at(key, old, deadline, now),
        (old, None) if options.lifetime == Lifetime::Endless => expiry::make_endless(key, old),
        _ => Change::Keep,
    })
}

pub fn delifeq(cx: &mut Context, request: &Request) -> Outcome {
    let equal = Condition::Equal(request.word(2));
    let change = |old| if equal.holds(old) { Change::Remove } else { Change::Keep };
    let old = cx.access.update(request.key(), change)?;
    cx.reply_integer(equal.holds(old))
}

pub fn mget(cx: &mut Context, request: &Request) -> Outcome {
    let may_give_up = cx.access.require_patience().is_err();
    let found = cx.read_together(request, |cx| {
        let (start, mut found) = (cx.reply.position(), 0);
        cx.reply.array(request.keys.len());
        for key in request.keys {
            if may_give_up && cx.reply.position() - start > WORKER_REPLY {
                return Err(fail::Fail::Busy);
            }
            let value = cx.access.get(key)?.map(|record| record.value);
            found += usize::from(value.is_some());
            cx.reply_value(value)?;
        }
        Ok(found)
    })?;
    cx.shared.stats.count_lookups(found, request.keys.len());
    Ok(())
}

pub fn mset(cx: &mut Context, request: &Request) -> Outcome {
    set_all(cx, request, true)?;
    cx.reply_ok()
}

pub fn msetnx(cx: &mut Context, request: &Request) -> Outcome {
    let stored = set_all(cx, request, false)?;
    cx.reply_integer(stored)
}

fn set_all(cx: &mut Context, request: &Request, may_overwrite: bool) -> Outcome<bool> {
    if request.len().is_multiple_of(2) {
        return Err(error(fail::wrong_arity(request.command.name)));
    }
    cx.with_keys_locked(request, |cx| {
        for key in request.keys.iter().filter(|_| !may_overwrite) {
            if cx.access.get(key)?.is_some() {
                return Ok(false);
            }
        }
        for (key, value) in request.keys.iter().zip(request.words_from(2).step_by(2)) {
            cx.access.update(key, |_| Record::put(key.key(), value, None))?;
        }
        Ok(true)
    })
}
