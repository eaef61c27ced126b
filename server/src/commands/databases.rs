//! Commands on whole databases.

use skipkv_engine::{Db, Interval};

use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Generic.command("dbsize", "", READ | RANGE, dbsize).locks(lock_database)
        .help("Count the keys of this database",
            "The number of keys in this database", "1, after removing the keys that have just expired"),
    Generic.command("randomkey", "", READ | RANGE, randomkey).locks(lock_database)
        .help("Get one of this database's keys at random", "A key of this database, or nil if it has none", "S"),
    Generic.command("flushall", "[ASYNC|SYNC]", WRITE | RANGE | EMPTIES | DANGEROUS, flushall).locks(lock_everything)
        .help("Remove the keys of every database",
            "`OK`. In either mode the keys of all databases go at once, and their memory is freed afterwards. Their \
             values leave the [change feed](changes.md#guarantees) too.",
            "1"),
    Generic.command("flushdb", "[ASYNC|SYNC]", WRITE | RANGE | DANGEROUS, flushdb).locks(lock_database)
        .help("Remove the keys of this database", "As `FLUSHALL`, for this database", "1"),
];

/// The database that a request's word names.
pub fn database_number(shared: &Shared, request: &Request, index: usize) -> Outcome<Db> {
    let too_wide = "ERR value is out of range, value must between -2147483648 and 2147483647";
    let number = i32::try_from(request.integer(index)?).map_err(|_| error(too_wide))?;
    let db = Db::try_from(number).ok().filter(|&db| db < shared.config.databases);
    db.ok_or_else(|| error("ERR DB index is out of range"))
}

pub fn select(cx: &mut Context, request: &Request) -> Outcome {
    cx.select(database_number(cx.shared, request, 1)?);
    cx.reply_ok()
}

/// The commands after it in a transaction lock their keys in the other database.
pub fn follow_select(plan: &mut LockPlan, request: &Request) {
    plan.db = database_number(plan.shared, request, 1).unwrap_or(plan.db);
}

fn lock_database(plan: &mut LockPlan, _: &Request) {
    plan.add_intervals(&[Interval::everything()]);
}

fn lock_everything(plan: &mut LockPlan, _: &Request) {
    plan.set.add_everything();
}

fn dbsize(cx: &mut Context, _: &Request) -> Outcome {
    let keys = cx.access.key_count()?;
    cx.reply_integer(keys)
}

fn randomkey(cx: &mut Context, _: &Request) -> Outcome {
    match cx.access.random_key()? {
        Some(key) => cx.reply.key(&key)?,
        None => cx.reply.null(),
    }
    Ok(())
}

fn flushall(cx: &mut Context, request: &Request) -> Outcome {
    if let Some(store) = &cx.shared.store
        && store.log().is_about_to_fill()
        && !cx.access.is_locked()
        && is_flush_mode(request.words_from(1))
        && cx.shared.keyspace.totals().keys > 0
    {
        cx.access.require_blocking()?;
        store.log().expect_flush_all();
    }
    flush(cx, request, |cx| cx.access.flush_all())
}

fn flushdb(cx: &mut Context, request: &Request) -> Outcome {
    flush(cx, request, |cx| cx.access.flush())
}

/// Whether some words are `SYNC`, `ASYNC` or nothing.
pub fn is_flush_mode<'a>(mut words: impl ExactSizeIterator<Item = &'a [u8]>) -> bool {
    words.len() <= 1 && words.all(|word| matches!(&keyword(word)[..], b"sync" | b"async"))
}

/// In either mode the keys go at once, and their memory afterwards.
fn flush(cx: &mut Context, request: &Request, empty: fn(&mut Context)) -> Outcome {
    if !is_flush_mode(request.words_from(1)) {
        return Err(SYNTAX);
    }
    cx.atomically(request, |cx| {
        empty(cx);
        cx.reply_ok()
    })
}
