//! Which keys a full cache evicts, and who hears of it.

mod hit_rates;

use std::ops::Range;

use super::*;

const VALUE: &[u8] = &[7; 100];
/// Room for about 2,000 such values.
const LIMIT: u64 = 256 << 10;

fn cache(evict: Evict) -> Keyspace {
    keyspace_within(&BACKENDS[BACKENDS.len() - 1], Budget { limit: LIMIT, evict })
}

/// Whether there was room.
fn store(access: &mut Access, key: impl ToString, expires: Option<u64>) -> bool {
    access.begin_command();
    let has_room = access.make_room(VALUE.len()).unwrap();
    if has_room {
        set(access, key, VALUE, expires);
    }
    has_room
}

fn store_all(access: &mut Access, keys: Range<u32>, expires: Option<u64>) {
    keys.into_iter().for_each(|key| assert!(store(access, key, expires)));
}

fn fetch(access: &mut Access, key: u32) -> bool {
    access.fetch(&Probe::new(&encode(key)), |record| record.is_some()).unwrap()
}

fn count_present(access: &mut Access, keys: Range<u32>) -> usize {
    keys.filter(|key| exists(access, key).unwrap()).count()
}

#[test]
fn a_crawl_pushes_out_no_key_that_is_in_use_on_any_backend() {
    for backend in BACKENDS {
        let space = keyspace_within(backend, Budget { limit: LIMIT / 4, evict: Evict::All });
        as_worker(&space, 0, |access| {
            store_all(access, 0..200, None);
            assert!((0..200).all(|key| fetch(access, key)));
            for key in 1000..2500 {
                assert!(store(access, key, None));
                assert!(space.data_bytes() < LIMIT / 4 + 2048, "{}", backend.name);
            }
            assert_eq!(count_present(access, 0..200), 200, "{}", backend.name);
            assert_eq!(space.evicted(), 1700 - access.key_count().unwrap(), "{}", backend.name);
            assert!(space.data_bytes() > LIMIT / 4 - 4096, "{}", backend.name);
        });
    }
}

#[test]
fn a_crawl_pushes_out_no_key_of_a_large_set_that_was_loaded_and_then_read_again_and_again() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| {
        store_all(access, 0..1500, None);
        (0..3).for_each(|_| assert!((0..1500).all(|key| fetch(access, key))));
        store_all(access, 10_000..14_000, None);
        // A write's search is bounded, so the hand may take a few on its way past them.
        assert!(count_present(access, 0..1500) > 1480);
    });
}

#[test]
fn a_crawl_spares_the_keys_in_use_while_new_keys_still_have_a_window() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| {
        store_all(access, 0..300, None);
        for key in 1000..5000 {
            assert!(store(access, key, None));
            fetch(access, key - 500);
            fetch(access, key % 300);
        }
        assert!(space.databases.probation.sampler.window().is_some());
        store_all(access, 10_000..14_000, None);
        assert_eq!(count_present(access, 0..300), 300);
    });
}

#[test]
fn ranges_snapshots_and_questions_do_not_make_keys_hot() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| {
        store_all(access, 0..1000, None);
        for _ in 0..10 {
            assert_eq!(contents(&space).len(), 1000);
            space.snapshot(|| Some(0), |_| Continue(()));
            assert_eq!(count_present(access, 0..1000), 1000);
        }
        assert!((0..100).all(|key| fetch(access, key)));
        store_all(access, 1000..5000, None);
        assert_eq!([0..100, 100..1000].map(|keys| count_present(access, keys)), [100, 0]);
    });
}

#[test]
fn keys_that_are_never_read_go_oldest_first_and_old_favourites_go_in_the_end() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| {
        store_all(access, 0..1500, None);
        (0..3).for_each(|_| assert!((0..1500).all(|key| fetch(access, key))));
        store_all(access, 10_000..150_000, None);
        assert_eq!(count_present(access, 0..1500), 0);
        assert_eq!(count_present(access, 149_000..150_000), 1000);
    });
}

