//! Commands that get and set whole values.

use skipkv_collections::Probe;
use skipkv_engine::{Edit, Loaded, NewValue, Record, Saved, Want};

use super::edit::{is_large, reserve};
use super::expiry;
use super::expiry::Time;
use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Strings.command("get", "key", READ | FAST, get).keys(First)
        .help("Get a key's value", "The value, or nil", "S"),
    Strings.command("set", "key value [NX|XX|IFEQ old] [GET] [EX s|PX ms|EXAT unix-s|PXAT unix-ms|KEEPTTL]", STORE | FAST, set).keys(First)
        .help("Set a key's value",
            "`OK`, or nil if the condition failed; with `GET`, the old value or nil. `NX` sets only a new key, `XX` \
             only an existing one, `IFEQ` only one that holds `old`. It removes any earlier expiry time, unless you \
             give `KEEPTTL`.",
            "S"),
    Strings.command("setnx", "key value", STORE | FAST, add).keys(First)
        .help("Set a key unless it is there", "1 if the key was new, else 0", "S"),
    Strings.command("setex", "key seconds value", STORE | FAST, setex).keys(First)
        .help("Set a key that expires", "`OK`", "S"),
    Strings.command("psetex", "key milliseconds value", STORE | FAST, psetex).keys(First)
        .help("Set a key that expires", "`OK`", "S"),
    Strings.command("getset", "key value", STORE | FAST, getset).keys(First)
        .help("Set a key and return its old value", "The old value, or nil", "S"),
    Strings.command("getdel", "key", WRITE | FAST, getdel).keys(First)
        .help("Remove a key and return its value", "The value it removed, or nil", "S"),
    Strings.command("getex", "key [EX s|PX ms|EXAT unix-s|PXAT unix-ms|PERSIST]", WRITE | FAST, getex).keys(First)
        .help("Get a key's value and change its expiry time",
            "The value, or nil; sets or removes the expiry time", "S"),
    Strings.command("delifeq", "key value", WRITE | FAST, delifeq).keys(First)
        .help("Remove a key if it has this value", "1 if the key held this value and was removed, else 0", "S"),
    Strings.command("mget", "key [key ...]", READ | FAST, mget).keys(All)
        .help("Get several values at one instant", "A value or nil for each key", "k × S"),
    Strings.command("mset", "key value [key value ...]", STORE | FAST, mset).keys(Pairs)
        .help("Set several keys at once", "`OK`", "k × S"),
    Strings.command("msetnx", "key value [key value ...]", STORE | FAST, msetnx).keys(Pairs)
        .help("Set several keys unless any is there",
            "1 if it set them all; 0 if any was there, and it set none", "k × S"),
];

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

    fn expiry_time(&self, cx: &Context, request: &Request) -> Outcome<Option<u64>> {
        match self.lifetime {
            Lifetime::Until(time, word) => time.positive_expiry(cx, request, word).map(Some),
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
            Condition::Equal(value) => old.is_some_and(|old| old.value == *value),
        }
    }
}

fn get(cx: &mut Context, request: &Request) -> Outcome {
    cx.lookup(request.key(), |reply, record| reply.value_of(record))
}

fn set(cx: &mut Context, request: &Request) -> Outcome {
    let (key, value) = (request.key(), request.word(2));
    if request.len() == 3 && !is_large(cx, value.len()) {
        let value = NewValue::new(value);
        cx.access.update(
            key,
            #[inline(always)]
            |_| value.put(key, None),
        )?;
        return cx.reply_ok();
    }
    set_with(cx, request, value, Options::parse(request.words_from(3), true)?)
}

pub fn add(cx: &mut Context, request: &Request) -> Outcome {
    let (key, mut values) = (request.key(), request.words_from(2));
    if values.len() > 1 {
        return Err(error(fail::wrong_arity("add")));
    }
    let value = values.next().unwrap_or_default();
    cx.access.want(key, Want::Presence);
    with_room(cx, request, value, Condition::Absent, |cx| {
        let value = NewValue::new(value);
        let added = cx.access.update(
            key,
            #[inline(always)]
            |old| match old {
                Some(_) => Edit::Keep,
                None => value.put(key, None),
            },
        )?;
        cx.reply_integer(added)
    })
}

/// Runs `store`, unless it would give the request's key a value that a cache cannot hold.
#[inline(always)]
fn with_room(
    cx: &mut Context,
    request: &Request,
    value: &[u8],
    condition: Condition,
    store: impl FnOnce(&mut Context) -> Outcome,
) -> Outcome {
    if !is_large(cx, value.len()) {
        return store(cx);
    }
    cx.atomically(request, |cx| {
        if cx.access.get(request.key(), |old| condition.holds(old))? {
            reserve(cx, [(request.key(), value.len())])?;
        }
        store(cx)
    })
}

fn setex(cx: &mut Context, request: &Request) -> Outcome {
    let lifetime = Lifetime::Until(Time::Seconds, request.word(2));
    set_with(cx, request, request.word(3), Options { lifetime, ..Options::default() })
}

