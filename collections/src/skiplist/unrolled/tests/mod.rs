//! What the common suite cannot see: the shape of the list, and the parts of a search.

mod interrupts;

use std::collections::BTreeSet;
use std::ops::Bound::Unbounded;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::{iter, ptr, thread};

use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::*;
use crate::record::{self, Edit, Record};
use crate::schedule::pause_at_random;
use crate::{Entry, pin};

/// Checks every invariant of a quiet list, and returns the slots in use in each node of each level,
/// leaves first.
fn check<const CAP: usize>(list: &UnrolledSkipList<CAP>) -> Vec<Vec<usize>> {
    let guard = pin();
    let mut level = vec![list.read_top(&guard).node];
    let mut counts = Vec::new();
    while let Some(first) = level.first() {
        assert!(first.low().is_empty() && first.prev().is_none());
        for (index, &node) in level.iter().enumerate() {
            assert_eq!(
                node.next().map(ptr::from_ref),
                level.get(index + 1).map(|&n| &raw const *n)
            );
            assert!(node.next().is_none_or(|next| ptr::eq(next.prev().unwrap(), node)));
            check_node(node);
        }
        counts.insert(0, level.iter().map(|node| node.count()).collect());
        level =
            level.iter().flat_map(|node| (0..CAP).filter_map(|slot| node.child(slot))).collect();
    }
    counts
}

fn check_node<const CAP: usize>(node: &UnrolledNode<CAP>) {
    assert!(!node.read().is_dead());
    let keys = Vec::from_iter((0..node.count()).map(|slot| node.key(slot)));
    let high = node.next().map(|next| next.low());
    assert!(keys.iter().copied().chain(high).is_sorted_by(|a, b| a < b));
    assert!(keys.iter().all(|&key| key >= node.low()));
    assert!(node.level == 0 || keys[0] == node.low());
    assert_eq!(node.fenced(), high.map_or(0, |high| fragment::shared_len(node.low(), high)));

    let (keyed, skip) = (&keys[node.first_keyed()..], node.skip());
    assert!(keyed.iter().all(|key| key[..skip] == keyed[0][..skip]));
    assert_eq!(
        node.common_prefix(),
        fragment::CommonPrefix::of(keyed.first().unwrap_or(&node.low()), skip)
    );
    assert!(!keyed.is_empty() || skip <= node.fenced());
    let expected = iter::repeat_n(fragment::LOWEST, node.first_keyed())
        .chain(keyed.iter().map(|key| fragment::of(key, skip)))
        .chain(iter::repeat(fragment::VACANT));
    assert!(node.fragments.iter().map(|fragment| fragment.load(Relaxed)).eq(expected.take(CAP)));
    for (slot, key) in keys.iter().enumerate().skip(node.first_keyed()) {
        let mut rows = node.tails().into_iter().flat_map(|tails| tails.rows(key, skip));
        assert!(rows.all(|(row, fragment)| row[slot].load(Relaxed) == fragment));
    }
    assert!((node.count()..CAP).all(|slot| node.pointer(slot).is_null()));

    let times = (0..CAP).filter_map(|slot| node.entry(slot).and_then(record::expiry));
    let bounds = (0..CAP).filter_map(|slot| node.child(slot)).map(UnrolledNode::earliest);
    assert!(times.chain(bounds).all(|time| node.earliest() <= time));
}

fn keys_of(list: &impl OrderedMap, direction: Direction) -> Vec<Vec<u8>> {
    let mut keys = Vec::new();
    list.scan((Unbounded, Unbounded), direction, &pin(), &mut |entry| {
        keys.push(entry.key().to_vec());
        ControlFlow::Continue(())
    });
    keys
}

fn filled_with(numbers: impl IntoIterator<Item = u64>) -> UnrolledSkipList {
    let list = UnrolledSkipList::default();
    numbers.into_iter().for_each(|number| assert!(list.add(&number.to_be_bytes(), b"", &pin())));
    list
}

fn scattered(count: u64) -> Vec<u64> {
    let mut numbers = Vec::from_iter(0..count);
    numbers.shuffle(&mut SmallRng::seed_from_u64(count));
    numbers
}

