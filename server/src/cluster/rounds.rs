//! Lets many requests share one exchange with the other members.
//!
//! An exchange counts for a request only if it began after the request arrived.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use skipkv_engine::schedule::after_ready_tasks;
use tokio::sync::Notify;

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

    pub fn has_ended(&self, round: u64) -> bool {
        self.ended.load(SeqCst) >= round
    }

    /// Whether this round has succeeded, or a later one.
    pub fn has_succeeded(&self, round: u64) -> bool {
        self.succeeded.load(SeqCst) >= round
    }

    /// Makes an `attempt` for each round that is asked for, and notifies `progress` after it.
    pub async fn run<F: Future<Output = bool>>(&self, progress: &Notify, attempt: impl Fn() -> F) {
        loop {
            while self.wanted.load(SeqCst) <= self.begun.load(SeqCst) {
                self.work.notified().await;
            }
            let round = self.begun.fetch_add(1, SeqCst) + 1;
            if attempt().await {
                self.succeeded.store(round, SeqCst);
            }
            self.ended.store(round, SeqCst);
            progress.notify_waiters();
        }
    }
}
