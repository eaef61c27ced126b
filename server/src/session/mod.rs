//! Answers one connection's requests, a batch at a time.
//!
//! `intake` parses a `batch` from the connection's `buffers`, and `dispatch` runs each request of
//! it, or adds it to the `transaction` being queued. Replies are `held` until what they show is
//! durable. In a cluster, a `follower` waits before it runs a request.
//! `waits` has what a request needs when it cannot be answered yet.
//! Before small batches run, `prefetch` locates the keys of several connections together.

mod batch;
mod buffers;
mod dispatch;
mod follower;
mod footprint;
mod held;
mod intake;
mod prefetch;
mod transaction;
mod waits;

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use skipkv_collections::{Probe, pin};
use skipkv_engine::{Caller, Contender, LOCATED_AT_ONCE, WORKER_BYTES, WORKER_KEYS};
use skipkv_protocol::Parser;
use smallvec::SmallVec;

use self::batch::{AfterRefusal, Refusal};
pub use self::buffers::Buffers;
use self::dispatch::Dispatcher;
use self::follower::Decision;
pub use self::footprint::{Footprint, Holdings, Room};
use self::intake::{UNAUTHENTICATED_LIMIT, take_batch};
pub use self::prefetch::{Prefetcher, Ticket};
pub use self::waits::JobKind;
use crate::clients::Client;
use crate::exec::{Blocked, ClientState, Context, FAST, Request, SECRET, Shared, USES_KEYS};
use crate::observe::{Calls, Timer};
use crate::pubsub::Inbox;

/// With a request or a reply of this size, even a fast command is timed.
const LARGE: usize = 16 << 10;

pub struct Session {
    pub shared: Arc<Shared>,
    pub client: Arc<Client>,
    parser: Parser,
    state: ClientState,
    dispatcher: Dispatcher,
    /// What the next request has kept from meeting a lock.
    contender: Option<Box<Contender>>,
    pub footprint: Footprint,
}

/// One spell of answering.
#[derive(Clone, Copy)]
pub struct Turn {
    pub caller: Caller,
    pub began: Instant,
    /// No request is begun after this time, or once the output is this long.
    pub ends: Instant,
    pub output_ends: usize,
}

/// Why a turn ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    /// Every whole request has been answered.
    Starved,
    /// The turn's time or room is used up.
    Paused,
    /// The next request must [wait](Session::wait) for a snapshot or the cluster.
    Waiting,
    /// The next request must wait for [its turn](Session::poll_turn) at a lock, and then run at once.
    Locked,
    /// The next request is [blocked](Session::blocked) until a key or a change comes, or a lock goes.
    Blocked,
    /// The next request needs a turn on the [blocking pool](Turn::blocking).
    Busy,
    /// Nothing more will be answered.
    Close,
}

impl Turn {
    /// A turn for one request, on a thread that may take its time.
    pub fn blocking() -> Turn {
        let now = Instant::now();
        Turn { caller: Caller::Pool, began: now, ends: now, output_ends: 0 }
    }
}

impl Session {
    pub fn new(shared: Arc<Shared>, client: Arc<Client>) -> Box<Session> {
        let (state, (parser, dispatcher)) = (ClientState::new(&shared), Default::default());
        let (contender, footprint) = Default::default();
        Box::new(Session { shared, client, parser, state, dispatcher, contender, footprint })
    }

    /// The most bytes to hold for this client while it does not read.
    pub fn most_backlog(&self) -> usize {
        if self.state.authenticated {
            self.shared.config.limits.backlog
        } else {
            4 * UNAUTHENTICATED_LIMIT
        }
    }

    /// Where its messages wait, if it subscribes to any.
    #[inline]
    pub fn inbox(&self) -> Option<&Inbox> {
        self.state.subscriptions.as_ref().map(|subscriptions| subscriptions.inbox())
    }

    /// What the connection holds beside its buffers.
    #[inline]
    pub fn holdings(&self) -> Holdings {
        let transaction = &self.dispatcher.transaction;
        let subscriptions = self.state.subscriptions.as_ref().map_or(0, |held| held.bytes());
        let lasting = transaction.watched_bytes() + subscriptions;
        Holdings { queued: transaction.queued_bytes(), lasting, ..Holdings::default() }
    }