#[test]
fn a_cache_whose_keys_are_all_hot_still_takes_writes() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| {
        for key in 0..10_000 {
            assert!(store(access, key, None));
            (0..8).for_each(|_| assert!(fetch(access, key)));
        }
    });
    assert!(space.data_bytes() < LIMIT + 2048);
}

#[test]
fn only_keys_with_an_expiry_time_go_when_that_is_the_policy() {
    for backend in BACKENDS {
        let space = keyspace_within(backend, Budget { limit: LIMIT / 4, evict: Evict::Expiring });
        let expires = Some(unix_millis() + HOUR);
        as_worker(&space, 0, |access| {
            store_all(access, 0..100, None);
            access.select(1);
            store_all(access, 0..1500, expires);
            // This one is on probation, but no longer expires.
            access.update(&Probe::new(&encode(1499)), |_| Edit::Expire(None)).unwrap();
            let stored = (2000..).take_while(|key| store(access, key, None)).count() as u64;
            let Census { keys, expiring } = space.totals();
            assert_eq!((keys, expiring), (101 + stored, 0), "{}", backend.name);
        });
    }
}

#[test]
fn a_write_larger_than_the_limit_is_refused_and_evicts_nothing() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| {
        store_all(access, 0..100, None);
        assert!(!access.make_room(LIMIT as usize + 1).unwrap());
    });
    assert_eq!(space.totals().keys, 100);
}

#[test]
fn locked_keys_are_passed_over_and_a_writer_waits_if_there_are_no_others() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| store_all(access, 0..1000, None));
    as_worker(&space, 1, |holder| {
        let keys = Vec::from_iter((0..1000).map(encode));
        holder.lock(LockSet::of_keys(0, keys.iter().map(|key| &key[..])), Undoable::No).unwrap();
        as_worker(&space, 0, |access| {
            store_all(access, 1000..6000, None);
            assert_eq!(count_present(holder, 0..1000), 1000);
            space.change_budget(|budget| Budget { limit: LIMIT / 4, ..budget });
            // A write goes ahead for as long as it can evict more than it brings.
            let mut tries = 0..5000;
            while access.scratch.blocker.is_none() && tries.next().is_some() {
                access.begin_command();
                let evicted = space.evicted();
                assert!(access.make_room(VALUE.len()).is_err() || space.evicted() > evicted);
            }
            assert!(access.scratch.blocker.is_some());
        });
        holder.commit();
    });
}

#[derive(Default)]
struct Recording(Mutex<Vec<Vec<u8>>>);

impl Journal for Recording {
    fn refusal(&self) -> Option<String> {
        None
    }

    fn append(&self, effects: &mut ChunkedBytes, _: Undo, _: bool) -> Option<u64> {
        self.0.lock().push(effects.to_vec());
        Some(1)
    }

    fn hurry(&self) {}
}

#[test]
fn evictions_are_effects_that_replay_to_the_same_keys() {
    for caller in [Caller::Worker(0), Caller::Blocking] {
        let (space, journal) = (cache(Evict::All), Arc::new(Recording::default()));
        space.set_journal(journal.clone());
        let mut scratch = Scratch::default();
        let access = &mut Access::new(&space, 0, caller, &mut scratch);
        store_all(access, 0..5000, None);
        assert!(access.remove(&Probe::new(&encode(4999))).unwrap());

        let (replayed, mut causes) = (default_keyspace(), Vec::new());
        for effects in journal.0.lock().iter() {
            replayed.load(Effect::decode(effects)).unwrap();
            for effect in Effect::decode(effects) {
                if let Op::Remove { cause, .. } = effect.op {
                    causes.push(cause);
                }
            }
        }
        assert_eq!(causes.pop(), Some(Cause::Deleted));
        assert!(space.evicted() > 2000 && causes == vec![Cause::Evicted; space.evicted() as usize]);
        assert!(contents(&replayed) == contents(&space));
    }
}

