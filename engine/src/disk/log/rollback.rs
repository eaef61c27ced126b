//! What happens after the log has failed.
//!
//! Writes reach memory before the disk, so some are then in memory alone. The file is cut at the last
//! durable revision, and the later ones are reported as lost, which undoes them. The log resumes in a
//! new file once a snapshot has succeeded.

use std::io;
use std::mem;

use super::sink::Log;
use super::tail::Tail;
use crate::commit::journal::Journal;
use crate::commit::undo::{Undo, UndoLog};
use crate::disk::writer::Writer;
use crate::txn::keyspace::Keyspace;

impl Log {
    /// Stops writing to a file that a restart would not read, and leaves that file as it is.
    pub(in crate::disk) fn abandon_file(&self, keyspace: &Keyspace, cause: &str) {
        self.with_tail(|tail| {
            self.fail(tail, &io::Error::other(cause));
            // At once, since a later rollback would spoil the snapshot that comes next.
            self.roll_back(tail, keyspace);
        });
    }

    /// Does nothing unless the log has failed. It has work again if a write that had been let in
    /// before the failure arrives after the first rollback.
    pub(super) fn roll_back(&self, tail: &mut Tail, keyspace: &Keyspace) {
        if !self.is_failed() || !mem::take(&mut tail.needs_rollback) && self.is_settled() {
            return;
        }
        self.failures.count_rollback();
        tail.cut_failed_write();
        keyspace.roll_back(|undo| {
            if !self.awaits_erasure(keyspace) {
                self.report_lost(tail, undo);
            }
        });
    }

    /// Undoes the revisions that are not durable. The whole keyspace must be locked.
    pub(super) fn report_lost(&self, tail: &mut Tail, undo: &mut dyn FnMut(&UndoLog)) {
        // After a writer's panic, the undo records may be incomplete.
        if self.watermark.is_closed() {
            return;
        }
        let loses_set_aside = !self.watermark.is_settled(self.agenda.lock().set_aside_in);
        self.forget_plans(tail);
        self.pipeline.report_lost(self.failures.reply(), undo);
        if loses_set_aside {
            // Those keys stay gone, so the history no longer explains the data.
            self.pipeline.insert_records(|last, _| self.feed.compact(last));
        }
    }

    /// Drops what the log was about to do with the revisions that are not durable.
    pub(super) fn forget_plans(&self, tail: &mut Tail) {
        tail.delegated = None;
        let switch = self.agenda.lock().switch.take();
        drop(switch);
    }

    /// Goes on in `next`, with a revision that removes the keys that were set aside. The whole
    /// keyspace must be locked.
    pub(super) fn resume(&self, tail: &mut Tail, next: Writer) {
        *tail = Tail::new(next);
        if self.failures.is_permanent() {
            return;
        }
        let agenda = &mut *self.agenda.lock();
        assert!(agenda.switch.is_none(), "a failed log has no file to switch to");
        self.mark_history(|_| ());
        let mut expired = mem::take(&mut agenda.set_aside);
        if !expired.is_empty() {
            agenda.set_aside_in = self.pipeline.push(&mut expired, Undo::default());
        }
        self.failures.clear();
        self.pipeline.hurry();
        tracing::info!("the data directory works again; accepting writes");
    }
}
