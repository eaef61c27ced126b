//! Lets many requests share one exchange with the other members.
//!
//! An exchange counts for a request only if it began after the request arrived. So that a request need
//! not wait for the end of one that began too early, several can be under way.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use skipkv_engine::schedule::after_ready_tasks;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

const MOST_UNDER_WAY: usize = 256;

#[derive(Default)]
pub struct Rounds {
    wanted: AtomicU64,
    begun: AtomicU64,
    ended: AtomicU64,
    succeeded: AtomicU64,
    work: Notify,
}

impl Rounds {
    /// Asks for a round that has yet to begin, and gives its number. The thread's other tasks that
    /// are ready get their turn first, so that they can share the round.
    pub async fn request(&self) -> u64 {
        let round = self.begun.load(SeqCst) + 1;
        if self.wanted.load(SeqCst) < round {
            after_ready_tasks().await;
            if self.wanted.fetch_max(round, SeqCst) < round {
                self.work.notify_one();
            }
        }
        round
    }

    /// Whether this round has ended, or a later one.
    pub fn has_ended(&self, round: u64) -> bool {
        self.ended.load(SeqCst) >= round
    }

    /// Whether this round has succeeded, or a later one.
    pub fn has_succeeded(&self, round: u64) -> bool {
        self.succeeded.load(SeqCst) >= round
    }

    /// Makes an `attempt` for each round that is asked for, and notifies `progress` after it. A round
    /// waits for the earlier ones to end, but only until `overlap_delay` after the last began.
    pub async fn run<F: Future<Output = bool>>(
        &self,
        progress: &Notify,
        overlap_delay: impl Fn() -> Duration,
        attempt: impl Fn() -> F,
    ) {
        let (mut under_way, mut overlap_at) = (FuturesUnordered::new(), Instant::now());
        loop {
            let is_wanted = self.wanted.load(SeqCst) > self.begun.load(SeqCst);
            let may_begin = is_wanted && under_way.len() < MOST_UNDER_WAY;
            if may_begin && (under_way.is_empty() || Instant::now() >= overlap_at) {
                let round = self.begun.fetch_add(1, SeqCst) + 1;
                under_way.push(attempt().map(move |has_succeeded| (round, has_succeeded)));
                overlap_at = Instant::now() + overlap_delay();
                continue;
            }
            tokio::select! {
                biased;
                Some((round, has_succeeded)) = under_way.next() => {
                    if has_succeeded {
                        self.succeeded.fetch_max(round, SeqCst);
                    }
                    self.ended.fetch_max(round, SeqCst);
                    progress.notify_waiters();
                }
                () = self.work.notified(), if !is_wanted => {}
                () = sleep_until(overlap_at), if may_begin => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use skipkv_engine::schedule::until;
    use tokio::sync::{mpsc, oneshot};

    use super::*;

    #[tokio::test]
    async fn a_round_begins_beside_an_earlier_one_which_does_not_count_for_it() {
        let (rounds, progress) = (Rounds::default(), Notify::new());
        let (begun, mut attempts) = mpsc::unbounded_channel();
        let attempt = || {
            let (finish, outcome) = oneshot::channel::<bool>();
            begun.send(finish).unwrap();
            outcome.map(Result::unwrap)
        };
        let check = async {
            let first = rounds.request().await;
            let finish_first = attempts.recv().await.unwrap();
            let second = rounds.request().await;
            let finish_second = attempts.recv().await.unwrap();

            finish_first.send(true).unwrap();
            until(&progress, || rounds.has_succeeded(first)).await;
            assert!(!rounds.has_ended(second));
            finish_second.send(false).unwrap();
            until(&progress, || rounds.has_ended(second)).await;
            assert!(!rounds.has_succeeded(second));
        };
        tokio::select! {
            () = rounds.run(&progress, || Duration::from_millis(1), attempt) => unreachable!(),
            checked = tokio::time::timeout(Duration::from_secs(60), check) => checked.unwrap(),
        }
    }
}
