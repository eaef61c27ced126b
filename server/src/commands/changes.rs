//! The commands that follow the changes to a range of keys.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::Duration;

use skipkv_engine::{
    Access, Cause, Compacted, Cursor, Cut, Db, Effect, Intervals, Key, KeyOrder, Op, Selection,
    TicketProgress,
};
use skipkv_protocol::parse_integer;

use super::bounds::{between, refuse_if_ambiguous};
use super::prelude::*;
use crate::exec::Following;
use crate::exec::blocked::{self, Blocked};
use crate::exec::fail::Fail;
use crate::exec::reply::Reply;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Ordered.command("changes", "from to [AFTER cursor] [LIMIT n] [BLOCK ms] [WITHVALUES]", READ | RANGE | FOLLOWS | BLOCKS, changes)
        .help("Get the changes to a range, and the cursor to go on from",
            "A new cursor, and the changes to the range since the given one. [Following changes](changes.md) \
             explains it and its options.",
            "The changes to all keys since the cursor"),
    Ordered.command("prefixchanges", "prefix [AFTER cursor] [LIMIT n] [BLOCK ms] [WITHVALUES]", READ | RANGE | FOLLOWS | BLOCKS, prefix_changes)
        .help("Get the changes to the keys that start with a prefix",
            "As `CHANGES`, for the keys that start with the prefix", "As `CHANGES`"),
];

const DEFAULT_LIMIT: usize = 1000;
/// A reply ends with the revision that brings it to this size. That is a little under what a worker
/// may copy, so that a full reply seldom needs the blocking pool.
const ENOUGH_BYTES: usize = 1_000_000;
/// What passing over one effect counts as, however long its value is.
const BYTES_PER_EFFECT: usize = 32;
/// More than a cursor and two arrays' headers take.
const HEAD_BYTES: usize = 128;

/// What a request asks for.
struct Query<'a> {
    db: Db,
    order: KeyOrder,
    selection: Selection<'a>,
    intervals: Intervals,
    after: Option<Cursor>,
    limit: usize,
    block: Option<Duration>,
    with_values: bool,
}

/// The changes that have been written to the reply, and the revision that they lead to.
struct Written {
    changes: usize,
    revision: u64,
}

fn changes(cx: &mut Context, request: &Request) -> Outcome {
    let query = Query::parse(cx, request, between(cx.shared, request), 3)?;
    if let Err(fail) = refuse_if_ambiguous(cx, request) {
        cx.state.blocked.take_if(|_| !matches!(fail, Fail::Busy));
        return Err(fail);
    }
    follow(cx, &query)
}

fn prefix_changes(cx: &mut Context, request: &Request) -> Outcome {
    follow(cx, &Query::parse(cx, request, Selection::Prefix(request.word(1)), 2)?)
}

fn follow(cx: &mut Context, query: &Query) -> Outcome {
    if query.block.is_some() && query.with_values {
        note_following(cx, query);
    }
    match query.block.filter(|_| !cx.access.is_locked()) {
        Some(time) => cx.try_or_block(time, |cx, blocked| read_or_wait(cx, query, blocked)),
        None => read_or_wait(cx, query, &mut Blocked::over()),
    }
}

/// Notes which flushes the connection has passed. A reader that was already following still gets the
/// values from before a later flush, since otherwise any flush could end its stream with `COMPACTED`.
fn note_following(cx: &mut Context, query: &Query) {
    let (flush, last) = cx.shared.keyspace.feed().last_flush_and_revision(query.db);
    let (db, after) = (query.db, query.after.map_or(last, |cursor| cursor.revision()));
    let goes_on = |old: &Following| old.db == db && (old.after..flush).contains(&after);
    let flush = cx.state.following.filter(goes_on).map_or(flush, |old| old.flush);
    cx.state.following = Some(Following { db, after, flush });
}

fn read_or_wait(cx: &mut Context, query: &Query, blocked: &mut Blocked) -> Outcome {
    let (feed, start) = (cx.shared.keyspace.feed(), cx.reply.position());
    let may_wait = blocked.release.is_none();
    if let (Some(kept), Some(after)) = (cx.state.kept_ticket.take(), query.after) {
        blocked.ticket = kept.resume(query.db, &query.intervals, after);
    }
    let after = match (blocked.ticket.as_ref().map(|ticket| ticket.progress()), query.after) {
        (Some(TicketProgress::Quiet(_)), _) if may_wait => return blocked.park(),
        (Some(TicketProgress::Quiet(cursor)), _) => {
            cx.state.kept_ticket = blocked.ticket.take().map(|ticket| ticket.keep(cursor).into());
            return finish(&mut cx.reply, start, cursor, 0);
        }
        (Some(TicketProgress::ChangedAfter(revision)), _) => revision,
        (None, Some(cursor)) => feed.revision(cursor).map_err(|cause| match cause {
            Compacted::TakenBack if cx.shared.member.is_some() && cx.state.reads_stale => {
                error("CLUSTERDOWN this member has yet to catch up with the cursor")
            }
            cause => compacted(cause),
        })?,
        (None, None) => loop {
            let cursor = cx.access.current_cursor()?;
            if !may_wait {
                return finish(&mut cx.reply, start, cursor, 0);
            }
            if let Some((ticket, _)) = feed.wait(query.db, &query.intervals, cx.client.waker()) {
                blocked.ticket = Some(ticket);
                return blocked.park();
            }
        },
    };
    let mut written = write_changes(cx, query, after)?;
    if written.changes == 0 && may_wait {
        let ticket = feed.wait(query.db, &query.intervals, cx.client.waker());
        let (ticket, now) = ticket.ok_or_else(|| compacted(Compacted::TooOld))?;
        // The ticket does not cover what came while the history was being read.
        if now > written.revision {
            written = write_changes(cx, query, written.revision)?;
        }
        if written.changes == 0 {
            blocked.ticket = Some(ticket);
            return blocked.park();
        }
    }
    finish(&mut cx.reply, start, feed.cursor(written.revision), written.changes)
}