fn psetex(cx: &mut Context, request: &Request) -> Outcome {
    let lifetime = Lifetime::Until(Time::Millis, request.word(2));
    set_with(cx, request, request.word(3), Options { lifetime, ..Options::default() })
}

fn getset(cx: &mut Context, request: &Request) -> Outcome {
    set_with(cx, request, request.word(2), Options { get: true, ..Options::default() })
}

fn set_with(cx: &mut Context, request: &Request, value: &[u8], options: Options) -> Outcome {
    let (key, expires) = (request.key(), options.expiry_time(cx, request)?);
    if options.get || options.condition != Condition::Always {
        cx.access.want(key, Want::Presence);
    }
    with_room(cx, request, value, options.condition, |cx| {
        let value = NewValue::new(value);
        let decide = |old: Option<Record>| match options.lifetime {
            _ if !options.condition.holds(old) => Edit::Keep,
            Lifetime::Kept => value.put(key, old.and_then(|old| old.expires)),
            _ => value.put(key, expires),
        };
        if options.get {
            return swap(cx, key, decide);
        }
        if cx.access.update(key, decide)? { cx.reply_ok() } else { cx.reply.value_of(None) }
    })
}

/// Changes a key and replies with its old value. If that cannot be sent, nothing changes.
fn swap(
    cx: &mut Context,
    key: &Probe,
    decide: impl Fn(Option<Record>) -> Edit<'static>,
) -> Outcome {
    let (mut saved, mut fits) = (None, Ok(()));
    cx.access.update(key, |old| {
        saved = old.map(Record::save);
        fits = old.map_or(Ok(()), |old| cx.reply.check_room(old.value.len()));
        if fits.is_ok() { decide(old) } else { Edit::Keep }
    })?;
    fits?;
    cx.tally.count_lookups(saved.is_some().into(), 1);
    cx.reply.value_of(saved.as_ref().and_then(Saved::load).as_ref().map(Loaded::record))
}

fn getdel(cx: &mut Context, request: &Request) -> Outcome {
    cx.access.want(request.key(), Want::Last);
    swap(cx, request.key(), |_| Edit::Remove)
}

fn getex(cx: &mut Context, request: &Request) -> Outcome {
    let (key, options) = (request.key(), Options::parse(request.words_from(2), false)?);
    let expires = match options.expiry_time(cx, request) {
        Ok(_) if options.lifetime == Lifetime::Unsaid => return get(cx, request),
        Ok(expires) => expires,
        // Redis looks for the key before it looks at the time.
        Err(_) if !cx.contains(key)? => return cx.reply.value_of(None),
        Err(invalid) => return Err(invalid),
    };
    let now = cx.access.now();
    cx.access.want(key, Want::Use);
    swap(cx, key, |old| match expires {
        Some(time) => expiry::expire_at(time, now),
        None => expiry::make_endless(old),
    })
}

fn delifeq(cx: &mut Context, request: &Request) -> Outcome {
    let equal = Condition::Equal(request.word(2));
    let decide = |old: Option<Record>| if equal.holds(old) { Edit::Remove } else { Edit::Keep };
    cx.access.want(request.key(), Want::Last);
    let removed = cx.access.update(request.key(), decide)?;
    cx.reply_integer(removed)
}

fn mget(cx: &mut Context, request: &Request) -> Outcome {
    let found = cx.read_together(request, |cx| {
        let mut found = 0;
        cx.reply.array(request.keys.len());
        for key in request.keys {
            cx.access.fetch(key, |record| {
                found += usize::from(record.is_some());
                cx.reply.value_of(record)
            })??;
        }
        cx.reply.check_size().map(|()| found)
    })?;
    cx.tally.count_lookups(found, request.keys.len());
    Ok(())
}

fn mset(cx: &mut Context, request: &Request) -> Outcome {
    set_all(cx, request, true)?;
    cx.reply_ok()
}

fn msetnx(cx: &mut Context, request: &Request) -> Outcome {
    let stored = set_all(cx, request, false)?;
    cx.reply_integer(stored)
}

fn set_all(cx: &mut Context, request: &Request, may_overwrite: bool) -> Outcome<bool> {
    if request.len().is_multiple_of(2) {
        return Err(error(fail::wrong_arity(request.command.name)));
    }
    cx.atomically(request, |cx| {
        for key in request.keys.iter().filter(|_| !may_overwrite) {
            if cx.access.contains(key)? {
                return Ok(false);
            }
        }
        let pairs = || request.keys.iter().zip(request.words_from(2).step_by(2));
        if is_large(cx, request.size()) {
            reserve(cx, pairs().map(|(key, value)| (key, value.len())))?;
        }
        for (key, value) in pairs() {
            let value = NewValue::new(value);
            cx.access.update(key, |_| value.put(key, None))?;
        }
        Ok(true)
    })
}
