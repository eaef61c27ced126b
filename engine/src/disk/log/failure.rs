//! What happens when the log cannot be written.
//!
//! Writes reach memory before the disk, so some are then in memory alone. They are taken back: the
//! file is cut at the safe revision, and the later ones are undone from their undo records. Replies
//! that may reflect them become errors, and writes are refused until a snapshot has succeeded.

use std::io::{self, ErrorKind};
use std::mem;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::{Batch, Log, Tail};
use crate::blocking::Woken;
use crate::commit::undo::UndoLog;
use crate::disk::writer::Writer;
use crate::txn::keyspace::Keyspace;

/// The log's last revision at some time before a command began, and at some time after it ended.
#[derive(Clone, Copy, Debug)]
pub struct Span {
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
    lacks_room: AtomicBool,
    /// A thread has died, and only a restart helps.
    pub is_permanent: AtomicBool,
    losses: Mutex<Vec<Loss>>,
    /// `repaired` of the last loss: a command that began there or later is in the clear.
    clear_from: AtomicU64,
    count: AtomicU64,
    rollbacks: AtomicU64,
}

pub(super) fn is_lack_of_room(cause: &io::Error) -> bool {
    use ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

impl Failures {
    pub fn reply(&self) -> String {
        let (cause, end) = (self.latest_cause.lock(), self.end());
        let hint = if self.is_permanent() { "" } else { ", which SAVE tries at once" };
        format!(
            "MISCONF cannot write to the data directory: {cause}. Writes are refused {end}{hint}"
        )
    }

    pub fn set_cause(&self, cause: &io::Error) {
        *self.latest_cause.lock() = cause.to_string();
        self.lacks_room.store(is_lack_of_room(cause), SeqCst);
    }

    fn end(&self) -> &'static str {
        if self.is_permanent() { "until a restart" } else { "until a snapshot succeeds" }
    }

    pub fn is_permanent(&self) -> bool {
        self.is_permanent.load(SeqCst)
    }

    /// Whether writes are being refused because the disk, a quota or the file is full.
    pub fn is_for_lack_of_room(&self) -> bool {
        self.lacks_room.load(SeqCst)
    }

    /// Changes whenever memory may hold, or has just been rid of, lost writes.
    pub fn events(&self) -> u64 {
        self.count.load(SeqCst) + self.rollbacks.load(SeqCst)
    }

    pub fn record_loss(&self, last_safe: u64, repaired: u64) {
        let loss = Loss { last_safe, repaired, reply: self.reply() };
        self.clear_from.fetch_max(repaired, Release);
        self.losses.lock().push(loss);
    }
}

impl Log {
    pub(in crate::disk) fn is_failed(&self) -> bool {
        self.failed.load(SeqCst)
    }

    /// Why writes are refused, if they are.
    pub(in crate::disk) fn failure(&self) -> Option<String> {
        self.is_failed().then(|| self.failures.latest_cause.lock().clone())
    }

    pub(in crate::disk) fn failure_count(&self) -> u64 {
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
    pub(in crate::disk) fn fail_at_start(&self, cause: &io::Error) {
        self.with_tail(|tail| self.fail_write(tail, cause));
    }

    /// Stops writing to a file that a restart would not read, and leaves that file as it is.
    pub(in crate::disk) fn abandon_file(&self, keyspace: &Keyspace, cause: &str) {
        self.with_tail(|tail| {
            self.fail(tail, &io::Error::other(cause));
            // At once, since a later rollback would spoil the snapshot that comes next.
            self.roll_back(tail, keyspace);
        });
    }

    pub(super) fn fail_write(&self, tail: &mut Tail, cause: &io::Error) {
        (tail.has_failed, tail.needs_cut) = (true, true);
        self.fail(tail, cause);
    }

    /// A failed sync is never tried again: the system may have dropped the pages, and would
    /// then report success.
    pub(super) fn fail(&self, tail: &mut Tail, cause: &io::Error) {
        if !self.failures.is_permanent() {
            self.refuse_writes(tail, cause);
        }
    }

    pub(super) fn refuse_writes(&self, tail: &mut Tail, cause: &io::Error) {
        self.failures.set_cause(cause);
        tail.needs_rollback = true;
        // In this order: a cut that finds the log sound has read the count before it changed.
        self.failed.store(true, SeqCst);
        self.failures.count.fetch_add(1, SeqCst);
        tracing::error!("cannot write the log: {cause}; refusing writes {}", self.failures.end());
        self.wake_thread();
    }

    /// Goes on in `next`, with a revision that removes the keys that were set aside.
    pub(super) fn resume(&self, tail: &mut Tail, next: Writer) {
        *tail = Tail::new(next);
        if self.failures.is_permanent() {
            return;
        }
        let mut woken = Woken::default();
        let mut queue = self.queue.lock();
        self.mark_history(&mut queue);
        let expired = mem::take(&mut queue.set_aside);
        if !expired.is_empty() {
            queue.set_aside_in = self.push_revision(&mut queue, &expired, &mut woken);
        }
        self.failed.store(false, SeqCst);
        self.failures.lacks_room.store(false, SeqCst);
        drop(queue);
        self.wake_thread();
        tracing::info!("the data directory works again; accepting writes");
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
            if !self.awaits_erasure(keyspace) {
                self.undo_unsafe(tail, undo);
            }
        });
    }

    /// The whole keyspace must be locked.
    pub(super) fn undo_unsafe(&self, tail: &mut Tail, undo: &mut dyn FnMut(&UndoLog)) {
        let (last_safe, end) = (self.safe.load(Relaxed), self.revision());
        // After a writer's panic, the undo records may be incomplete.
        if last_safe > end {
            return;
        }
        self.take_unsafe(tail).iter().rev().for_each(|batch| undo(&batch.undo));
        if last_safe < end {
            // One past the end, to tell commands that run from now on from those before.
            let repaired = end + 1;
            self.failures.record_loss(last_safe, repaired);
            let mut queue = self.queue.lock();
            if queue.set_aside_in > last_safe {
                self.feed.compact(repaired);
            } else {
                self.feed.truncate(last_safe);
            }
            queue.taken = repaired;
            self.appended.store(repaired, Release);
            self.safe.store(repaired, Release);
        }
    }

    /// The revisions that are not safe, oldest first.
    pub(super) fn take_unsafe(&self, tail: &mut Tail) -> [Batch; 3] {
        let mut queue = self.queue.lock();
        (queue.waiters, queue.has_checkpoint, queue.taken) = (0, false, self.revision());
        [
            mem::take(&mut tail.batch),
            queue.switch.take().map(|switch| switch.batch).unwrap_or_default(),
            mem::take(&mut queue.batch),
        ]
    }

    /// Keeps refused writes from coming back at the next start.
    pub(super) fn cut_failed_file(&self, tail: &mut Tail) {
        let file = &tail.writer.file;
        if tail.needs_cut {
            match file.truncate(tail.writer.end.offset).and_then(|()| file.sync()) {
                Ok(()) => tail.needs_cut = false,
                Err(cause) => tracing::error!("cannot cut refused writes off the log: {cause}"),
            }
        }
    }
}
