//! The one list of backends. Flags, tests, benchmarks and experiments all read it.

use crate::{OrderedMap, list, skiplist};

/// A kind of ordered map that can be chosen by name.
#[derive(Debug)]
#[non_exhaustive]
pub struct Backend {
    /// The name that `--backend` takes.
    pub name: &'static str,
    /// One line on what it is for.
    pub summary: &'static str,
    /// Whether an operation costs O(n), as on a list, rather than O(log n).
    pub linear: bool,
    /// Roughly what a key costs in bytes beyond its [`Entry`](crate::Entry). A backend with one key
    /// to a node also copies whatever the key has past its eighth byte.
    pub bytes_per_key: usize,
    create: fn() -> Box<dyn OrderedMap>,
}

/// Every backend, from the simplest to the fastest.
pub static BACKENDS: &[Backend] = &[
    Backend {
        name: "coarse-list",
        summary: "a list under one mutex: the simplest",
        linear: true,
        bytes_per_key: list::coarse::BYTES_PER_KEY,
        create: create::<list::coarse::CoarseList>,
    },
    Backend {
        name: "rwlock-list",
        summary: "a list under one read-write lock: readers share it",
        linear: true,
        bytes_per_key: list::rwlock::BYTES_PER_KEY,
        create: create::<list::rwlock::RwLockList>,
    },
    Backend {
        name: "finegrained-list",
        summary: "a list locked hand over hand, node by node",
        linear: true,
        bytes_per_key: list::finegrained::BYTES_PER_KEY,
        create: create::<list::finegrained::FineGrainedList>,
    },
    Backend {
        name: "optimistic-list",
        summary: "a list that searches without locks, then locks two nodes and checks again",
        linear: true,
        bytes_per_key: list::optimistic::BYTES_PER_KEY,
        create: create::<list::optimistic::OptimisticList>,
    },
    Backend {
        name: "lazy-list",
        summary: "a list with marked nodes and wait-free reads",
        linear: true,
        bytes_per_key: list::lazy::BYTES_PER_KEY,
        create: create::<list::lazy::LazyList>,
    },
    Backend {
        name: "lockfree-list",
        summary: "a list with marked links and no locks",
        linear: true,
        bytes_per_key: list::lockfree::BYTES_PER_KEY,
        create: create::<list::lockfree::LockFreeList>,
    },
    Backend {
        name: "coarse-skiplist",
        summary: "a sequential skip list under one mutex: the simple reference",
        linear: false,
        bytes_per_key: skiplist::coarse::BYTES_PER_KEY,
        create: create::<skiplist::coarse::CoarseSkipList>,
    },
    Backend {
        name: "lazy-skiplist",
        summary: "a skip list with a lock in each node, and reads that take none",
        linear: false,
        bytes_per_key: skiplist::lazy::BYTES_PER_KEY,
        create: create::<skiplist::lazy::LazySkipList>,
    },
    Backend {
        name: "lockfree-skiplist",
        summary: "a skip list with no locks: a stalled thread holds up no other",
        linear: false,
        bytes_per_key: skiplist::lockfree::BYTES_PER_KEY,
        create: create::<skiplist::lockfree::LockFreeSkipList>,
    },
    Backend {
        name: "unrolled-skiplist",
        summary: "a skip list with many keys to a node: the fastest",
        linear: false,
        bytes_per_key: skiplist::unrolled::BYTES_PER_KEY,
        create: create::<skiplist::unrolled::UnrolledSkipList>,
    },
];

fn create<M: OrderedMap + Default + 'static>() -> Box<dyn OrderedMap> {
    Box::<M>::default()
}

/// `lockfree-skiplist` with lookups that always descend to the bottom level, for benchmarks only.
#[doc(hidden)]
pub fn full_descent_skiplist() -> Box<dyn OrderedMap> {
    create::<skiplist::lockfree::LockFreeSkipList<false>>()
}

impl Backend {
    /// The backend of that name.
    pub fn named(name: &str) -> Option<&'static Backend> {
        BACKENDS.iter().find(|backend| backend.name == name)
    }

    /// A new, empty map of this kind.
    pub fn create(&self) -> Box<dyn OrderedMap> {
        (self.create)()
    }
}
