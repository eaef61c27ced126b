//! The commands of one `MULTI`, and how `EXEC` runs them under one lock on all that they touch.

use std::ops::Range;

use skipkv_collections::{Probe, pin, reclaim};
use skipkv_engine::{
    LOCATED_AT_ONCE, LockSet, MOST_LATCHED, Undoable, WORKER_BYTES, WORKER_KEYS, Watch,
};
use smallvec::SmallVec;

use super::batch::{Batch, Parsed};
use crate::exec::fail::{Fail, Outcome, error};
use crate::exec::resolve::Resolved;
use crate::exec::{
    Action, Context, FAST, FOLLOWS, Flags, GROWS, RANGE, READ, REPEATABLE, RUNS_SCRIPT, Request,
    Scope, WRITE,
};

type Probes<'a> = SmallVec<[Probe<'a>; 16]>;

/// What the commands since `MULTI` amount to.
#[derive(Clone, Copy, Default)]
pub struct QueueSummary {
    /// The flags of all of them together.
    pub flags: Flags,
    /// The length of their words.
    word_bytes: usize,
    /// That, and what it takes to keep track of them.
    pub bytes: usize,
    pub keys: usize,
    /// One of them does something that cannot be undone.
    is_final: bool,
    /// One of them may take long, or do more than get and update the keys that it names.
    needs_lock: bool,
}

impl QueueSummary {
    #[inline]
    pub fn add(&mut self, request: &Request) {
        let command = request.command;
        let word_bytes: usize = request.words.iter().map(Range::len).sum();
        self.flags |= command.flags;
        self.word_bytes += word_bytes;
        self.bytes += word_bytes + size_of_val(request.words) + size_of::<Parsed>();
        self.keys += request.keys.len();
        self.is_final |= !command.is(READ | WRITE | REPEATABLE);
        self.needs_lock |=
            !(command.is(FAST) && command.is(READ | WRITE)) || request.locks.is_some();
    }

    /// Whether they take about as long together as one `FAST` command.
    #[inline]
    pub fn is_fast(&self) -> bool {
        const SMALL: usize = 4 << 10;
        !self.needs_lock && self.bytes <= SMALL
    }
}

/// Consecutive requests of a batch, which are one transaction.
pub struct QueuedCommands<'a> {
    pub summary: &'a QueueSummary,
    pub batch: &'a Batch,
    pub requests: &'a [Parsed],
    pub input: &'a [u8],
    /// Their keys, if those have been located. A hint for another database does no harm, since a map
    /// ignores the hints of others.
    pub located: Option<&'a [Probe<'a>]>,
}

pub fn discarded_because(refusal: &str) -> String {
    format!("EXECABORT Transaction discarded because of: {}", refusal.trim_start_matches("ERR "))
}

