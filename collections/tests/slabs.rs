//! The unit tests allocate around the slabs, so those are tested here. The slabs and the collector
//! are each one for the whole process, so the tests take turns.

use std::sync::{Mutex, mpsc};
use std::thread;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use skipkv_collections::block::{self, Compaction};
use skipkv_collections::record::{self, Edit, Loaded};
use skipkv_collections::{BACKENDS, Backend, Entry, OrderedMap, Probe, pin, reclaim};

/// Runs a test, and checks that it leaves no page in use.
fn alone(test: impl FnOnce()) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    test();
    collect();
    let usage = block::usage();
    assert_eq!((usage.used, usage.wasted), (0, 0));
}

fn collect() {
    assert!((0..10_000).any(|_| !reclaim()));
}

fn filled(byte: u8, len: usize) -> Entry {
    Entry::new(&[byte], &vec![byte; len])
}

fn assert_intact(entry: &Entry) {
    let (key, value) = (entry.view().key(), entry.view().value());
    assert!(value == vec![key[0]; value.len()], "a block of {} bytes was overwritten", value.len());
}

#[test]
fn blocks_of_every_size_keep_their_bytes_while_threads_free_each_others() {
    alone(|| {
        let (senders, receivers): (Vec<_>, Vec<_>) = (0..3).map(|_| mpsc::channel()).unzip();
        let work = |seed: usize, receiver: mpsc::Receiver<Entry>, next: mpsc::Sender<Entry>| {
            let (mut random, mut held) = (SmallRng::seed_from_u64(seed as u64), Vec::new());
            for round in 0..20_000 {
                let len = random.random_range(0..[20, 300, 10_000][round % 3]);
                held.push(filled(random.random(), len));
                // It holds more and more, and then fewer, so that pages fill and empty.
                for _ in 0..[0, 2][round / 2500 % 2].min(held.len()) {
                    _ = next.send(held.swap_remove(random.random_range(0..held.len())));
                }
                receiver.try_iter().for_each(|entry| assert_intact(&entry));
            }
            held.iter().for_each(assert_intact);
        };
        let threads = receivers.into_iter().enumerate().map(|(seed, receiver)| {
            let next = senders[(seed + 1) % 3].clone();
            thread::spawn(move || work(seed, receiver, next))
        });
        Vec::from_iter(threads).into_iter().for_each(|thread| thread.join().unwrap());
    });
}

#[test]
fn pages_that_were_returned_to_the_system_can_be_used_again() {
    alone(|| {
        for round in 0..3 {
            // More than three regions, and so more free pages than are kept without a trim.
            let mut entries = Vec::from_iter((0..14_000).map(|key| filled(key as u8, 8000)));
            let survivors = Vec::from_iter(entries.drain(..).step_by([1000, 14_000, 9][round]));
            collect();
            (0..2).for_each(|_| while block::trim() {});
            survivors.iter().for_each(assert_intact);
        }
    });
}

fn compact(map: &dyn OrderedMap) {
    let (compaction, mut from) = (Compaction::begin(), Some(Vec::new()));
    while let Some(key) = from {
        from = record::compact(map, &key, &compaction, &pin()).next;
    }
    collect();
}

#[test]
fn a_compaction_frees_the_pages_that_scattered_removals_left() {
    for (keys, len) in [(100_000u32, 10), (4000, 3000), (1000, 13_000)] {
        alone(|| {
            let map = Backend::named("unrolled-skiplist").unwrap().create();
            let key = |number: u32| number.wrapping_mul(0x9e37_79b9).to_be_bytes();
            for number in 0..keys {
                let (key, value) = (key(number), vec![number as u8; len]);
                let set = |_: Option<record::Record>| Edit::set(&key, &value, None);
                record::edit(&*map, &Probe::new(&key), &pin(), set, |_| ());
            }
            (0..keys).filter(|n| n % 10 != 0).for_each(|n| _ = map.remove(&key(n), &pin()));
            collect();
            let before = block::usage();
            compact(&*map);
            let after = block::usage();
            assert!(after.wasted < before.wasted / 8, "from {before:?} to {after:?}");
            assert_eq!(after.used, before.used);
            for number in (0..keys).step_by(10) {
                let guard = pin();
                let loaded = Loaded::new(map.get(&key(number), &guard).unwrap());
                assert!(loaded.record().value == vec![number as u8; len][..]);
            }
        });
    }
}

#[test]
fn reclaim_knows_of_the_garbage_of_a_thread_that_has_exited() {
    for backend in BACKENDS {
        alone(|| {
            let (map, reader) = (backend.create(), pin());
            map.add(b"key", b"value", &reader);
            assert!(!reclaim(), "{}: there is no garbage yet", backend.name);

            let remove = || assert!(map.remove(b"key", &pin()).is_some());
            thread::scope(|scope| scope.spawn(remove).join()).expect("the thread ends");
            assert!(reclaim(), "{}: the garbage waits for the reader", backend.name);

            drop(reader);
            assert!((0..10).any(|_| !reclaim()), "{}: the garbage is freed", backend.name);
        });
    }
}
