//! Reading ranges, each at one instant.

use std::borrow::Cow;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use skipkv_collections::record::{Loaded, Record, Saved};
use skipkv_collections::{Direction, EntryRef, pin};

use super::access::{Access, BYTES_PER_KEY, Busy, Mode};
use super::clock::Clock;
use super::interval::{Interval, in_order};
use super::scan::{LONGEST_CHUNK, Scan};

/// One pass over the keys of some intervals.
pub struct Walk<'w, 'a> {
    access: &'w mut Access<'a>,
    intervals: &'w [Interval],
    direction: Direction,
}

impl Walk<'_, '_> {
    /// Visits each live key, still encoded, until `visit` breaks. Expired keys on the way go.
    #[inline]
    pub fn for_each(self, mut visit: impl FnMut(Record) -> ControlFlow<()>) -> Result<(), Busy> {
        let Walk { access, intervals, direction } = self;
        if matches!(access.mode, Mode::Free) {
            return access.walk_as_scan(intervals, direction, &mut visit);
        }
        for interval in in_order(intervals, direction) {
            if access.walk_directly(interval, direction, &mut visit)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl<'a> Access<'a> {
    /// Gives `read` a walk over the intervals as they stood at one instant.
    ///
    /// A worker first tries without telling anyone. If a write overlapped, `read` runs a second
    /// time, and must start afresh.
    #[inline]
    pub fn read_range<T>(
        &mut self,
        intervals: &[Interval],
        direction: Direction,
        mut read: impl FnMut(Walk) -> Result<T, Busy>,
    ) -> Result<T, Busy> {
        let mut is_optimistic = self.start_optimistic();
        loop {
            let result = read(Walk { access: self, intervals, direction });
            if !is_optimistic || self.finish_optimistic() || result.is_err() {
                return result;
            }
            self.begin_command();
            is_optimistic = false;
        }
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
    ) -> Result<ControlFlow<()>, Busy> {
        let mut rest = Cow::Borrowed(interval);
        loop {
            let guard = &pin();
            let (mut flow, mut bytes, mut expired, mut last) = (Continue(()), 0, Vec::new(), None);
            let (map, clock) = (self.database.table(guard).map(), &self.clock);
            map.scan(rest.bounds(), direction, guard, &mut |entry| {
                bytes += BYTES_PER_KEY.max(entry.size());
                flow = match Record::of_unchanging(entry) {
                    Some(record) => visit(record),
                    None => visit_if_live(entry, clock, &mut expired, visit),
                };
                if bytes >= LONGEST_CHUNK * BYTES_PER_KEY {
                    last = Some(entry.key());
                    return Break(());
                }
                flow
            });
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
        let mut scanning = self.space.locks.start_scans([scan], || now = self.now(), |_| ());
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
