//! One thread that keeps many connections busy, allocating nothing per request.
//!
//! In a closed loop a client sends a batch, waits for all its replies, and sends the next. In an
//! open loop each request is due at a fixed time, and its latency runs from then even if a full
//! pipeline makes it wait. Otherwise a stalled server would hide its own stall.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::event::PollFlags;
use skipkv_protocol::Token;

use super::connection::{Connection, ErrorReply, PATIENCE, elements, wait_for_any};
use super::dialect::replies;
use super::encoder::Encoder;
use crate::outcome::Outcome;
use crate::output::printable;
use crate::race::Signals;
use crate::store::Records;
use crate::workload::{Generator, Op, Plan, Workload};

/// Times in this file are nanoseconds since the thread began.
type Nanos = u64;

/// How often a waiting thread looks whether it should stop.
const LONGEST_WAIT: Nanos = 20_000_000;
/// A sleep overshoots by about this much, which would count as latency. So the thread spins for the
/// last part of a wait.
const SLEEP_SLACK: Nanos = 200_000;

/// Waits until Redis and one of its replicas have synced the connection's writes.
const WAITAOF: &[u8] = b"*4\r\n$7\r\nWAITAOF\r\n$1\r\n1\r\n$1\r\n1\r\n$1\r\n0\r\n";

/// When one client's requests are due in an open loop.
#[derive(Clone, Copy)]
struct Schedule {
    first: f64,
    interval: f64,
}

impl Schedule {
    fn due(self, request: u64) -> Nanos {
        (self.first + self.interval * request as f64) as Nanos
    }

    fn count_due(self, now: Nanos) -> u64 {
        ((now as f64 - self.first) / self.interval + 1.0) as u64
    }
}

pub struct LoadClient<'w> {
    connection: Connection,
    generator: Generator<'w>,
    schedule: Option<Schedule>,
    issued: u64,
    quota: u64,
    output: Vec<u8>,
    /// Whether the socket has yet to take some of the output.
    blocked: bool,
    /// The requests that await a reply, oldest first, each with the time its latency runs from.
    in_flight: VecDeque<(Op, Nanos)>,
    /// The elements still to come in the oldest request's reply, or 0 if that has not begun.
    owed: usize,
    /// Whether no part of that reply so far is nil, zero or an empty array.
    hit: bool,
    /// Whether each batch ends with [`WAITAOF`], whose reply counts as part of the last request's.
    waits_for_replica: bool,
    /// The requests of such a batch that have their replies, and whose latency runs on to its end.
    unsynced: usize,
    refusal: Option<ErrorReply>,
    /// Why the connection can no longer be used.
    broken: Option<anyhow::Error>,
}

