//! The tests that every ordered map must pass.
//!
//! - [`model`] compares one thread's calls with a `BTreeMap`.
//! - [`histories`] gives racing calls to a linearizability checker.
//! - [`interruptions`] stops a call at each of its steps in turn, and makes others meanwhile.
//! - [`contention`] has many threads fight over a few keys, and scans among writers.
//! - [`records`] changes entries in place, beside readers, replacements and sweeps.
//! - [`memory`] shows that everything is freed, through the allocator in [`ledger`].
//! - [`sampling`] draws keys at random.
//! - [`traps`] has the other mistakes of the textbook versions.

mod contention;
mod histories;
mod interruptions;
mod ledger;
mod memory;
mod model;
mod records;
mod sampling;
mod traps;

use std::ops::{Bound::Unbounded, ControlFlow};
use std::sync::Barrier;
use std::thread;

use rand::SeedableRng;
use rand::rngs::SmallRng;

pub(crate) use self::ledger::collect_until;
use crate::skiplist::unrolled::UnrolledSkipList;
use crate::{BACKENDS, Backend, Direction, EntryRef, OrderedMap, full_descent_skiplist, pin};

type Create = fn() -> Box<dyn OrderedMap>;

/// Maps that are tested like backends, though no user can choose them.
const VARIANTS: &[(&str, Create)] = &[
    ("lockfree-skiplist, full descent", full_descent_skiplist),
    ("unrolled-skiplist, tiny nodes", || Box::<UnrolledSkipList<4>>::default()),
];

/// Runs a test on each backend and variant. A failure's output ends with the name of its map.
fn each_map(test: impl Fn(&(dyn Fn() -> Box<dyn OrderedMap> + Sync))) {
    for backend in BACKENDS {
        println!("{}", backend.name);
        test(&|| backend.create());
    }
    for (name, create) in VARIANTS {
        println!("{name}");
        test(create);
    }
}

fn create(name: &str) -> Box<dyn OrderedMap> {
    Backend::named(name).expect("a backend has that name").create()
}

/// Runs `work` on several threads, each with its index and a generator of its own.
fn race<R: Send>(
    threads: usize,
    seed: u64,
    work: impl Fn(usize, &mut SmallRng) -> R + Sync,
) -> Vec<R> {
    let barrier = Barrier::new(threads);
    let run = |index: usize| {
        barrier.wait();
        work(index, &mut SmallRng::seed_from_u64(seed << 16 | index as u64))
    };
    thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|index| scope.spawn(move || run(index))).collect();
        running.into_iter().map(|thread| thread.join().expect("a thread failed")).collect()
    })
}

/// A number as a key or a value. Keys sort as their numbers do.
fn bytes(number: usize) -> [u8; 8] {
    (number as u64).to_be_bytes()
}

fn number(bytes: &[u8]) -> usize {
    u64::from_be_bytes(bytes.try_into().expect("a number has eight bytes")) as usize
}

fn value(entry: EntryRef) -> usize {
    number(entry.value())
}

/// The numbers of all keys and values, in the order that a scan visits them.
fn contents(map: &dyn OrderedMap, direction: Direction) -> Vec<(usize, usize)> {
    let mut pairs = Vec::new();
    map.scan((Unbounded, Unbounded), direction, &pin(), &mut |entry| {
        pairs.push((number(entry.key()), value(entry)));
        ControlFlow::Continue(())
    });
    pairs
}