/// Writes the changes after a revision. If there are none, it has read to the end of the history.
fn write_changes(cx: &mut Context, query: &Query, after: u64) -> Outcome<Written> {
    let following = cx.state.following.filter(|old| old.db == query.db && query.block.is_some());
    let reader = (query.db, following.map_or(u64::MAX, |following| following.flush));
    let (Context { shared, access, reply, .. }, mut room) = (cx, Key::new());
    let mut written = Written { changes: 0, revision: after };
    let enough = reply.position() + ENOUGH_BYTES;
    let read = shared.keyspace.feed().read(reader, after, |revision, effects, has_values| {
        if query.with_values && !has_values && query.selects_a_value(effects, &mut room) {
            return Break(Err(compacted(Compacted::Flushed)));
        }
        let start = reply.position();
        let changes = query
            .write_revision(access, reply, revision, effects, &mut room)
            .and_then(|changes| reply.check_room(HEAD_BYTES).map(|()| changes));
        match changes {
            Ok(changes) => written = Written { changes: written.changes + changes, revision },
            // The next request will have more room for this revision, or be told what is wrong.
            Err(Fail::Error(_)) if written.changes > 0 => {
                reply.rewind(start);
                return Break(Ok(()));
            }
            Err(Fail::Error(error)) if error.starts_with("ERR") && !access.is_locked() => {
                return Break(Err(too_large(shared)));
            }
            Err(fail) => return Break(Err(fail)),
        }
        let has_room = written.changes < query.limit && reply.position() < enough;
        if has_room { Continue(()) } else { Break(Ok(())) }
    });
    match read {
        Ok(ControlFlow::Continue(end)) => Ok(Written { revision: end, ..written }),
        Ok(ControlFlow::Break(outcome)) => outcome.map(|()| written),
        Err(cause) => Err(compacted(cause)),
    }
}

/// Puts the cursor before the changes that have been written from `start` on.
fn finish(reply: &mut Reply, start: usize, cursor: Cursor, changes: usize) -> Outcome {
    let end = reply.position();
    reply.array(2);
    reply.bulk(cursor.to_string().as_bytes());
    reply.array(changes);
    let head = reply.position() - end;
    reply.buffer()[start..].rotate_right(head);
    Ok(())
}

#[cold]
fn too_large(shared: &Shared) -> Fail {
    let limit = shared.config.limits.reply;
    let message = fail::too_large("the next revision", limit, "--max-reply-size");
    error(message + "; ask without WITHVALUES, or list the keys again with a new cursor")
}

#[cold]
fn compacted(cause: Compacted) -> Fail {
    let cause = match cause {
        Compacted::TooOld => {
            "the cursor is older than the server remembers (--history-size, --history-age)"
        }
        Compacted::OtherHistory => {
            "the cursor is from other data, or from before a restart without --data-dir"
        }
        Compacted::TakenBack => {
            "the cursor is for writes that are gone, as after a power cut or a restore"
        }
        Compacted::Flushed => "a flush has removed values that were written since the cursor",
        Compacted::OtherOrder => "since the cursor, a range was deleted under another --key-order",
    };
    error(format!("COMPACTED {cause}; list the keys again, with a new cursor"))
}

