//! Blocked `POP`s, which wait in one line for each range and are served in order of arrival.
//!
//! Nobody is handed a key. The first in line is woken and takes keys itself, so a client that has
//! gone takes none. A line is *due* when it is to look at its range.
//!
//! Invariants:
//! 1. Every key in a waiter's range is in the range of some line that is due. A line starts out due, and
//!    finds its range empty only under a lock on it. A new key is *offered*: of the lines that hold it,
//!    the one with the oldest waiter becomes due. So is each key that the first of a due line leaves.
//! 2. A waiter gives way rather than leave too few keys for the older ones.
//! 3. The first waiter of a due line is about to look, or has given way to an older line that is due and
//!    will wake it. The oldest gives way to nobody, so there is progress.
//! 4. A line's rank in the index is the arrival of its first waiter.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Bound::{Excluded, Included};
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::task::Waker;

use parking_lot::Mutex;
use skipkv_collections::{Direction, pin};

use super::index::{Filter, Index};
use super::tree::Range;
use super::waiter::{Waiter, Woken};
use crate::key::Db;
use crate::key::interval::Interval;
use crate::store::database::Databases;

/// A newcomer passes no line that wants more keys than this, since it would have to count them.
pub const MOST_PASSED: usize = 1024;

/// Stands for the arrival of a request that has no place in line.
const NEWCOMER: u64 = u64::MAX;
/// A line of more waiters than this is a crowd. If keys are plentiful, its front is woken together.
const CROWD: usize = 128;
/// The waiters that are woken together want no more keys than this.
const MOST_CALLED: usize = 64;

pub struct Pops {
    databases: Arc<Databases>,
    filter: Arc<Filter>,
    lines: Mutex<Lines>,
}

#[derive(Default)]
struct Lines {
    index: Index<Line>,
    arrivals: u64,
    /// The due lines that have given way during their turn, by rank.
    yielded: BTreeMap<u64, Arc<Range>>,
}

#[derive(Default)]
struct Line {
    /// By their order of arrival, each with the number of keys that it wants. It is never empty.
    waiters: BTreeMap<u64, (Arc<Waiter>, usize)>,
    /// How many keys they would take together.
    wanted: usize,
    is_due: bool,
    /// The lines that have given way to this one.
    behind: Vec<Arc<Range>>,
}

/// A waiter's place in line. Dropping it leaves the line.
pub struct Place {
    pops: Arc<Pops>,
    range: Arc<Range>,
    arrival: u64,
    waiter: Arc<Waiter>,
}

/// What a blocking `POP` has found in its range.
pub enum Look {
    /// Keys that it may take.
    Keys,
    Empty,
    /// This key is for someone who has waited longer.
    Claimed(Box<[u8]>),
}

impl Pops {
    pub(crate) fn new(databases: Arc<Databases>) -> Pops {
        let lines = Lines::default();
        Pops { databases, filter: Arc::clone(&lines.index.filter), lines: Mutex::new(lines) }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.filter.is_empty()
    }

    /// How many keys are wanted by those with an earlier claim to this one than `place` has.
    pub fn claims(&self, db: Db, key: &[u8], own: &Interval, place: Option<&Place>) -> usize {
        let arrival = place.map_or(NEWCOMER, |place| place.arrival);
        self.lines.lock().claims(db, key, own, arrival)
    }

    /// Call it within the write that has added this encoded key.
    #[inline(always)]
    pub fn key_added(&self, db: Db, key: &[u8]) {
        if self.filter.may_hold(db, key) {
            self.change(|lines, woken| drop(lines.offer(db, key, woken)));
        }
    }

    #[inline(never)]
    fn change<T>(&self, change: impl FnOnce(&mut Lines, &mut Woken) -> T) -> T {
        let mut woken = Woken::default();
        let mut lines = self.lines.lock();
        change(&mut lines, &mut woken)
    }
}

impl Line {
    fn first(&self) -> u64 {
        self.waiters.first_key_value().map_or(u64::MAX, |(&arrival, _)| arrival)
    }

    fn is_turn_of(&self, arrival: u64) -> bool {
        self.is_due && self.first() == arrival
    }

    fn wake(&mut self, woken: &mut Woken) {
        self.is_due = true;
        if let Some((first, _)) = self.waiters.values().next() {
            woken.add(first, 1);
        }
    }

    /// How many keys are wanted by those ahead of a waiter, or by all if it is a newcomer.
    fn wanted_before(&self, arrival: u64) -> usize {
        if arrival == NEWCOMER {
            return self.wanted;
        }
        self.waiters.range(..arrival).take(MOST_PASSED).map(|(_, (_, wanted))| wanted).sum()
    }
}

impl Lines {
    /// Makes the line due that has the first claim to a key, and gives its range.
    fn offer(&mut self, db: Db, key: &[u8], woken: &mut Woken) -> Option<Arc<Range>> {
        let (mut oldest, mut bound) = (None, u64::MAX);
        self.index.ranges.holding_below((db, key), &mut bound, &mut |range, line, bound| {
            (oldest, *bound) = (Some(Arc::clone(range)), line.first());
        });
        let range = oldest?;
        let line = self.index.entry(&range);
        if !line.is_due {
            line.wake(woken);
        }
        Some(range)
    }

    /// Has a line wait for those with an earlier claim to a key.
    fn give_way(&mut self, range: &Arc<Range>, key: &[u8], woken: &mut Woken) {
        // If the others have left since, its own line has the claim.
        let Some(oldest) = self.offer(range.db, key, woken).filter(|oldest| oldest != range) else {
            return self.index.entry(range).wake(woken);
        };
        let line = self.index.entry(range);
        line.is_due = true;
        let rank = line.first();
        // They form a chain. If all waited for the oldest, each job would wake them all.
        let mut earlier = self.yielded.range(..rank).rev().map(|(_, other)| other);
        let ahead = earlier.find(|other| other.holds(range.db, key)).unwrap_or(&oldest);
        self.index.entry(ahead).behind.push(Arc::clone(range));
        self.yielded.insert(rank, Arc::clone(range));
    }

