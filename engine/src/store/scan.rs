//! A scan that shows one instant while writers carry on.
//!
//! Before a writer changes a key that the scan has yet to pass, it hands the scan the key's old
//! state. The scan reads a chunk of the map, then takes what was handed over for that chunk, and
//! prefers it. A change either came before the second step and is undone by it, or came after both
//! and was never seen. A flush hands over the whole table, which nobody changes after that.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};
use std::{mem, ptr};

use crossbeam_utils::Backoff;
use parking_lot::Mutex;
use skipkv_collections::record::{Loaded, Record, Saved};
use skipkv_collections::{Direction, pin};

use super::database::{Database, Table};
use super::step::UndoStep;
use crate::key::Db;
use crate::key::interval::{Interval, Intervals};
use crate::key::set::LockSet;

/// Chunks start short, since most scans have a small limit.
const FIRST_CHUNK: usize = 32;
pub(crate) const LONGEST_CHUNK: usize = 1024;
const CHUNK_BYTES: usize = 1 << 20;

pub(crate) struct Scan {
    pub db: Db,
    /// All that it reads.
    pub range: LockSet,
    /// For a snapshot: the last revision that it is to show, once the scan is open.
    pub revision: Option<OnceLock<u64>>,
    pub direction: Direction,
    is_open: AtomicBool,
    /// The table as of the instant.
    table: OnceLock<Arc<Table>>,
    ahead: Mutex<Ahead>,
}

#[derive(Default)]
struct Ahead {
    /// What is still to be read, with the interval in hand last.
    intervals: Intervals,
    originals: BTreeSet<Original>,
    /// Roughly the memory that they take.
    bytes: usize,
}

impl Scan {
    pub fn new(db: Db, intervals: &[Interval], direction: Direction) -> Scan {
        let range = LockSet::of_intervals(db, intervals);
        let mut intervals: Intervals =
            intervals.iter().filter(|i| !i.is_empty()).cloned().collect();
        if direction == Direction::Forward {
            intervals.reverse();
        }
        let ahead = Mutex::new(Ahead { intervals, ..Ahead::default() });
        let (is_open, table) = Default::default();
        Scan { db, range, revision: None, direction, is_open, table, ahead }
    }

    /// Fixes the instant: writers of its range may go on.
    pub fn open(&self) {
        self.is_open.store(true, Release);
    }

    pub fn is_open(&self) -> bool {
        self.is_open.load(Acquire)
    }

    /// Opening waits only for operations on single keys that are under way.
    pub fn wait_until_open(&self) {
        let backoff = Backoff::new();
        while !self.is_open() {
            backoff.snooze();
        }
    }

    /// Says that a key is about to change. It need not be in the scan's range.
    #[inline]
    pub fn tell(&self, db: Db, table: &Table, key: &[u8], old: impl FnOnce() -> Saved) {
        if self.range.contains(db, key) {
            self.preserve(Some(table), key, old);
        }
    }

    /// Keeps a key's old state, if this is its first change and the scan has yet to pass it.
    /// `table` is where it changes; `None` stands for the table as of the instant, unless flushed.
    pub fn preserve(&self, table: Option<&Table>, key: &[u8], old: impl FnOnce() -> Saved) {
        if self.table.get().is_some_and(|own| !table.is_some_and(|table| ptr::eq(&**own, table))) {
            return;
        }
        let ahead = &mut *self.ahead.lock();
        if ahead.intervals.iter().any(|interval| interval.contains(key))
            && !ahead.originals.contains(key)
        {
            let original = Original(old());
            ahead.bytes += original.size();
            ahead.originals.insert(original);
        }
    }

    /// Keeps a table that is about to be swapped out, if this is the first swap.
    pub fn preserve_table(&self, table: &Arc<Table>) {
        self.table.get_or_init(|| Arc::clone(table));
    }

    /// Keeps the old states from a transaction that began before the scan, and counts as later.
    pub fn preserve_all(&self, steps: &[UndoStep]) {
        for step in steps {
            match step {
                UndoStep::Key(db, old) if *db == self.db => {
                    self.preserve(None, old.key(), || old.clone())
                }
                UndoStep::Table(db, old) if *db == self.db => self.preserve_table(old),
                _ => {}
            }
        }
    }

