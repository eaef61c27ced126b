//! Blocked `POP`s, which wait in one line for each range and are served in order of arrival.
//!
//! Nobody is handed a key. The first in line is woken and takes keys itself, so a client that has
//! gone takes none. A line is *due* while its range may have keys.
//!
//! Invariants:
//! 1. A waiter joins, and finds its range empty, under a lock on that range. Every key that appears
//!    later makes a line that holds it due: the one whose first waiter is oldest.
//! 2. A line stops being due only when its range is found empty. If its first waiter leaves sooner,
//!    all lines that overlap it become due, since the keys that are left may be for them.
//! 3. A waiter gives way to an older one that is first in an overlapping line that is due. It is woken
//!    when that one has had its turn. The oldest gives way to nobody, so there is progress.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::task::Waker;

use parking_lot::Mutex;
use skipkv_collections::Direction;

use super::index::{Filter, Index};
use super::{Range, Waiter, Waiters, Woken};
use crate::keyspace::access::{Access, Busy};
use crate::keyspace::database::Db;
use crate::keyspace::interval::Interval;

/// A newcomer counts no more keys than this to find out whether it may pass a line.
const MOST_COUNTED: usize = 1024;

pub struct Pops {
    filter: Arc<Filter>,
    lines: Arc<Mutex<Lines>>,
}

#[derive(Default)]
struct Lines {
    index: Index<Line>,
    arrivals: u64,
}

#[derive(Default)]
struct Line {
    /// Never empty.
    waiters: Waiters,
    is_due: bool,
}

/// A waiter's place in line. Dropping it leaves the line.
pub struct Place {
    lines: Arc<Mutex<Lines>>,
    range: Arc<Range>,
    arrival: u64,
    waiter: Arc<Waiter>,
}

impl Default for Pops {
    fn default() -> Pops {
        let lines = Lines::default();
        Pops { filter: Arc::clone(&lines.index.filter), lines: Arc::new(Mutex::new(lines)) }
    }
}

impl Pops {
    /// Call it within the write that has added this encoded key.
    #[inline(always)]
    pub fn key_added(&self, db: Db, key: &[u8]) {
        if self.filter.may_hold(db, key) {
            self.wake_oldest(db, key);
        }
    }

    #[inline(never)]
    fn wake_oldest(&self, db: Db, key: &[u8]) {
        change(&self.lines, |Lines { index, .. }, woken| {
            let mut oldest: Option<(u64, Arc<Range>)> = None;
            index.ranges.holding(db, key, |range, line| {
                if oldest.as_ref().is_none_or(|(first, _)| line.first() < *first) {
                    oldest = Some((line.first(), Arc::clone(range)));
                }
            });
            let line = oldest.and_then(|(_, range)| index.ranges.get_mut(&range));
            line.into_iter().filter(|line| !line.is_due).for_each(|line| line.wake(woken));
        });
    }

    /// For when any keys may have appeared in a database.
    pub fn wake_all(&self, db: Db) {
        let everything = Range::new(db, &Interval::everything());
        change(&self.lines, |lines, woken| {
            lines.index.ranges.overlapping(&everything, |_, line| line.wake(woken));
        });
    }
}

fn change(lines: &Mutex<Lines>, change: impl FnOnce(&mut Lines, &mut Woken)) {
    let mut woken = Woken::default();
    change(&mut lines.lock(), &mut woken);
}

impl Line {
    fn first(&self) -> u64 {
        self.waiters.first_key_value().map_or(u64::MAX, |(&arrival, _)| arrival)
    }

    fn wake(&mut self, woken: &mut Woken) {
        self.is_due = true;
        self.waiters.values().take(1).for_each(|waiter| woken.add(waiter, 1));
    }
}

impl Lines {
    /// How many wait in the lines that someone who arrived then must give way to. That counts as
    /// countless if any waits on another range.
    fn ahead_of(&mut self, range: &Range, arrival: u64) -> usize {
        let mut ahead = 0usize;
        self.index.ranges.overlapping(range, |other, line| {
            if line.is_due && line.first() < arrival {
                let waiters = if **other == *range { line.waiters.len() } else { usize::MAX };
                ahead = ahead.saturating_add(waiters);
            }
        });
        ahead
    }
}

/// All of these need a lock on the interval.
impl Access<'_> {
    /// Whether a blocking `POP` may take up to `limit` keys now. It may pass those who have waited
    /// longer for the same range if that leaves a key for each. Otherwise consumers that outnumber
    /// the jobs for a moment would go on taking turns one by one.
    pub fn may_pop(
        &mut self,
        interval: &Interval,
        limit: usize,
        place: Option<&Place>,
    ) -> Result<bool, Busy> {
        let mut lines = self.space.pops.lines.lock();
        let ahead = match place {
            Some(place) => {
                place.waiter.reset();
                lines.ahead_of(&place.range, place.arrival)
            }
            None if lines.index.is_empty() => 0,
            None => lines.ahead_of(&Range::new(self.db(), interval), u64::MAX),
        };
        drop(lines);
        let wanted = ahead.saturating_add(limit);
        Ok(ahead == 0 || wanted <= MOST_COUNTED && self.has_keys(interval, wanted)?)
    }

    /// Whether the interval has at least this many keys, which must be one or more.
    pub fn has_keys(&mut self, interval: &Interval, count: usize) -> Result<bool, Busy> {
        self.read_range(std::slice::from_ref(interval), Direction::Forward, |walk| {
            let mut missing = count;
            walk.for_each(|_| {
                missing -= 1;
                if missing > 0 { Continue(()) } else { Break(()) }
            })?;
            Ok(missing == 0)
        })
    }

    /// Goes to the end of the interval's line. Then call [`Place::found_empty`] or [`Place::give_way`].
    pub fn join_line(&self, interval: &Interval, waker: Waker) -> Place {
        let (range, waiter) = (Range::new(self.db(), interval), Waiter::new(waker));
        let mut lines = self.space.pops.lines.lock();
        lines.arrivals += 1;
        let arrival = lines.arrivals;
        lines.index.entry(&range).waiters.insert(arrival, Arc::clone(&waiter));
        Place { lines: Arc::clone(&self.space.pops.lines), range, arrival, waiter }
    }
}

impl Place {
    pub fn is_woken(&self) -> bool {
        self.waiter.signal().is_some()
    }

    /// Notes that its range has no keys. That must still be locked.
    pub fn found_empty(&self) {
        change(&self.lines, |Lines { index, .. }, woken| {
            index.entry(&self.range).is_due = false;
            index.ranges.overlapping(&self.range, |_, line| {
                if line.is_due {
                    line.wake(woken);
                }
            });
        });
    }

    /// Notes that it has not looked at its range, because others come first.
    pub fn give_way(&self) {
        change(&self.lines, |lines, woken| {
            let line = lines.index.entry(&self.range);
            line.is_due = true;
            let first = line.first();
            // They may have left since.
            if lines.ahead_of(&self.range, first) == 0 {
                lines.index.entry(&self.range).wake(woken);
            }
        });
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        change(&self.lines, |Lines { index, .. }, woken| {
            let line = index.entry(&self.range);
            let had_turn = line.is_due && line.first() == self.arrival;
            line.waiters.remove(&self.arrival);
            if line.waiters.is_empty() {
                index.remove(&self.range);
            }
            if had_turn {
                index.ranges.overlapping(&self.range, |_, line| line.wake(woken));
            }
        });
    }
}
