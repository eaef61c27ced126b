//! Counters that many threads add to, from the naive to the scalable. [`COUNTERS`] lists them.
//!
//! ```
//! use skipkv_collections::counter::SloppyCounter;
//!
//! let hits = SloppyCounter::new(100);
//! std::thread::scope(|scope| {
//!     for _ in 0..4 {
//!         scope.spawn(|| (0..1_050).for_each(|_| hits.add(1)));
//!     }
//! });
//! assert_eq!(hits.exact(), 4_200);
//! assert!(4_200 - hits.approximate() < 4 * 100);
//! ```

mod simple;
mod sloppy;
#[cfg(test)]
mod tests;
mod thread_index;

pub use simple::{AtomicCounter, LockedCounter, UnsynchronisedCounter};
pub use sloppy::SloppyCounter;

/// A signed count that starts at zero and wraps on overflow.
pub trait Counter: Send + Sync {
    /// Counts up, or down if `delta` is negative.
    fn add(&self, delta: i64);

    /// The count. While others are adding, it may leave out the additions under way.
    fn value(&self) -> i64;
}

/// A kind of counter that can be chosen by name.
#[derive(Debug)]
#[non_exhaustive]
pub struct CounterKind {
    /// Its name in benchmarks and experiments.
    pub name: &'static str,
    /// Whether concurrent additions may be lost.
    pub lossy: bool,
    create: fn() -> Box<dyn Counter>,
}

/// Every kind of counter. The sloppy one has a threshold of 1,024.
pub static COUNTERS: &[CounterKind] = &[
    CounterKind {
        name: "unsynchronised",
        lossy: true,
        create: || Box::new(UnsynchronisedCounter::default()),
    },
    CounterKind { name: "locked", lossy: false, create: || Box::new(LockedCounter::default()) },
    CounterKind { name: "atomic", lossy: false, create: || Box::new(AtomicCounter::default()) },
    CounterKind { name: "sloppy", lossy: false, create: || Box::new(SloppyCounter::new(1024)) },
];

impl CounterKind {
    /// A new counter of this kind, at zero.
    pub fn create(&self) -> Box<dyn Counter> {
        (self.create)()
    }
}
