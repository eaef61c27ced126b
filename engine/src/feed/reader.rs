//! Reading the history, and waiting for it to reach a range.

use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;

use smallvec::SmallVec;

use super::cursor::{Compacted, Cursor};
use super::recorder::{Feed, FeedState};
use crate::blocking::{Range, Waiter};
use crate::key::Db;
use crate::key::interval::Interval;

type Ranges = SmallVec<[Arc<Range>; 1]>;

/// A reader's claim to be woken by the first change to its range. Dropping it ends the wait.
pub struct FeedTicket {
    registration: Registration,
    /// Keeps the history from being stopped.
    in_use: Arc<()>,
}

/// A ticket that stays registered between two requests, so that the second need not read through the
/// revisions that came meanwhile.
pub struct KeptTicket {
    registration: Registration,
    in_use: Weak<()>,
    /// Nothing had touched its range up to here.
    cursor: Cursor,
}

/// A waiter in the feed's index.
struct Registration {
    feed: Arc<Feed>,
    ranges: Ranges,
    id: u64,
    waiter: Arc<Waiter>,
    undone_to: Arc<OnceLock<u64>>,
}

/// What has happened since a ticket was made.
pub enum TicketProgress {
    /// Its range has not changed up to this cursor, which is current.
    Quiet(Cursor),
    /// Its range did not change up to this revision, and has changed since.
    ChangedAfter(u64),
}

impl FeedState {
    /// The last revision, of which a client may now get a cursor.
    fn now(&mut self) -> u64 {
        self.latest_cursor = self.latest_cursor.max(self.history.last);
        self.history.last
    }

    fn current_cursor(&mut self) -> Cursor {
        let now = self.now();
        self.lineage.cursor(now)
    }
}

impl Feed {
    /// The cursor after the last revision. If no history is kept, it gives where the last one ended.
    pub(crate) fn current_cursor(&self) -> Result<Cursor, u64> {
        let mut state = self.state.lock();
        if state.is_kept { Ok(state.current_cursor()) } else { Err(state.history.last) }
    }

    /// The cursor after a revision that has been [read](Self::read).
    pub fn cursor(&self, revision: u64) -> Cursor {
        self.state.lock().lineage.cursor(revision)
    }

    /// The revision that a cursor stands after, if the changes from there on can be given.
    pub fn revision(&self, cursor: Cursor) -> Result<u64, Compacted> {
        let FeedState { is_kept, history, lineage, .. } = &*self.state.lock();
        lineage.revision(cursor, if *is_kept { history.floor } else { u64::MAX }, history.last)
    }

    /// The last revision in the history that flushed a database, or 0, and the last of all.
    pub fn last_flush_and_revision(&self, db: Db) -> (u64, u64) {
        let history = &self.state.lock().history;
        (history.flushes.last_flush(db), history.last)
    }

    /// Shows `visit` the number and the encoded effects of each revision after `after`, until it
    /// breaks. If it does not, this gives the revision that was the last when the call began.
    ///
    /// `visit` is also told whether the revision's values in `db` may be shown. A flush ends that,
    /// unless it is later than `known_flush`.
    #[inline]
    pub fn read<B>(
        &self,
        (db, known_flush): (Db, u64),
        mut after: u64,
        mut visit: impl FnMut(u64, &[u8], bool) -> ControlFlow<B>,
    ) -> Result<ControlFlow<B, u64>, Compacted> {
        let mut end = None;
        loop {
            let mut state = self.state.lock();
            if !state.is_kept || after < state.history.floor {
                return Err(Compacted::TooOld);
            }
            let end = *end.get_or_insert_with(|| state.now());
            let chunk = state.history.chunk_after(after);
            let values_from = state.history.flushes.values_from(db, known_flush);
            drop(state);
            for (number, effects) in chunk.iter().flat_map(|chunk| chunk.revisions()) {
                if (after + 1..=end).contains(&number)
                    && let ControlFlow::Break(reason) =
                        visit(number, effects, number >= values_from)
                {
                    return Ok(ControlFlow::Break(reason));
                }
                after = after.max(number);
            }
            if chunk.is_none() || after >= end {
                return Ok(ControlFlow::Continue(end));
            }
        }
    }

    /// Begins to wait for a change to the intervals, and gives the last revision before that. `None`
    /// if no history is being kept.
    pub fn wait(
        self: &Arc<Self>,
        db: Db,
        intervals: &[Interval],
        waker: Waker,
    ) -> Option<(FeedTicket, u64)> {
        let ranges = ranges(db, intervals);
        let (waiter, feed) = (Waiter::new(waker), Arc::clone(self));
        let mut state = Some(self.state.lock()).filter(|state| state.is_kept)?;
        state.tickets_made += 1;
        let id = state.tickets_made;
        for range in &ranges {
            state.readers.entry(range).insert(id, Arc::clone(&waiter));
        }
        let registration =
            Registration { feed, ranges, id, waiter, undone_to: Arc::clone(&state.undone_to) };
        let in_use = Arc::clone(&state.in_use);
        let now = state.now();
        self.unlock_after_new_reader(state);
        Some((FeedTicket { registration, in_use }, now))
    }
}

fn ranges(db: Db, intervals: &[Interval]) -> Ranges {
    let intervals = intervals.iter().filter(|interval| !interval.is_empty());
    intervals.map(|interval| Range::new(db, interval)).collect()
}

impl FeedTicket {
    pub fn is_woken(&self) -> bool {
        self.registration.waiter.signal().is_some()
    }

    pub fn progress(&self) -> TicketProgress {
        let mut state = self.registration.feed.state.lock();
        match self.registration.waiter.signal() {
            // A new leader uses the numbers of undone revisions again, for other changes.
            Some(revision) => {
                let undone_to = self.registration.undone_to.get().copied();
                TicketProgress::ChangedAfter(
                    undone_to.unwrap_or(u64::MAX).min(revision.saturating_sub(1)),
                )
            }
            None => TicketProgress::Quiet(state.current_cursor()),
        }
    }

    /// Keeps the ticket for the next request, once it has been [quiet](TicketProgress::Quiet) up to `cursor`.
    pub fn keep(self, cursor: Cursor) -> KeptTicket {
        KeptTicket { registration: self.registration, in_use: Arc::downgrade(&self.in_use), cursor }
    }
}

impl KeptTicket {
    /// The ticket, if it is for this request and the history has been kept all along.
    pub fn resume(self, db: Db, intervals: &[Interval], after: Cursor) -> Option<FeedTicket> {
        let is_same = self.cursor == after && self.registration.ranges == ranges(db, intervals);
        let state = is_same.then(|| self.registration.feed.state.lock())?;
        let in_use = self.in_use.upgrade();
        drop(state);
        Some(FeedTicket { in_use: in_use?, registration: self.registration })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let readers = &mut self.feed.state.lock().readers;
        for range in &self.ranges {
            if let Some(waiters) = readers.ranges.get_mut(range)
                && waiters.remove(&self.id).is_some()
                && waiters.is_empty()
            {
                readers.remove(range);
            }
        }
    }
}
