//! `MULTI` to `EXEC`: commands are queued, then run under one lock on all that they touch.

use std::cell::Cell;
use std::ops::Range;

use skipkv_collections::{Probe, pin, reclaim};
use skipkv_engine::{
    LOCATED_AT_ONCE, LockSet, MOST_LATCHED, Undoable, WORKER_BYTES, WORKER_KEYS, Watch,
};
use smallvec::SmallVec;

use super::batch::{Batch, Parsed};
use crate::exec::fail::{Fail, Outcome, error, too_large};
use crate::exec::resolve::Resolved;
use crate::exec::{
    Action, Context, FAST, FOLLOWS, Flags, GROWS, RANGE, READ, REPEATABLE, RUNS_SCRIPT, Request,
    Scope, WRITE,
};

type Probes<'a> = SmallVec<[Probe<'a>; 16]>;

/// A queue that has held no more than this is kept for the thread's next `MULTI`.
const WORTH_KEEPING: usize = 1 << 10;

thread_local!(static SPARE_QUEUE: Cell<Option<Box<MultiQueue>>> = const { Cell::new(None) });

/// What a connection has prepared for its next `EXEC`.
#[derive(Default)]
pub struct Multi {
    /// The commands since `MULTI`.
    queue: Option<Box<MultiQueue>>,
    watch: Option<Box<Watch>>,
}

#[derive(Default)]
struct MultiQueue {
    words: Vec<u8>,
    batch: Batch,
    /// The flags of all its commands together.
    flags: Flags,
    /// One of its commands does something that cannot be undone.
    is_final: bool,
    /// One of its commands may take long, or do more than get and update the keys that it names.
    needs_lock: bool,
    is_doomed: bool,
}

pub fn discarded_because(refusal: &str) -> String {
    format!("EXECABORT Transaction discarded because of: {}", refusal.trim_start_matches("ERR "))
}

impl Multi {
    #[inline]
    pub fn is_queueing(&self) -> bool {
        self.queue.is_some()
    }

    /// Roughly the memory that the queued commands take.
    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.bytes() + queue.batch.keys.bytes.len())
    }

    /// Roughly the memory that the watched keys take.
    #[inline]
    pub fn watched_bytes(&self) -> usize {
        self.watch.as_deref().map_or(0, Watch::bytes)
    }

    pub fn has_queued_script(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.flags & RUNS_SCRIPT != 0)
    }

    /// Makes `EXEC` fail, if commands are being queued. Nothing more is kept.
    pub fn doom(&mut self) {
        if let Some(queue) = &mut self.queue {
            **queue = MultiQueue { is_doomed: true, ..MultiQueue::default() };
        }
    }

    pub fn multi(&mut self, cx: &mut Context) -> Outcome {
        if self.is_queueing() {
            return Err(error("ERR MULTI calls can not be nested"));
        }
        self.queue = Some(SPARE_QUEUE.take().unwrap_or_default());
        cx.reply_ok()
    }

    pub fn enqueue(&mut self, cx: &mut Context, request: &Request, command: Resolved) -> Outcome {
        if let Some(queue) = self.queue.as_mut().filter(|queue| !queue.is_doomed) {
            queue.batch.push_copy(request, cx.form, command, &mut queue.words);
            queue.flags |= request.command.flags;
            queue.is_final |= !request.command.is(READ | WRITE | REPEATABLE);
            let is_simple = request.command.is(FAST) && request.command.is(READ | WRITE);
            queue.needs_lock |= !is_simple || request.locks.is_some();
            let limit = cx.shared.config.limits.request;
            if queue.bytes() > limit {
                return Err(error(too_large("the transaction", limit, "--max-request-size")));
            }
        }
        cx.reply.status("QUEUED");
        Ok(())
    }

    pub fn discard(&mut self, cx: &mut Context) -> Outcome {
        self.queue.take().ok_or_else(|| error("ERR DISCARD without MULTI"))?;
        self.unwatch(cx)
    }

    pub fn exec(&mut self, cx: &mut Context, earlier_keys: &[Probe]) -> Outcome {
        let queue = self.queue.as_ref().ok_or_else(|| error("ERR EXEC without MULTI"))?;
        let outcome = queue.run(cx, self.watch.as_deref(), queue.located_in(earlier_keys));
        if !matches!(outcome, Err(Fail::Busy)) {
            self.watch = None;
            if let Some(mut queue) =
                self.queue.take().filter(|queue| queue.bytes() <= WORTH_KEEPING)
            {
                queue.clear();
                SPARE_QUEUE.set(Some(queue));
            }
        }
        outcome
    }

    pub fn watch(&mut self, cx: &mut Context, request: &Request) -> Outcome {
        if self.is_queueing() {
            return Err(error("ERR WATCH inside MULTI is not allowed"));
        }
        let limit = cx.shared.config.limits.request;
        let watched = self.watch.as_ref().map_or(0, |watch| watch.bytes());
        if watched + request.keys.iter().map(|key| Watch::cost(key.key())).sum::<usize>() > limit {
            return Err(error(too_large("the set of watched keys", limit, "--max-request-size")));
        }
        cx.access.watch(&mut self.watch, request.keys)?;
        cx.reply_ok()
    }

    pub fn unwatch(&mut self, cx: &mut Context) -> Outcome {
        self.watch = None;
        cx.reply_ok()
    }
}

