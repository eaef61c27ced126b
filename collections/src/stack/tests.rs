//! One suite for every kind of stack.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU32};
use std::sync::{Arc, Barrier};
use std::thread;

use parking_lot::Mutex;
use porcupine_rs::{Model, Operation, check_operations};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::schedule::{pause_at_random, step};

const THREADS: usize = 4;

/// Runs `work` on several threads that pause at random, each with its number and a generator.
fn race<R: Send>(seed: u64, work: impl Fn(usize, &mut SmallRng) -> Vec<R> + Sync) -> Vec<R> {
    let barrier = Barrier::new(THREADS);
    let run = |index: usize| {
        let seed = seed * THREADS as u64 + index as u64;
        pause_at_random(!seed, 2);
        barrier.wait();
        work(index, &mut SmallRng::seed_from_u64(seed))
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS).map(|index| scope.spawn(move || run(index))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

#[derive(Clone, Debug)]
enum Call {
    Push(usize),
    Pop(Option<usize>),
}

#[derive(Clone, Debug)]
struct SequentialStack;

impl Model for SequentialStack {
    type State = Vec<usize>;
    type Op = Call;
    type Metadata = ();

    fn init() -> Vec<usize> {
        Vec::new()
    }

    fn step(before: &Vec<usize>, call: &Call) -> (bool, Vec<usize>) {
        let mut after = before.clone();
        let legal = match *call {
            Call::Push(value) => {
                after.push(value);
                true
            }
            Call::Pop(value) => after.pop() == value,
        };
        (legal, after)
    }
}

/// Races some random calls, then empties the stack. Histories are short because the checker must
/// try every order of the pushes that overlap.
fn record(stack: &dyn Stack<usize>, seed: u64) -> Vec<Operation<SequentialStack>> {
    const CALLS: usize = 6;
    let clock = AtomicI64::new(0);
    let timed = |push: Option<usize>| {
        let call_time = clock.fetch_add(1, SeqCst);
        let op = match push {
            Some(value) => {
                stack.push(value);
                Call::Push(value)
            }
            None => Call::Pop(stack.pop()),
        };
        let return_time = clock.fetch_add(1, SeqCst);
        Operation { client_id: None, call_time, return_time, op, metadata: None }
    };
    let mut history = race(seed, |index, rng| {
        (0..CALLS).map(|call| timed(rng.random_bool(0.5).then_some(index * CALLS + call))).collect()
    });
    loop {
        history.push(timed(None));
        if matches!(history.last(), Some(Operation { op: Call::Pop(None), .. })) {
            return history;
        }
    }
}

#[test]
fn every_stack_is_last_in_first_out() {
    for kind in STACKS {
        let (stack, mut model) = (kind.create(), Vec::new());
        let mut rng = SmallRng::seed_from_u64(1);
        for value in 0..2_000 {
            if rng.random_bool(0.5) {
                stack.push(value);
                model.push(value);
            } else {
                assert_eq!(stack.pop(), model.pop(), "{}", kind.name);
            }
        }
        assert_eq!(stack.eliminations(), 0, "{}", kind.name);
    }
}

#[test]
fn every_stack_is_linearizable() {
    for kind in STACKS {
        let mut eliminations = 0;
        for seed in 0..100 {
            let stack = kind.create();
            let history = record(&*stack, seed);
            assert!(check_operations(&history), "{}, seed {seed}: {history:#?}", kind.name);
            eliminations += stack.eliminations();
        }
        assert_eq!(eliminations > 0, kind.name == "elimination", "{}", kind.name);
    }
}

/// Right on one thread, but its pop reads the top and removes it in two steps.
struct TornStack(Mutex<Vec<usize>>);

impl Stack<usize> for TornStack {
    fn push(&self, value: usize) {
        self.0.lock().push(value);
    }

    fn pop(&self) -> Option<usize> {
        let top = *self.0.lock().last()?;
        step();
        self.0.lock().pop();
        Some(top)
    }
}

#[test]
fn the_checker_rejects_a_broken_stack() {
    let rejected = |seed| !check_operations(&record(&TornStack(Mutex::default()), seed));
    assert!((0..1_000).any(rejected));
}

/// Counts its drops in a table shared by all values.
struct Tracked {
    id: usize,
    drops: Arc<[AtomicU32]>,
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.drops[self.id].fetch_add(1, Relaxed);
    }
}

/// Checks that each value is popped once or left on the stack, and dropped once either way.
/// Returns the number of eliminations.
fn churn(kind: &StackKind, seed: u64) -> u64 {
    const EACH: usize = 150;
    let drops: Arc<[AtomicU32]> = (0..THREADS * EACH).map(|_| AtomicU32::new(0)).collect();
    let dropped = || drops.iter().map(|count| count.load(Relaxed)).collect::<Vec<_>>();
    let stack = kind.create();
    let popped = race(seed, |index, rng| {
        let push_and_maybe_pop = |id| {
            stack.push(Tracked { id, drops: drops.clone() });
            rng.random_bool(0.9).then(|| stack.pop().expect("more were pushed than popped").id)
        };
        (index * EACH..(index + 1) * EACH).filter_map(push_and_maybe_pop).collect()
    });
    let mut times_popped = vec![0; drops.len()];
    popped.iter().for_each(|&id| times_popped[id] += 1);
    assert_eq!(dropped(), times_popped, "{}, seed {seed}", kind.name);

    let eliminations = stack.eliminations();
    assert!(eliminations <= popped.len() as u64);
    drop(stack);
    // Freeing the retired nodes must not drop their values again.
    crate::reclaim();
    assert_eq!(dropped(), vec![1; drops.len()], "{}, seed {seed}", kind.name);
    eliminations
}

#[test]
fn each_value_is_popped_and_dropped_once() {
    for kind in STACKS {
        (0..3).for_each(|seed| _ = churn(kind, seed));
    }
}

#[test]
fn contending_pushes_and_pops_are_eliminated() {
    let kind = STACKS.iter().find(|kind| kind.name == "elimination").unwrap();
    let mut eliminations = 0;
    let enough = (0..200).any(|seed| {
        eliminations += churn(kind, seed);
        eliminations >= 20
    });
    assert!(enough, "only {eliminations} eliminations");
}

#[test]
fn dropping_a_deep_stack_does_not_recurse() {
    let drop_all = || {
        for kind in STACKS {
            let (stack, value) = (kind.create(), Arc::new(()));
            (0..100_000).for_each(|_| stack.push(value.clone()));
            drop(stack);
            assert_eq!(Arc::strong_count(&value), 1, "{}", kind.name);
        }
    };
    thread::Builder::new().stack_size(128 << 10).spawn(drop_all).unwrap().join().unwrap();
}
