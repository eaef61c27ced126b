//! What happens when the log cannot be written.
//!
//! Writes reach memory before the disk, so some are then in memory alone. They are taken back: the
//! file is cut at the safe revision, and the later ones are undone from their undo records. Replies
//! that may reflect them become errors, and writes are refused until a snapshot has succeeded.

use std::io;
use std::mem;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use parking_lot::Mutex;

use super::{Log, Tail};
use crate::keyspace::Keyspace;

/// The log's last revision at some time before a command began, and at some time after it ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub before: u64,
    pub after: u64,
}

/// Memory held lost writes while the log's last revision was strictly between these two.
struct Loss {
    last_safe: u64,
    repaired: u64,
    reply: String,
}

#[derive(Default)]
pub(super) struct Failures {
    latest_cause: Mutex<String>,
    losses: Mutex<Vec<Loss>>,
    /// `repaired` of the last loss: a command that began there or later is in the clear.
    clear_from: AtomicU64,
    count: AtomicU64,
    rollbacks: AtomicU64,
}

impl Failures {
    pub fn reply(&self) -> String {
        format!(
            "MISCONF cannot write to the data folder: {}. Writes are refused until a snapshot \
             succeeds, which SAVE tries at once",
            self.latest_cause.lock()
        )
    }

    /// Changes whenever memory may hold, or has just been rid of, lost writes.
    pub fn events(&self) -> u64 {
        self.count.load(SeqCst) + self.rollbacks.load(SeqCst)
    }

    fn record(&self, loss: Loss) {
        self.clear_from.fetch_max(loss.repaired, Release);
        self.losses.lock().push(loss);
    }
}

impl Log {
    pub(in crate::persist) fn is_failed(&self) -> bool {
        self.failed.load(SeqCst)
    }

    /// Why writes are refused, if they are.
    pub(in crate::persist) fn failure(&self) -> Option<String> {
        self.is_failed().then(|| self.failures.latest_cause.lock().clone())
    }

    pub(in crate::persist) fn failure_count(&self) -> u64 {
        self.failures.count.load(Relaxed)
    }

    /// The error to send in place of a reply that may acknowledge or show a lost write.
    /// The answer is final once the end of `span` is [settled](Log::settle).
    pub fn loss(&self, span: Span) -> Option<String> {
        if span.before >= self.failures.clear_from.load(Acquire) {
            return None;
        }
        let losses = self.failures.losses.lock();
        let overlaps = |loss: &&Loss| span.after > loss.last_safe && span.before < loss.repaired;
        losses.iter().find(overlaps).map(|loss| loss.reply.clone())
    }

    /// Starts out refusing writes, since the file that it was given must take no more.
    pub(in crate::persist) fn fail_at_start(&self, cause: &io::Error) {
        self.with_tail(|tail| self.fail(tail, cause));
    }

    /// A failed sync is never tried again: the system may have dropped the pages, and would
    /// then report success.
    pub(super) fn fail(&self, tail: &mut Tail, cause: &io::Error) {
        *self.failures.latest_cause.lock() = cause.to_string();
        tail.needs_rollback = true;
        // In this order: a cut that finds the log sound has read the count before it changed.
        self.failed.store(true, SeqCst);
        self.failures.count.fetch_add(1, SeqCst);
        tracing::error!("cannot write the log: {cause}; refusing writes until a snapshot succeeds");
        self.wake_thread();
    }

    /// The first revision removes the keys that expired while the snapshot was being written.
    pub(super) fn resume(&self) {
        let mut queue = self.queue.lock();
        let expired = mem::take(&mut queue.set_aside);
        if !expired.is_empty() {
            self.push_revision(&mut queue, &expired);
        }
        self.failed.store(false, SeqCst);
        drop(queue);
        self.wake_thread();
        tracing::info!("the data folder works again; accepting writes");
    }

    /// Does nothing unless the log has failed. Runs again if a write that had been let in
    /// before the failure arrives after the first time.
    pub(super) fn roll_back(&self, tail: &mut Tail, keyspace: &Keyspace) {
        if !self.is_failed()
            || !mem::take(&mut tail.needs_rollback) && self.is_safe(self.revision())
        {
            return;
        }
        self.failures.rollbacks.fetch_add(1, SeqCst);
        self.cut_failed_file(tail);
        keyspace.roll_back(|undo| {
            let mut queue = self.queue.lock();
            let lost = [
                mem::take(&mut tail.batch),
                queue.switch.take().map(|switch| switch.batch).unwrap_or_default(),
                mem::take(&mut queue.batch),
            ];
            (queue.waiters, queue.has_checkpoint) = (0, false);
            let (last_safe, end) = (self.safe.load(Relaxed), self.revision());
            drop(queue);
            lost.iter().rev().for_each(|batch| undo(&batch.undo));
            if last_safe < end {
                // One past the end, to tell commands that run from now on from those before.
                let repaired = end + 1;
                self.failures.record(Loss { last_safe, repaired, reply: self.failures.reply() });
                self.queue.lock().taken = repaired;
                self.appended.store(repaired, Release);
                self.safe.store(repaired, Release);
            }
        });
    }

    /// Keeps refused writes from coming back at the next start.
    pub(super) fn cut_failed_file(&self, tail: &Tail) {
        let file = &tail.writer.file;
        if self.is_failed()
            && let Err(cause) = file.truncate(tail.writer.end.offset).and_then(|()| file.sync())
        {
            tracing::error!("cannot cut refused writes off the log: {cause}");
        }
    }
}
