//! A scan that shows one instant while writers carry on.
//!
//! Before a writer changes a key that the scan has yet to pass, it hands the scan what the key held
//! (or that it was absent). The scan reads a stretch of the map, then takes what was handed over
//! for that stretch, and prefers it. A change either came before the second step and is undone by
//! it, or came after both and was never seen.

use std::collections::BTreeMap;
use std::mem;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use skipkv_collections::{Direction, Entry, EntryRef, Guard};

use super::gate::{Busy, Caller, LocksRequired};
use super::record::{Clock, Record, unix_millis};
use super::{Interval, Intervals, Keyspace};

const LONGEST_STRETCH: usize = 1024;
const STRETCH_BYTES: usize = 1 << 20;

type Originals = BTreeMap<Box<[u8]>, Option<Entry>>;

/// The writers' side of a scan.
pub(super) struct Scan {
    under_way: AtomicBool,
    ahead: Mutex<Ahead>,
}

#[derive(Default)]
struct Ahead {
    /// What is still to be read, with the interval in hand last.
    intervals: Intervals,
    originals: Originals,
}

impl Scan {
    pub fn is_under_way(&self) -> bool {
        self.under_way.load(Relaxed)
    }

    /// Keeps what a locked key holds, if this is its first change and the scan has yet to pass it.
    pub fn preserve(&self, key: &[u8], current: Option<EntryRef>) {
        let ahead = &mut *self.ahead.lock();
        if ahead.intervals.iter().any(|interval| interval.contains(key))
            && !ahead.originals.contains_key(key)
        {
            let original = current.map(|entry| Entry::new(key, entry.value()));
            ahead.originals.insert(key.into(), original);
        }
    }

    /// Moves on past `last`, or past the whole interval in hand, and takes the originals passed.
    fn pass(&self, last: Option<&[u8]>, direction: Direction) -> Originals {
        let ahead = &mut *self.ahead.lock();
        match (last, ahead.intervals.last_mut()) {
            (Some(last), Some(interval)) => interval.resume_past(last, direction),
            _ => drop(ahead.intervals.pop()),
        }
        match (ahead.intervals.last(), direction) {
            (None, _) => mem::take(&mut ahead.originals),
            (Some(next), Direction::Reverse) => ahead.originals.split_off(&next.end[..]),
            (Some(next), Direction::Forward) => {
                let rest = ahead.originals.split_off(&next.start[..]);
                mem::replace(&mut ahead.originals, rest)
            }
        }
    }
}

/// The reader's side of a scan.
pub(super) struct Snapshot<'a> {
    space: &'a Keyspace,
    scan: Arc<Scan>,
    direction: Direction,
    clock: Clock,
    stretch: usize,
    _locks_required: LocksRequired<'a>,
}

impl<'a> Snapshot<'a> {
    /// Fixes the instant, and calls `at_instant` in it, with no write under way.
    pub fn take(
        space: &'a Keyspace,
        caller: Caller,
        intervals: &[Interval],
        direction: Direction,
        at_instant: impl FnOnce(),
    ) -> Result<Self, Busy> {
        let mut intervals: Intervals =
            intervals.iter().filter(|interval| interval.start < interval.end).cloned().collect();
        if direction == Direction::Forward {
            intervals.reverse();
        }
        let ahead = Mutex::new(Ahead { intervals, originals: Originals::new() });
        let scan = Arc::new(Scan { under_way: AtomicBool::new(true), ahead });

        let _patient = space.gate.admit(caller);
        let _locks_required = space.gate.require_locks();
        let mut scans = space.gate.exclude(caller)?;
        scans.retain(|scan| scan.is_under_way());
        scans.push(Arc::clone(&scan));
        let clock = Clock::stopped_at(unix_millis());
        at_instant();
        // Stretches start short, since most scans have a small limit.
        Ok(Snapshot { space, scan, direction, clock, stretch: 32, _locks_required })
    }

    /// Visits the next stretch, giving expired keys without a record. Breaks at the end, or when
    /// `visit` does.
    pub fn advance(
        &mut self,
        guard: &Guard,
        mut visit: impl FnMut(&[u8], Option<Record>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let Some(interval) = self.scan.ahead.lock().intervals.last().cloned() else {
            return Break(());
        };
        let (mut current, mut bytes, mut last) = (Vec::with_capacity(self.stretch), 0, None);
        self.space.map.scan(interval.bounds(), self.direction, guard, &mut |entry| {
            current.push(entry);
            bytes += entry.size();
            if current.len() < self.stretch && bytes < STRETCH_BYTES {
                return Continue(());
            }
            last = Some(entry.key());
            Break(())
        });
        self.stretch = LONGEST_STRETCH.min(2 * self.stretch);

        let originals = self.scan.pass(last, self.direction);
        let mut entries: Vec<EntryRef> = current;
        if !originals.is_empty() {
            entries.retain(|entry| !originals.contains_key(entry.key()));
            entries.extend(originals.values().flatten().map(Entry::view));
            entries.sort_by_key(|entry| entry.key());
            if self.direction == Direction::Reverse {
                entries.reverse();
            }
        }
        entries.into_iter().try_for_each(|entry| visit(entry.key(), self.clock.live(entry)))
    }
}

/// Leaving the list of scans would mean waiting for it, so the next scan to join clears this one.
impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        self.scan.under_way.store(false, Relaxed);
        let unread = mem::take(&mut *self.scan.ahead.lock());
        drop(unread);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};
    use skipkv_collections::{BACKENDS, Change, Probe, pin};

    use super::super::{Access, KeyOrder, Scratch};
    use super::*;

    #[test]
    fn writes_between_stretches_do_not_show() {
        let directions = [Direction::Forward, Direction::Reverse].into_iter().cycle();
        for (seed, direction) in (0..6).zip(directions) {
            let space = Keyspace::new(&BACKENDS[BACKENDS.len() - 1], KeyOrder::Numeric, 1, 1);
            let (guard, mut scratch, caller) = (pin(), Scratch::default(), Caller::Worker(0));
            let mut access = Access::new(&space, &guard, caller, &mut scratch);
            let (mut rng, mut model) = (SmallRng::seed_from_u64(seed), BTreeMap::new());
            let mut write = |model: &mut BTreeMap<Vec<u8>, Vec<u8>>| {
                let key = space.order.encode(rng.random_range(0..1500).to_string().as_bytes());
                let value = rng.random_bool(0.7).then(|| vec![rng.random()]);
                let put = |value: &Vec<u8>| Record::put(&key, value, None);
                access
                    .update(&Probe::new(&key), |_| value.as_ref().map_or(Change::Remove, put))
                    .unwrap();
                match value {
                    Some(value) => model.insert(key.to_vec(), value),
                    None => model.remove(&key[..]),
                };
            };
            (0..2000).for_each(|_| write(&mut model));

            let intervals = Interval::with_prefix(KeyOrder::Numeric, b"1");
            let mut expected: Vec<_> = model.clone().into_iter().collect();
            expected.retain(|(key, _)| intervals.iter().any(|interval| interval.contains(key)));
            let mut snapshot =
                Snapshot::take(&space, caller, &intervals, direction, || {}).unwrap();
            let mut seen = Vec::new();
            let mut visit = |key: &[u8], record: Option<Record>| {
                seen.push((key.to_vec(), record.unwrap().value.to_vec()));
                Continue(())
            };
            while snapshot.advance(&guard, &mut visit).is_continue() {
                (0..300).for_each(|_| write(&mut model));
            }
            if direction == Direction::Reverse {
                seen.reverse();
            }
            assert_eq!(seen, expected);
        }
    }
}