/// The share of the leaves' slots in use, in percent.
fn fill(list: &UnrolledSkipList) -> usize {
    let leaves = &check(list)[0];
    100 * leaves.iter().sum::<usize>() / (leaves.len() * SLOTS)
}

/// Keys that are prefixes of each other, end in zeros, and share runs around a fragment's width.
fn awkward_key(rng: &mut SmallRng) -> Vec<u8> {
    const PARTS: [&[u8]; 7] =
        [b"\0", b"\xff", b"a", b"abcdef", b"abcdefg", b"\0\0\0\0\0\0\0\0", b"https://example.com/"];
    (0..rng.random_range(0..5)).flat_map(|_| PARTS.choose(rng).unwrap().iter().copied()).collect()
}

#[test]
fn a_node_fills_its_allocation() {
    assert_eq!(size_of::<UnrolledNode<SLOTS>>(), 512);
    assert_eq!(std::mem::offset_of!(UnrolledNode<SLOTS>, pointers), 256);
}

#[test]
fn fragments_order_as_their_keys_do() {
    let rng = &mut SmallRng::seed_from_u64(1);
    for _ in 0..50_000 {
        let (a, b) = (awkward_key(rng), awkward_key(rng));
        let skip = rng.random_range(0..=fragment::shared_len(&a, &b));
        let (of_a, of_b) = (fragment::of(&a, skip), fragment::of(&b, skip));
        assert!(fragment::LOWEST < of_a && of_a < fragment::VACANT);
        assert_eq!(fragment::is_cut_short(of_a), a.len() - skip > fragment::WIDTH);
        if of_a != of_b || !fragment::is_cut_short(of_a) {
            assert_eq!(of_a.cmp(&of_b), a.cmp(&b), "{a:?} and {b:?} past {skip}");
        }
    }
}

#[test]
fn every_ranker_counts_the_fragments_below() {
    fn compare<const CAP: usize>(rng: &mut SmallRng) {
        let mut draw = || match rng.random_range(0..3) {
            0 => *[i64::MIN, -1, 0, 1, i64::MAX].choose(rng).unwrap(),
            _ => rng.random(),
        };
        let mut values: [i64; CAP] = std::array::from_fn(|_| draw());
        values.sort_unstable();
        let fragments = values.map(AtomicI64::new);
        for bound in values.into_iter().flat_map(|value| [value, value.wrapping_add(1), draw()]) {
            let expected = values.iter().filter(|&&value| value < bound).count();
            for ranker in [Ranker::PORTABLE, Ranker::fastest()] {
                assert_eq!(ranker.rank(&fragments, bound), expected, "{ranker:?}");
            }
        }
    }
    let rng = &mut SmallRng::seed_from_u64(2);
    for _ in 0..300 {
        compare::<4>(rng);
        compare::<SLOTS>(rng);
    }
}

#[test]
fn awkward_keys_keep_the_invariants_as_the_list_grows_and_shrinks() {
    fn churn<const CAP: usize>(ranker: Ranker, rng: &mut SmallRng) {
        let mut list = UnrolledSkipList::<CAP>::default();
        list.ranker = ranker;
        let mut model = BTreeSet::new();
        for adds_in_ten in [9, 1, 6, 0] {
            for round in 0..100 {
                let keys = Vec::from_iter((0..rng.random_range(1..80)).map(|_| awkward_key(rng)));
                let guard = pin();
                let mut probes = Vec::from_iter(keys.iter().map(|key| Probe::new(key)));
                list.locate(&mut probes, &guard);
                for (probe, key) in probes.iter().zip(&keys) {
                    assert_eq!(list.get_at(probe, &guard).is_some(), model.contains(key));
                    if rng.random_ratio(adds_in_ten, 10) {
                        assert_eq!(list.add(key, b"", &guard), model.insert(key.clone()));
                    } else {
                        let old = list.update_at(probe, &guard, &mut |_| Change::Remove);
                        assert_eq!(old.is_some(), model.remove(key));
                    }
                }
                if round % 5 == 0 {
                    check(&list);
                }
            }
            assert!(keys_of(&list, Direction::Forward).iter().eq(&model));
            assert!(keys_of(&list, Direction::Reverse).iter().eq(model.iter().rev()));
        }
    }
    let rng = &mut SmallRng::seed_from_u64(3);
    for ranker in [Ranker::PORTABLE, Ranker::fastest()] {
        churn::<4>(ranker, rng);
        churn::<SLOTS>(ranker, rng);
    }
}