impl<'w> LoadClient<'w> {
    pub fn new(
        connection: Connection,
        workload: &'w Workload,
        plan: &Plan,
        number: usize,
    ) -> Result<LoadClient<'w>> {
        connection.stream.socket.set_nonblocking(true)?;
        let gap = plan.rate.map(|rate| 1e9 / rate);
        Ok(LoadClient {
            connection,
            generator: Generator::new(workload, plan.seed, number),
            schedule: gap.map(|gap| Schedule {
                first: gap * number as f64,
                interval: gap * plan.clients as f64,
            }),
            issued: 0,
            quota: plan.quota(number),
            output: Vec::new(),
            blocked: false,
            in_flight: VecDeque::new(),
            owed: 0,
            hit: false,
            waits_for_replica: plan.waits_for_replica,
            unsynced: 0,
            refusal: None,
            broken: None,
        })
    }

    /// How many requests it is time to send.
    fn backlog(&self, now: Nanos) -> u64 {
        let due = self.schedule.map_or(u64::MAX, |schedule| schedule.count_due(now));
        due.min(self.quota).saturating_sub(self.issued)
    }

    /// How many more requests may be in flight.
    fn room(&self, pipeline: usize) -> u64 {
        match self.schedule {
            None if !self.in_flight.is_empty() => 0,
            _ => (pipeline - self.in_flight.len()) as u64,
        }
    }

    /// When to wake for the next request, if nothing but time holds it back.
    fn next_due(&self, pipeline: usize) -> Option<Nanos> {
        let ready = self.issued < self.quota && self.room(pipeline) > 0;
        ready.then(|| self.schedule.map_or(0, |schedule| schedule.due(self.issued)))
    }

    fn issue(&mut self, encoder: &mut Encoder, pipeline: usize, clock: Clock) -> Result<()> {
        let room = self.room(pipeline);
        if room == 0 {
            return Ok(());
        }
        let now = clock.now();
        let count = room.min(self.backlog(now));
        if count == 0 {
            return Ok(());
        }
        for request in self.generator.batch(count) {
            encoder.encode(request, &mut self.output);
            let start = self.schedule.map_or(now, |schedule| schedule.due(self.issued));
            self.in_flight.push_back((request.op, start));
            self.issued += 1;
        }
        if self.waits_for_replica {
            self.output.extend_from_slice(WAITAOF);
        }
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        self.blocked = !self.connection.stream.send(&mut self.output)?;
        Ok(())
    }

    /// Takes in what has arrived, and returns how many requests that completed.
    fn receive(&mut self, records: &Records, outcome: &mut Outcome, clock: Clock) -> Result<u64> {
        let before = self.in_flight.len();
        while self.connection.fill()? {
            self.count_replies(records, outcome, clock.now())?;
            if !self.connection.stream.has_buffered_input() {
                break;
            }
        }
        Ok((before - self.in_flight.len()) as u64)
    }

    fn count_replies(
        &mut self,
        records: &Records,
        outcome: &mut Outcome,
        now: Nanos,
    ) -> Result<()> {
        while let Some(token) = self.connection.token()? {
            if let Token::Error(message) = token {
                self.refusal.get_or_insert_with(|| ErrorReply(printable(message)));
            }
            let &(op, start) =
                self.in_flight.front().context("the server sent a reply too many")?;
            if let Token::Bulk(value) = token
                && op.reads_values()
            {
                records.check_value(value)?;
            }
            if let Token::Integer(number) = token {
                outcome.tally_mut(op).add_to_sum(number as u64);
            }
            let is_last = self.in_flight.len() == 1;
            if self.owed == 0 {
                self.owed = replies(op) + usize::from(self.waits_for_replica && is_last);
                self.hit = true;
            }
            self.hit &= !matches!(token, Token::Null | Token::Integer(0) | Token::Array(0));
            self.owed = (self.owed - 1).saturating_add(elements(token));
            if self.owed == 0 {
                let tally = outcome.tally_mut(op);
                tally.count_one(self.hit);
                if self.waits_for_replica && !is_last {
                    self.unsynced += 1;
                } else {
                    for _ in 0..std::mem::take(&mut self.unsynced) + 1 {
                        tally.record_latency(now.saturating_sub(start));
                    }
                }
                self.in_flight.pop_front();
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Clock(Instant);

impl Clock {
    fn now(self) -> Nanos {
        self.0.elapsed().as_nanos() as Nanos
    }
}

/// Drives the clients until their work is done or they are told to stop, and every reply is in.
pub fn drive(
    clients: &mut [LoadClient],
    mut encoder: Encoder,
    plan: &Plan,
    signals: &Signals,
) -> Result<Outcome> {
    let mut outcome = Outcome::default();
    let result = pump(clients, &mut encoder, plan, signals, &mut outcome);
    // An error reply says more than the closed connection that may follow it.
    let refusal = clients.iter_mut().find_map(|client| client.refusal.take()).map(Into::into);
    match refusal.or_else(|| clients.iter_mut().find_map(|client| client.broken.take())) {
        Some(error) => Err(error),
        None => result.map(|()| outcome),
    }
}

fn pump(
    clients: &mut [LoadClient],
    encoder: &mut Encoder,
    plan: &Plan,
    signals: &Signals,
    outcome: &mut Outcome,
) -> Result<()> {
    let clock = Clock(Instant::now());
    let mut last_heard = 0;
    let mut events = Vec::with_capacity(clients.len());
    loop {
        // After a failure the other replies are still awaited, so no write follows the clean-up.
        let failed = |client: &LoadClient| client.refusal.is_some() || client.broken.is_some();
        if signals.should_stop() || clients.iter().any(failed) {
            for client in clients.iter_mut() {
                outcome.unsent += client.schedule.map_or(0, |_| client.backlog(clock.now()));
                client.quota = client.issued;
            }
        }
        let next_due = clients.iter().filter_map(|client| client.next_due(plan.pipeline)).min();
        let now = clock.now();
        if clients.iter().all(|client| client.in_flight.is_empty()) {
            if next_due.is_none() {
                return Ok(());
            }
            last_heard = now;
        }
        let silence = Duration::from_nanos(now - last_heard);
        ensure!(silence < PATIENCE, "the server said nothing for {PATIENCE:?}");

        let until_due = next_due.map(|due| due.saturating_sub(now + SLEEP_SLACK));
        let timeout = Duration::from_nanos(until_due.unwrap_or(Nanos::MAX).min(LONGEST_WAIT));
        let working = clients.iter().filter(|client| client.broken.is_none());
        wait_for_any(
            working.map(|client| (&client.connection, client.blocked)),
            timeout,
            &mut events,
        )?;
        let mut done = 0;
        let working = clients.iter_mut().filter(|client| client.broken.is_none());
        for (client, &ready) in working.zip(&events) {
            let mut step = || {
                if ready.intersects(!PollFlags::OUT) {
                    done += client.receive(encoder.records, outcome, clock)?;
                    last_heard = now;
                }
                if ready.contains(PollFlags::OUT) {
                    client.flush()?;
                }
                client.issue(encoder, plan.pipeline, clock)
            };
            if let Err(error) = step() {
                client.in_flight.clear();
                client.broken = Some(error);
            }
        }
        signals.report_done(done);
    }
}
