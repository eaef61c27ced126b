//! Commands on keys, whatever their values.

use std::borrow::Cow;

use skipkv_collections::Probe;
use skipkv_collections::record::Footprint;
use skipkv_engine::{Access, Busy, Db, Edit, Loaded, Record, Saved};

use super::catalog;
use super::databases::database_number;
use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Generic.command("del", "key [key ...]", WRITE | FAST, del).keys(All)
        .help("Remove keys", "How many it removed", "k × S"),
    Generic.command("unlink", "key [key ...]", WRITE | FAST, del).keys(All)
        .help("Remove keys, as DEL does", "As `DEL`", "k × S"),
    Generic.command("exists", "key [key ...]", READ | FAST, exists).keys(All)
        .help("Count the keys that are there", "How many are there; a key named twice counts twice", "k × S"),
    Generic.command("touch", "key [key ...]", READ | FAST, touch).keys(All)
        .help("Count the keys that are there, and mark them as used",
            "As `EXISTS`, but it counts as a use of the keys, so they are evicted later", "k × S"),
    Generic.command("type", "key", READ | FAST, kind).keys(First)
        .help("Say string, or none", "`string` or `none`", "S"),
    Generic.command("rename", "key new-key", WRITE, rename).keys(FirstTwo)
        .help("Move a value to another key", "`OK`, or an error if `key` is missing. The expiry time moves too.", "S"),
    Generic.command("renamenx", "key new-key", WRITE, renamenx).keys(FirstTwo)
        .help("Move a value to another key unless that is there", "1, or 0 if `new-key` is there", "S"),
    Generic.command("move", "key database", WRITE, move_key).keys(First).locks(lock_move)
        .help("Move a key to another database unless it is there",
            "1 if it moved the key there, with its expiry time; 0 if the key is missing here or present there", "S"),
    Generic.command("copy", "key new-key [DB database] [REPLACE]", STORE, copy).keys(FirstTwo).locks(lock_copy)
        .help("Copy a value to another key",
            "1 if it copied the value, with its expiry time; 0 if `key` is missing, or `new-key` is there and \
             `REPLACE` is not given",
            "S"),
    catalog::container(Server, "memory", "See what a key takes in memory", &[
        Server.command("memory|usage", "key [SAMPLES n]", READ | FAST, memory_usage).keys(Second)
            .help("Get the bytes that a key and its value take",
                "The bytes that the key and its value count toward `--max-memory`, with an average share of the \
                 backend's nodes; or nil. `SAMPLES` changes nothing.",
                "S"),
        catalog::help_row(Server, "memory|help"),
    ]),
];

const SAME_KEY: fail::Fail =
    fail::Fail::Error(Cow::Borrowed("ERR source and destination objects are the same"));

pub fn del(cx: &mut Context, request: &Request) -> Outcome {
    let remove = |cx: &mut Context| {
        let mut removed = 0;
        for key in request.keys {
            removed += i64::from(cx.access.remove(key)?);
        }
        cx.reply_integer(removed)
    };
    if request.keys.len() == 1 { remove(cx) } else { cx.atomically(request, remove) }
}

pub fn exists(cx: &mut Context, request: &Request) -> Outcome {
    count_present(cx, request, |access, key| access.contains(key))
}

fn touch(cx: &mut Context, request: &Request) -> Outcome {
    count_present(cx, request, |access, key| access.fetch(key, |record| record.is_some()))
}

#[inline(always)]
fn count_present(
    cx: &mut Context,
    request: &Request,
    is_present: impl Fn(&mut Access, &Probe) -> Result<bool, Busy>,
) -> Outcome {
    let found = match request.keys {
        [key] => is_present(&mut cx.access, key)?.into(),
        keys => cx.read_together(request, |Context { access, .. }| {
            keys.iter().try_fold(0, |found, key| Ok(found + usize::from(is_present(access, key)?)))
        })?,
    };
    cx.tally.count_lookups(found, request.keys.len());
    cx.reply_integer(found)
}

fn kind(cx: &mut Context, request: &Request) -> Outcome {
    let found = cx.contains(request.key())?;
    cx.reply.status(if found { "string" } else { "none" });
    Ok(())
}

fn rename(cx: &mut Context, request: &Request) -> Outcome {
    rename_key(cx, request, true)?;
    cx.reply_ok()
}

fn renamenx(cx: &mut Context, request: &Request) -> Outcome {
    let moved = rename_key(cx, request, false)?;
    cx.reply_integer(moved)
}

