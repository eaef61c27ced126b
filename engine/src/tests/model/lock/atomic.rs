//! Loom's atomics, with two of its gaps closed.
//!
//! - Loom lets a `SeqCst` load miss a `SeqCst` store. Fences would mend that, but would also order accesses
//!   that the real code leaves unordered. Here such a load reads the newest value instead.
//! - Loom compares a store only with the last access to its atomic. If that is the same thread's load, it
//!   never tries the store before another thread's load. The table mostly loads before it stores, so relaxed
//!   loads read the newest value too, which loom counts as a write.
//!
//! `Acquire` loads may read old values. So may `SeqCst` loads, if all the stores have been weaker.

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{self, Acquire, Relaxed, SeqCst};
use std::thread::panicking;

// The bits of `stores`.
const HAS_SEQ_CST: u8 = 1;
const HAS_WEAKER: u8 = 2;

/// No atomic ever holds this.
const NEVER: u64 = u64::MAX - 1;

pub struct Atomic<T> {
    bits: loom::sync::atomic::AtomicU64,
    /// The kinds of store that it has had. Loom does not see this.
    stores: std::sync::atomic::AtomicU8,
    value: PhantomData<T>,
}

pub trait Word: Copy + Default {
    fn to_bits(self) -> u64;
    fn from_bits(bits: u64) -> Self;
}

macro_rules! words {
    ($($word:ty),*) => {$(
        impl Word for $word {
            fn to_bits(self) -> u64 {
                self as u64
            }

            fn from_bits(bits: u64) -> Self {
                bits.try_into().expect("it was stored as this type")
            }
        }
    )*};
}
words!(bool, u8, u64, usize);

impl<T: Word> Default for Atomic<T> {
    fn default() -> Self {
        Atomic::new(T::default())
    }
}

impl<T: Word> Atomic<T> {
    pub fn new(value: T) -> Self {
        Atomic { bits: value.to_bits().into(), stores: 0.into(), value: PhantomData }
    }

    pub fn load(&self, order: Ordering) -> T {
        let may_be_old =
            || order == Acquire || order == SeqCst && self.stores.load(Relaxed) == HAS_WEAKER;
        if may_be_old() {
            let value = self.load_any(order);
            // Other threads may have run during the load.
            if may_be_old() {
                return value;
            }
        }
        step(|| self.bits.compare_exchange(NEVER, NEVER, order, order).expect_err("it is NEVER"))
    }

    /// Loom's own load, which may read an old value in any order.
    pub fn load_any(&self, order: Ordering) -> T {
        step(|| self.bits.load(order))
    }

    pub fn store(&self, value: T, order: Ordering) {
        if !panicking() {
            self.bits.store(value.to_bits(), order);
            self.note_store(order);
        }
    }

    pub fn swap(&self, value: T, order: Ordering) -> T {
        self.modify(order, || self.bits.swap(value.to_bits(), order))
    }

    pub fn fetch_add(&self, value: T, order: Ordering) -> T {
        self.modify(order, || self.bits.fetch_add(value.to_bits(), order))
    }

    pub fn fetch_or(&self, value: T, order: Ordering) -> T {
        self.modify(order, || self.bits.fetch_or(value.to_bits(), order))
    }

    pub fn compare_exchange(&self, old: T, new: T, set: Ordering, get: Ordering) -> Result<T, T> {
        let outcome = self.bits.compare_exchange(old.to_bits(), new.to_bits(), set, get);
        outcome.inspect(|_| self.note_store(set)).map(T::from_bits).map_err(T::from_bits)
    }

    pub fn fetch_update(
        &self,
        set: Ordering,
        get: Ordering,
        mut change: impl FnMut(T) -> Option<T>,
    ) -> Result<T, T> {
        let mut old = self.load(get);
        while let Some(new) = change(old) {
            match self.compare_exchange(old, new, set, get) {
                Ok(old) => return Ok(old),
                Err(newer) => old = newer,
            }
        }
        Err(old)
    }

    fn modify(&self, order: Ordering, modify: impl FnOnce() -> u64) -> T {
        let old = step(modify);
        self.note_store(order);
        old
    }

    fn note_store(&self, order: Ordering) {
        self.stores.fetch_or(if order == SeqCst { HAS_SEQ_CST } else { HAS_WEAKER }, Relaxed);
    }
}

/// Once a model has failed, a destructor that called loom would abort all the tests.
fn step<T: Word>(access: impl FnOnce() -> u64) -> T {
    if panicking() { T::default() } else { T::from_bits(access()) }
}
