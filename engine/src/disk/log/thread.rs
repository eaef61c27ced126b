//! Who writes the log. A plain write is cheaper than waking a thread, so a worker does it for all its
//! connections at once. Whatever may take long, such as a sync, is left to the log's thread.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::sink::{Fsync, Log};
use super::tail::Tail;
use crate::commit::journal::Journal;
use crate::disk::on_panic::OnPanic;
use crate::schedule::{after_ready_tasks, in_line_until};
use crate::txn::keyspace::Keyspace;

const SYNC_INTERVAL: Duration = Duration::from_secs(1);

/// A worker leaves a batch larger than this to the log's thread.
const LARGEST_WORKER_WRITE: usize = 2 << 20;

/// The longest that a sync is put off for more connections to share it.
const LONGEST_GATHERING: Duration = Duration::from_millis(1);

impl Log {
    /// Waits until all up to `revision` is durable or has been undone. The watermark says which.
    pub async fn settle(&self, revision: u64) {
        let is_settled = || self.watermark.is_settled(revision);
        if self.fsync == Fsync::Always {
            self.pipeline.want(revision);
            return in_line_until(&self.watermark.progress, is_settled).await;
        }
        after_ready_tasks().await;
        while !is_settled() {
            // It is made before the attempt, so that no progress is missed.
            let progress = self.watermark.progress.notified();
            self.write_or_delegate();
            if !is_settled() {
                progress.await;
            }
        }
    }

    fn write_or_delegate(&self) {
        // Whoever has the tail now will announce it on leaving.
        let Some(mut tail) = self.tail.try_lock() else { return };
        let has_written = self.or_halt(&mut tail, |tail| self.write_if_quick(tail));
        drop(tail);
        if has_written {
            self.watermark.progress.notify_waiters();
        } else {
            // No connection is woken, since those that found the tail taken would delegate too.
            self.pipeline.hurry();
        }
    }

    /// Writes the next batch, and says so, unless that is work for the log's thread.
    fn write_if_quick(&self, tail: &mut Tail) -> bool {
        if self.is_failed() || tail.delegated.is_some() {
            return false;
        }
        let Some(batch) = self.pipeline.next_batch() else { return true };
        if batch.records.len() > LARGEST_WORKER_WRITE || self.agenda.lock().switch.is_some() {
            tail.delegated = Some(batch);
            return false;
        }
        if let Err(cause) = self.write_batch(tail, batch) {
            self.fail_write(tail, &cause);
        }
        true
    }

    /// The log's thread, until [`Log::close`]. `erase` must lead to [`Log::erase`], if writes still
    /// [await](Log::awaits_erasure) that.
    pub(in crate::disk) fn run(&self, keyspace: &Keyspace, erase: impl Fn()) {
        let _guard = OnPanic(|| self.with_tail(|tail| self.release_everyone(tail)));
        let mut next_sync = Instant::now() + SYNC_INTERVAL;
        let mut gathering = Duration::ZERO;
        loop {
            self.pipeline.wait_until_due(gathering, next_sync);
            let is_closing = self.is_closing.load(SeqCst);
            let started = Instant::now();
            self.with_tail(|tail| {
                self.flush(tail);
                self.roll_back(tail, keyspace);
            });
            if self.awaits_erasure(keyspace) {
                erase();
            }
            if is_closing {
                return self.finish();
            }
            let now = Instant::now();
            // A client that just misses a batch waits for two syncs, so waiting that long for it can pay.
            gathering = (2 * (now - started)).min(LONGEST_GATHERING);
            if now >= next_sync {
                next_sync = now + SYNC_INTERVAL;
                if self.fsync == Fsync::Everysec {
                    self.sync();
                }
            }
        }
    }

    fn finish(&self) {
        self.sync();
        self.with_tail(|tail| {
            tail.cut_failed_write();
            // Padding that stays does no harm, and an abandoned file may be someone else's.
            if !self.is_failed() {
                let _ = tail.writer.trim();
            }
        });
    }

    /// Has the log's thread write and sync what is left, and end.
    pub(in crate::disk) fn close(&self) {
        self.is_closing.store(true, SeqCst);
        self.pipeline.hurry();
    }
}
