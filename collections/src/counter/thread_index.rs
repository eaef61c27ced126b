//! Lends each running thread a small number that no other thread holds.
//!
//! The lowest free number goes out first, so numbers stay below the most threads that ever held one
//! at once. They change hands under a mutex, so a holder sees all that the last holder wrote.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use parking_lot::Mutex;

const NONE: usize = usize::MAX;

struct IndexPool {
    issued: usize,
    returned: BinaryHeap<Reverse<usize>>,
}

static POOL: Mutex<IndexPool> = Mutex::new(IndexPool { issued: 0, returned: BinaryHeap::new() });

thread_local! {
    static LEASE: Lease = Lease::take();
    /// A copy of the leased number. Having no destructor, it is read with one plain load.
    static HELD: Cell<usize> = const { Cell::new(NONE) };
}

struct Lease(usize);

impl Lease {
    fn take() -> Lease {
        let mut pool = POOL.lock();
        let index = match pool.returned.pop() {
            Some(Reverse(index)) => index,
            None => {
                pool.issued += 1;
                pool.issued - 1
            }
        };
        HELD.set(index);
        Lease(index)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        HELD.set(NONE);
        POOL.lock().returned.push(Reverse(self.0));
    }
}

/// Calls `use_index` with a number that is this thread's alone for the length of the call.
#[inline]
pub(super) fn with(use_index: impl Fn(usize)) {
    match HELD.get() {
        NONE => with_new_lease(use_index),
        index => use_index(index),
    }
}

#[cold]
fn with_new_lease(use_index: impl Fn(usize)) {
    if LEASE.try_with(|lease| use_index(lease.0)).is_err() {
        // A thread-local destructor is counting after the thread gave its number back.
        let borrowed = Lease::take();
        use_index(borrowed.0);
    }
}