    /// Reads an open scan, once every transaction from before its instant has ended.
    pub fn reader(&self, database: &Database) -> ScanReader<'_> {
        let table = self.table.get_or_init(|| database.share_table(&pin()));
        ScanReader { scan: self, table, chunk: FIRST_CHUNK }
    }

    /// Roughly the memory of the old states that it holds.
    pub fn bytes_held(&self) -> usize {
        self.ahead.lock().bytes
    }

    /// Lets go of the old states. Writers may hold on to the scan itself a little longer.
    pub fn finish(&self) {
        let unread = mem::take(&mut *self.ahead.lock());
        drop(unread);
    }

    /// Moves on past `last`, or past the whole interval in hand, and takes the originals passed.
    fn pass(&self, last: Option<&[u8]>) -> BTreeSet<Original> {
        let ahead = &mut *self.ahead.lock();
        match (last, ahead.intervals.last_mut()) {
            (Some(last), Some(interval)) => interval.resume_past(last, self.direction),
            _ => drop(ahead.intervals.pop()),
        }
        let passed = match (ahead.intervals.last(), self.direction) {
            (None, _) => mem::take(&mut ahead.originals),
            (Some(next), Direction::Reverse) => ahead.originals.split_off(&next.end[..]),
            (Some(next), Direction::Forward) => {
                let rest = ahead.originals.split_off(&next.start[..]);
                mem::replace(&mut ahead.originals, rest)
            }
        };
        ahead.bytes = ahead.bytes.saturating_sub(passed.iter().map(Original::size).sum());
        passed
    }

    /// The key of the `count`th original ahead. Stopping there bounds a chunk whose keys are gone
    /// from the map.
    fn nth_original(&self, count: usize) -> Option<Saved> {
        let originals = &self.ahead.lock().originals;
        let nth = match self.direction {
            _ if originals.len() <= count => None,
            Direction::Forward => originals.iter().nth(count),
            Direction::Reverse => originals.iter().nth_back(count),
        };
        nth.map(|original| original.0.clone())
    }
}

pub(crate) struct ScanReader<'a> {
    scan: &'a Scan,
    table: &'a Table,
    chunk: usize,
}

impl ScanReader<'_> {
    /// Visits the next chunk, expired keys included, and is pinned only meanwhile. Breaks at the
    /// end, or when `visit` does.
    pub fn advance(&mut self, mut visit: impl FnMut(Record) -> ControlFlow<()>) -> ControlFlow<()> {
        let (scan, guard) = (self.scan, &pin());
        let Some(interval) = scan.ahead.lock().intervals.last().cloned() else { return Break(()) };
        let limit = scan.nth_original(self.chunk).filter(|limit| interval.contains(limit.key()));
        let is_past = |key: &[u8], limit: &Saved| match scan.direction {
            Direction::Forward => key > limit.key(),
            Direction::Reverse => key < limit.key(),
        };
        let (mut current, mut bytes) = (Vec::with_capacity(self.chunk), 0);
        let mut last = limit.as_ref().map(Saved::key);
        self.table.map().scan(interval.bounds(), scan.direction, guard, &mut |entry| {
            if limit.as_ref().is_some_and(|limit| is_past(entry.key(), limit)) {
                return Break(());
            }
            let loaded = Loaded::new(entry);
            bytes += entry.key().len() + loaded.record().value.len();
            current.push(loaded);
            if current.len() < self.chunk && bytes < CHUNK_BYTES {
                return Continue(());
            }
            last = Some(entry.key());
            Break(())
        });
        self.chunk = LONGEST_CHUNK.min(2 * self.chunk);

        let originals = scan.pass(last);
        let mut current: Vec<Loaded> = current;
        if !originals.is_empty() {
            current.retain(|loaded| !originals.contains(loaded.record().key()));
            current.extend(originals.iter().filter_map(|original| original.0.load()));
            current.sort_by(|a, b| a.record().key().cmp(b.record().key()));
            if scan.direction == Direction::Reverse {
                current.reverse();
            }
        }
        current.iter().try_for_each(|loaded| visit(loaded.record()))
    }
}

/// A key's state at the instant, ordered by the key.
struct Original(Saved);

impl Original {
    fn size(&self) -> usize {
        let value = self.0.load().map_or(0, |loaded| loaded.record().value.len());
        size_of::<Original>() + self.0.key().len() + value
    }
}

impl Borrow<[u8]> for Original {
    fn borrow(&self) -> &[u8] {
        self.0.key()
    }
}

impl Ord for Original {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.key().cmp(other.0.key())
    }
}

impl PartialOrd for Original {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Original {
    fn eq(&self, other: &Self) -> bool {
        self.0.key() == other.0.key()
    }
}

impl Eq for Original {}
