//! Taking the tail, and failing the log. If a thread that the log depends on dies, writes are refused
//! until a restart.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::sink::Log;
use super::tail::Tail;
use crate::commit::journal::Journal;

impl Log {
    /// Runs `work` as the one writer. Whoever found the tail taken is then told to look again.
    pub(super) fn with_tail<T>(&self, work: impl FnOnce(&mut Tail) -> T) -> T {
        let result = self.or_halt(&mut self.tail.lock(), work);
        self.watermark.progress.notify_waiters();
        result
    }

    /// If `work` panics, this halts the log before another writer can take the tail and carry on past
    /// a write that was never finished.
    #[inline]
    pub(super) fn or_halt<T>(&self, tail: &mut Tail, work: impl FnOnce(&mut Tail) -> T) -> T {
        catch_unwind(AssertUnwindSafe(|| work(tail))).unwrap_or_else(|panic| {
            self.release_everyone(tail);
            resume_unwind(panic)
        })
    }

    /// Refuses writes, and has the log's thread undo those that are not durable.
    pub(super) fn fail(&self, tail: &mut Tail, cause: &io::Error) {
        self.refuse_writes(tail, cause, false);
    }

    /// [`fail`](Self::fail) after a write that may have left part of a frame.
    pub(super) fn fail_write(&self, tail: &mut Tail, cause: &io::Error) {
        tail.has_failed = true;
        tail.needs_cut = true;
        self.fail(tail, cause);
    }

    /// Starts out refusing writes, since the file that it was given must take no more.
    pub(in crate::disk) fn fail_at_start(&self, cause: &io::Error) {
        self.with_tail(|tail| self.fail_write(tail, cause));
    }

    /// Fails the log until a restart. Its thread must be alive, to undo what is not durable.
    pub(in crate::disk) fn halt(&self, cause: &str) {
        self.with_tail(|tail| self.refuse_writes(tail, &io::Error::other(cause), true));
    }

    /// The writer may have died halfway through a write or a rollback, so nothing is undone.
    #[cold]
    pub(super) fn release_everyone(&self, tail: &mut Tail) {
        self.refuse_writes(tail, &io::Error::other("the thread that wrote the log has died"), true);
        self.pipeline.report_death(self.failures.reply());
    }

    fn refuse_writes(&self, tail: &mut Tail, cause: &io::Error, is_permanent: bool) {
        if self.failures.begin(cause, is_permanent) {
            tail.needs_rollback = true;
            self.pipeline.hurry();
        }
    }
}
