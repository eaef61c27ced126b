//! What happens when the log cannot be written.
//!
//! Writes reach memory before the disk, so some are then in memory alone. They are taken back:
//! the file is cut at the safe position, and their keys are read again from the folder. That is
//! slow, and in return no write ever keeps an old value for undoing. Replies that may reflect
//! them become errors, and writes are refused until a snapshot has succeeded.

use std::collections::HashSet;
use std::io;
use std::mem;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use parking_lot::Mutex;

use super::{Log, Tail};
use crate::keyspace::{Effect, Keyspace};
use crate::persist::disk::Disk;
use crate::persist::effects;
use crate::persist::error::Error;
use crate::persist::format::Place;
use crate::persist::replay::Contents;

/// The log's position at some time before a command began, and at some time after it ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub before: u64,
    pub after: u64,
}

/// Memory held lost writes while the log's position was strictly between these two.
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

    pub fn is_beyond_repair(&self) -> bool {
        self.clear_from.load(Acquire) == u64::MAX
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

    pub(super) fn resume(&self) {
        self.failed.store(false, SeqCst);
        tracing::info!("the data folder works again; accepting writes");
    }

    /// Does nothing unless the log has failed. Runs again if a write that had been let in
    /// before the failure arrives after the first time.
    pub(super) fn roll_back(&self, tail: &mut Tail, keyspace: &Keyspace, disk: &dyn Disk) {
        if !self.is_failed()
            || !mem::take(&mut tail.needs_rollback) && self.is_safe(self.position())
        {
            return;
        }
        self.failures.rollbacks.fetch_add(1, SeqCst);
        // All of it is exclusive, so that reads wait and succeed rather than run and fail.
        keyspace.repair(|put| {
            self.cut_failed_file(tail);
            let mut queue = self.queue.lock();
            let frames = [
                mem::take(&mut tail.frame),
                queue.switch.take().map(|switch| switch.frame).unwrap_or_default(),
                mem::take(&mut queue.frame),
            ];
            queue.waiters = 0;
            let (last_safe, end) = (self.safe.load(Relaxed), self.position());
            drop(queue);
            if last_safe == end {
                return;
            }

            let lost = frames.iter().flat_map(|frame| effects::decode(frame.payload()));
            let keys = lost.map(|effect| effect.key).collect();
            self.failures.record(match read_back(&keys, disk, tail.writer.end, put) {
                Ok(()) => Loss { last_safe, repaired: end + 1, reply: self.failures.reply() },
                Err(error) => {
                    tracing::error!("cannot take back unlogged writes: {error}; restart needed");
                    let reply = "MISCONF the data folder can be neither written nor read, so \
                                 memory cannot be trusted. See the server's log, and restart it";
                    Loss { last_safe, repaired: u64::MAX, reply: reply.into() }
                }
            });
            // One past the end, to tell commands that run from now on from those before.
            let _queue = self.queue.lock();
            self.appended.store(end + 1, Release);
            self.safe.store(end + 1, Release);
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

/// Gives each of `keys` the state that the folder has for it, up to `end`.
fn read_back(
    keys: &HashSet<&[u8]>,
    disk: &dyn Disk,
    end: Place,
    put: &mut dyn FnMut(Effect<'_>),
) -> Result<(), Error> {
    let mut attempt = || {
        for key in keys {
            put(Effect { key, value: None, deadline: None });
        }
        let mut contents = Contents::list(disk)?;
        contents.stop_at(end);
        contents.replay(disk, &mut Vec::new(), |payload| {
            effects::decode(payload).filter(|effect| keys.contains(effect.key)).for_each(&mut *put);
            Ok(())
        })
    };
    // A snapshot that was just finishing may remove files under the first attempt.
    attempt().or_else(|_| attempt())
}
