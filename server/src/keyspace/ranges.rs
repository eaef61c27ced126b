//! Reading and removing ranges, each at one instant.

use std::ops::ControlFlow::{self, Break, Continue};

use skipkv_collections::{Direction, Probe};
use smallvec::SmallVec;

use super::scan::Snapshot;
use super::{Access, Busy, Caller, Interval, Record, WORKER_BUDGET};

/// Each of this many bytes in an entry counts as one more key against a worker's budget.
const BYTES_PER_STEP: usize = 256;

/// One pass over the keys of some intervals.
pub struct Walk<'a, 'g> {
    access: &'a Access<'g>,
    intervals: &'a [Interval],
    direction: Direction,
    snapshot: Option<Snapshot<'g>>,
}

impl Walk<'_, '_> {
    /// Visits each live key, still encoded, until `visit` breaks.
    #[inline]
    pub fn for_each(
        self,
        mut visit: impl FnMut(&[u8], Record) -> ControlFlow<()>,
    ) -> Result<(), Busy> {
        let Access { space, guard, clock, caller, .. } = self.access;
        let budget = if *caller == Caller::Patient { usize::MAX } else { WORKER_BUDGET };
        let mut spent = 0;
        let mut step = |key: &[u8], record: Option<Record>| {
            spent +=
                1 + (key.len() + record.map_or(0, |record| record.value.len())) / BYTES_PER_STEP;
            match record {
                _ if spent > budget => Break(()),
                Some(record) => visit(key, record),
                None => Continue(()),
            }
        };
        if let Some(mut snapshot) = self.snapshot {
            while snapshot.advance(guard, &mut step).is_continue() {}
        } else {
            let (mut intervals, mut flow) = (self.intervals.iter(), Continue(()));
            while flow.is_continue()
                && let Some(interval) = match self.direction {
                    Direction::Forward => intervals.next(),
                    Direction::Reverse => intervals.next_back(),
                }
            {
                space.map.scan(interval.bounds(), self.direction, guard, &mut |entry| {
                    flow = step(entry.key(), clock.live(entry));
                    flow
                });
            }
        }
        if spent > budget { Err(Busy) } else { Ok(()) }
    }
}

impl<'g> Access<'g> {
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
        let mut snapshot = None;
        let mut peeking = self.require_patience().is_err() && self.start_peeking();
        loop {
            if !peeking && !self.is_holding() {
                snapshot =
                    Some(Snapshot::take(self.space, self.caller, intervals, direction, || {})?);
            }
            let result =
                read(Walk { access: self, intervals, direction, snapshot: snapshot.take() });
            if !peeking || self.finish_peeking() || result.is_err() {
                return result;
            }
            peeking = false;
        }
    }

    /// Counts the keys of the intervals.
    pub fn count(&mut self, intervals: &[Interval]) -> Result<usize, Busy> {
        self.read_range(intervals, Direction::Forward, |walk| {
            let mut count = 0;
            walk.for_each(|_, _| {
                count += 1;
                Continue(())
            })?;
            Ok(count)
        })
    }

    /// Removes the first `limit` keys of the intervals, and says how many there were.
    ///
    /// The caller holds everything. A worker has just walked these keys, so they are few.
    pub fn remove_range(
        &mut self,
        intervals: &[Interval],
        direction: Direction,
        limit: usize,
    ) -> Result<usize, Busy> {
        const AT_ONCE: usize = 64;
        let (space, guard) = (self.space, self.guard);
        let (mut removed, mut intervals) = (0, intervals.iter());
        while let Some(interval) = match direction {
            Direction::Forward => intervals.next(),
            Direction::Reverse => intervals.next_back(),
        } {
            let mut interval = interval.clone();
            while removed < limit {
                let wanted = AT_ONCE.min(limit - removed);
                let mut keys = SmallVec::<[Probe; AT_ONCE]>::new();
                space.map.scan(interval.bounds(), direction, guard, &mut |entry| {
                    keys.push(Probe::new(entry.key()));
                    if keys.len() < wanted { Continue(()) } else { Break(()) }
                });
                let Some(last) = keys.last() else { break };
                interval.resume_past(last.key(), direction);
                for key in &keys {
                    removed += usize::from(self.remove(key)?.is_some());
                }
            }
        }
        Ok(removed)
    }
}
