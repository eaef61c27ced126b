//! The keyspace by itself, where a test can stop any operation half way.

mod contention;
mod eviction;
mod feed;
mod growth;
mod journal;
mod model;
mod pipeline;
mod pops;
mod replicas;
// The support crate links the server, which would be built for every test of the engine.
#[allow(dead_code, reason = "shared with the tests of the whole program")]
#[path = "../../../testkit/src/wait.rs"]
mod wait;

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::{Arc, mpsc};
use std::thread;

use parking_lot::Mutex;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use skipkv_collections::{BACKENDS, Backend, Direction, Probe, pin};

pub use self::wait::eventually;
use super::*;

const HOUR: u64 = 3_600_000;

fn keyspace(backend: &'static Backend) -> Keyspace {
    keyspace_within(backend, Budget::UNLIMITED)
}

fn keyspace_within(backend: &'static Backend, budget: Budget) -> Keyspace {
    Keyspace::new(Settings {
        backend,
        order: Some(KeyOrder::Numeric),
        databases: 2,
        workers: 3,
        threshold: 1,
        budget,
        history_bytes: 1 << 20,
        history_age: std::time::Duration::MAX,
    })
}

fn default_keyspace() -> Keyspace {
    keyspace(&BACKENDS[BACKENDS.len() - 1])
}

fn encode(key: impl ToString) -> Key {
    KeyOrder::Numeric.encode(key.to_string().as_bytes())
}

/// Runs `work` as a worker with this number.
fn as_worker<T>(space: &Keyspace, number: usize, work: impl FnOnce(&mut Access) -> T) -> T {
    work(&mut Access::new(space, 0, Caller::Worker(number), &mut Scratch::default()))
}

fn set(access: &mut Access, key: impl ToString, value: &[u8], expires: Option<u64>) {
    let key = encode(key);
    access.update(&Probe::new(&key), |_| Edit::set(&key, value, expires)).unwrap();
}

fn exists(access: &mut Access, key: impl ToString) -> Result<bool, Busy> {
    access.contains(&Probe::new(&encode(key)))
}

fn lock_all(access: &mut Access, undoable: Undoable) {
    access.lock(LockSet::everything(), undoable).unwrap();
}

type Contents = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>)>;

/// Reads intervals, and calls `between` at each key.
fn read(
    space: &Keyspace,
    within: &[Interval],
    direction: Direction,
    mut between: impl FnMut(),
) -> Contents {
    let (mut scratch, mut seen) = (Scratch::default(), Vec::new());
    let mut access = Access::new(space, 0, Caller::Blocking, &mut scratch);
    let mut visit = |record: Record| {
        seen.push((record.key().to_vec(), (record.value.to_bytes().into(), record.expires)));
        between();
        Continue(())
    };
    access.read_range(within, direction, |walk| walk.for_each(&mut visit)).unwrap();
    assert!(
        seen.is_sorted_by(|a, b| (a.0 < b.0) == (direction == Direction::Forward) && a.0 != b.0)
    );
    seen.into_iter().collect()
}

fn contents(space: &Keyspace) -> Contents {
    read(space, &[Interval::everything()], Direction::Forward, || {})
}

fn edit_at_random(access: &mut Access, random: &mut SmallRng) {
    let (key, byte) = (encode(random.random_range(0..400)), [random.random()]);
    let (kind, expires) =
        (random.random_range(0..8), Some(u64::MAX >> 2).map(|t| t + u64::from(byte[0])));
    let decide = |_: Option<Record>| match kind {
        0 | 1 => Edit::set(&key, &byte, None),
        2 => Edit::set(&key, &byte, expires),
        3 => Edit::Patch(usize::from(byte[0]) * 8, &byte),
        4 | 5 => Edit::Expire(expires.filter(|_| kind == 4)),
        _ => Edit::Remove,
    };
    access.begin_command();
    access.update(&Probe::new(&key), decide).unwrap();
}

/// A transaction of edits that may have a range delete or a flush among them, left open.
fn transact_at_random(access: &mut Access, random: &mut SmallRng) {
    lock_all(access, Undoable::Yes);
    for _ in 0..20 {
        let prefix = random.random_range(1..40).to_string();
        match random.random_range(0..400) {
            0 => {
                access.flush();
                edit_at_random(access, random);
                access.flush();
            }
            1..8 => drop(access.remove_range(Selection::Prefix(prefix.as_bytes())).unwrap()),
            _ => edit_at_random(access, random),
        }
    }
}

