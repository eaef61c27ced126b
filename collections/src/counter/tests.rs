use std::cell::OnceCell;
use std::sync::{Arc, Barrier, mpsc};
use std::thread;

use super::*;
use crate::schedule::{on_each_step, pause_at_random};

/// Runs `work` on that many threads, all alive at once.
fn together(threads: usize, work: impl Fn(usize) + Sync) {
    let barrier = Barrier::new(threads);
    thread::scope(|scope| {
        for index in 0..threads {
            let (barrier, work) = (&barrier, &work);
            scope.spawn(move || {
                barrier.wait();
                work(index);
                barrier.wait();
            });
        }
    });
}

#[test]
fn every_counter_counts_both_ways_and_wraps() {
    for kind in COUNTERS {
        let counter = kind.create();
        let mut expected = 0i64;
        for delta in [0, 5, -7, 5_000, i64::MAX, i64::MAX, i64::MIN, -1] {
            counter.add(delta);
            expected = expected.wrapping_add(delta);
            assert_eq!(counter.value(), expected, "{}", kind.name);
        }
    }
}

#[test]
fn synchronised_counters_lose_nothing() {
    for kind in COUNTERS.iter().filter(|kind| !kind.lossy) {
        let counter = kind.create();
        // More threads than the sloppy counter's first block has slots.
        together(40, |index| {
            pause_at_random(index as u64, 500);
            (0..20_000).for_each(|_| counter.add([3, -1][index % 2]));
        });
        assert_eq!(counter.value(), 20 * 20_000 * (3 - 1), "{}", kind.name);
    }
}

#[test]
fn the_unsynchronised_counter_loses_updates() {
    let counter = Arc::new(UnsynchronisedCounter::default());
    together(1, |_| {
        let rival = counter.clone();
        on_each_step(move || rival.add(100));
        counter.add(1);
    });
    assert_eq!(counter.value(), 1, "the 100 added between the load and the store");
}

#[test]
fn the_global_value_stays_within_the_threshold_going_up_and_down() {
    for threshold in [0, 1, 2, 7] {
        let counter = SloppyCounter::new(threshold);
        for delta in [[1; 30], [-1; 30], [-3; 30]].concat() {
            counter.add(delta);
            assert!(counter.exact().abs_diff(counter.approximate()) < threshold.max(1));
        }
        assert_eq!(counter.exact(), -90);
    }
}

#[test]
fn an_amount_on_its_way_to_the_global_value_is_read_once() {
    let counter = Arc::new(SloppyCounter::new(5));
    counter.add(4);
    let (readings, read) = mpsc::channel();
    together(1, |_| {
        counter.add(4);
        let (reader, readings) = (counter.clone(), readings.clone());
        on_each_step(move || readings.send((reader.exact(), reader.approximate())).unwrap());
        counter.add(1);
    });
    assert_eq!(Vec::from_iter(read.try_iter()), [(8, 0), (9, 0)]);
    assert_eq!((counter.exact(), counter.approximate()), (9, 5));
}

#[test]
fn a_rising_sloppy_counter_is_never_read_falling_or_ahead() {
    const EACH: i64 = 200_000;
    let counter = SloppyCounter::new(3);
    let begun = LockedCounter::default();
    let mut faults = 0;
    thread::scope(|scope| {
        let add_all = || {
            for _ in 0..EACH {
                begun.add(1);
                counter.add(1);
            }
        };
        let writers = [scope.spawn(add_all), scope.spawn(add_all)];
        let mut last = (0, 0);
        while !writers.iter().all(|writer| writer.is_finished()) {
            let now = (counter.exact(), counter.approximate());
            faults += usize::from(now.0 < last.0 || now.1 < last.1 || now.0 > begun.value());
            last = now;
        }
    });
    assert_eq!((faults, counter.exact()), (0, 2 * EACH));
}

#[test]
fn a_thread_local_destructor_may_count() {
    struct CountsOnExit(Arc<SloppyCounter>);
    impl Drop for CountsOnExit {
        fn drop(&mut self) {
            self.0.add(10);
        }
    }
    thread_local! {
        static BEFORE: OnceCell<CountsOnExit> = const { OnceCell::new() };
        static AFTER: OnceCell<CountsOnExit> = const { OnceCell::new() };
    }
    let counter = Arc::new(SloppyCounter::new(100));
    let shared = counter.clone();
    // In whichever order destructors run, one of the two runs after the slot was given back.
    let thread = thread::spawn(move || {
        BEFORE.with(|cell| _ = cell.set(CountsOnExit(shared.clone())));
        shared.add(1);
        AFTER.with(|cell| _ = cell.set(CountsOnExit(shared)));
    });
    thread.join().unwrap();
    assert_eq!(counter.exact(), 21);
}
