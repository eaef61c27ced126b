//! The same names as in the real `sync`, for primitives that loom can see.

use std::hash::{BuildHasherDefault, Hasher};

pub use loom::sync::atomic::fence;

use super::atomic::Atomic;
pub use super::mutex::{LatchGuard, Mutex};
pub use super::scan::Scan;
pub use super::thread::{Backoff, Instant, Thread, current, park, park_timeout, time_out_waits};

pub type AtomicBool = Atomic<bool>;
pub type AtomicU8 = Atomic<u8>;
pub type AtomicU64 = Atomic<u64>;
pub type AtomicUsize = Atomic<usize>;
pub type Latch<T> = Mutex<T>;

pub const STRIPES: usize = 2;
/// A thread that could either spin or park parks at once.
pub const SPINS: usize = 0;

/// Loom needs each key to have the same stripe in every run.
pub type KeyHasher = BuildHasherDefault<ByteSum>;

#[derive(Default)]
pub struct ByteSum(u64);

impl Hasher for ByteSum {
    fn write(&mut self, bytes: &[u8]) {
        self.0 += bytes.iter().map(|&byte| u64::from(byte)).sum::<u64>();
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