#[test]
fn writes_in_the_middle_of_a_scan_do_not_show() {
    let directions = [Direction::Forward, Direction::Reverse];
    for (seed, backend) in (0..).zip(BACKENDS.iter().chain(BACKENDS)) {
        let (space, mut random) = (keyspace(backend), SmallRng::seed_from_u64(seed));
        as_worker(&space, 0, |access| {
            (0..1500).for_each(|_| edit_at_random(access, &mut random));
            let (within, direction) =
                (Interval::with_prefix(space.order, b"1"), directions[seed as usize / 10]);
            let expected = read(&space, &within, direction, || {});
            let write = || {
                (0..10).for_each(|_| edit_at_random(access, &mut random));
                transact_at_random(access, &mut random);
                if random.random() { access.commit() } else { access.abort() }
            };
            assert!(expected.len() > 40 && read(&space, &within, direction, write) == expected);
        });
    }
}

#[test]
fn an_aborted_transaction_leaves_no_trace() {
    for (seed, backend) in (0..).zip(BACKENDS) {
        let (space, mut random) = (keyspace(backend), SmallRng::seed_from_u64(seed));
        let state = || (contents(&space), space.totals().keys, space.totals().expiring);
        as_worker(&space, 0, |access| {
            for _ in 0..60 {
                (0..40).for_each(|_| edit_at_random(access, &mut random));
                let before = state();
                transact_at_random(access, &mut random);
                access.abort();
                assert!(state() == before, "{}", backend.name);
            }
            lock_all(access, Undoable::No);
            access.remove_range(Selection::Prefix(b"")).unwrap();
        });
        assert_eq!(space.data_bytes(), 0);
    }
}

#[test]
fn a_lock_stops_only_what_it_covers_and_the_sweeper_goes_round_it() {
    for backend in BACKENDS {
        let space = keyspace(backend);
        as_worker(&space, 0, |holder| {
            (0..300).for_each(|key| set(holder, key, b"", Some(1)));
            holder.lock(LockSet::of_keys(0, [&encode(0)[..]]), Undoable::No).unwrap();
            as_worker(&space, 1, |other| {
                assert!(exists(other, 0).is_err() && other.key_count().is_err());
                set(other, "other", b"", None);
                assert!(exists(other, "other").unwrap());
                other.select(1);
                set(other, 0, b"", None);
            });
            eventually(|| {
                space.sweep(Caller::Worker(2));
                space.totals().expiring == 1
            });
            holder.commit();
            assert_eq!(holder.key_count().unwrap(), 1);
        });
    }
}

/// The address of a value's first byte, which moves if the value is copied.
fn address(access: &mut Access, key: &Probe) -> *const u8 {
    access.get(key, |record| record.unwrap().value.chunks(0..1).next().unwrap().as_ptr()).unwrap()
}

#[test]
fn appends_overwrites_and_expiry_times_do_not_copy_a_large_value() {
    for (backend, in_transaction) in BACKENDS.iter().flat_map(|b| [(b, false), (b, true)]) {
        let (space, encoded) = (keyspace(backend), encode("k"));
        as_worker(&space, 0, |access| {
            set(access, "k", &[1; 100_000], None);
            let key = &Probe::new(&encoded);
            // Held, so that a copy could not be given the same address.
            let (_held, before) = (access.get(key, |r| r.map(Record::save)), address(access, key));
            if in_transaction {
                lock_all(access, Undoable::Yes);
            }
            for n in 0..1000 {
                let append = |old: Option<Record>| Edit::Patch(old.unwrap().value.len(), &[2; 20]);
                access.update(key, append).unwrap();
                access.update(key, |_| Edit::Patch(5000 + 90 * n, b"x")).unwrap();
                access.update(key, |_| Edit::Expire(Some(unix_millis() + HOUR))).unwrap();
            }
            assert_eq!(address(access, key), before);
            assert_eq!(access.get(key, |record| record.unwrap().value.len()).unwrap(), 120_000);
        });
    }
}

