//! Answers one connection's requests, a batch at a time.
//!
//! - `intake` parses a `batch` from the connection's `buffers`. `footprint` counts what they hold.
//! - `prefetch` locates the keys of several connections together, before their small batches run.
//! - `runner` takes each request through its steps, and `stopwatch` times it.
//! - `dispatch` calls its handler, or adds it to the `transaction` that is being queued. `EXEC` runs the
//!   commands that are `queued`.
//! - `held` keeps replies back until what they show is durable. A `follower` waits before it reads.
//! - `waits` has what a request needs when it cannot be answered yet.

mod batch;
mod buffers;
mod dispatch;
mod follower;
mod footprint;
mod held;
mod intake;
mod prefetch;
mod queued;
mod runner;
mod stopwatch;
mod transaction;
mod waits;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use skipkv_engine::{Caller, Contender};
use skipkv_protocol::Parser;

pub use self::buffers::Buffers;
use self::dispatch::Dispatcher;
pub use self::footprint::{Footprint, Holdings};
use self::intake::{UNAUTHENTICATED_LIMIT, take_batch};
pub use self::prefetch::{Prefetcher, Ticket};
pub use self::waits::JobKind;
use crate::clients::Client;
use crate::exec::{Blocked, ClientState, Shared};
use crate::pubsub::Inbox;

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
        let contest = self.contender.as_deref().map_or(0, Contender::bytes);
        Holdings { queued: transaction.queued_bytes() + contest, lasting, ..Holdings::default() }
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
                stop = self.run_batch(buffers, turn, clock);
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
}

impl Drop for Session {
    fn drop(&mut self) {
        self.footprint.count(&self.shared, &self.client.account, Holdings::default());
        self.shared.client_memory.release(&self.client.account);
        (self.state.subscriptions, self.state.blocked) = (None, None);
        self.shared.clients.remove(&self.client);
    }
}