#[test]
fn the_sweeper_evicts_what_is_over_and_forgets_the_queue_of_an_emptied_cache() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| (0..5000).for_each(|key| set(access, key, VALUE, None)));
    while space.sweep(Caller::Worker(2)).as_millis() <= 1 {}
    assert!((LIMIT - 4096..=LIMIT).contains(&space.data_bytes()), "{}", space.data_bytes());
    as_worker(&space, 0, |access| {
        lock_all(access, Undoable::No);
        access.flush();
        access.commit();
    });
    space.sweep(Caller::Worker(2));
    assert_eq!(space.data_bytes(), 0);
}

/// Keys that arrive in no order, and take more than their values do.
fn scattered(number: u32) -> String {
    format!("{:0100}", number.wrapping_mul(0x9e37_79b9))
}

#[test]
fn a_scattered_crawl_neither_fills_the_cache_with_its_queue_nor_cools_the_keys_in_use() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| {
        let is_there = |access: &mut Access, number| {
            access
                .fetch(&Probe::new(&encode(scattered(number))), |record| record.is_some())
                .unwrap()
        };
        for number in 0..100 {
            assert!(store(access, scattered(number), None) && is_there(access, number));
        }
        let held =
            (100..).find(|&n| store(access, scattered(n), None) && space.evicted() > 0).unwrap();
        (held + 1..6 * held).for_each(|number| assert!(store(access, scattered(number), None)));
        assert!(space.totals().keys > u64::from(held) / 100 * 95);
        assert!((0..100).filter(|&number| is_there(access, number)).count() >= 95);
    });
}

#[test]
fn a_run_of_hot_keys_outlasts_keys_that_are_each_read_once() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| {
        store_all(access, 0..1000, None);
        for key in 1000..10_000 {
            if key % 100 == 0 {
                (0..1000).for_each(|key| _ = fetch(access, key));
            }
            assert!(store(access, key, None) && fetch(access, key));
        }
        let present = count_present(access, 0..1000);
        // A write's search is bounded, so each of the hand's laps may take a few of them.
        assert!(present >= 900, "{present}");
    });
}

#[test]
fn locks_that_have_come_and_gone_do_not_fill_a_cache_with_nothing_to_evict() {
    let space = cache(Evict::Expiring);
    as_worker(&space, 0, |access| {
        (0..)
            .take_while(|_| space.data_bytes() < LIMIT / 100 * 98)
            .for_each(|key| set(access, key, VALUE, None));
        for key in (0..2000).map(scattered) {
            assert!(store(access, &key, Some(unix_millis() + HOUR)));
            access.remove(&Probe::new(&encode(key))).unwrap();
        }
    });
}

#[test]
fn keys_that_were_read_before_eviction_was_turned_on_are_the_ones_that_stay() {
    let space = default_keyspace();
    as_worker(&space, 0, |access| {
        (0..10_000).for_each(|key| set(access, key, VALUE, None));
        assert!((0..10_000).step_by(10).all(|key| fetch(access, key)));
        space.change_budget(|_| Budget { limit: LIMIT, evict: Evict::All });
        while space.sweep(Caller::Worker(2)).as_millis() <= 1 {}
        assert!(space.data_bytes() <= LIMIT);
        assert!((0..10_000).step_by(10).all(|key| fetch(access, key)));
    });
}

#[test]
fn nobody_evicts_for_a_transaction_that_is_then_undone() {
    let space = cache(Evict::All);
    as_worker(&space, 0, |access| store_all(access, 0..1500, None));
    as_worker(&space, 1, |writer| {
        let keys = Vec::from_iter((2000..3500).map(encode));
        writer.lock(LockSet::of_keys(0, keys.iter().map(|key| &key[..])), Undoable::Yes).unwrap();
        (2000..3500).for_each(|key| set(writer, key, VALUE, None));
        assert!(space.data_bytes() > LIMIT);
        space.sweep(Caller::Worker(2));
        as_worker(&space, 0, |access| assert!(store(access, 1500, None)));
        writer.abort();
    });
    assert_eq!((space.evicted(), space.totals().keys), (0, 1501));
}
