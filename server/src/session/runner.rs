//! Runs the parsed requests of one batch, in order.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use skipkv_collections::{Probe, pin};
use skipkv_engine::{LOCATED_AT_ONCE, WORKER_BYTES, WORKER_KEYS};
use smallvec::SmallVec;

use super::batch::{AfterRefusal, Batch, Parsed, Refusal};
use super::buffers::Buffers;
use super::dispatch::Dispatcher;
use super::follower::{self, Decision};
use super::held::Held;
use super::stopwatch::Stopwatch;
use super::transaction::BatchPlace;
use super::{Session, Stop, Turn};
use crate::cluster::{Member, Role};
use crate::exec::resolve::Resolved;
use crate::exec::{Action, Command, Context, Control, FAST, RUNS_QUEUE, Request, USES_KEYS};

/// What the requests of one batch have in common.
struct Runner<'a> {
    cx: Context<'a>,
    dispatcher: &'a mut Dispatcher,
    /// `None` if no write can be lost, so that no reply has to wait.
    held: Option<&'a mut Held>,
    /// In a cluster, the role that the member keeps until the batch has run.
    role: Option<(&'a Member, &'a Role)>,
    stopwatch: Stopwatch,
    /// The largest request that this thread may run.
    most_bytes: usize,
}

impl Session {
    /// Runs the rest of the batch, unless there is a reason to stop sooner. `now` is roughly the time.
    #[inline(never)]
    pub(super) fn run_batch(
        &mut self,
        buffers: &mut Buffers,
        turn: Turn,
        now: Instant,
    ) -> Option<Stop> {
        let Buffers { input, output, batch, answered, scratch, held, .. } = buffers;
        let (shared, member) = (&*self.shared, self.shared.member.as_deref());
        let role = member.map(Member::enter);
        let mut held = (shared.store.is_some() || member.is_some()).then_some(held);
        if held.as_mut().is_some_and(|held| !held.begin_batch(shared, role.as_ref())) {
            return Some(Stop::Paused);
        }
        let mut cx =
            Context::new(shared, &self.client, &mut self.state, (turn.caller, scratch), output);
        if role.as_ref().is_some_and(|role| role.tenure().is_none()) {
            cx.access.act_as_replica();
        }
        let most_bytes = if cx.access.is_worker() { WORKER_BYTES } else { usize::MAX };
        let (dispatcher, role) = (&mut self.dispatcher, member.zip(role.as_ref()));
        let mut runner =
            Runner { cx, dispatcher, held, role, stopwatch: Stopwatch::new(now), most_bytes };
        let stop = runner.run_all(batch, input, answered, turn);
        runner.dispatcher.transaction.leave_batch(batch, input);
        runner.cx.publish_tally();
        if stop != Some(Stop::Busy) && !runner.cx.access.is_replica() {
            runner.cx.access.help_sweep();
        }
        stop
    }
}

