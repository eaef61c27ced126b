//! Seeded property tests: on one thread, a map gives the answers of a `BTreeMap`.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow, RangeBounds};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::{bytes, each_map, value};
use crate::{Change, Direction, Entry, EntryRef, OrderedMap, Probe, pin};

type Model = BTreeMap<Vec<u8>, usize>;

#[derive(Clone, Copy, Debug)]
enum Action {
    Get,
    Add,
    Set,
    Remove,
}

#[derive(Clone, Debug)]
enum Step {
    One(Action, Vec<u8>),
    /// All keys are located first, so each change leaves the later probes stale.
    Batch(Vec<(Action, Vec<u8>)>),
    Scan(Bound<Vec<u8>>, Bound<Vec<u8>>, Direction, usize),
}

/// Keys that often repeat, begin with one another, and differ only around their eighth byte.
fn key() -> impl Strategy<Value = Vec<u8>> {
    let prefixes: &[&[u8]] =
        &[b"", b"\0\0\0\0\0\0", &[0xff; 7], b"a prefix of more than two words"];
    (select(prefixes), vec(select(&[0, 0x7f, 0xff][..]), 0..4))
        .prop_map(|(prefix, ending)| [prefix, &ending].concat())
}

fn step() -> impl Strategy<Value = Step> {
    let action = || select(&[Action::Get, Action::Add, Action::Set, Action::Remove][..]);
    let direction = select(&[Direction::Forward, Direction::Reverse][..]);
    let scan = (bound(), bound(), direction, prop_oneof![1..5usize, Just(usize::MAX)]);
    prop_oneof![
        6 => (action(), key()).prop_map(|(action, key)| Step::One(action, key)),
        1 => vec((action(), key()), 0..40).prop_map(Step::Batch),
        3 => scan.prop_map(|(low, high, direction, most)| Step::Scan(low, high, direction, most)),
    ]
}

fn bound() -> impl Strategy<Value = Bound<Vec<u8>>> {
    prop_oneof![
        Just(Bound::Unbounded),
        key().prop_map(Bound::Included),
        key().prop_map(Bound::Excluded)
    ]
}

/// Acts on the model, and returns the value that the key had before.
fn expect(model: &mut Model, action: Action, key: &[u8], new: usize) -> Option<usize> {
    match (action, model.get(key).copied()) {
        (Action::Get, before) | (Action::Add, before @ Some(_)) => before,
        (Action::Add | Action::Set, _) => model.insert(key.to_vec(), new),
        (Action::Remove, _) => model.remove(key),
    }
}

fn check(map: &dyn OrderedMap, model: &mut Model, step: &Step, new: usize) {
    let guard = &pin();
    match step {
        Step::One(action, key) => {
            let before = expect(model, *action, key, new);
            match action {
                Action::Get => assert_eq!(map.get(key, guard).map(value), before),
                Action::Add => assert_eq!(map.add(key, &bytes(new), guard), before.is_none()),
                Action::Set => assert_eq!(map.set(key, &bytes(new), guard).map(value), before),
                Action::Remove => assert_eq!(map.remove(key, guard).map(value), before),
            }
            assert_eq!(map.contains(key, guard), model.contains_key(key));
        }
        Step::Batch(actions) => {
            let mut probes: Vec<_> = actions.iter().map(|(_, key)| Probe::new(key)).collect();
            map.locate(&mut probes, guard);
            for (new, ((action, key), probe)) in (new..).zip(actions.iter().zip(&probes)) {
                let mut decide = |current: Option<EntryRef>| match (action, current) {
                    (Action::Get, _) | (Action::Add, Some(_)) => Change::Keep,
                    (Action::Remove, _) => Change::Remove,
                    _ => Change::Put(Entry::new(key, &bytes(new))),
                };
                let before = map.update_at(probe, guard, &mut decide).map(value);
                assert_eq!(before, expect(model, *action, key, new));
            }
            for probe in &probes {
                assert_eq!(map.get_at(probe, guard).map(value), model.get(probe.key()).copied());
            }
        }
        Step::Scan(low, high, direction, most) => {
            let range = (low.as_ref().map(Vec::as_slice), high.as_ref().map(Vec::as_slice));
            let mut visited = Vec::new();
            map.scan(range, *direction, guard, &mut |entry| {
                visited.push((entry.key(), value(entry)));
                if visited.len() < *most {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            });
            let all = model.iter().map(|(key, value)| (key.as_slice(), *value));
            let mut expected: Vec<_> = all.filter(|(key, _)| range.contains(key)).collect();
            if *direction == Direction::Reverse {
                expected.reverse();
            }
            expected.truncate(*most);
            assert_eq!(visited, expected);
        }
    }
}

#[test]
fn a_map_answers_like_a_btree() {
    each_map(|create| {
        let config = Config {
            cases: 24,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        };
        let outcome = TestRunner::new(config).run(&vec(step(), 0..200), |steps| {
            let (map, mut model) = (create(), Model::new());
            let all = Step::Scan(Bound::Unbounded, Bound::Unbounded, Direction::Forward, !0);
            for (index, step) in steps.iter().chain([&all]).enumerate() {
                check(&*map, &mut model, step, index * 100);
            }
            Ok(())
        });
        outcome.unwrap_or_else(|failure| panic!("{failure}"));
    });
}

#[test]
fn a_probe_located_in_one_map_works_in_another() {
    each_map(|create| {
        let (first, second, guard) = (create(), create(), &pin());
        first.set(b"a", &bytes(1), guard);
        second.set(b"b", &bytes(2), guard);
        let mut probes = [Probe::new(b"a"), Probe::new(b"b")];
        first.locate(&mut probes, guard);

        assert_eq!(probes.map(|probe| second.get_at(&probe, guard).map(value)), [None, Some(2)]);
        assert!(second.update_at(&probes[0], guard, &mut |_| Change::Remove).is_none());
        assert!(first.contains(b"a", guard));
    });
}
