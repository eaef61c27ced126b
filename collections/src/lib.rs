//! Concurrent ordered maps, stacks and counters.
//!
//! - [`OrderedMap`] is the one interface of every list and skip list, and [`BACKENDS`] lists them.
//! - [`Entry`] is what they store: a key and its value in one allocation.
//! - [`pin`] gives the [`Guard`] that keeps what a thread has read from being freed.
//! - [`stack`] and [`counter`] have the stacks and the counters, each behind a small trait.

#[cfg(feature = "mimalloc")]
mod allocator;
mod backends;
#[doc(hidden)]
pub mod block;
mod bytes;
pub mod counter;
mod entry;
mod list;
mod map;
mod node;
mod prefetch;
mod reclaim;
#[doc(hidden)]
pub mod record;
mod schedule;
mod skiplist;
pub mod stack;
#[cfg(test)]
mod suite;
mod swap;

#[cfg(feature = "mimalloc")]
pub use allocator::{MapsHugeBlocks, trim_allocator};
pub use backends::{BACKENDS, Backend, full_descent_skiplist};
pub use entry::{Entry, EntryRef};
pub use map::{Change, Decide, Direction, KeyRange, OrderedMap, Probe, Visit};
pub use reclaim::{Guard, leave_collector, pin, reclaim};
#[doc(hidden)]
pub use swap::Swap;