    /// Notes that a line has had its turn.
    fn end_turn(&mut self, range: &Arc<Range>, woken: &mut Woken) {
        let line = self.index.entry(range);
        line.is_due = false;
        self.yielded.remove(&line.first());
        for other in mem::take(&mut line.behind) {
            if let Some(line) = self.index.ranges.get_mut(&other) {
                line.wake(woken);
            }
        }
    }

    /// How many keys are wanted by the lines that hold this one, and whose first came before `arrival`.
    /// They count as countless if any waits on another range than `own`.
    fn claims(&self, db: Db, key: &[u8], own: &Interval, arrival: u64) -> usize {
        let (mut claims, mut bound) = (0, arrival);
        self.index.ranges.holding_below((db, key), &mut bound, &mut |range, line, bound| {
            if *range.start == *own.start && *range.end == *own.end {
                claims = line.wanted_before(arrival);
            } else {
                (claims, *bound) = (usize::MAX, 0);
            }
        });
        claims
    }
}

impl Pops {
    /// Offers the keys of a range to the lines. It needs no lock, since a key that comes or comes back
    /// meanwhile is offered by its writer.
    pub(crate) fn offer_keys(&self, Range { db, start, end }: &Range) {
        let mut next = (!self.filter.is_empty()).then(|| start.clone());
        while let Some(from) = next.take().filter(|from| from < end) {
            let (guard, mut first) = (&pin(), None);
            let map = self.databases.get(*db).table(guard).map();
            map.scan((Included(&from), Excluded(end)), Direction::Forward, guard, &mut |entry| {
                first = Some(entry.key());
                Break(())
            });
            let Some(key) = first else { return };
            // The line that is now due sees to the other keys of its range.
            next = self.change(|lines, woken| match lines.offer(*db, key, woken) {
                Some(range) => Some(range.end.clone()),
                None => lines.index.ranges.next_after(*db, key).map(|range| range.start.clone()),
            });
        }
    }

    /// Wakes as many of a line's first waiters as there seem to be keys for. Woken one by one, each would
    /// wait for another thread, and a crowd that keeps coming back would never get out of line.
    fn call_front(&self, range: &Arc<Range>) {
        let (guard, mut keys) = (&pin(), 0);
        let bounds = (Included(&*range.start), Excluded(&*range.end));
        let map = self.databases.get(range.db).table(guard).map();
        map.scan(bounds, Direction::Forward, guard, &mut |_| {
            keys += 1;
            if keys < MOST_CALLED { Continue(()) } else { Break(()) }
        });
        self.change(|lines, woken| {
            let Some(line) = lines.index.ranges.get_mut(range) else { return };
            for (waiter, wanted) in line.waiters.values() {
                let Some(left) = keys.checked_sub((*wanted).max(1)) else { break };
                woken.add(waiter, 1);
                keys = left;
            }
        });
    }

    /// Goes to the end of an interval's line. A new line is due until it [has looked](Place::wait).
    pub fn join_line(
        self: &Arc<Self>,
        db: Db,
        interval: &Interval,
        limit: usize,
        waker: Waker,
    ) -> Place {
        let (range, waiter) = (Range::new(db, interval), Waiter::new(waker));
        let mut lines = self.lines.lock();
        lines.arrivals += 1;
        let (arrival, wanted) = (lines.arrivals, limit.min(MOST_PASSED));
        let line = lines.index.entry(&range);
        line.waiters.insert(arrival, (Arc::clone(&waiter), wanted));
        line.wanted += wanted;
        if line.first() == arrival {
            line.is_due = true;
            lines.index.ranges.set_rank(&range, arrival);
        }
        Place { pops: Arc::clone(self), range, arrival, waiter }
    }
}

impl Place {
    /// Call it before a look, so that a key which comes after that look wakes the waiter again.
    pub(crate) fn begin_look(&self) {
        self.pops.change(|_, _| self.waiter.reset());
    }

    pub fn is_woken(&self) -> bool {
        self.waiter.signal().is_some()
    }

    /// Whether it is first in a line that is due, so that there may be a key for it.
    pub fn has_turn(&self) -> bool {
        self.pops.change(|lines, _| lines.index.entry(&self.range).is_turn_of(self.arrival))
    }

    /// Waits on, after a look that gave it nothing. The range must still be locked.
    pub fn wait(&self, look: Look) {
        self.pops.change(|lines, woken| match look {
            Look::Claimed(key) => lines.give_way(&self.range, &key, woken),
            _ => lines.end_turn(&self.range, woken),
        });
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let (had_turn, is_crowd) = self.pops.change(|lines, woken| {
            let had_turn = lines.index.entry(&self.range).is_turn_of(self.arrival);
            if had_turn {
                lines.end_turn(&self.range, woken);
            }
            let line = lines.index.entry(&self.range);
            let (_, wanted) = line.waiters.remove(&self.arrival).expect("a place is in its line");
            line.wanted -= wanted;
            let is_crowd = line.waiters.len() > CROWD;
            match line.waiters.first_key_value() {
                Some((&first, _)) => lines.index.ranges.set_rank(&self.range, first),
                None => lines.index.remove(&self.range),
            }
            (had_turn, is_crowd)
        });
        if had_turn {
            self.pops.offer_keys(&self.range);
        }
        if had_turn && is_crowd {
            self.pops.call_front(&self.range);
        }
    }
}
