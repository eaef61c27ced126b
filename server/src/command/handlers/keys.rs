//! Commands on keys, whatever their values.

use super::ordered::remove_all;
use super::{Context, Outcome, Request, SYNTAX, error, keyword};
use crate::keyspace::{Interval, Record};

pub fn del(cx: &mut Context, request: &Request) -> Outcome {
    let remove = |cx: &mut Context| {
        let mut removed = 0;
        for key in request.keys {
            removed += i64::from(cx.access.remove(key)?.is_some());
        }
        cx.reply_integer(removed)
    };
    if request.keys.len() == 1 { remove(cx) } else { cx.with_keys_locked(request, remove) }
}

pub fn exists(cx: &mut Context, request: &Request) -> Outcome {
    if let [key] = request.keys {
        let found = cx.lookup(key)?.is_some();
        return cx.reply_integer(found);
    }
    let found = cx.read_together(request, |cx| {
        let mut keys = request.keys.iter();
        keys.try_fold(0, |found, key| Ok(found + usize::from(cx.access.get(key)?.is_some())))
    })?;
    cx.shared.stats.count_lookups(found, request.keys.len());
    cx.reply_integer(found)
}

pub fn kind(cx: &mut Context, request: &Request) -> Outcome {
    let found = cx.lookup(request.key())?.is_some();
    cx.reply.status(if found { "string" } else { "none" });
    Ok(())
}

pub fn rename(cx: &mut Context, request: &Request) -> Outcome {
    move_value(cx, request, true)?;
    cx.reply_ok()
}

pub fn renamenx(cx: &mut Context, request: &Request) -> Outcome {
    let moved = move_value(cx, request, false)?;
    cx.reply_integer(moved)
}

fn move_value(cx: &mut Context, request: &Request, may_overwrite: bool) -> Outcome<bool> {
    let (from, to) = (&request.keys[0], &request.keys[1]);
    cx.with_keys_locked(request, |cx| {
        let record = cx.access.get(from)?.ok_or_else(|| error("ERR no such key"))?;
        if from.key() == to.key() || (!may_overwrite && cx.access.get(to)?.is_some()) {
            return Ok(false);
        }
        cx.access.update(to, |_| Record::put(to.key(), record.value, record.deadline))?;
        cx.access.remove(from)?;
        Ok(true)
    })
}

pub fn dbsize(cx: &mut Context, _: &Request) -> Outcome {
    let keys = cx.access.len()?;
    cx.reply_integer(keys)
}

pub fn flushall(cx: &mut Context, request: &Request) -> Outcome {
    let is_mode = |word| matches!(&keyword(word)[..], b"sync" | b"async");
    if request.len() > 2 || !request.words_from(1).all(is_mode) {
        return Err(SYNTAX);
    }
    remove_all(cx, &[Interval::everything()])?;
    cx.reply_ok()
}