    /// Parses the next batch, and queues its keys to be located with those of other connections.
    pub fn prefetch(
        &mut self,
        buffers: &mut Buffers,
        prefetcher: &mut Prefetcher,
    ) -> Option<Ticket> {
        let runs_now = self.state.authenticated && !self.dispatcher.transaction.is_queueing();
        if !runs_now || !buffers.batch.requests.is_empty() {
            return None;
        }
        take_batch(buffers, &mut self.parser, &self.shared, true);
        prefetcher.add(self.client.db.load(Relaxed), &buffers.batch)
    }

    /// Call it when more requests arrive, or one has long been blocked. They need the latest data.
    #[inline]
    pub fn expect_newer_data(&self) {
        self.dispatcher.follower.forget();
    }

    /// Answers at least one request, if one has arrived.
    pub fn answer(&mut self, buffers: &mut Buffers, turn: Turn) -> Stop {
        if let Some(contender) = &mut self.contender {
            if contender.resume() && turn.caller != Caller::Pool {
                return Stop::Busy;
            }
            buffers.scratch.contest = self.contender.take();
        }
        let stop = self.answer_batches(buffers, turn);
        if stop == Stop::Busy || buffers.scratch.contest.is_some() {
            self.contender = self.shared.keyspace.set_aside(&mut buffers.scratch, turn.caller);
        }
        if stop == Stop::Busy { self.reason_for_busy() } else { stop }
    }

    #[inline(always)]
    fn answer_batches(&mut self, buffers: &mut Buffers, turn: Turn) -> Stop {
        let mut clock = turn.began;
        loop {
            if buffers.batch.requests.is_empty() {
                take_batch(buffers, &mut self.parser, &self.shared, self.state.authenticated);
            }
            let (began, answered) = (clock, buffers.answered);
            let mut stop = Some(Stop::Starved);
            if answered < buffers.batch.requests.len() {
                stop = self.run_batch(buffers, turn, &mut clock);
                clock = Instant::now();
                self.shared.stats.latency.record(buffers.answered - answered, clock - began);
            }
            if buffers.answered == buffers.batch.requests.len() {
                buffers.finish_batch();
            }
            match stop {
                Some(Stop::Starved) if buffers.input_ended => return Stop::Close,
                Some(stop) => return stop,
                None if buffers.input.is_empty() && !buffers.input_ended => return Stop::Starved,
                None if clock > turn.ends && !buffers.input.is_empty() => return Stop::Paused,
                None => {}
            }
        }
    }

    /// What the next request waits for, if it has `BLOCK` and has had a try.
    #[inline]
    pub fn blocked(&self) -> Option<&Blocked> {
        self.state.blocked.as_deref()
    }

    pub fn blocked_mut(&mut self) -> Option<&mut Blocked> {
        self.state.blocked.as_deref_mut()
    }

