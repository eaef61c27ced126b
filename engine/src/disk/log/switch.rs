//! Going on in a new file at the instant of a snapshot.
//!
//! The old file is sealed and synced before the new one takes a frame, so a crash can tear only
//! the last log that has any.

use std::cell::Cell;
use std::io;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::{Batch, Log, Tail};
use crate::disk::device::DiskFile;
use crate::disk::format::Place;
use crate::disk::writer::Writer;
use crate::feed::SavedHistory;
use crate::txn::keyspace::Keyspace;

pub(super) struct Switch {
    /// The old file's last frame, and its last revision.
    pub batch: Batch,
    revision: u64,
    next: Writer,
}

/// How the log stood at the instant of a snapshot.
pub(in crate::disk) struct Cut {
    /// The last revision that the snapshot shows.
    pub revision: u64,
    /// In Unix milliseconds.
    pub time: u64,
    /// What the feed remembers up to there. A failed log leaves it out: the disk may have no room
    /// for it, and it lacks the keys that were set aside.
    pub history: Cell<Option<SavedHistory>>,
    failures: u64,
    /// A failed log is not sealed. It gets its new file once the snapshot has replaced it.
    resume_with: Option<Writer>,
}

/// The file that the log writes to, between two writes.
pub(in crate::disk) struct LiveFile {
    pub file: Arc<dyn DiskFile>,
    pub end: Place,
    /// A write to it or a sync of it has failed.
    pub has_failed: bool,
}

impl Log {
    pub(in crate::disk) fn live_file(&self) -> LiveFile {
        self.with_tail(|Tail { writer, has_failed, .. }| LiveFile {
            file: writer.file.clone(),
            end: writer.end,
            has_failed: *has_failed,
        })
    }

    /// Sends all later revisions to `next`. Does no I/O.
    /// Gives nothing if memory holds writes that the log has lost.
    pub(in crate::disk) fn cut(&self, next: Writer) -> Option<Cut> {
        let failures = self.failures.events();
        let mut queue = self.queue.lock();
        let (revision, time) = (self.revision(), self.feed.now());
        queue.has_checkpoint = false;
        self.drop_set_aside(&mut queue);
        if self.is_failed() {
            let rolled_back =
                self.is_safe(revision) && queue.switch.is_none() && !self.failures.is_permanent();
            let (history, resume_with) = (Cell::new(None), Some(next));
            return rolled_back.then_some(Cut { revision, time, history, failures, resume_with });
        }
        queue.switch = Some(Switch { batch: mem::take(&mut queue.batch), revision, next });
        queue.taken = revision;
        let history = Cell::new(self.feed.save());
        drop(queue);
        self.wake_thread();
        Some(Cut { revision, time, history, failures, resume_with: None })
    }

    /// Whether the log has failed since `cut`, so that its snapshot may hold lost writes.
    pub(in crate::disk) fn has_failed_since(&self, cut: &Cut) -> bool {
        self.failures.events() != cut.failures
    }

    /// Waits for the old file to be finished, and says whether the snapshot may be kept.
    pub(in crate::disk) fn confirm(&self, cut: &Cut) -> bool {
        self.with_tail(|tail| {
            if self.queue.lock().switch.is_some() {
                self.flush(tail);
            }
        });
        !self.has_failed_since(cut)
    }

    /// The snapshot taken at `cut` is on disk, so the older logs no longer count.
    pub(in crate::disk) fn supersede(&self, cut: Cut, keyspace: &Keyspace) {
        self.with_tail(|tail| {
            if let Some(next) = cut.resume_with {
                // A write that was let in long ago must not come before the keys that were set aside.
                keyspace.roll_back(|undo| {
                    if !self.awaits_erasure(keyspace) {
                        self.undo_unsafe(tail, undo);
                    }
                    self.resume(tail, next);
                });
            }
            self.counters.bytes.store(tail.writer.end.offset, Relaxed);
        });
    }

    pub(super) fn finish_file(&self, tail: &mut Tail, mut switch: Switch) -> io::Result<()> {
        // Each is synced by itself, since only the very last frame may be found torn, and
        // nothing may be found after the seal.
        let write_last = |writer: &mut Writer| {
            writer.write(&mut switch.batch.frame).and_then(|()| writer.trim())
        };
        self.extend_file(&mut tail.writer, true, write_last)
            // The rollback finds them there.
            .inspect_err(|_| tail.batch.undo.prepend(switch.batch.undo))?;
        self.safe.store(switch.revision, Release);
        self.extend_file(&mut tail.writer, true, Writer::seal)?;
        self.counters.bytes.fetch_add(switch.next.end.offset, Relaxed);
        tail.writer = switch.next;
        tail.unsynced = false;
        Ok(())
    }
}