impl MultiQueue {
    /// The words, and what it takes to keep track of them.
    fn bytes(&self) -> usize {
        let Batch { requests, words, .. } = &self.batch;
        self.words.len() + size_of_val(&words[..]) + size_of_val(&requests[..])
    }

    fn clear(&mut self) {
        self.words.clear();
        self.batch.clear();
        (self.flags, self.is_final, self.needs_lock, self.is_doomed) = Default::default();
    }

    /// The last of the located keys, if those are its own, as they are when it came in one batch with
    /// `EXEC`. A hint for another database does no harm, since a map ignores the hints of others.
    #[inline]
    fn located_in<'p>(&self, earlier_keys: &'p [Probe<'p>]) -> Option<&'p [Probe<'p>]> {
        let own = &self.batch.keys;
        let latest = &earlier_keys[earlier_keys.len().checked_sub(own.len())?..];
        own.get(0..own.len()).eq(latest.iter().map(Probe::key)).then_some(latest)
    }

    /// A worker tries first. If the work turns out to be too much, it is undone, and the blocking
    /// pool starts afresh.
    fn run(&self, cx: &mut Context, watch: Option<&Watch>, located: Option<&[Probe]>) -> Outcome {
        if self.is_doomed {
            return Err(error("EXECABORT Transaction discarded because of previous errors."));
        }
        cx.admit(self.flags, self.words.len()).map_err(|fail| match fail {
            Fail::Error(refusal) => error(discarded_because(&refusal)),
            Fail::Busy => Fail::Busy,
        })?;
        let keys = self.batch.keys.len() + watch.map_or(0, |watch| watch.keys().len());
        if self.is_final || self.bytes() > WORKER_BYTES || keys > WORKER_KEYS {
            cx.access.require_blocking()?;
        }
        let work = |cx: &mut Context| self.run_locked(cx, watch, located);
        if self.flags & RUNS_SCRIPT != 0 {
            let set = self.lock_set(cx, watch);
            return cx.transact_scripts(set, self.words.len(), Scope::Queue, work);
        }
        // One of the final commands may turn eviction on.
        let may_evict = self.is_final || cx.shared.keyspace.budget().evicts();
        let may_not_fit = self.flags & GROWS != 0 && may_evict;
        let may_give_up = cx.access.is_worker() || self.flags & FOLLOWS != 0 || may_not_fit;
        let undoable = if may_give_up { Undoable::Yes } else { Undoable::No };
        let db = cx.access.db();
        let named = self.batch.keys.get(0..self.batch.keys.len()).map(|key| (db, key));
        let all_keys = named.chain(watch.into_iter().flat_map(Watch::keys));
        if self.needs_lock || keys > MOST_LATCHED || !cx.access.try_latch(all_keys, undoable) {
            cx.access.lock(self.lock_set(cx, watch), undoable)?;
        }
        cx.carry_out(work)
    }

    /// All that its commands may touch, and the watched keys.
    fn lock_set(&self, cx: &Context, watch: Option<&Watch>) -> LockSet {
        let mut plan = cx.lock_plan();
        for parsed in &self.batch.requests {
            let keys: Probes = self.batch.probes(parsed.keys.clone()).collect();
            plan.add(&self.request(parsed, &keys).0);
        }
        for (db, key) in watch.into_iter().flat_map(Watch::keys) {
            plan.set.add_key(db, key);
        }
        plan.set
    }

    fn run_locked(
        &self,
        cx: &mut Context,
        watch: Option<&Watch>,
        located: Option<&[Probe]>,
    ) -> Outcome {
        if watch.is_some_and(|watch| watch.is_broken(|| cx.access.now())) {
            cx.reply.null_array();
            return Ok(());
        }
        if self.flags & FOLLOWS != 0 {
            // The feed is started first, since a transaction that has written cannot join it.
            cx.access.current_cursor()?;
        }
        cx.reply.array(self.batch.requests.len());
        cx.scripts.place = 0;
        if let Some(keys) = located {
            self.run_located(cx, &self.batch.requests, keys)?;
        }
        while let rest @ [_, ..] = &self.batch.requests[cx.scripts.place..] {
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
        let Range { start, end } = chunk[0].keys.start..chunk[chunk.len() - 1].keys.end;
        // Located keys need a pin, and a long pin would keep everyone's garbage alive.
        let is_brief =
            is_worker || self.flags & (RANGE | RUNS_SCRIPT) == 0 && end - start <= WORKER_KEYS;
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
        (self.batch.request(command, parsed, &self.words, keys), (command, counter))
    }
}
