//! Everything is freed, once, and no sooner than its last reader is done.

use std::thread;

use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::histories::{CALLS, perform};
use super::ledger::{Ledger, collect_until};
use super::{bytes, each_map, race, value};
use crate::schedule::pause_at_random;
use crate::{BACKENDS, Entry, pin, reclaim};

#[test]
fn all_that_racing_calls_allocate_is_freed_once() {
    each_map(|create| {
        let ledger = Ledger::new();
        let map = ledger.track(create);
        race(6, 0, |_, random| {
            pause_at_random(random.random(), 60);
            ledger.track(|| {
                for round in 0..1000 {
                    let keys = if round < 500 { 3 } else { 24 };
                    let call = *CALLS.choose(random).expect("there are calls");
                    perform(&*map, call, random.random_range(0..keys));
                    // Free as early as is allowed, so that a use after it has a chance to show.
                    pin().epoch().flush();
                }
            });
        });
        assert!(ledger.bytes() > 0);
        drop(map);
        ledger.settles_at(0);
    });
}

#[test]
fn an_idle_map_frees_what_was_removed_and_replaced() {
    const VALUE: &[u8] = &[7; 100_000];
    each_map(|create| {
        let (ledger, map) = (Ledger::new(), create());
        let keys = || (0..25).map(bytes);
        ledger.track(|| keys().chain(keys()).for_each(|key| _ = map.set(&key, VALUE, &pin())));
        assert!(ledger.bytes() > 25 * VALUE.len());
        keys().for_each(|key| _ = map.remove(&key, &pin()));
        collect_until(|| {
            reclaim();
            ledger.bytes() < VALUE.len()
        });
        assert!(ledger.bytes() < VALUE.len(), "{} bytes are left", ledger.bytes());
    });
}

#[test]
fn an_entry_outlives_its_removal_while_a_reader_is_pinned() {
    each_map(|create| {
        let (map, guard) = (create(), &pin());
        let entries = [0, 1].map(|key| {
            map.add(&bytes(key), &bytes(key + 10), guard);
            map.get(&bytes(key), guard).expect("it was just added")
        });
        race(1, 0, |_, _| {
            map.remove(&bytes(0), &pin());
            map.set(&bytes(1), &bytes(0), &pin());
            (0..100).for_each(|_| _ = reclaim());
        });
        assert_eq!(entries.map(value), [10, 11]);
    });
}

#[test]
fn dropping_a_long_map_needs_no_deep_stack() {
    each_map(|create| {
        let ledger = Ledger::new();
        let map = ledger.track(|| {
            let map = create();
            // From the top down, so that a list inserts at its front.
            (0..20_000).rev().for_each(|key| assert!(map.add(&bytes(key), b"", &pin())));
            map
        });
        let small = thread::Builder::new().stack_size(128 << 10);
        small.spawn(|| drop(map)).expect("a thread starts").join().expect("the map drops");
        ledger.settles_at(0);
    });
}

#[test]
fn bytes_per_key_is_near_what_is_allocated() {
    for backend in BACKENDS {
        let mut keys = Vec::from_iter((0..if backend.linear { 500 } else { 20_000 }).map(bytes));
        keys.shuffle(&mut SmallRng::seed_from_u64(0));
        let (ledger, map) = (Ledger::new(), backend.create());
        ledger.track(|| keys.iter().for_each(|key| assert!(map.add(key, b"", &pin()))));

        let entry = Entry::new(&keys[0], b"").view().size();
        let per_key = || ledger.bytes() / keys.len() - entry;
        let tolerance = backend.bytes_per_key / 5;
        collect_until(|| !reclaim() || per_key() <= backend.bytes_per_key + tolerance);
        let (name, measured) = (backend.name, per_key());
        assert!(measured.abs_diff(backend.bytes_per_key) <= tolerance, "{name}: {measured}");
    }
}
