//! Changes in place: none is lost, no reader sees half of one, and a saved state stays as it was.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::ledger::Ledger;
use super::{bytes, create, each_map, number, race};
use crate::block::Compaction;
use crate::record::{self, Edit, Loaded, Record, Saved, Value};
use crate::schedule::{on_each_step, pause_at_random};
use crate::{Entry, OrderedMap, Probe, pin};

const KEY: &[u8] = b"key";
/// A value without an expiry word, one with, and a rope.
const SIZES: [usize; 3] = [16, 600, 20_000];

type State = Option<(Vec<u8>, Option<u64>)>;

fn state(record: Option<Record>) -> State {
    record.map(|record| (record.value.to_bytes().into(), record.expires))
}

fn read(map: &dyn OrderedMap, key: &[u8]) -> State {
    state(map.get(key, &pin()).map(Loaded::new).as_ref().map(Loaded::record))
}

fn edit<'e>(map: &dyn OrderedMap, key: &[u8], decide: impl FnMut(Option<Record>) -> Edit<'e>) {
    record::edit(map, &Probe::new(key), &pin(), decide, |_| ());
}

/// Writes that depend on what they read, so that a lost one shows.
#[derive(Clone, Copy, Debug)]
enum Write {
    Extend,
    Append,
    /// Replaces the entry, with its first byte one higher and the same expiry time.
    Rewrite,
    Remove,
}

impl Write {
    const ALL: [Write; 4] = [Write::Extend, Write::Append, Write::Rewrite, Write::Remove];

    /// Gives the state that the write replaced.
    fn perform(self, map: &dyn OrderedMap) -> State {
        let mut seen = None;
        edit(map, KEY, |old| {
            seen = state(old);
            match (self, old, self.model(seen.clone())) {
                (Write::Extend, _, Some((_, time))) => Edit::Expire(time),
                (Write::Append, Some(old), _) => Edit::Patch(old.value.len(), b"+"),
                (Write::Rewrite, _, Some((value, time))) => Edit::set(KEY, &value, time),
                _ => Edit::Remove,
            }
        });
        seen
    }

    fn model(self, state: State) -> State {
        let (mut value, mut expires) = state?;
        match self {
            Write::Extend => expires = Some(expires.unwrap_or(0) + 1),
            Write::Append => value.push(b'+'),
            Write::Rewrite => value[0] = value[0].wrapping_add(1),
            Write::Remove => return None,
        }
        Some((value, expires))
    }
}

#[test]
fn a_change_in_place_may_stop_anywhere() {
    let pairs = Write::ALL.into_iter().flat_map(|a| Write::ALL.map(|b| (a, b)));
    for name in ["lockfree-list", "lockfree-skiplist"] {
        for ((stopped, other), size) in pairs.clone().flat_map(|pair| SIZES.map(|n| (pair, n))) {
            let interrupt = |stop: usize| {
                let (map, seen_by_other) = (Rc::new(create(name)), Rc::new(Cell::new(None)));
                edit(&**map, KEY, |_| Edit::set(KEY, &vec![0; size], None));
                let start = read(&**map, KEY);
                let (mut steps, shared) = (0.., (Rc::clone(&map), Rc::clone(&seen_by_other)));
                on_each_step(move || {
                    if steps.next() == Some(stop) {
                        shared.1.set(Some(other.perform(&**shared.0)));
                    }
                });
                let seen = stopped.perform(&**map);
                on_each_step(|| ());
                let found = (seen, seen_by_other.take()?, read(&**map, KEY));
                let (first, second) = (stopped.model(start.clone()), other.model(start.clone()));
                let orders = [
                    (start.clone(), first.clone(), other.model(first)),
                    (second.clone(), start, stopped.model(second)),
                ];
                assert!(orders.contains(&found), "{name}: {other:?} at step {stop} of {stopped:?}");
                Some(())
            };
            assert!((0..).map_while(interrupt).count() >= 3, "{name} takes no steps");
        }
    }
}

#[test]
fn racing_changes_in_place_replacements_and_compactions_lose_nothing() {
    const EACH: usize = 60;
    each_map(|create| {
        let ledger = Ledger::new();
        for size in SIZES {
            let map = ledger.track(create);
            ledger.track(|| edit(&*map, KEY, |_| Edit::set(KEY, &vec![0; size], None)));
            race(7, size as u64, |thread, random| {
                pause_at_random(random.random(), 8);
                let once = |_| match thread {
                    6 => drop(record::compact(&*map, b"", &Compaction::begin(), &pin())),
                    _ => drop(Write::ALL[thread % 3].perform(&*map)),
                };
                ledger.track(|| (0..EACH).for_each(once));
            });
            let (value, expires) = read(&*map, KEY).expect("nobody removed it");
            let counts = [value.len() - size, value[0].into(), expires.unwrap_or(0) as usize];
            assert_eq!(counts, [2 * EACH; 3], "a value of {size} bytes");
        }
        ledger.settles_at(0);
    });
}

#[test]
fn a_reader_never_sees_half_a_patch() {
    const LEN: usize = 30_000;
    let fills: Vec<_> = (0..4).map(|byte| vec![byte; LEN]).collect();
    each_map(|create| {
        let map = create();
        edit(&*map, KEY, |_| Edit::set(KEY, &fills[0], None));
        race(4, 0, |thread, random| {
            pause_at_random(random.random(), 30);
            for round in 0..300 {
                if thread < 2 {
                    edit(&*map, KEY, |_| Edit::Patch(0, &fills[2 * thread + round % 2]));
                } else {
                    let (value, _) = read(&*map, KEY).expect("nobody removed it");
                    assert!(fills.contains(&value), "two patches show at once");
                }
            }
        });
    });
}

