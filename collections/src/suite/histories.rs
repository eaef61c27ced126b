//! Records racing calls, under seeded pauses, and has porcupine-rs look for an order that explains
//! their answers.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

use porcupine_rs::{Model, Operation, check_operations};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{bytes, create, each_map, race, value};
use crate::map::ask;
use crate::schedule::pause_at_random;
use crate::{
    Change, Decide, Direction, Entry, EntryRef, Guard, KeyRange, OrderedMap, Probe, Visit, pin,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Call {
    Add,
    Set,
    Remove,
    Contains,
    Get,
    GetAt,
    SetAt,
    RemoveAt,
}

use Call::*;

pub(super) const CALLS: [Call; 8] = [Add, Set, Remove, Contains, Get, GetAt, SetAt, RemoveAt];

/// What a call said about its key as it was before.
#[derive(Clone, Copy, Debug)]
enum Answer {
    Present(bool),
    Value(Option<usize>),
}

#[derive(Clone, Debug)]
pub(super) struct Event {
    call: Call,
    key: usize,
    /// What the call writes, if it does. No two calls write the same.
    new: usize,
    answer: Answer,
}

/// One key of a sequential map. A history is linearizable if each key's part of it is.
#[derive(Clone, Debug)]
pub(super) struct OneKey;

pub(super) type History = Vec<Operation<OneKey>>;

impl Model for OneKey {
    type State = Option<usize>;
    type Op = Event;
    type Metadata = ();

    fn init() -> Option<usize> {
        None
    }

    fn step(&before: &Option<usize>, event: &Event) -> (bool, Option<usize>) {
        let legal = match event.answer {
            Answer::Present(present) => present == before.is_some(),
            Answer::Value(value) => value == before,
        };
        let after = match event.call {
            Add => before.or(Some(event.new)),
            Set | SetAt => Some(event.new),
            Remove | RemoveAt => None,
            Contains | Get | GetAt => before,
        };
        (legal, after)
    }
}

/// Splits the history by key itself, since the checker would start a thread for each part.
pub(super) fn is_linearizable(history: &History) -> bool {
    let mut by_key = BTreeMap::<usize, History>::new();
    for operation in history {
        by_key.entry(operation.op.key).or_default().push(operation.clone());
    }
    by_key.values().all(|part| check_operations(part))
}

/// Makes a call, and notes its answer and when it began and ended.
pub(super) fn perform(map: &dyn OrderedMap, call: Call, key: usize) -> Operation<OneKey> {
    static CLOCK: AtomicI64 = AtomicI64::new(0);
    let (guard, name) = (&pin(), &bytes(key));
    let mut probes = [Probe::new(name); 2];
    if matches!(call, GetAt | SetAt | RemoveAt) {
        // Before the clock is read: the answer must be right however old the probe is.
        map.locate(&mut probes, guard);
    }
    let probe = &probes[1];

    let call_time = CLOCK.fetch_add(1, SeqCst);
    let new = call_time as usize;
    let had = |entry: Option<EntryRef>| Answer::Value(entry.map(value));
    let answer = match call {
        Add => Answer::Present(!map.add(name, &bytes(new), guard)),
        Set => had(map.set(name, &bytes(new), guard)),
        Remove => had(map.remove(name, guard)),
        Contains => Answer::Present(map.contains(name, guard)),
        Get => had(map.get(name, guard)),
        GetAt => had(map.get_at(probe, guard)),
        SetAt => {
            had(map.update_at(probe, guard, &mut |_| Change::Put(Entry::new(name, &bytes(new)))))
        }
        RemoveAt => had(map.update_at(probe, guard, &mut |_| Change::Remove)),
    };
    let return_time = CLOCK.fetch_add(1, SeqCst);
    let op = Event { call, key, new, answer };
    Operation { client_id: None, call_time, return_time, op, metadata: None }
}

/// The seed chooses the calls, the pauses, and how many keys the threads share.
fn record(map: &dyn OrderedMap, seed: u64) -> History {
    let keys = [1, 2, 4, 12][seed as usize % 4];
    let mut history: History = (0..keys).step_by(2).map(|key| perform(map, Add, key)).collect();
    let threads = race(4, seed, |_, random| {
        pause_at_random(random.random(), 4 + 2 * keys as u32);
        let mut call = || {
            let call = *CALLS.choose(random).expect("there are calls");
            perform(map, call, random.random_range(0..keys))
        };
        (0..24).map(|_| call()).collect::<History>()
    });
    history.extend(threads.into_iter().flatten());
    history.extend((0..keys).map(|key| perform(map, Get, key)));
    history
}

#[test]
fn racing_calls_are_linearizable() {
    each_map(|create| {
        for seed in 0..80 {
            let history = record(&*create(), seed);
            assert!(is_linearizable(&history), "seed {seed}: {history:?}");
        }
    });
}

#[derive(Clone, Copy, Debug)]
enum Flaw {
    OverwritesByRemovingFirst,
    DecidesBeforeItLocks,
}

/// A map that is right on one thread only.
struct Broken(Box<dyn OrderedMap>, Flaw);

impl OrderedMap for Broken {
    fn get<'g>(&'g self, key: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        self.0.get(key, guard)
    }

    fn update<'g>(
        &'g self,
        key: &[u8],
        guard: &'g Guard,
        decide: Decide<'_, 'g>,
    ) -> Option<EntryRef<'g>> {
        let Flaw::DecidesBeforeItLocks = self.1 else { return self.0.update(key, guard, decide) };
        let before = self.0.get(key, guard);
        let mut change = Some(ask(decide, key, before));
        self.0.update(key, guard, &mut |_| change.take().expect("a coarse list asks once"));
        before
    }

    fn scan<'g>(
        &'g self,
        range: KeyRange<'_>,
        direction: Direction,
        guard: &'g Guard,
        visit: Visit<'_, 'g>,
    ) {
        self.0.scan(range, direction, guard, visit);
    }

    fn set<'g>(&'g self, key: &[u8], value: &[u8], guard: &'g Guard) -> Option<EntryRef<'g>> {
        let removed = match self.1 {
            Flaw::OverwritesByRemovingFirst => self.0.remove(key, guard),
            Flaw::DecidesBeforeItLocks => None,
        };
        self.0.set(key, value, guard).or(removed)
    }
}

#[test]
fn the_checker_rejects_broken_maps() {
    for flaw in [Flaw::OverwritesByRemovingFirst, Flaw::DecidesBeforeItLocks] {
        let broken = || Broken(create("coarse-list"), flaw);
        let map = broken();
        let alone: History = CALLS.repeat(2).iter().map(|&call| perform(&map, call, 0)).collect();
        assert!(is_linearizable(&alone), "{flaw:?} should take a race to show");
        assert!((0..2000).any(|seed| !is_linearizable(&record(&broken(), seed))), "{flaw:?}");
    }
}
