//! Group commit. A plain write is cheaper than waking a thread, so a worker does it for all its
//! connections at once. Whatever may take long, such as a sync, is left to the log's thread.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Fsync, Log, OnPanic};
use crate::schedule::after_ready_tasks;
use crate::txn::keyspace::Keyspace;

const SYNC_INTERVAL: Duration = Duration::from_secs(1);

/// A worker leaves a group larger than this to the log's thread.
const LARGEST_WORKER_WRITE: usize = 2 << 20;

/// The longest that a sync is put off for more connections to share it.
const LONGEST_GATHERING: Duration = Duration::from_millis(1);

thread_local! {
    /// A worker's connections wait in line, so that the log's thread wakes each worker once,
    /// which costs a system call, and not each connection.
    static LINE: Arc<tokio::sync::Mutex<()>> = Arc::default();
}

impl Log {
    /// Waits until all up to `revision` is safe or has been taken back; [`Log::loss`] says which.
    pub async fn settle(&self, revision: u64) {
        if self.fsync == Fsync::Always {
            self.join_group(revision);
            let _first_in_line = LINE.with(Arc::clone).lock_owned().await;
            self.wait_for(revision, || {}).await;
        } else {
            after_ready_tasks().await;
            self.wait_for(revision, || self.write_or_delegate()).await;
        }
    }

    async fn wait_for(&self, revision: u64, help: impl Fn()) {
        while !self.is_safe(revision) {
            // Made before looking, so that no progress is missed.
            let progress = self.progress.notified();
            help();
            if !self.is_safe(revision) {
                progress.await;
            }
        }
    }

    fn join_group(&self, revision: u64) {
        let mut queue = self.queue.lock();
        if revision > queue.taken {
            queue.waiters += 1;
            if mem::take(&mut queue.resting) || queue.waiters == queue.full_group {
                drop(queue);
                self.work.notify_one();
            }
        }
    }

    fn write_or_delegate(&self) {
        // Whoever has the tail now will announce it on leaving.
        let Some(mut tail) = self.tail.try_lock() else { return };
        let mut queue = self.queue.lock();
        if self.is_failed()
            || queue.switch.is_some()
            || queue.batch.frame.payload().len() > LARGEST_WORKER_WRITE
        {
            // Nobody is woken: those who found the tail taken would have to delegate too.
            queue.urgent = true;
            drop((queue, tail));
            self.work.notify_one();
        } else {
            let group = self.take_group(&mut queue, &mut tail);
            drop(queue);
            self.or_halt(&mut tail, |tail| self.write_group(tail, group));
            drop(tail);
            self.progress.notify_waiters();
        }
    }

    /// The log's thread, until [`Log::close`]. `erase` must lead to [`Log::erase`], if writes still
    /// [await](Log::awaits_erasure) that.
    pub(in crate::disk) fn run(&self, keyspace: &Keyspace, erase: impl Fn()) {
        let _guard = OnPanic(|| self.with_tail(|tail| self.release_everyone(tail)));
        let mut next_sync = Instant::now() + SYNC_INTERVAL;
        let mut patience = Duration::ZERO;
        loop {
            let closing = self.await_work(next_sync, patience);
            let started = Instant::now();
            self.with_tail(|tail| {
                let served = self.flush(tail);
                self.roll_back(tail, keyspace);
                // Clients that wait for each reply come straight back, so expect those just
                // served as well as those who came meanwhile.
                let mut queue = self.queue.lock();
                queue.full_group = served + queue.waiters;
            });
            if self.awaits_erasure(keyspace) {
                erase();
            }
            let now = Instant::now();
            // A client that misses a sync waits for two.
            patience = (2 * (now - started)).min(LONGEST_GATHERING);
            if closing {
                self.sync();
                return self.with_tail(|tail| {
                    self.cut_failed_file(tail);
                    // Padding that stays does no harm, and an abandoned file may be someone else's.
                    if !self.is_failed() {
                        let _ = tail.writer.trim();
                    }
                });
            }
            if now >= next_sync {
                next_sync = now + SYNC_INTERVAL;
                if self.fsync == Fsync::Everysec {
                    self.sync();
                }
            }
        }
    }

    /// Returns whether the log is closing.
    fn await_work(&self, next_sync: Instant, patience: Duration) -> bool {
        let mut queue = self.queue.lock();
        while !mem::take(&mut queue.urgent)
            && !queue.closing
            && queue.waiters < queue.full_group.max(1)
        {
            // While a group is expected, only its last member need wake this thread.
            queue.resting = queue.waiters == 0 && queue.full_group <= 1;
            let deadline = if queue.resting { next_sync } else { Instant::now() + patience };
            if self.work.wait_until(&mut queue, deadline).timed_out() {
                break;
            }
        }
        queue.resting = false;
        queue.closing
    }

    /// Has the log's thread write and sync what is left, and end.
    pub(in crate::disk) fn close(&self) {
        self.queue.lock().closing = true;
        self.work.notify_one();
    }
}