#[test]
fn edits_follow_a_model_and_leave_saved_states_alone() {
    let (ledger, random) = (Ledger::new(), &mut SmallRng::seed_from_u64(3));
    ledger.track(|| {
        let map = create("unrolled-skiplist");
        let mut model = BTreeMap::<Vec<u8>, (Vec<u8>, Option<u64>)>::new();
        let mut saved: Vec<(Saved, State)> = Vec::new();
        for _ in 0..3000 {
            // Around the longest key whose length fits in the header.
            let key = vec![7; [0, 254, 255, 70_000][random.random_range(0..4)]];
            let mut size = || random.random_range(0..200_000usize) >> random.random_range(0..14);
            let (offset, data) = (size(), vec![size() as u8; size()]);
            let (time, kind) =
                (Some(offset as u64).filter(|n| n % 3 > 0), random.random_range(0..9));
            edit(&*map, &key, |old| {
                if kind % 2 == 0 {
                    let kept = old.map_or_else(|| Saved::absent(&key), Record::save);
                    saved.push((kept.clone(), model.get(&key).cloned()));
                }
                match kind {
                    0 => Edit::Remove,
                    1 => Edit::set(&key, &data, time),
                    2 | 3 => Edit::Expire(time),
                    _ => Edit::Patch(offset, &data),
                }
            });
            match kind {
                0 => drop(model.remove(&key)),
                1 => drop(model.insert(key.clone(), (data, time))),
                2 | 3 => {
                    if let Some(state) = model.get_mut(&key) {
                        state.1 = time;
                    }
                }
                _ => {
                    let value = &mut model.entry(key.clone()).or_default().0;
                    value.resize(value.len().max(offset + data.len()), 0);
                    value[offset..][..data.len()].copy_from_slice(&data);
                }
            }
            assert!(read(&*map, &key) == model.get(&key).cloned());
            for (saved, expected) in saved.drain(..saved.len().saturating_sub(8)) {
                assert!(state(saved.load().as_ref().map(Loaded::record)) == expected);
            }
        }
    });
    ledger.settles_at(0);
}

#[test]
fn a_new_expiry_time_or_a_small_patch_allocates_next_to_nothing() {
    each_map(|create| {
        for size in [600, 1 << 20] {
            let (map, ledger, _keeps_garbage) = (create(), Ledger::new(), pin());
            edit(&*map, KEY, |_| Edit::set(KEY, &vec![1; size], None));
            ledger
                .track(|| (1..100).for_each(|time| edit(&*map, KEY, |_| Edit::Expire(Some(time)))));
            if size > 600 {
                ledger
                    .track(|| (0..100).for_each(|at| edit(&*map, KEY, |_| Edit::Patch(at, b"x"))));
            }
            assert_eq!(ledger.bytes(), 0);
        }
    });
}

#[test]
fn an_entry_with_too_many_owners_is_copied() {
    let entry = Entry::new(KEY, b"value");
    let owners: Vec<_> = (0..70_000).map(|_| record::share(entry.view())).collect();
    drop(entry);
    let value = Value::Flat(b"value");
    assert!(owners.iter().all(|owner| Loaded::new(owner.view()).record().value == value));
}

#[test]
fn a_sweep_shows_every_expired_key_among_writers() {
    const KEYS: usize = 1200;
    each_map(|create| {
        let map = create();
        // Keys that are 0 modulo 4 are due throughout, 1 never, and the others come and go.
        for key in (0..KEYS).rev().filter(|key| key % 4 < 2) {
            let expires = Some(if key % 4 == 0 { 5 } else { 50 });
            edit(&*map, &bytes(key), |_| Edit::set(&bytes(key), b"", expires));
        }
        race(3, 0, |thread, random| {
            if thread > 0 {
                for key in (0..600).map(|_| bytes(random.random_range(0..KEYS) | 2)) {
                    let put = || Edit::set(&key, b"", Some(60));
                    edit(&*map, &key, |old| old.map_or_else(put, |_| Edit::Remove));
                }
                return;
            }
            pause_at_random(0, 400);
            let (mut from, mut shown) = (Some(Vec::new()), BTreeSet::new());
            while let Some(key) = from {
                from = map.sweep(&key, 10, &pin(), &mut |due| {
                    shown.extend(due.iter().map(|entry| number(entry.key())));
                });
            }
            assert!(shown.into_iter().eq((0..KEYS).step_by(4)));
        });
    });
}

#[test]
fn entries_on_either_side_of_each_header_keep_their_parts_and_heat_when_moved() {
    const LENGTHS: [usize; 7] = [0, 1, 253, 254, 255, 256, 9000];
    let map = create("unrolled-skiplist");
    for (key, value) in LENGTHS.into_iter().flat_map(|key| LENGTHS.map(|value| (key, value))) {
        for expires in [None, Some(77)] {
            let (key, value, guard) = (vec![1; key], vec![2; value], &pin());
            edit(&*map, &key, |_| Edit::set(&key, &value, expires));
            let old = map.get(&key, guard).unwrap();
            record::change_heat(old, |_| u8::MAX);
            let owners = Vec::from_iter((0..100).map(|_| record::share(old)));
            record::compact(&*map, &key, &Compaction::begin(), guard);
            let new = map.get(&key, guard).unwrap();
            assert!(new.as_raw() != old.as_raw());
            assert_eq!((new.size(), record::heat(new)), (old.size(), 7));
            for entry in owners.iter().map(Entry::view).chain([new]) {
                assert_eq!(entry.key(), key);
                assert_eq!(
                    state(Some(Loaded::new(entry).record())),
                    Some((value.clone(), expires))
                );
            }
        }
    }
}
