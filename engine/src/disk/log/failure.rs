//! Whether the log refuses writes, and why.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

/// It changes only under the tail's lock.
#[derive(Default)]
pub(super) struct Failures {
    is_failed: AtomicBool,
    latest_cause: Mutex<String>,
    lacks_room: AtomicBool,
    /// A thread has died, and only a restart helps.
    is_permanent: AtomicBool,
    count: AtomicU64,
    rollbacks: AtomicU64,
}

pub(super) fn is_lack_of_room(cause: &io::Error) -> bool {
    use ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

impl Failures {
    #[inline]
    pub fn is_failed(&self) -> bool {
        self.is_failed.load(SeqCst)
    }

    pub fn is_permanent(&self) -> bool {
        self.is_permanent.load(SeqCst)
    }

    /// Whether writes are being refused because the disk, a quota or the file is full.
    pub fn is_for_lack_of_room(&self) -> bool {
        self.lacks_room.load(SeqCst)
    }

    /// Why writes are refused, if they are.
    pub fn cause(&self) -> Option<String> {
        self.is_failed().then(|| self.latest_cause.lock().clone())
    }

    pub fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    /// A number that changes whenever memory may hold lost writes, or has just been rid of them.
    pub fn events(&self) -> u64 {
        self.count() + self.rollbacks.load(SeqCst)
    }

    /// The error that clients get.
    pub fn reply(&self) -> String {
        let (cause, end) = (self.latest_cause.lock(), self.end());
        let hint = if self.is_permanent() { "" } else { ", which SAVE tries at once" };
        format!(
            "MISCONF cannot write to the data directory: {cause}. Writes are refused {end}{hint}"
        )
    }

    fn end(&self) -> &'static str {
        if self.is_permanent() { "until a restart" } else { "until a snapshot succeeds" }
    }

    /// Begins to refuse writes, unless that is permanent already. Says whether it did.
    pub fn begin(&self, cause: &io::Error, is_permanent: bool) -> bool {
        if self.is_permanent.fetch_or(is_permanent, SeqCst) {
            return false;
        }
        self.set_cause(cause);
        // In this order, so that a cut which finds the log sound has read the count before it changed.
        self.is_failed.store(true, SeqCst);
        self.count.fetch_add(1, SeqCst);
        tracing::error!("cannot write the log: {cause}; refusing writes {}", self.end());
        true
    }

    pub fn set_cause(&self, cause: &io::Error) {
        *self.latest_cause.lock() = cause.to_string();
        self.lacks_room.store(is_lack_of_room(cause), SeqCst);
    }

    pub fn count_rollback(&self) {
        self.rollbacks.fetch_add(1, SeqCst);
    }

    pub fn clear(&self) {
        assert!(!self.is_permanent(), "only a restart ends a permanent failure");
        self.is_failed.store(false, SeqCst);
        self.lacks_room.store(false, SeqCst);
    }
}