#[test]
fn racing_splits_merges_and_moves_keep_the_invariants_and_every_key() {
    const THREADS: u64 = 4;
    let list = UnrolledSkipList::<4>::default();
    // Neighbouring keys belong to different threads, so each knows what its own should be.
    let work = |thread: u64| {
        pause_at_random(thread, 200);
        let rng = &mut SmallRng::seed_from_u64(thread);
        let mut mine = BTreeSet::new();
        for turn in 0..6_000 {
            let number = rng.random_range(0..30) * THREADS + thread;
            let key = format!("a long shared prefix {number:03}").into_bytes();
            if rng.random_ratio([9, 1][turn / 200 % 2], 10) {
                assert_eq!(list.add(&key, b"", &pin()), mine.insert(key));
            } else {
                assert_eq!(list.remove(&key, &pin()).is_some(), mine.remove(&key));
            }
            if turn % 16 == 1 {
                record::compact(&list, b"", &Compaction::begin(), &pin());
            }
            if turn % 8 == 0 {
                let mut all =
                    keys_of(&list, [Direction::Forward, Direction::Reverse][turn / 8 % 2]);
                if turn / 8 % 2 == 1 {
                    all.reverse();
                }
                assert!(all.is_sorted_by(|a, b| a < b));
                assert!(mine.iter().all(|key| all.binary_search(key).is_ok()));
            }
        }
        mine
    };
    let expected: BTreeSet<_> = thread::scope(|scope| {
        let threads = Vec::from_iter((0..THREADS).map(|thread| scope.spawn(move || work(thread))));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    check(&list);
    assert!(keys_of(&list, Direction::Forward).iter().eq(&expected));
}

#[test]
fn inserts_in_order_fill_their_nodes() {
    assert!(fill(&filled_with(0..20_000)) >= 95);
    assert!(fill(&filled_with((0..20_000).rev())) >= 95);
    let below_other_keys = (u64::MAX - 9..=u64::MAX).chain(0..20_000);
    assert!(fill(&filled_with(below_other_keys)) >= 95);
    let eight_runs_at_once = (0..20_000).map(|number| ((number % 8) << 32) + number);
    assert!(fill(&filled_with(eight_runs_at_once)) >= 90);
}

#[test]
fn scattered_inserts_fill_four_fifths() {
    let fill = fill(&filled_with(scattered(20_000)));
    assert!(fill >= 79, "{fill}");
}

#[test]
fn removing_nine_keys_in_ten_frees_two_nodes_in_three() {
    for order in [scattered(20_000), Vec::from_iter(0..20_000)] {
        let list = filled_with(scattered(20_000));
        let before = check(&list)[0].len();
        for number in order.into_iter().filter(|number| number % 10 != 0) {
            list.remove(&number.to_be_bytes(), &pin()).unwrap();
        }
        let after = check(&list)[0].len();
        assert!(3 * after <= before, "{after} of {before} leaves are left");
    }
}

#[test]
fn an_emptied_list_is_one_leaf_again() {
    let ascending = Vec::from_iter(0..20_000);
    let orders = [scattered(20_000), ascending.iter().rev().copied().collect(), ascending];
    for added in &orders {
        for removed in &orders {
            let list = filled_with(added.iter().copied());
            removed.iter().for_each(|number| _ = list.remove(&number.to_be_bytes(), &pin()));
            assert_eq!(check(&list), [[0]]);
        }
    }
}

#[test]
fn the_growth_that_a_list_reports_is_what_its_nodes_take() {
    let (list, guard) = (filled_with(scattered(20_000)), &pin());
    (0..15_000u64).for_each(|number| _ = list.remove(&number.to_be_bytes(), guard));
    list.compact_nodes(b"", None, &Compaction::begin(), guard);
    check(&list);
    let firsts = iter::successors(Some(list.read_top(guard).node), |node| node.child(0));
    let nodes = firsts.flat_map(|first| iter::successors(Some(first), |node| node.next()));
    let first_leaf = <UnrolledSkipList>::default().read_top(guard).node.footprint();
    let growth = nodes.map(UnrolledNode::footprint).sum::<usize>() - first_leaf;
    assert_eq!([(); 2].map(|()| list.take_node_growth()), [Some(growth as isize), Some(0)]);
}

#[test]
fn a_queue_leaves_no_nodes_behind() {
    let list = filled_with(0..1_000);
    for number in 0..50_000u64 {
        list.add(&(number + 1_000).to_be_bytes(), b"", &pin());
        list.remove(&number.to_be_bytes(), &pin()).unwrap();
    }
    assert!(fill(&list) >= 85);
}

#[test]
fn a_long_shared_prefix_leaves_no_fragments_tied() {
    let (list, guard) = (<UnrolledSkipList>::default(), pin());
    for number in scattered(20_000) {
        list.add(format!("https://example.com/products/{number:012}").as_bytes(), b"", &guard);
    }
    let top = list.read_top(&guard).node;
    for first in iter::successors(Some(top), |node| node.child(0)) {
        for node in iter::successors(Some(first), |node| node.next()) {
            assert!(
                node.fragments[..node.count()]
                    .is_sorted_by(|a, b| a.load(Relaxed) < b.load(Relaxed))
            );
        }
    }
}

fn expire_at(list: &dyn OrderedMap, number: u64, time: u64) {
    let key = number.to_be_bytes();
    let decide = |old: Option<Record>| match old {
        Some(_) => Edit::Expire(Some(time)),
        None => Edit::set(&key, b"", Some(time)),
    };
    record::edit(list, &Probe::new(&key), &pin(), decide, |_| ());
}

/// Removes the keys that are due, and says how many there were and how many calls it took.
fn sweep_all(list: &dyn OrderedMap, now: u64) -> (usize, usize) {
    let (mut from, mut removed, mut calls) = (Some(Vec::new()), 0, 0);
    while let Some(key) = from {
        let guard = &pin();
        from = list.sweep(&key, now, guard, &mut |due| {
            for key in due.iter().map(|entry| Probe::new(entry.key())) {
                let is_due = |old: Record| old.expires.is_some_and(|time| time < now);
                let decide = |old: Option<Record>| match old {
                    Some(old) if is_due(old) => Edit::Remove,
                    _ => Edit::Keep,
                };
                removed += usize::from(record::edit(list, &key, guard, decide, |_| ()).is_some());
            }
        });
        calls += 1;
    }
    (removed, calls)
}

#[test]
fn a_sweep_goes_only_where_a_key_is_due() {
    let list = UnrolledSkipList::<SLOTS>::default();
    scattered(50_000).into_iter().for_each(|number| expire_at(&list, number, 1000));
    assert_eq!(sweep_all(&list, 1000), (0, 1));
    [7, 30_000].into_iter().for_each(|number| expire_at(&list, number, 5));
    assert!(matches!(sweep_all(&list, 10), (2, ..=2)));
    check(&list);

    // Longer lives leave the bounds too low. One sweep raises them.
    (0..50_000).for_each(|number| expire_at(&list, number, 2000));
    assert!(matches!(sweep_all(&list, 1500), (0, 100..)));
    assert_eq!(sweep_all(&list, 1500), (0, 1));
    assert_eq!(sweep_all(&list, 2001).0, 50_000);
    check(&list);
}

#[test]
fn the_bounds_survive_racing_writers_sweeps_splits_and_merges() {
    for seed in 0..60 {
        let list = &UnrolledSkipList::<4>::default();
        thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || {
                    let rng = &mut SmallRng::seed_from_u64(4 * seed + thread);
                    pause_at_random(rng.random(), 40);
                    // Times fall, so that most writes lower a bound, and each round has some due.
                    for time in (1..60).rev() {
                        match (thread, rng.random_range(0..48)) {
                            (0, _) => drop(sweep_all(list, 30)),
                            (1, ..8) => list.compact_nodes(b"", None, &Compaction::begin(), &pin()),
                            (1, number) => drop(list.remove(&u64::to_be_bytes(number), &pin())),
                            (_, number) => expire_at(list, number, time + 15 * (number % 2)),
                        }
                    }
                });
            }
        });
        check(list);
    }
}
