//! Commands on keys, whatever their values.

use skipkv_collections::Probe;

use super::databases::database_number;
use super::prelude::*;
use crate::keyspace::{Db, Edit, Loaded, Record};

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Generic.command("del", -2, WRITE | FAST, del).keys(All)
        .help("key [key ...]", "Remove keys"),
    Generic.command("unlink", -2, WRITE | FAST, del).keys(All)
        .help("key [key ...]", "Remove keys, as DEL does"),
    Generic.command("exists", -2, READ | FAST, exists).keys(All)
        .help("key [key ...]", "Count the keys that are there"),
    Generic.command("type", 2, READ | FAST, kind).keys(First)
        .help("key", "Say string, or none"),
    Generic.command("rename", 3, WRITE, rename).keys(FirstTwo)
        .help("key new-key", "Move a value to another key"),
    Generic.command("renamenx", 3, WRITE, renamenx).keys(FirstTwo)
        .help("key new-key", "Move a value to another key unless that is there"),
    Generic.command("move", 3, WRITE, move_key).keys(First).locks(lock_move)
        .help("key database", "Move a key to another database unless it is there"),
];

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
    if let [key] = request.keys {
        let found = cx.contains(key)?;
        return cx.reply_integer(found);
    }
    let found = cx.read_together(request, |cx| {
        let mut keys = request.keys.iter();
        keys.try_fold(0, |found, key| Ok(found + usize::from(cx.access.contains(key)?)))
    })?;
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
        return Err(error("ERR source and destination objects are the same"));
    }
    let moved = transfer(cx, request, (db, request.key()), false)?;
    cx.reply_integer(moved.unwrap_or(false))
}

/// Moves the value of a request's first key, and says whether it did. `None` if there is none.
fn transfer(
    cx: &mut Context,
    request: &Request,
    (to_db, to): (Db, &Probe),
    may_overwrite: bool,
) -> Outcome<Option<bool>> {
    let (from_db, from) = (cx.access.db(), request.key());
    cx.atomically(request, |Context { access, .. }| {
        let Some(saved) = access.get(from, |record| record.map(Record::save))? else {
            return Ok(None);
        };
        let (loaded, is_same) = (saved.load(), (from_db, from.key()) == (to_db, to.key()));
        access.select(to_db);
        let moved = access.update(to, |old| match old {
            Some(_) if is_same || !may_overwrite => Edit::Keep,
            _ => Edit::restore(to.key(), loaded.as_ref().map(Loaded::record)),
        });
        access.select(from_db);
        Ok(Some(moved? && access.remove(from)?))
    })
}
