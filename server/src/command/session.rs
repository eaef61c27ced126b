//! Answers one connection's requests, a batch at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use skipkv_collections::{Probe, pin};
use skipkv_protocol::{Dialect, Parser, ReplyWriter};
use smallvec::SmallVec;

use super::batch::Request;
use super::buffers::Buffers;
use super::context::{Context, State};
use super::handlers::save::Saving;
use super::intake::{STRANGERS_LIMIT, take_batch};
use super::spec::{FAST, SECRET};
use crate::clients::Client;
use crate::keyspace::{Access, Caller, LOCATED_AT_ONCE, WORKER_BUDGET};
use crate::shared::Shared;

/// With a request or a reply of this size, even a fast command is timed.
const LARGE: usize = 16 << 10;

pub struct Session {
    pub shared: Arc<Shared>,
    pub client: Arc<Client>,
    parser: Parser,
    state: State,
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
    /// The next request needs a [patient](Turn::patient) turn.
    Busy,
    /// Nothing more will be answered.
    Close,
}

impl Turn {
    /// A turn for one request, on a thread that may take its time.
    pub fn patient() -> Turn {
        let now = Instant::now();
        Turn { caller: Caller::Patient, began: now, ends: now, output_ends: 0 }
    }
}

impl Session {
    pub fn new(shared: Arc<Shared>, client: Arc<Client>) -> Box<Session> {
        let state = State::new(&shared);
        Box::new(Session { shared, client, parser: Parser::default(), state })
    }

    /// The most bytes to hold for this client while it does not read.
    pub fn most_backlog(&self) -> usize {
        if self.state.authenticated {
            self.shared.config.limits.backlog
        } else {
            4 * STRANGERS_LIMIT
        }
    }

    /// Answers at least one request, if one has arrived.
    pub fn answer(&mut self, buffers: &mut Buffers, turn: Turn) -> Stop {
        let mut clock = turn.began;
        loop {
            if buffers.batch.requests.is_empty() {
                take_batch(
                    buffers,
                    &mut self.parser,
                    &self.shared.config,
                    self.state.authenticated,
                );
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
                None if clock > turn.ends && !buffers.input.is_empty() => return Stop::Paused,
                None => {}
            }
        }
    }

    /// Waits for the snapshot, if the request that stopped with [`Stop::Busy`] is a `SAVE`.
    pub async fn await_snapshot(&mut self) {
        if let Some(saving) = self.state.saving.as_deref_mut()
            && let Saving::UnderWay(outcome) = saving
        {
            *saving = Saving::Ended(outcome.await);
        }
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
        let (shared, client, guard) = (&*self.shared, &*self.client, pin());
        let waiting = &batch.requests[*answered..];
        let first_key = waiting[0].keys.start;

        let mut probes = SmallVec::<[Probe; 2 * LOCATED_AT_ONCE]>::new();
        probes.extend(batch.probes(first_key..batch.keys.len()));
        if self.state.authenticated && self.state.queue.is_none() && probes.len() <= WORKER_BUDGET {
            shared.keyspace.locate(&mut probes, &guard);
        }
        let log = shared.store.as_ref().map(|store| (store.log(), store.log().position()));
        let access = Access::new(&shared.keyspace, &guard, turn.caller, scratch);
        let reply = ReplyWriter::new(output, Dialect::Resp2);
        let mut cx = Context::new(shared, client, &mut self.state, access, reply);

        for parsed in waiting {
            let reply_start = cx.begin_reply(parsed.form);
            match &parsed.command {
                Err(refusal) => cx.refuse(&refusal.message, refusal.then),
                &Ok((command, counter)) => {
                    let keys = &probes[parsed.keys.start - first_key..parsed.keys.end - first_key];
                    let request = batch.request(command, parsed, input, keys);
                    client.last_command.store(counter, Relaxed);
                    if cx.dispatch(&request, counter).is_err() {
                        return Some(Stop::Busy);
                    }
                    if let Some((log, before)) = log {
                        held.note(&mut cx, command, reply_start, log, before);
                    }
                    let large = request.size() + (cx.reply.position() - reply_start) > LARGE;
                    if large || !command.is(FAST) || shared.stats.slowlog.times_everything {
                        note_time(shared, client, &request, clock);
                    }
                }
            }
            *answered += 1;
            if cx.state.closing {
                return Some(Stop::Close);
            }
            if cx.reply.position() >= turn.output_ends || *clock > turn.ends {
                return Some(Stop::Paused);
            }
        }
        None
    }
}

/// Reads the clock. The few fast commands since the last reading are counted with this one.
fn note_time(shared: &Shared, client: &Client, request: &Request, clock: &mut Instant) {
    let began = std::mem::replace(clock, Instant::now());
    let (took, slowlog) = (*clock - began, &shared.stats.slowlog);
    if took >= slowlog.threshold {
        let secret = request.command.is(SECRET);
        let redact =
            |(index, word)| if secret && index > 0 { b"(redacted)".as_slice() } else { word };
        slowlog.record(request.words_from(0).enumerate().map(redact), took, client);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.shared.clients.remove(&self.client);
    }
}