impl QueuedCommands<'_> {
    /// A worker tries first. If the work turns out to be too much, it is undone, and the blocking
    /// pool starts afresh.
    pub fn run(&self, cx: &mut Context, watch: Option<&Watch>) -> Outcome {
        let &QueueSummary { flags, word_bytes, bytes, keys, is_final, needs_lock } = self.summary;
        cx.admit(flags, word_bytes).map_err(|fail| match fail {
            Fail::Error(refusal) => error(discarded_because(&refusal)),
            Fail::Busy => Fail::Busy,
        })?;
        let keys = keys + watch.map_or(0, |watch| watch.keys().len());
        if is_final || bytes > WORKER_BYTES || keys > WORKER_KEYS {
            cx.access.require_blocking()?;
        }
        let work = |cx: &mut Context| self.run_locked(cx, watch);
        if flags & RUNS_SCRIPT != 0 {
            let set = self.lock_set(cx, watch);
            return cx.transact_scripts(set, word_bytes, Scope::Queue, work);
        }
        // One of the final commands may turn eviction on.
        let may_evict = is_final || cx.shared.keyspace.budget().evicts();
        let may_not_fit = flags & GROWS != 0 && may_evict;
        let may_give_up = cx.access.is_worker() || flags & FOLLOWS != 0 || may_not_fit;
        let undoable = if may_give_up { Undoable::Yes } else { Undoable::No };
        let db = cx.access.db();
        let named = self.batch.keys.get(keys_of(self.requests)).map(|key| (db, key));
        let all_keys = named.chain(watch.into_iter().flat_map(Watch::keys));
        if needs_lock || keys > MOST_LATCHED || !cx.access.try_latch(all_keys, undoable) {
            cx.access.lock(self.lock_set(cx, watch), undoable)?;
        }
        cx.carry_out(work)
    }

    /// All that its commands may touch, and the watched keys.
    fn lock_set(&self, cx: &Context, watch: Option<&Watch>) -> LockSet {
        let mut plan = cx.lock_plan();
        for parsed in self.requests {
            let keys: Probes = self.batch.probes(parsed.keys.clone()).collect();
            plan.add(&self.request(parsed, &keys).0);
        }
        for (db, key) in watch.into_iter().flat_map(Watch::keys) {
            plan.set.add_key(db, key);
        }
        plan.set
    }

    fn run_locked(&self, cx: &mut Context, watch: Option<&Watch>) -> Outcome {
        if watch.is_some_and(|watch| watch.is_broken(|| cx.access.now())) {
            cx.reply.null_array();
            return Ok(());
        }
        if self.summary.flags & FOLLOWS != 0 {
            // The feed is started first, since a transaction that has written cannot join it.
            cx.access.current_cursor()?;
        }
        cx.reply.array(self.requests.len());
        cx.scripts.place = 0;
        if let Some(keys) = self.located {
            self.run_located(cx, self.requests, keys)?;
        }
        while let rest @ [_, ..] = &self.requests[cx.scripts.place..] {
            let spent_before = cx.access.spent();
            self.run_chunk(cx, &rest[..rest.len().min(LOCATED_AT_ONCE)])?;
            if cx.access.spent() > spent_before + WORKER_BYTES {
                reclaim();
            }
        }
        Ok(())
    }

    /// Locates the keys of some commands, and [runs](Self::run_located) those.
    fn run_chunk(&self, cx: &mut Context, chunk: &[Parsed]) -> Outcome {
        let (shared, is_worker) = (cx.shared, cx.access.is_worker());
        let Range { start, end } = keys_of(chunk);
        // Located keys need a pin, and a long pin would keep everyone's garbage alive.
        let is_brief = is_worker
            || self.summary.flags & (RANGE | RUNS_SCRIPT) == 0 && end - start <= WORKER_KEYS;
        let guard = is_brief.then(pin);
        let mut probes: Probes = self.batch.probes(start..end).collect();
        if let Some(guard) = &guard {
            shared.keyspace.locate(cx.access.db(), &mut probes, guard);
        }
        self.run_located(cx, chunk, &probes)
    }

    /// Runs the commands, and moves `cx.scripts.place` past each. It stops early once they have handled many
    /// bytes, since the values that they replace cannot be freed until the thread unpins.
    fn run_located(&self, cx: &mut Context, commands: &[Parsed], mut keys: &[Probe]) -> Outcome {
        let spent_before = cx.access.spent();
        for parsed in commands {
            let own;
            (own, keys) = keys.split_at(parsed.keys.len());
            let (request, (command, counter)) = self.request(parsed, own);
            let handler = match command.action {
                Action::Run(handler) => handler,
                // Only `UNWATCH` is queued, and `EXEC` does its work anyway.
                Action::Control(_) => |cx: &mut Context, _: &Request| cx.reply_ok(),
            };
            cx.run_nested(handler, &request, counter)?;
            if cx.access.has_refused_write() {
                return Err(error(discarded_because(
                    "OOM what it writes cannot fit within --max-memory",
                )));
            }
            cx.scripts.place += 1;
            if cx.access.spent() > spent_before + WORKER_BYTES {
                break;
            }
        }
        Ok(())
    }

    #[inline]
    fn request<'a>(&'a self, parsed: &Parsed, keys: &'a [Probe<'a>]) -> (Request<'a>, Resolved) {
        let Ok((command, counter)) = parsed.command else {
            unreachable!("refusals are not queued")
        };
        (self.batch.request(command, parsed, self.input, keys), (command, counter))
    }
}

#[inline]
fn keys_of(requests: &[Parsed]) -> Range<usize> {
    let ends = requests.first().zip(requests.last());
    ends.map_or(0..0, |(first, last)| first.keys.start..last.keys.end)
}
