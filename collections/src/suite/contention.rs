//! More threads than cores on a few keys, and scans among writers.

use std::ops::Bound::{Excluded, Included};
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use rand::RngExt;
use rand::rngs::SmallRng;

use super::{bytes, contents, each_map, number, race, value};
use crate::schedule::pause_at_random;
use crate::{Change, Direction, Entry, OrderedMap, pin};

fn more_threads_than_cores() -> usize {
    (2 * thread::available_parallelism().map_or(1, usize::from)).max(12)
}

/// Every value put in must come out once: overwritten, removed, or there at the end.
#[test]
fn no_value_is_lost_or_doubled() {
    const ROUNDS: usize = 1500;
    each_map(|create| {
        for keys in [3, 24] {
            let map = create();
            let threads = race(more_threads_than_cores(), keys as u64, |index, random| {
                pause_at_random(random.random(), 100 * keys as u32 / 3);
                let (mut put, mut taken) = (Vec::new(), Vec::new());
                for new in index * ROUNDS..(index + 1) * ROUNDS {
                    let (guard, key) = (&pin(), random.random_range(0..keys));
                    let (stored, old) = match random.random_range(0..3) {
                        0 => (map.add(&bytes(key), &bytes(new), guard), None),
                        1 => (true, map.set(&bytes(key), &bytes(new), guard)),
                        _ => (false, map.remove(&bytes(key), guard)),
                    };
                    put.extend(stored.then_some((key, new)));
                    taken.extend(old.map(|entry| (key, value(entry))));
                }
                (put, taken)
            });
            let left = contents(&*map, Direction::Forward);
            assert!(left.is_sorted_by(|a, b| a.0 < b.0), "{left:?}");

            let (put, taken): (Vec<_>, Vec<_>) = threads.into_iter().unzip();
            let (mut put, mut taken) = (put.concat(), [taken.concat(), left].concat());
            put.sort_unstable();
            taken.sort_unstable();
            assert!(put == taken, "{} values went in and {} came out", put.len(), taken.len());
        }
    });
}

#[test]
fn an_update_reads_and_writes_in_one_step() {
    const ROUNDS: usize = 400;
    each_map(|create| {
        let (map, threads) = (create(), more_threads_than_cores());
        race(threads, 0, |_, random| {
            pause_at_random(random.random(), 50);
            for key in (0..ROUNDS).map(|round| bytes(round % 2)) {
                map.update(&key, &pin(), &mut |current| {
                    Change::Put(Entry::new(&key, &bytes(current.map_or(0, value) + 1)))
                });
            }
        });
        let each = threads * ROUNDS / 2;
        assert_eq!(contents(&*map, Direction::Forward), [(0, each), (1, each)]);
    });
}

const SCANNED_KEYS: usize = 48;
const WRITERS: usize = 3;

/// These keys are overwritten but never removed.
fn is_permanent(key: usize) -> bool {
    key.is_multiple_of(8)
}

/// Sets or removes one of this writer's keys. Each key's version counts its finished writes.
fn write(map: &dyn OrderedMap, versions: &[AtomicUsize], writer: usize, random: &mut SmallRng) {
    let key = writer + WRITERS * random.random_range(0..SCANNED_KEYS / WRITERS);
    if is_permanent(key) || random.random() {
        map.set(&bytes(key), &bytes(versions[key].load(SeqCst) + 1), &pin());
    } else {
        map.remove(&bytes(key), &pin());
    }
    versions[key].fetch_add(1, SeqCst);
}

fn check_scan(map: &dyn OrderedMap, versions: &[AtomicUsize], random: &mut SmallRng) {
    let range = random.random_range(0..20)..random.random_range(20..=SCANNED_KEYS);
    let direction = if random.random() { Direction::Forward } else { Direction::Reverse };
    let oldest: Vec<_> = versions.iter().map(|version| version.load(SeqCst)).collect();
    let mut keys = Vec::new();
    let bounds = (Included(&bytes(range.start)[..]), Excluded(&bytes(range.end)[..]));
    map.scan(bounds, direction, &pin(), &mut |entry| {
        let key = number(entry.key());
        assert!(value(entry) >= oldest[key], "key {key} had changed before the scan began");
        keys.push(key);
        ControlFlow::Continue(())
    });
    if direction == Direction::Reverse {
        keys.reverse();
    }
    let sound = keys.is_sorted_by(|a, b| a < b) && keys.iter().all(|key| range.contains(key));
    let complete = range.clone().filter(|&key| is_permanent(key)).all(|key| keys.contains(&key));
    assert!(sound && complete, "{direction:?} over {range:?} gave {keys:?}");
}

#[test]
fn a_scan_among_writers_is_ordered_complete_and_fresh() {
    each_map(|create| {
        let map = create();
        let versions = [const { AtomicUsize::new(0) }; SCANNED_KEYS];
        for key in 0..SCANNED_KEYS {
            map.add(&bytes(key), &bytes(0), &pin());
        }
        let writing = AtomicUsize::new(WRITERS);
        race(WRITERS + 2, 0, |index, random| {
            if index < WRITERS {
                pause_at_random(random.random(), 100);
                (0..1500).for_each(|_| write(&*map, &versions, index, random));
                writing.fetch_sub(1, SeqCst);
            } else {
                pause_at_random(random.random(), 30);
                for _ in (0..2000).take_while(|&scans| scans < 20 || writing.load(SeqCst) > 0) {
                    check_scan(&*map, &versions, random);
                }
            }
        });
    });
}
