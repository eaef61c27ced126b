//! Keys drawn at random: all of them can come up, about evenly, and at little cost.

use std::cell::Cell;
use std::rc::Rc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{bytes, each_map, number, race, value};
use crate::schedule::on_each_step;
use crate::{BACKENDS, OrderedMap, pin};

fn draw(map: &dyn OrderedMap, random: &mut SmallRng) -> Option<usize> {
    map.sample(&mut |end| random.random_range(0..end), &pin()).map(value)
}

/// Most keys share a long prefix, and a few have the rest of the key space to themselves.
fn key(index: usize) -> Vec<u8> {
    let prefix = if index < 8 { vec![index as u8 * 30] } else { vec![b'p'; 100] };
    [&prefix[..], &bytes(index)].concat()
}

#[test]
fn every_key_comes_up_about_as_often_as_any_other() {
    const KEYS: usize = 400;
    const DRAWS_EACH: usize = 100;
    each_map(|create| {
        let (map, mut random) = (create(), SmallRng::seed_from_u64(1));
        assert_eq!(draw(&*map, &mut random), None);
        (0..3 * KEYS).for_each(|index| assert!(map.add(&key(index), &bytes(index), &pin())));
        // The later nodes are left sparse.
        let is_kept = |index: &usize| *index < KEYS / 2 || index.is_multiple_of(5);
        for index in (0..3 * KEYS).filter(|index| !is_kept(index)) {
            map.remove(&key(index), &pin());
        }
        let mut counts = [0; 3 * KEYS];
        (0..KEYS * DRAWS_EACH).for_each(|_| counts[draw(&*map, &mut random).unwrap()] += 1);
        for (index, count) in counts.into_iter().enumerate() {
            let expected = if is_kept(&index) { DRAWS_EACH / 10..DRAWS_EACH * 10 } else { 0..1 };
            assert!(expected.contains(&count), "key {index} came up {count} times");
        }
    });
}

#[test]
fn a_large_skip_list_is_sampled_evenly_without_a_scan() {
    const KEYS: usize = 100_000;
    const DRAWS: usize = 2000;
    for backend in BACKENDS.iter().filter(|backend| !backend.linear) {
        let (map, mut random) = (backend.create(), SmallRng::seed_from_u64(2));
        (0..KEYS).for_each(|index| assert!(map.add(&key(index), &bytes(index), &pin())));
        let (steps, mut tenths) = (Rc::new(Cell::new(0)), [0; 10]);
        let counted = Rc::clone(&steps);
        on_each_step(move || counted.set(counted.get() + 1));
        (0..DRAWS).for_each(|_| tenths[draw(&*map, &mut random).unwrap() * 10 / KEYS] += 1);
        on_each_step(|| ());
        let (name, steps) = (backend.name, steps.get() / DRAWS);
        assert!((1..1500).contains(&steps), "{name}: {steps} steps");
        assert!(tenths.iter().all(|&count| count > DRAWS / 100), "{name}: {tenths:?}");
    }
}

#[test]
fn draws_among_writers_give_only_keys_that_were_there() {
    each_map(|create| {
        let map = create();
        (0..50).for_each(|index| assert!(map.add(&bytes(8 * index), &bytes(8 * index), &pin())));
        let found = race(3, 3, |thread, random| {
            let step = |_: &usize| {
                let (key, guard) = (bytes(8 * random.random_range(0..50) + 2 * thread), &pin());
                if thread > 0 && !map.add(&key, &key, guard) {
                    map.remove(&key, guard);
                }
                let entry = map.sample(&mut |end| random.random_range(0..end), guard);
                entry.inspect(|&entry| assert_eq!(number(entry.key()), value(entry))).is_some()
            };
            (0..2000).filter(step).count()
        });
        assert!(found.iter().all(|&found| found > 1000), "{found:?}");
    });
}
