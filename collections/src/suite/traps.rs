//! Mistakes of the textbook versions that the other tests would not show, or not clearly.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use rand::RngExt;

use super::{bytes, contents, create, each_map, race, value};
use crate::schedule::{on_each_step, pause_at_random};
use crate::skiplist::height::{FORCED, MAX_HEIGHT};
use crate::{Change, Direction, Entry, OrderedMap, pin};

fn count_steps(work: impl FnOnce()) -> usize {
    let steps = Rc::new(Cell::new(0));
    let counter = Rc::clone(&steps);
    on_each_step(move || counter.set(counter.get() + 1));
    work();
    steps.get()
}

#[test]
fn no_key_is_reserved_for_a_sentinel() {
    let extremes: [&[u8]; 6] =
        [b"", &[0], &[0; 8], &i64::MIN.to_be_bytes(), &[0xff; 8], &[0xff; 300]];
    each_map(|create| {
        let (map, guard) = (create(), &pin());
        for (index, key) in extremes.into_iter().enumerate() {
            assert!(!map.contains(key, guard));
            assert!(map.add(key, &bytes(index), guard));
        }
        for (index, key) in extremes.into_iter().enumerate() {
            assert_eq!(map.remove(key, guard).map(value), Some(index));
        }
        assert_eq!(contents(&*map, Direction::Forward), []);
    });
}

#[test]
fn an_overwrite_never_makes_a_key_look_absent() {
    each_map(|create| {
        let map = create();
        map.add(b"key", b"", &pin());
        race(4, 0, |index, random| {
            pause_at_random(random.random(), 8);
            for _ in 0..200 {
                let guard = &pin();
                let seen =
                    if index < 2 { map.set(b"key", b"", guard) } else { map.get(b"key", guard) };
                assert!(seen.is_some());
            }
        });
    });
}

#[test]
fn a_reverse_scan_is_not_quadratic() {
    const KEYS: usize = 2000;
    each_map(|create| {
        let map = create();
        (0..KEYS).rev().for_each(|key| assert!(map.add(&bytes(key), &bytes(key), &pin())));
        let descending = Vec::from_iter((0..KEYS).rev().map(|key| (key, key)));
        let steps = count_steps(|| assert_eq!(contents(&*map, Direction::Reverse), descending));
        assert!(steps < 50 * KEYS, "{steps} steps");
    });
}

#[test]
fn the_lazy_skip_list_locks_a_predecessor_once_for_all_its_levels() {
    FORCED.set(Some(MAX_HEIGHT));
    let (map, guard) = (create("lazy-skiplist"), &pin());
    assert!(map.add(b"a", b"", guard) && map.add(b"b", b"", guard));
    assert!(map.remove(b"b", guard).is_some() && map.remove(b"a", guard).is_some());
    FORCED.set(None);
}

/// A thread that spun on a half linked node would take steps for as long as its inserter dawdled.
#[test]
fn the_lazy_skip_list_waits_for_a_half_linked_node_without_spinning() {
    let map: Arc<dyn OrderedMap> = create("lazy-skiplist").into();
    let inserter_steps = Arc::new(AtomicUsize::new(0));
    let steps = race(2, 0, |index, _| {
        FORCED.set(Some(4));
        if index == 0 {
            let taken = Arc::clone(&inserter_steps);
            on_each_step(move || {
                taken.fetch_add(1, SeqCst);
                thread::sleep(Duration::from_millis(5));
            });
            map.add(b"key", b"", &pin());
            return 0;
        }
        // One step searches, four validate and two link the bottom level. The others come later.
        while inserter_steps.load(SeqCst) < 9 {
            thread::sleep(Duration::from_micros(100));
        }
        count_steps(|| assert!(map.remove(b"key", &pin()).is_some()))
    });
    assert!(steps[1] < 100, "{} steps", steps[1]);
}

#[test]
fn an_entry_with_the_wrong_key_is_refused_and_leaves_the_map_usable() {
    each_map(|create| {
        let (map, guard) = (create(), &pin());
        map.add(&bytes(1), &bytes(1), guard);
        for key in [1, 2] {
            let mut wrong = |_| Change::Put(Entry::new(&bytes(0), &bytes(0)));
            let update = AssertUnwindSafe(|| map.update(&bytes(key), guard, &mut wrong).is_some());
            assert!(catch_unwind(update).is_err());
        }
        map.add(&bytes(2), &bytes(2), guard);
        assert_eq!(contents(&*map, Direction::Forward), [(1, 1), (2, 2)]);
    });
}