impl Runner<'_> {
    /// Locates the keys of the requests that are for this thread, and runs those requests.
    #[inline(always)]
    fn run_all(
        &mut self,
        batch: &Batch,
        input: &[u8],
        answered: &mut usize,
        turn: Turn,
    ) -> Option<Stop> {
        let is_worker = self.cx.access.is_worker();
        let requests = match &batch.requests[*answered..] {
            all if !is_worker => &all[..1],
            // A request with many keys is the last of its batch.
            [small @ .., last] if last.keys.len() > WORKER_KEYS => small,
            all => all,
        };
        let (Some(first), Some(last)) = (requests.first(), requests.last()) else {
            return Some(Stop::Busy);
        };
        // A command on the blocking pool may take long, so it pins only as it goes.
        let (guard, first_key) = (is_worker.then(pin), first.keys.start);
        let mut probes = SmallVec::<[Probe; 2 * LOCATED_AT_ONCE]>::new();
        probes.extend(batch.probes(first_key..last.keys.end));
        if let Some(guard) = guard.as_ref().filter(|_| self.cx.state.authenticated) {
            let keys = self.keys_that_run_now(requests);
            let keys = &mut probes[keys.start - first_key..keys.end - first_key];
            self.cx.shared.keyspace.locate(self.cx.access.db(), keys, guard);
        }
        for parsed in requests {
            let (earlier_keys, keys) =
                probes[..parsed.keys.end - first_key].split_at(parsed.keys.start - first_key);
            let place = BatchPlace { batch, index: *answered, earlier_keys };
            if let Err(stop) = self.answer(place, parsed, input, keys) {
                return Some(stop);
            }
            *answered += 1;
            if self.cx.access.end_request() {
                self.cx.state.reruns = None;
            }
            if self.cx.state.closing {
                return Some(Stop::Close);
            }
            if self.cx.reply.position() >= turn.output_ends
                || self.stopwatch.last_reading > turn.ends
            {
                return Some(Stop::Paused);
            }
        }
        None
    }

    /// Leaves out the keys of a transaction that began in an earlier batch, or that ends in a later one.
    /// Its `EXEC` locates them all.
    #[inline(always)]
    fn keys_that_run_now(&self, mut requests: &[Parsed]) -> Range<usize> {
        let control = |parsed: &Parsed| match parsed.command {
            Ok((&Command { action: Action::Control(control), .. }, _)) => Some(control),
            _ => None,
        };
        let mut keys = requests[0].keys.start..requests[requests.len() - 1].keys.end;
        if self.dispatcher.transaction.is_queueing() {
            let queued = requests.iter().take_while(|parsed| control(parsed).is_none()).count();
            requests = &requests[queued..];
            keys.start = requests.first().map_or(keys.end, |parsed| parsed.keys.start);
        }
        let last_control = requests.iter().rev().find(|parsed| control(parsed).is_some());
        if let Some(multi) =
            last_control.filter(|last| matches!(control(last), Some(Control::Multi)))
        {
            keys.end = multi.keys.start;
        }
        keys
    }

    /// Runs or refuses one request, unless it cannot be answered yet.
    #[inline(always)]
    fn answer(
        &mut self,
        place: BatchPlace,
        parsed: &Parsed,
        input: &[u8],
        keys: &[Probe],
    ) -> Result<(), Stop> {
        let Runner { cx, dispatcher, .. } = self;
        // A subscriber gets what was published before a request ahead of the reply.
        if let Some(subscriptions) = &cx.state.subscriptions {
            if subscriptions.inbox().waiting() > self.most_bytes {
                return Err(Stop::Busy);
            }
            subscriptions.inbox().take_all(cx.reply.buffer());
        }
        let reply_start = cx.begin(parsed.form);
        let (command, counter) = match &parsed.command {
            Ok(resolved) => *resolved,
            Err(refusal) => {
                dispatcher.refuse(cx, refusal);
                return Ok(());
            }
        };
        if let Some(role) = self.role.filter(|_| cx.access.is_replica()) {
            cx.access.allow_stale_reads(cx.state.reads_stale);
            let is_queued = dispatcher.queues(command);
            match dispatcher.follower.decide(role, command, cx.state, is_queued) {
                Decision::Run => {}
                Decision::Wait => return Err(Stop::Waiting),
                Decision::Refuse(message) => {
                    let (message, then) = (message.into(), AfterRefusal::of(command));
                    dispatcher.refuse(cx, &Refusal { message, then, counter: Some(counter) });
                    return Ok(());
                }
            }
        }
        let request = place.batch.request(command, parsed, input, keys);
        self.run(&request, (command, counter), place, reply_start)
    }

    #[inline(always)]
    fn run(
        &mut self,
        request: &Request,
        resolved: Resolved,
        place: BatchPlace,
        reply_start: usize,
    ) -> Result<(), Stop> {
        let Runner { cx, dispatcher, stopwatch, .. } = self;
        let (command, counter) = resolved;
        cx.client.last_command.store(counter, Relaxed);
        let is_fast =
            command.is(FAST) || command.is(RUNS_QUEUE) && dispatcher.transaction.is_fast();
        let timer = stopwatch.start(is_fast);
        if request.size() > self.most_bytes
            || dispatcher.dispatch(cx, request, resolved, place).is_err()
        {
            return Err(Stop::Busy);
        }
        if let Some(held) = &mut self.held
            && command.is(USES_KEYS)
            && !dispatcher.transaction.is_queueing()
            && cx.state.authenticated
        {
            match self.role.filter(|_| cx.access.is_replica()) {
                Some(role) => follower::recheck(cx, role, command, reply_start),
                None => held.note(cx, command, reply_start),
            }
        }
        stopwatch.stop(cx, request, counter, is_fast, timer);
        Ok(())
    }
}
