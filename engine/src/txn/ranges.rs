//! Reading ranges, each at one instant.

use std::borrow::Cow;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use skipkv_collections::record::{self, Loaded, Record, Saved};
use skipkv_collections::{Direction, EntryRef, pin};

use super::access::{Access, BYTES_PER_KEY, Busy, Mode};
use crate::key::interval::{Interval, in_order};
use crate::store::clock::Clock;
use crate::store::scan::{LONGEST_CHUNK, Scan};

/// One pass over the keys of some intervals.
pub struct Walk<'w, 'a> {
    access: &'w mut Access<'a>,
    intervals: &'w [Interval],
    direction: Direction,
    /// Set if the map has found that the whole pass was of one instant.
    is_checked: &'w mut bool,
}

impl Walk<'_, '_> {
    /// Visits each live key, still encoded, until `visit` breaks. Expired keys on the way go.
    #[inline]
    pub fn for_each(self, mut visit: impl FnMut(Record) -> ControlFlow<()>) -> Result<(), Busy> {
        let Walk { access, intervals, direction, is_checked } = self;
        if matches!(access.mode, Mode::Free) {
            return access.walk_as_scan(intervals, direction, &mut visit);
        }
        for interval in in_order(intervals, direction) {
            if access.walk_directly(interval, direction, &mut visit, is_checked)?.is_break() {
                break;
            }
        }
        *is_checked &= intervals.len() == 1;
        Ok(())
    }
}

impl<'a> Access<'a> {
    /// Gives `read` a walk over the intervals as they stood at one instant.
    ///
    /// A worker first tries without telling anyone. That stands if no write at all overlapped, or if
    /// the map says that none touched what was read. Otherwise `read` runs a second time, and must
    /// start afresh. The expiry times that it is shown may be of different instants.
    #[inline]
    pub fn read_range<T>(
        &mut self,
        intervals: &[Interval],
        direction: Direction,
        mut read: impl FnMut(Walk) -> Result<T, Busy>,
    ) -> Result<T, Busy> {
        let mut is_optimistic = self.start_optimistic() || self.start_beside_writers();
        loop {
            let mut is_checked = false;
            let result =
                read(Walk { access: self, intervals, direction, is_checked: &mut is_checked });
            if !is_optimistic
                || self.finish_optimistic()
                || result.is_err()
                || is_checked && self.confirm_check()
            {
                return result;
            }
            self.begin_command();
            is_optimistic = false;
        }
    }

    /// Begins an optimistic read that only the map's own check can confirm.
    fn start_beside_writers(&mut self) -> bool {
        if self.is_worker() && matches!(self.mode, Mode::Free) {
            self.refresh_view();
            if self.view.lists.locks.is_empty() {
                self.mode = Mode::Optimistic(None);
            }
        }
        matches!(self.mode, Mode::Optimistic(_))
    }

    /// The map knows nothing of transactions, or of a write that the journal has yet to hear of.
    fn confirm_check(&self) -> bool {
        let locks = &self.space.locks;
        self.journal.inspect(|_| locks.wait_for_slots());
        self.view.lists.locks.is_empty() && locks.is_unchanged(&self.view)
    }

    /// Counts the keys of the intervals.
    pub fn count(&mut self, intervals: &[Interval]) -> Result<usize, Busy> {
        self.read_range(intervals, Direction::Forward, |walk| {
            let mut count = 0;
            walk.for_each(|_| {
                count += 1;
                Continue(())
            })?;
            Ok(count)
        })
    }

    /// Reads the map itself, under a lock or optimistically. It unpins after each chunk.
    #[inline]
    fn walk_directly(
        &mut self,
        interval: &Interval,
        direction: Direction,
        visit: &mut impl FnMut(Record) -> ControlFlow<()>,
        is_checked: &mut bool,
    ) -> Result<ControlFlow<()>, Busy> {
        let mut rest = Cow::Borrowed(interval);
        loop {
            let guard = &pin();
            let (mut flow, mut bytes, mut expired, mut last) = (Continue(()), 0, Vec::new(), None);
            let (map, clock) = (self.database.table(guard).map(), &self.clock);
            let mut has_rope = false;
            let is_whole = map.scan_and_check(rest.bounds(), direction, guard, &mut |entry| {
                bytes += BYTES_PER_KEY.max(entry.size());
                flow = match Record::of_unchanging(entry) {
                    Some(record) => visit(record),
                    None => {
                        has_rope |= record::is_rope(entry);
                        visit_if_live(entry, clock, &mut expired, visit)
                    }
                };
                if bytes >= LONGEST_CHUNK * BYTES_PER_KEY {
                    last = Some(entry.key());
                    return Break(());
                }
                flow
            });
            // A rope changes without its map's knowledge.
            *is_checked =
                is_whole && !has_rope && expired.is_empty() && matches!(rest, Cow::Borrowed(_));
            self.spend(bytes)?;
            if !expired.is_empty() {
                if let Mode::Optimistic(writes) = &mut self.mode {
                    *writes = None;
                    return Ok(Break(()));
                }
                self.remove_expired(expired.iter().map(Saved::key))?;
            }
            match last {
                Some(last) if flow.is_continue() => rest.to_mut().resume_past(last, direction),
                _ => return Ok(flow),
            }
        }
    }

    /// Reads through a [`Scan`], which writers keep informed.
    #[inline(never)]
    fn walk_as_scan(
        &mut self,
        intervals: &[Interval],
        direction: Direction,
        visit: &mut dyn FnMut(Record) -> ControlFlow<()>,
    ) -> Result<(), Busy> {
        // Read on entry, so that later scans and writers have later times.
        let mut now = 0;
        self.clock.restart();
        let scan = Scan::new(self.db(), intervals, direction);
        let mut scanning =
            self.space.locks.start_scans([scan], || now = self.clock.cutoff(), |_| ());
        let scan = Arc::clone(&scanning.scans[0]);
        scanning
            .wait_for_locks(&scan.range, self.may_block)
            .map_err(|lock| self.blocked_by(lock))?;

        let mut reader = scan.reader(self.database);
        loop {
            let (mut bytes, mut expired) = (0, Vec::new());
            let flow = reader.advance(|record| {
                bytes += BYTES_PER_KEY.max(record.key().len());
                if record.expires.is_some_and(|time| time < now) {
                    expired.push(record.save());
                    return Continue(());
                }
                visit(record)
            });
            self.spend(bytes)?;
            // They have been shown as gone, so they go even if the clock has been set back.
            self.clock.floor = now;
            let removed = self.remove_expired(expired.iter().map(Saved::key));
            self.clock.floor = 0;
            removed?;
            if flow.is_break() {
                return Ok(());
            }
        }
    }
}

/// Visits a key, or adds it to `expired`.
#[inline(never)]
fn visit_if_live(
    entry: EntryRef,
    clock: &Clock,
    expired: &mut Vec<Saved>,
    visit: &mut impl FnMut(Record) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let loaded = Loaded::new(entry);
    if clock.has_expired(&loaded.record()) {
        expired.push(loaded.record().save());
        return Continue(());
    }
    visit(loaded.record())
}