impl<'a> Query<'a> {
    fn parse(
        cx: &Context,
        request: &Request,
        selection: Selection<'a>,
        first: usize,
    ) -> Outcome<Query<'a>> {
        let (db, order) = (cx.access.db(), cx.shared.config.key_order());
        let mut query = Query {
            db,
            order,
            selection,
            intervals: selection.intervals(order),
            after: None,
            limit: DEFAULT_LIMIT,
            block: None,
            with_values: false,
        };
        let mut words = request.words_from(first);
        while let Some(word) = words.next() {
            match &keyword(word)[..] {
                b"withvalues" => query.with_values = true,
                b"block" => query.block = Some(blocked::parse_time(words.next())?),
                b"limit" => {
                    // A reply with no changes would say that the reader has caught up.
                    let limit = words.next().and_then(parse_integer).filter(|&limit| limit > 0);
                    let invalid = || error("ERR LIMIT needs a whole number, 1 or more");
                    query.limit = limit.ok_or_else(invalid)?.try_into().unwrap_or(usize::MAX);
                }
                b"after" => {
                    let invalid = || error("ERR AFTER needs a cursor from an earlier reply");
                    query.after = Some(words.next().and_then(Cursor::parse).ok_or_else(invalid)?);
                }
                _ => return Err(fail::unknown_option(word, request.command)),
            }
        }
        Ok(query)
    }

    #[inline(always)]
    fn selects(&self, key: &[u8], room: &mut Key) -> bool {
        match self.selection {
            Selection::Prefix([]) | Selection::Between(_, Cut::Lowest, Cut::Highest) => true,
            Selection::Prefix(prefix) => key.starts_with(prefix),
            Selection::Between(..) => self.intervals[0].contains(self.order.encode_in(key, room)),
        }
    }

    #[cold]
    fn selects_a_value(&self, effects: &[u8], room: &mut Key) -> bool {
        Effect::decode(effects).any(|Effect { db, op }| match op {
            Op::Set { key, .. } | Op::Patch { key, .. } => db == self.db && self.selects(key, room),
            _ => false,
        })
    }

    /// Writes a revision's changes to the range, and says how many there were.
    #[inline(always)]
    fn write_revision(
        &self,
        access: &mut Access,
        reply: &mut Reply,
        revision: u64,
        effects: &[u8],
        room: &mut Key,
    ) -> Outcome<usize> {
        let mut changes = 0;
        for Effect { db, op } in Effect::decode(effects) {
            access.spend(BYTES_PER_EFFECT)?;
            match op.key() {
                _ if db != self.db => {}
                Some(key) if self.selects(key, room) => {
                    self.write_change(reply, revision as i64, key, op)?;
                    changes += 1;
                }
                Some(_) => {}
                None => changes += self.write_removal(reply, revision as i64, op.selection())?,
            }
        }
        Ok(changes)
    }

    #[inline(always)]
    fn write_change(&self, reply: &mut Reply, revision: i64, key: &[u8], op: Op) -> Outcome {
        // Each kind has a call of its own, so that the compiler sees its name as a constant.
        match op {
            Op::Set { .. } => self.write_head(reply, revision, b"set", 2),
            Op::Patch { .. } => self.write_head(reply, revision, b"patch", 2),
            Op::Expire { .. } => self.write_head(reply, revision, b"ttl", 1),
            Op::Remove { cause: Cause::Expired, .. } => {
                self.write_head(reply, revision, b"expired", 0)
            }
            Op::Remove { cause: Cause::Evicted, .. } => {
                self.write_head(reply, revision, b"evicted", 0)
            }
            _ => self.write_head(reply, revision, b"del", 0),
        }
        reply.bytes(key)?;
        match op {
            _ if !self.with_values => {}
            Op::Set { value, expires, .. } => {
                reply.value(value)?;
                write_expiry(reply, expires);
            }
            Op::Patch { offset, bytes, .. } => {
                reply.integer(offset as i64);
                reply.bytes(bytes)?;
            }
            Op::Expire { expires, .. } => write_expiry(reply, expires),
            _ => {}
        }
        Ok(())
    }

    /// `details` is how many elements `WITHVALUES` adds.
    #[inline(always)]
    fn write_head(&self, reply: &mut Reply, revision: i64, kind: &[u8], details: usize) {
        reply.array(if self.with_values { 3 + details } else { 3 });
        reply.integer(revision);
        reply.bulk(kind);
    }

    /// Writes a `delrange` for each of the removed ranges that overlaps the query's.
    #[inline(never)]
    fn write_removal(
        &self,
        reply: &mut Reply,
        revision: i64,
        removed: Selection,
    ) -> Outcome<usize> {
        let overlaps = |removed: Selection| {
            let overlaps = |other| self.intervals.iter().any(|own| own.overlaps(other));
            removed.intervals(self.order).iter().any(overlaps)
        };
        if !overlaps(removed) {
            return Ok(0);
        }
        let mut changes = 0;
        let written = removed.for_each_range(self.order, |from, to| {
            if overlaps(Selection::Between(self.order, from, to)) {
                reply.array(4);
                reply.integer(revision);
                reply.bulk(b"delrange");
                reply.bulk(&bound(from, false));
                reply.bulk(&bound(to, true));
                changes += 1;
            }
        });
        written.map(|()| changes).ok_or_else(|| compacted(Compacted::OtherOrder))
    }
}

#[inline(always)]
fn write_expiry(reply: &mut Reply, expires: Option<u64>) {
    match expires {
        Some(time) => reply.integer(time as i64),
        None => reply.null(),
    }
}

/// A cut as `RANGE` takes it.
fn bound(cut: Cut, is_high_end: bool) -> Vec<u8> {
    match (cut, is_high_end) {
        (Cut::Lowest, _) => b"-".into(),
        (Cut::Highest, _) => b"+".into(),
        (Cut::Before(key), false) | (Cut::After(key), true) => [b"[", key].concat(),
        (Cut::Before(key), true) | (Cut::After(key), false) => [b"(", key].concat(),
    }
}
