//! Gives a tenure's batches to Raft, several at a time.
//!
//! Raft refuses a proposal in any other term, and also while the leader's lease has lapsed. Then every
//! chunk in flight is proposed again, in order and with the same bytes. Each member skips a chunk that
//! is not the next one, so neither a gap nor a repeat can take effect.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::future::BoxFuture;
use openraft::impls::ProgressResponder;
use skipkv_engine::Pipeline;
use skipkv_engine::disk::raft::{BatchChunk, LogId};
use tokio::time::{Instant, sleep, timeout_at};

use super::machine::Raft;

const RETRY_DELAY: Duration = Duration::from_millis(20);
/// How long a revision can wait when no reply waits for it.
const IDLE_DELAY: Duration = Duration::from_millis(100);
/// How long a batch waits for the clients that are expected. tokio's timers round it up.
const GATHERING_TIME: Duration = Duration::from_micros(500);
/// The next batch waits this long for the earlier ones, and then goes out beside them. Where a commit
/// is quicker, one batch at a time serves more clients with each sync.
const OVERLAP_DELAY: Duration = Duration::from_millis(10);
/// A follower that is loading a snapshot answers heartbeats, but cannot help to commit.
pub(super) const COMMIT_TIME: Duration = Duration::from_secs(5);

/// No further chunk is proposed while this many are in flight, or this many bytes.
const MOST_CHUNKS: usize = 64;
const MOST_BYTES: usize = 4 << 20;

pub(super) struct Proposer<'a> {
    raft: &'a Raft,
    term: u64,
    /// Oldest first.
    in_flight: VecDeque<Proposal>,
}

struct Proposal {
    chunk: BatchChunk,
    /// Gives true once the chunk's entry has been applied, and false if Raft has refused it.
    is_applied: BoxFuture<'static, bool>,
}

impl<'a> Proposer<'a> {
    pub fn new(raft: &'a Raft, term: u64) -> Proposer<'a> {
        Proposer { raft, term, in_flight: VecDeque::new() }
    }

    /// Returns once an entry has been applied that follows all earlier proposals. An earlier tenure in
    /// this term may have left some.
    pub async fn pass_barrier(&mut self) {
        self.propose(BatchChunk::barrier(self.term)).await;
        while !self.in_flight.is_empty() {
            self.await_oldest(Instant::now() + COMMIT_TIME).await;
        }
    }

    /// Proposes the pipeline's batches. It returns if nothing is committed for [`COMMIT_TIME`].
    pub async fn run(&mut self, pipeline: &Pipeline) {
        let term = self.term;
        let next_batch = || pipeline.next_batch().map(|batch| BatchChunk::split(term, batch));
        // The chunks of the newest batch that have yet to be proposed.
        let mut unsent = None;
        let mut overlap_at = Instant::now();
        let mut give_up_at = overlap_at;
        loop {
            if unsent.is_none() && self.in_flight.is_empty() {
                pipeline.until_due(GATHERING_TIME, IDLE_DELAY).await;
                unsent = next_batch();
                let now = Instant::now();
                overlap_at = now + OVERLAP_DELAY;
                give_up_at = now + COMMIT_TIME;
            }
            while self.has_room()
                && let Some(chunks) = &mut unsent
            {
                match chunks.next() {
                    Some(chunk) => self.propose(chunk).await,
                    None => unsent = None,
                }
            }
            let has_progress = self.await_oldest(overlap_at).await;
            let now = Instant::now();
            if has_progress {
                give_up_at = now + COMMIT_TIME;
            } else if now >= give_up_at {
                return;
            }
            if now >= overlap_at && !self.in_flight.is_empty() {
                overlap_at = now + OVERLAP_DELAY;
                if unsent.is_none() && self.has_room() {
                    unsent = next_batch();
                }
            }
        }
    }

    fn has_room(&self) -> bool {
        let bytes = self.in_flight.iter().map(|proposal| proposal.chunk.bytes.len());
        self.in_flight.len() < MOST_CHUNKS && bytes.sum::<usize>() < MOST_BYTES
    }

    async fn propose(&mut self, chunk: BatchChunk) {
        assert_eq!(chunk.term, self.term, "a batch is proposed only in the term in which it ran");
        let leader = LogId::new_term_index(self.term, 0).leader_id;
        let (responder, applied) = ProgressResponder::complete_only();
        let sent = self.raft.write(chunk.clone()).with_leader(leader).responder(responder).await;
        let is_sent = sent.is_ok();
        let is_applied = Box::pin(async move { is_sent && matches!(applied.await, Ok(Ok(_))) });
        self.in_flight.push_back(Proposal { chunk, is_applied });
    }

    /// Waits for the oldest proposal until `deadline`, and says whether it has been applied.
    async fn await_oldest(&mut self, deadline: Instant) -> bool {
        let Some(oldest) = self.in_flight.front_mut() else { return true };
        let outcome = timeout_at(deadline, &mut oldest.is_applied).await;
        if outcome == Ok(true) {
            self.in_flight.pop_front();
        } else if outcome == Ok(false) {
            sleep(RETRY_DELAY).await;
            for refused in std::mem::take(&mut self.in_flight) {
                self.propose(refused.chunk).await;
            }
        }
        outcome == Ok(true)
    }
}
