//! Going on in a new file at the instant of a snapshot.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::sink::Log;
use super::tail::Tail;
use crate::commit::sink::SnapshotCut;
use crate::disk::device::DiskFile;
use crate::disk::format::Place;
use crate::disk::writer::Writer;
use crate::txn::keyspace::Keyspace;

/// How the log stood at the instant of a snapshot.
pub(in crate::disk) struct LogCut {
    failure_events: u64,
    /// A failed log is not sealed. It gets this file once the snapshot has replaced it.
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

    /// Sends all later revisions to `next`, and does no I/O. It gives nothing if memory holds writes
    /// that the log has lost.
    pub(in crate::disk) fn cut(&self, next: Writer) -> Option<(SnapshotCut, LogCut)> {
        let failure_events = self.failures.events();
        // The writer looks at the agenda after it takes a batch, so it cannot miss the switch.
        let agenda = &mut *self.agenda.lock();
        self.drop_set_aside(agenda);
        if self.is_failed() {
            let revision = self.pipeline.last_revision();
            let is_rolled_back = self.watermark.is_settled(revision)
                && agenda.switch.is_none()
                && !self.failures.is_permanent();
            // The disk may have no room for the history, which also lacks the keys that were set aside.
            let cut = SnapshotCut { revision, time: self.feed.now(), history: None };
            let log_cut = LogCut { failure_events, resume_with: Some(next) };
            return is_rolled_back.then_some((cut, log_cut));
        }
        assert!(agenda.switch.is_none(), "the last snapshot has finished its switch");
        let cut = self.pipeline.cut();
        agenda.switch = Some((cut.revision, next));
        Some((cut, LogCut { failure_events, resume_with: None }))
    }

    /// Whether the log has failed since `cut`, so that its snapshot may hold lost writes.
    pub(in crate::disk) fn has_failed_since(&self, cut: &LogCut) -> bool {
        self.failures.events() != cut.failure_events
    }

    /// Waits for the old file to be finished, and says whether the snapshot may be kept.
    pub(in crate::disk) fn confirm(&self, cut: &LogCut) -> bool {
        self.with_tail(|tail| {
            if self.agenda.lock().switch.is_some() {
                self.flush(tail);
            }
        });
        !self.has_failed_since(cut)
    }

    /// Hears that the snapshot taken at `cut` is on disk, so that the older logs no longer count.
    pub(in crate::disk) fn supersede(&self, cut: LogCut, keyspace: &Keyspace) {
        self.with_tail(|tail| {
            if let Some(next) = cut.resume_with {
                // A write from before the failure may still be under way. It is undone, so that it cannot
                // come before the removals that were set aside.
                keyspace.roll_back(|undo| {
                    if !self.awaits_erasure(keyspace) {
                        self.report_lost(tail, undo);
                    }
                    self.resume(tail, next);
                });
            }
            self.counters.bytes.store(tail.writer.end.offset, Relaxed);
        });
    }
}
