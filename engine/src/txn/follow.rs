//! Beginning to keep a history while commands go on.
//!
//! Without a log, writers make no revisions until then. The start waits only for the writes to single
//! keys that are under way. A transaction that already has all its locks counts as coming before the
//! start, since nobody can see its keys until it ends. One that locks more afterwards must
//! [join in](Access::join_journal).

use std::sync::atomic::Ordering::SeqCst;

use super::access::{Access, Busy, Mode, Transaction};
use super::keyspace::Keyspace;
use crate::commit::journal::Journal;
use crate::feed::Cursor;

impl Keyspace {
    fn current_cursor(&self) -> Cursor {
        let feed = &*self.feed;
        let _whole_start = feed.starting.lock();
        loop {
            if let Ok(cursor) = feed.current_cursor() {
                return cursor;
            }
            if let Some(log) = self.journal.get() {
                log.start_history();
            } else {
                feed.is_recording.store(true, SeqCst);
                self.locks.outdate_views();
                self.pipeline.start_history();
            }
        }
    }
}

impl Access<'_> {
    /// The cursor that the changes from now on come after. A transaction's own edits all do.
    ///
    /// Gives [`Busy`] to a transaction that has written something unrecorded. It has to be undone, and
    /// its next try is recorded from the start.
    pub fn current_cursor(&mut self) -> Result<Cursor, Busy> {
        // Keys that its reads have shown as gone must not expire again in the feed.
        if self.journal.is_some()
            && let Mode::Locked(Transaction { has_edited: false, .. }) = self.mode
        {
            self.publish();
            self.scratch.write_set.clear();
            // The cursor may be past this revision, so the reply must wait for the latest one instead.
            self.scratch.revision = None;
        }
        let cursor = self.space.current_cursor();
        self.join_journal().map(|()| cursor)
    }

    /// Sends its changes to the journal, if one has been started since the transaction began.
    pub(crate) fn join_journal(&mut self) -> Result<(), Busy> {
        if let (None, Some(journal)) = (self.journal, self.space.journal()) {
            if let Mode::Locked(transaction) = &mut self.mode {
                if transaction.has_written {
                    return Err(Busy);
                }
                transaction.is_tracked = true;
            }
            self.journal = Some(journal);
        }
        Ok(())
    }
}
