//! What happens when a thread that the log depends on dies: writes are refused until a restart.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::{Log, Tail};

/// Calls the function if it is dropped by a panic.
pub(in crate::disk) struct OnPanic<F: Fn()>(pub F);

impl<F: Fn()> Drop for OnPanic<F> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0();
        }
    }
}

impl Log {
    /// The log's thread must be alive, to undo the writes that are not safe.
    pub(in crate::disk) fn halt(&self, cause: &str) {
        self.with_tail(|tail| self.fail_for_good(tail, cause));
    }

    fn fail_for_good(&self, tail: &mut Tail, cause: &str) {
        if !self.failures.is_permanent.swap(true, SeqCst) {
            self.refuse_writes(tail, &io::Error::other(cause));
        }
    }

    /// If `work` panics, halts the log before another writer can take the tail and carry on past a
    /// write that was never finished.
    #[inline]
    pub(super) fn or_halt<T>(&self, tail: &mut Tail, work: impl FnOnce(&mut Tail) -> T) -> T {
        catch_unwind(AssertUnwindSafe(|| work(tail))).unwrap_or_else(|panic| {
            self.release_everyone(tail);
            resume_unwind(panic)
        })
    }

    /// The writer may have died halfway through a write or a rollback, so nothing is undone. Every
    /// reply that may show an unsafe write is an error from now on.
    #[cold]
    pub(super) fn release_everyone(&self, tail: &mut Tail) {
        self.fail_for_good(tail, "the thread that wrote the log has died");
        self.failures.record_loss(self.safe.load(Relaxed), u64::MAX);
        let mut queue = self.queue.lock();
        (queue.waiters, queue.taken) = (0, u64::MAX);
        self.safe.store(u64::MAX, Release);
        self.progress.notify_waiters();
    }
}
