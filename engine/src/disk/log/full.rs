//! Letting `FLUSHALL` through when the disk is full.
//!
//! Writes that the log has no room for are normally undone. But if they have left the keyspace
//! empty, there is another way to make them durable, which needs no room: erasing the files.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::failure::is_lack_of_room;
use super::sink::Log;
use crate::commit::record::Record;
use crate::disk::writer::Writer;
use crate::txn::keyspace::Keyspace;

impl Log {
    pub(in crate::disk) fn set_disk_full(&self, is_full: bool) {
        self.is_disk_full.store(is_full, Relaxed);
    }

    /// Whether writes are still taken, though the disk is full or nearly so.
    pub fn is_about_to_fill(&self) -> bool {
        self.is_disk_full.load(Relaxed) && !self.is_failed()
    }

    /// Fails the log for lack of room ahead of a `FLUSHALL`, which then erases the files. Its own few
    /// bytes might still fit, and would leave the disk as full as before. This waits for the disk.
    pub fn expect_flush_all(&self) {
        self.with_tail(|tail| {
            self.flush(tail);
            if !self.is_failed() {
                self.fail(tail, &io::Error::new(io::ErrorKind::StorageFull, "the disk is full"));
            }
        });
    }

    /// If a lack of room is what keeps a failed log from recovering, `FLUSHALL` is let through,
    /// whatever made it fail. A log that someone has removed to make room gives that room back.
    pub(in crate::disk) fn note_failed_snapshot(&self, cause: &io::Error) {
        self.with_tail(|tail| {
            if is_lack_of_room(cause) && self.is_failed() && !self.failures.is_permanent() {
                if tail.writer.file.is_removed() {
                    let _ = tail.writer.file.truncate(0);
                }
                self.failures.set_cause(cause);
            }
        });
    }

    /// The answer is exact only while the whole keyspace is locked.
    pub(in crate::disk) fn may_erase(&self, keyspace: &Keyspace) -> bool {
        self.failures.is_for_lack_of_room() && keyspace.totals().keys == 0
    }

    /// Whether writes that are not durable have been left for [`Log::erase`].
    pub(in crate::disk) fn awaits_erasure(&self, keyspace: &Keyspace) -> bool {
        self.may_erase(keyspace) && !self.is_settled()
    }

    /// Ends a failure by having `erase` replace the files with empty ones, which begin with the
    /// given checkpoint. Its outer result says whether the old data is gone for good, and the
    /// inner one whether there is a new log.
    pub(in crate::disk) fn erase(
        &self,
        keyspace: &Keyspace,
        erase: impl FnOnce(Record) -> io::Result<io::Result<Writer>>,
    ) -> io::Result<()> {
        let mut outcome = Ok(());
        self.with_tail(|tail| {
            tail.cut_failed_write();
            keyspace.roll_back(|undo| {
                // This also waits for a history's mark that was begun before the failure.
                self.forget_plans(tail);
                let revision = self.pipeline.last_revision();
                let erased = if self.failures.is_permanent() || keyspace.totals().keys > 0 {
                    Err(io::Error::other(self.failure().unwrap_or_default()))
                } else {
                    erase(Record::Checkpoint(self.checkpoint_at(revision)))
                };
                outcome = erased.inspect_err(|_| self.report_lost(tail, undo)).and_then(|next| {
                    // The empty files reflect every batch, so none is left to write.
                    while self.pipeline.next_batch().is_some() {}
                    self.drop_set_aside(&mut self.agenda.lock());
                    tail.needs_cut = false;
                    let resumed = next.map(|next| {
                        self.counters.bytes.store(next.end.offset, Relaxed);
                        self.resume(tail, next);
                    });
                    // This comes last, so that a client that has its reply can write again.
                    self.pipeline.report_durable(revision);
                    resumed
                });
            });
        });
        outcome
    }
}
