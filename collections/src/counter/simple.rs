//! The three counters that keep one shared word, and differ only in how they add to it.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Counter;
use crate::schedule::step;

/// Loads, adds and stores, so it **loses** whatever other threads add between the load and the
/// store. Each half is atomic, which makes the race wrong but not undefined behaviour.
#[derive(Debug, Default)]
pub struct UnsynchronisedCounter(AtomicI64);

impl Counter for UnsynchronisedCounter {
    #[inline]
    fn add(&self, delta: i64) {
        let seen = self.0.load(Relaxed);
        step();
        self.0.store(seen.wrapping_add(delta), Relaxed);
    }

    fn value(&self) -> i64 {
        self.0.load(Relaxed)
    }
}

/// Adds under a mutex. Linearizable and blocking.
#[derive(Debug, Default)]
pub struct LockedCounter(Mutex<i64>);

impl Counter for LockedCounter {
    #[inline]
    fn add(&self, delta: i64) {
        let mut count = self.0.lock();
        *count = count.wrapping_add(delta);
    }

    fn value(&self) -> i64 {
        *self.0.lock()
    }
}

/// Adds with one atomic instruction. It never blocks, but every thread wants the same cache line.
#[derive(Debug, Default)]
pub struct AtomicCounter(AtomicI64);

impl Counter for AtomicCounter {
    #[inline]
    fn add(&self, delta: i64) {
        self.0.fetch_add(delta, Relaxed);
    }

    fn value(&self) -> i64 {
        self.0.load(Relaxed)
    }
}