fn rename_key(cx: &mut Context, request: &Request, may_overwrite: bool) -> Outcome<bool> {
    let to = (cx.access.db(), &request.keys[1]);
    transfer(cx, request, to, may_overwrite)?.ok_or_else(|| error("ERR no such key"))
}

fn lock_move(plan: &mut LockPlan, request: &Request) {
    let target = database_number(plan.shared, request, 2);
    for db in target.into_iter().chain([plan.db]) {
        plan.set.add_key(db, request.key().key());
    }
}

fn move_key(cx: &mut Context, request: &Request) -> Outcome {
    let db = database_number(cx.shared, request, 2)?;
    if db == cx.access.db() {
        return Err(SAME_KEY);
    }
    let moved = transfer(cx, request, (db, request.key()), false)?;
    cx.reply_integer(moved.unwrap_or(false))
}

/// The database to copy to, and whether a key there may be overwritten.
fn copy_options(shared: &Shared, request: &Request, selected: Db) -> Outcome<(Db, bool)> {
    let (mut db, mut may_overwrite, mut words) = (selected, false, 3..request.len());
    while let Some(option) = words.next() {
        match &keyword(request.word(option))[..] {
            b"replace" => may_overwrite = true,
            b"db" => db = database_number(shared, request, words.next().ok_or(SYNTAX)?)?,
            _ => return Err(SYNTAX),
        }
    }
    Ok((db, may_overwrite))
}

fn lock_copy(plan: &mut LockPlan, request: &Request) {
    if let Ok((db, _)) = copy_options(plan.shared, request, plan.db) {
        plan.set.add_key(plan.db, request.key().key());
        plan.set.add_key(db, request.keys[1].key());
    }
}

fn copy(cx: &mut Context, request: &Request) -> Outcome {
    let (db, may_overwrite) = copy_options(cx.shared, request, cx.access.db())?;
    let (from, to) = (request.key(), &request.keys[1]);
    if (cx.access.db(), from.key()) == (db, to.key()) {
        return Err(SAME_KEY);
    }
    let copied = cx.atomically(request, |cx| {
        let saved = cx.lookup(from, |_, record| Ok(record.map(Record::save)))?;
        let Some(saved) = saved else { return Ok(false) };
        super::edit::reserve_copy(cx, (from, &saved), (db, to), may_overwrite)?;
        Ok(put(&mut cx.access, &saved, (db, to), may_overwrite)?)
    })?;
    cx.reply_integer(copied)
}

/// Moves the value of a request's first key, and says whether it did. `None` if there is none.
fn transfer(
    cx: &mut Context,
    request: &Request,
    to: (Db, &Probe),
    may_overwrite: bool,
) -> Outcome<Option<bool>> {
    let from = request.key();
    let is_same = (cx.access.db(), from.key()) == (to.0, to.1.key());
    cx.atomically(request, |Context { access, .. }| {
        let Some(saved) = access.get(from, |record| record.map(Record::save))? else {
            return Ok(None);
        };
        Ok(Some(!is_same && put(access, &saved, to, may_overwrite)? && access.remove(from)?))
    })
}

/// Gives a key the value and the expiry time of another, and says whether it did. A large value is
/// shared, not copied.
fn put(
    access: &mut Access,
    saved: &Saved,
    (db, key): (Db, &Probe),
    may_overwrite: bool,
) -> Result<bool, Busy> {
    let (loaded, selected) = (saved.load(), access.db());
    access.select(db);
    let outcome = access.update(key, |old| match old {
        Some(_) if !may_overwrite => Edit::Keep,
        _ => Edit::restore(key.key(), loaded.as_ref().map(Loaded::record)),
    });
    access.select(selected);
    outcome
}

fn memory_usage(cx: &mut Context, request: &Request) -> Outcome {
    // Redis samples the parts of a collection. A string has none.
    for at in (3..request.len()).step_by(2) {
        let is_samples = keyword(request.word(at))[..] == *b"samples" && at + 1 < request.len();
        if !is_samples || request.integer(at + 1)? < 0 {
            return Err(SYNTAX);
        }
    }
    // Once saved, the entry cannot grow under a later write.
    let saved = cx.access.get(request.key(), |record| record.map(Record::save))?;
    let Some(loaded) = saved.as_ref().and_then(Saved::load) else {
        cx.reply.null();
        return Ok(());
    };
    let entry = Footprint::read(loaded.record().entry()).bytes;
    cx.reply_integer(entry + cx.shared.config.backend.bytes_per_key)
}
