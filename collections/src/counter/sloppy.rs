//! The sloppy counter: each thread counts in a slot of its own, and moves what it has counted to
//! the global value once that reaches the threshold.
//!
//! The textbook version then resets the slot, so a reader that takes no locks can find the amount
//! in both places or in neither. Here a slot keeps a running total and notes how much of it has
//! been moved. The exact read sums the totals and never looks at the global value.
//!
//! Invariants:
//! 1. A slot has one writer at a time, so adding needs no read-modify-write instruction. A thread
//!    that exits leaves its slot, count included, to the next thread that needs one.
//! 2. The count is the sum of all `total`s.
//! 3. Between additions, the global value is the sum of all `moved`s, and each slot's `total` is
//!    less than the threshold away from its `moved`.
//!
//! Progress: reads are wait-free, and so is adding once the thread has its slot.

use std::fmt;
use std::iter::successors;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::{Counter, thread_index};
use crate::schedule::step;

const SLOTS_PER_BLOCK: usize = 16;

#[derive(Default)]
struct Slot {
    total: AtomicI64,
    moved: AtomicI64,
}

/// Slots for some threads. Further blocks appear as more threads run at once.
#[derive(Default)]
struct Block {
    slots: [CachePadded<Slot>; SLOTS_PER_BLOCK],
    next: OnceLock<Box<Block>>,
}

/// A counter whose additions rarely touch shared memory.
///
/// It takes about 2 KiB for each 16 threads that count at once.
pub struct SloppyCounter {
    threshold: u64,
    first: Box<Block>,
    global: CachePadded<AtomicI64>,
}

impl SloppyCounter {
    /// A counter at zero, whose threads move their counts to the global value on getting
    /// `threshold` above or below what they last moved. With 0 or 1 they move every addition.
    pub fn new(threshold: u64) -> SloppyCounter {
        SloppyCounter { threshold, first: Box::default(), global: CachePadded::default() }
    }

    /// Counts up, or down if `delta` is negative.
    #[inline]
    pub fn add(&self, delta: i64) {
        thread_index::with(move |index| self.add_in_slot(index, delta));
    }

    /// The global value, in one load. It is off by less than the threshold for each slot in use,
    /// and there are as many of those as threads have ever been counting at once.
    #[inline]
    pub fn approximate(&self) -> i64 {
        self.global.load(Relaxed)
    }

    /// The sum of all slots: every addition that finished before the call, and perhaps some that
    /// overlap it, each once. So a counter that only goes up is never seen going down.
    ///
    /// It is no snapshot. While one thread adds and another subtracts, the sum may hold the later
    /// change without the earlier, so a count that is never negative can briefly read so.
    pub fn exact(&self) -> i64 {
        successors(Some(&self.first), |block| block.next.get())
            .flat_map(|block| &block.slots)
            .fold(0, |sum, slot| sum.wrapping_add(slot.total.load(Relaxed)))
    }

    #[inline]
    fn add_in_slot(&self, index: usize, delta: i64) {
        let slot = self.slot(index);
        let total = slot.total.load(Relaxed).wrapping_add(delta);
        step();
        slot.total.store(total, Relaxed);
        let unmoved = total.wrapping_sub(slot.moved.load(Relaxed));
        if unmoved.unsigned_abs() >= self.threshold {
            slot.moved.store(total, Relaxed);
            step();
            self.global.fetch_add(unmoved, Relaxed);
        }
    }

    #[inline]
    fn slot(&self, index: usize) -> &Slot {
        if index < SLOTS_PER_BLOCK { &self.first.slots[index] } else { self.later_slot(index) }
    }

    #[inline(never)]
    fn later_slot(&self, index: usize) -> &Slot {
        let mut block = &self.first;
        for _ in 0..index / SLOTS_PER_BLOCK {
            block = block.next.get_or_init(Box::default);
        }
        &block.slots[index % SLOTS_PER_BLOCK]
    }
}

impl Counter for SloppyCounter {
    #[inline]
    fn add(&self, delta: i64) {
        SloppyCounter::add(self, delta);
    }

    fn value(&self) -> i64 {
        self.exact()
    }
}

impl fmt::Debug for SloppyCounter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SloppyCounter")
            .field("threshold", &self.threshold)
            .field("approximate", &self.approximate())
            .field("exact", &self.exact())
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_classic_trace() {
        let counter = SloppyCounter::new(5);
        let steps: [&[usize]; 7] =
            [&[3, 4], &[1, 3], &[1, 3], &[1, 4], &[1, 2, 4], &[1, 4], &[2, 3, 4]];
        let globals = steps.map(|slots| {
            slots.iter().for_each(|slot| counter.add_in_slot(slot - 1, 1));
            counter.approximate()
        });
        assert_eq!(globals, [0, 0, 0, 0, 0, 5, 10]);
        let unmoved = [0, 1, 2, 3]
            .map(|index| counter.slot(index))
            .map(|slot| slot.total.load(Relaxed) - slot.moved.load(Relaxed));
        assert_eq!(unmoved, [0, 2, 4, 0]);
        assert_eq!(counter.exact(), 16);
    }

    #[test]
    fn threads_that_come_and_go_reuse_slots() {
        let counter = SloppyCounter::new(1_000);
        for _ in 0..600 {
            std::thread::scope(|scope| scope.spawn(|| counter.add(1)).join().unwrap());
        }
        assert_eq!(counter.exact(), 600);
        // Other tests hold indexes too, but far fewer than 600.
        let blocks = successors(Some(&counter.first), |block| block.next.get()).count();
        assert!(blocks * SLOTS_PER_BLOCK < 300, "{blocks} blocks");
    }
}