#[test]
fn a_flush_neither_visits_nor_frees_the_keys() {
    struct Stall(mpsc::Receiver<()>);
    impl Drop for Stall {
        fn drop(&mut self) {
            _ = self.0.recv();
        }
    }
    let (space, (_release, stalled)) = (default_keyspace(), mpsc::channel());
    space.databases.lazy_free.free(Stall(stalled));
    as_worker(&space, 0, |access| {
        (0..10_000).for_each(|key| set(access, key, b"", None));
        let old = space.databases.get(0).share_table(&pin());
        lock_all(access, Undoable::No);
        access.flush_all();
        access.commit();
        assert_eq!((access.key_count().unwrap(), space.data_bytes()), (0, 0));
        assert!(old.map().contains(&encode(9999), &pin()));
    });
}

#[test]
fn a_watch_leaves_other_writers_on_the_fast_path() {
    let (space, mut watch) = (default_keyspace(), None);
    as_worker(&space, 0, |access| access.watch(&mut watch, &[Probe::new(&encode("k"))])).unwrap();
    as_worker(&space, 1, |access| {
        space.sweep(Caller::Worker(2));
        let (view, watch) = (space.locks.registry.view(), watch.unwrap());
        (0..10_000).for_each(|key| set(access, key, b"", None));
        assert!(space.locks.registry.is_idle(&view) && !watch.is_broken(|| 0));
        set(access, "k", b"", None);
        assert!(watch.is_broken(|| 0));
    });
}

#[test]
fn a_key_shown_as_gone_stays_gone_and_a_jump_of_the_clock_does_not_stop_expiry() {
    let (space, now) = (default_keyspace(), unix_millis());
    let is_there = |key| as_worker(&space, 0, |access| exists(access, key).unwrap());
    as_worker(&space, 0, |access| (0..3).for_each(|key| set(access, key, b"", Some(now + HOUR))));
    space.skew_clock(2 * HOUR as i64);
    let first = [Interval { start: encode(1), end: encode(2) }];
    assert!(!is_there(0) && read(&space, &first, Direction::Forward, || {}).is_empty());
    space.skew_clock(0);
    assert_eq!([0, 1, 2].map(is_there), [false, false, true]);

    space.skew_clock(1000 * HOUR as i64);
    space.sweep(Caller::Worker(1));
    space.skew_clock(0);
    as_worker(&space, 0, |access| set(access, "later", b"", Some(now + HOUR)));
    assert!(as_worker(&space, 0, |access| exists(access, "later").unwrap()));
    space.skew_clock(2 * HOUR as i64);
    eventually(|| {
        space.sweep(Caller::Worker(1));
        space.totals().keys == 0
    });
}

#[test]
fn a_scan_that_is_given_up_is_told_no_more() {
    let space = default_keyspace();
    as_worker(&space, 0, |access| (0..100).for_each(|key| set(access, key, b"", None)));
    let mut scratch = Scratch::default();
    let mut access = Access::new(&space, 0, Caller::Blocking, &mut scratch);
    let everything = [Interval::everything()];
    access
        .read_range(&everything, Direction::Forward, |walk| walk.for_each(|_| Break(())))
        .unwrap();
    assert!(space.locks.registry.view().scans.is_empty());
}

#[test]
fn a_range_is_read_again_only_if_a_write_has_touched_it_or_a_transaction_has_run() {
    type Write = fn(&mut Access);
    let writes: [(Write, usize); 5] = [
        (|access| set(access, 900, b"", None), 1),
        (|access| set(access, 1, b"", None), 2),
        (|access| assert!(access.remove(&Probe::new(&encode(1))).unwrap()), 2),
        (
            |access| {
                assert!(access.update(&Probe::new(&encode(7)), |_| Edit::Patch(0, b"x")).unwrap())
            },
            2,
        ),
        (
            |access| {
                lock_all(access, Undoable::No);
                access.flush();
                access.commit();
            },
            2,
        ),
    ];
    for (index, (write, expected)) in writes.into_iter().enumerate() {
        let (space, mut passes) = (default_keyspace(), 0);
        as_worker(&space, 0, |access| {
            (0..1000).for_each(|key| set(access, key, b"", None));
            set(access, 7, &vec![0; if index == 3 { 20_000 } else { 1 }], None);
            let within = [Interval { start: encode(0), end: encode(100) }];
            let read = |walk: crate::txn::ranges::Walk| {
                passes += 1;
                walk.for_each(|record| {
                    if passes == 1 && record.key() == &encode(50)[..] {
                        as_worker(&space, 1, write);
                    }
                    Continue(())
                })
            };
            access.read_range(&within, Direction::Forward, read).unwrap();
        });
        assert_eq!(passes, expected, "write {index}");
    }
}