    /// Runs the rest of the batch, unless there is a reason to stop sooner.
    #[inline(never)]
    fn run_batch(
        &mut self,
        buffers: &mut Buffers,
        turn: Turn,
        clock: &mut Instant,
    ) -> Option<Stop> {
        let Buffers { input, output, batch, answered, scratch, held, .. } = buffers;
        let (shared, client, dispatcher) = (&*self.shared, &*self.client, &mut self.dispatcher);
        let mut cx = Context::new(shared, client, &mut self.state, (turn.caller, scratch), output);
        let role = shared.member.as_deref().map(|member| (member, member.enter()));
        let holds_replies = shared.store.is_some() || role.is_some();
        if holds_replies && !held.begin_batch(shared, role.as_ref().map(|(_, role)| role)) {
            return Some(Stop::Paused);
        }
        if role.as_ref().is_some_and(|(_, role)| role.tenure().is_none()) {
            cx.access.act_as_replica();
        }
        // A command on the blocking pool may take long, so it pins only as it goes.
        let guard = cx.access.is_worker().then(pin);
        let (waiting, most_keys, most_bytes) = match guard {
            Some(_) => (&batch.requests[*answered..], WORKER_KEYS, WORKER_BYTES),
            None => (&batch.requests[*answered..=*answered], usize::MAX, usize::MAX),
        };
        // A request with many keys is the last of its batch.
        let is_small = waiting[waiting.len() - 1].keys.len() <= most_keys;
        let waiting = &waiting[..waiting.len() - usize::from(!is_small)];
        let (Some(first), Some(last)) = (waiting.first(), waiting.last()) else {
            return Some(Stop::Busy);
        };
        let first_key = first.keys.start;

        let mut probes = SmallVec::<[Probe; 2 * LOCATED_AT_ONCE]>::new();
        probes.extend(batch.probes(first_key..last.keys.end));
        if let Some(guard) = &guard
            && cx.state.authenticated
            && !dispatcher.transaction.is_queueing()
        {
            shared.keyspace.locate(cx.access.db(), &mut probes, guard);
        }

        // The request after which the clock was last read.
        let mut last_timed = None;
        let stop = waiting.iter().find_map(|parsed| {
            // A subscriber gets what was published before a request ahead of the reply.
            if let Some(subscriptions) = &cx.state.subscriptions {
                if subscriptions.inbox().waiting() > most_bytes {
                    return Some(Stop::Busy);
                }
                subscriptions.inbox().take_all(cx.reply.buffer());
            }
            let reply_start = cx.begin(parsed.form);
            let decision = match (&role, &parsed.command) {
                (Some((member, role)), Ok((command, _))) if cx.access.is_replica() => {
                    let is_queued = dispatcher.queues(command);
                    dispatcher.follower.decide((member, role), command, cx.state, is_queued)
                }
                _ => Decision::Run,
            };
            match (&parsed.command, decision) {
                (_, Decision::Wait) => return Some(Stop::Waiting),
                (Err(refusal), _) => dispatcher.refuse(&mut cx, refusal),
                (&Ok((command, counter)), Decision::Refuse(message)) => {
                    let (message, then) = (message.into(), AfterRefusal::of(command));
                    dispatcher.refuse(&mut cx, &Refusal { message, then, counter: Some(counter) });
                }
                (&Ok((command, counter)), Decision::Run) => {
                    let keys = &probes[parsed.keys.start - first_key..parsed.keys.end - first_key];
                    let request = batch.request(command, parsed, input, keys);
                    let size = request.size();
                    client.last_command.store(counter, Relaxed);
                    let is_fast = command.is(FAST);
                    let timer = match last_timed.filter(|&last| !is_fast && last + 1 == *answered) {
                        Some(_) => Some(Timer::since(*clock)),
                        None => Timer::start(is_fast),
                    };
                    if size > most_bytes
                        || dispatcher.dispatch(&mut cx, &request, (command, counter)).is_err()
                    {
                        return Some(Stop::Busy);
                    }
                    if holds_replies
                        && command.is(USES_KEYS)
                        && !dispatcher.transaction.is_queueing()
                        && cx.state.authenticated
                    {
                        match &role {
                            Some((member, role)) if role.tenure().is_none() => {
                                follower::recheck(&mut cx, (member, role), command, reply_start)
                            }
                            _ => held.note(&mut cx, command, reply_start),
                        }
                    }
                    let large = size + cx.reply.size() > LARGE;
                    if large || !is_fast || shared.stats.slowlog.times_everything() {
                        note_time(shared, client, &request, clock);
                        last_timed = Some(*answered);
                    }
                    if let Some(timer) = timer {
                        let nanos =
                            timer.nanos_until(if is_fast { Instant::now() } else { *clock });
                        shared.stats.commands.add(counter, &Calls { nanos, ..Calls::default() });
                    }
                }
            }
            *answered += 1;
            if cx.access.end_request() {
                cx.state.reruns = None;
            }
            if cx.state.closing {
                return Some(Stop::Close);
            }
            (cx.reply.position() >= turn.output_ends || *clock > turn.ends).then_some(Stop::Paused)
        });
        cx.publish_tally();
        if stop != Some(Stop::Busy) && !cx.access.is_replica() {
            cx.access.help_sweep();
        }
        stop
    }
}

/// Reads the clock. The few fast commands since the last reading are counted with this one.
fn note_time(shared: &Shared, client: &Client, request: &Request, clock: &mut Instant) {
    let began = mem::replace(clock, Instant::now());
    let (took, slowlog) = (*clock - began, &shared.stats.slowlog);
    if slowlog.is_slow(took) {
        let secret = request.command.is(SECRET);
        let redact =
            |(index, word)| if secret && index > 0 { b"(redacted)".as_slice() } else { word };
        let (addr, name) = (client.addr.to_string(), client.labels.lock().name.clone());
        slowlog.record(request.words_from(0).enumerate().map(redact), took, addr, name);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.footprint.count(&self.shared, &self.client, Holdings::default());
        self.footprint.leave_line(&self.shared.client_memory);
        (self.state.subscriptions, self.state.blocked) = (None, None);
        self.shared.clients.remove(&self.client);
    }
}
