//! Reading ranges, each at one instant.

use std::borrow::Cow;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use skipkv_collections::record::{self, Loaded, Record, Saved};
use skipkv_collections::{Direction, EntryRef, pin};

use super::access::{Access, BYTES_PER_KEY, Blocker, Busy, Mode};
use crate::key::interval::{Interval, in_order};
use crate::lock::acquire::POLITE_LOSSES;
use crate::lock::scans::ParkedScan;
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
        let mut optimistic = self.start_reading_all();
        loop {
            let mut is_checked = false;
            let result =
                read(Walk { access: self, intervals, direction, is_checked: &mut is_checked });
            let Some(before) = optimistic.take() else { return result };
            if self.finish_reading_all(before, is_checked && result.is_ok()) || result.is_err() {
                return result;
            }
            self.begin_command();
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
                if let Mode::Optimistic { is_spoiled } = &mut self.mode {
                    *is_spoiled = true;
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
        let ParkedScan { scanning, cutoff: now, .. } = self.start_scan(intervals, direction)?;
        let scan = &scanning.scans[0];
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
            self.remove_passed(&expired, now)?;
            if flow.is_break() {
                return Ok(());
            }
        }
    }

    /// Removes keys that a scan has taken as expired at `now`, even if the clock has been set back since.
    ///
    /// A scan that has to wait for one of them starts again. After a few such tries it leaves the locked ones
    /// to the sweeper, or it could starve. Their holders come after the scan, and so find them expired too.
    fn remove_passed(&mut self, expired: &[Saved], now: u64) -> Result<(), Busy> {
        self.clock.floor = now;
        let mut outcome = Ok(());
        if self.losses() < POLITE_LOSSES {
            outcome = self.remove_expired(expired.iter().map(Saved::key));
        } else {
            for key in expired.iter().map(Saved::key) {
                _ = self.without_waiting(|access| access.remove_expired([key].into_iter()));
            }
        }
        self.clock.floor = 0;
        if let Some(blocker) = &mut self.scratch.blocker {
            blocker.stops_scan = true;
        }
        outcome
    }

    /// Gives a scan that is ready to be read: the one that an earlier try has parked, or a new one.
    fn start_scan(
        &mut self,
        intervals: &[Interval],
        direction: Direction,
    ) -> Result<ParkedScan, Busy> {
        let (space, scan) = (self.space, Scan::new(self.db(), intervals, direction));
        // An instant from a member's time as leader is no good once it has followed another.
        let replications = (!self.is_replica()).then(|| space.replications.load(SeqCst));
        let lineage = (space.resets.load(SeqCst), replications);
        let parked = self.scratch.contest.as_mut().and_then(|contender| {
            contender.parked_scans.retain(|parked| parked.lineage == lineage);
            let is_same = |parked: &mut ParkedScan| {
                let other = &parked.scanning.scans[0];
                (other.db, other.direction) == (scan.db, direction) && other.range == scan.range
            };
            contender.parked_scans.extract_if(.., is_same).next()
        });
        self.clock.restart();
        let mut started = parked.unwrap_or_else(|| {
            // It is read on entry, so that later scans and writers have later times.
            let mut cutoff = 0;
            let scanning = space.locks.start_scans([scan], || cutoff = self.clock.cutoff(), |_| ());
            ParkedScan { scanning, cutoff, lineage }
        });
        let scan = Arc::clone(&started.scanning.scans[0]);
        let Err(conflict) = started.scanning.wait_for_locks(&scan.range, self.patience) else {
            return Ok(started);
        };
        // A scan costs the writers something, so it stays only if starting afresh has failed before.
        if let Some(contender) = &mut self.scratch.contest
            && contender.losses > 0
            && started.scanning.may_park
        {
            contender.parked_scans.push(started);
        }
        self.scratch.blocker = Some(Blocker { conflict, stops_scan: true });
        Err(Busy)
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
