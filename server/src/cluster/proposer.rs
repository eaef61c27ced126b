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
use skipkv_engine::disk::raft::{BatchChunk, LogId, RaftLog};
use tokio::time::{Instant, sleep, sleep_until};

use super::machine::Raft;

const RETRY_DELAY: Duration = Duration::from_millis(20);
/// How long a revision can wait when no reply waits for it.
const IDLE_DELAY: Duration = Duration::from_millis(100);
/// How long a batch waits for the clients that are expected. tokio's timers round it up.
const GATHERING_TIME: Duration = Duration::from_micros(500);

/// No further chunk is proposed while this many are in flight, or this many bytes.
const MOST_CHUNKS: usize = 256;
const MOST_BYTES: usize = 8 << 20;

pub(super) struct Proposer<'a> {
    raft: &'a Raft,
    log: &'a RaftLog,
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
    pub fn new(raft: &'a Raft, log: &'a RaftLog, term: u64) -> Proposer<'a> {
        Proposer { raft, log, term, in_flight: VecDeque::new() }
    }

    /// Returns once an entry has been applied that follows all earlier proposals. An earlier tenure in
    /// this term may have left some.
    pub async fn pass_barrier(&mut self) {
        self.propose(BatchChunk::barrier(self.term)).await;
        while let Some(is_applied) = self.oldest_outcome().await {
            self.heed(is_applied).await;
        }
    }

    /// Proposes the pipeline's batches for ever. A batch waits for the earlier ones to be applied, but
    /// only until `overlap_delay` after the last was taken.
    pub async fn run(&mut self, pipeline: &Pipeline, overlap_delay: impl Fn() -> Duration) {
        // The chunks of the newest batch that have yet to be proposed.
        let mut unsent = None;
        let mut overlap_at = Instant::now();
        loop {
            while self.has_room()
                && let Some(chunks) = &mut unsent
            {
                match Iterator::next(chunks) {
                    Some(chunk) => self.propose(chunk).await,
                    None => unsent = None,
                }
            }
            let wants_batch = unsent.is_none() && self.has_room();
            let must_wait = !self.in_flight.is_empty() && Instant::now() < overlap_at;
            let until_due = async move {
                if must_wait {
                    sleep_until(overlap_at).await;
                }
                pipeline.until_due(GATHERING_TIME, IDLE_DELAY).await;
            };
            tokio::select! {
                biased;
                Some(is_applied) = self.oldest_outcome() => self.heed(is_applied).await,
                () = until_due, if wants_batch => {
                    if let Some(batch) = pipeline.next_batch() {
                        unsent = Some(BatchChunk::split(self.term, batch));
                        overlap_at = Instant::now() + overlap_delay();
                    }
                }
                // Nothing is in flight, so it is this member's own disk that leaves no room.
                else => sleep(RETRY_DELAY).await,
            }
        }
    }

    /// If the leader's own disk fell further behind, Raft would wait for it and send no heartbeats.
    fn has_room(&self) -> bool {
        let bytes = self.in_flight.iter().map(|proposal| proposal.chunk.bytes.len());
        self.in_flight.len() < MOST_CHUNKS
            && bytes.sum::<usize>() < MOST_BYTES
            && !self.log.is_backlogged()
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

    /// Waits to hear whether the oldest proposal has been applied, if there is one.
    async fn oldest_outcome(&mut self) -> Option<bool> {
        Some((&mut self.in_flight.front_mut()?.is_applied).await)
    }

    /// Acts on the outcome of the oldest proposal.
    async fn heed(&mut self, is_applied: bool) {
        if is_applied {
            self.in_flight.pop_front();
            return;
        }
        sleep(RETRY_DELAY).await;
        for refused in std::mem::take(&mut self.in_flight) {
            self.propose(refused.chunk).await;
        }
    }
}
