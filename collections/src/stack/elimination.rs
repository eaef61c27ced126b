//! The elimination-backoff stack of Hendler, Shavit and Yerushalmi.
//!
//! A push followed at once by a pop leaves a stack as it was. So a thread that loses a swap on the
//! top visits a random exchanger, and if it meets its opposite there, both are done.
//!
//! Invariants:
//! 1. A pushed value is in one place: its pusher's hand, an exchanger, Treiber's stack, or a
//!    popper's hand.
//! 2. Threads choose among the first `range` exchangers, from one to all. The range grows when a
//!    thread collides with another there and shrinks when it times out, to follow the crowd.
//!
//! Linearization points: those of Treiber's stack; or, for an eliminated pair, their exchange, with
//! the push just before the pop.
//!
//! Progress: lock-free. A visit to an exchanger is bounded, and only follows another's success.
//! Counting a thread's first elimination takes a lock, once, to give it a slot in the counter.
//!
//! Freeing: as in Treiber's stack. An eliminated node was never on it, and is freed at once.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{array, fmt};

use crossbeam_utils::CachePadded;

use super::exchanger::{ExchangeOutcome, Exchanger};
use super::treiber::{StackNode, TreiberStack};
use super::{Stack, random};
use crate::counter::SloppyCounter;

const EXCHANGERS: usize = 16;
/// How many turns of a spin a thread waits for a partner.
const PATIENCE: u32 = 128;

struct EliminationArray<T> {
    exchangers: [CachePadded<Exchanger<T>>; EXCHANGERS],
    range: AtomicUsize,
}

impl<T> EliminationArray<T> {
    fn new() -> Self {
        let exchangers = array::from_fn(|_| CachePadded::new(Exchanger::new()));
        EliminationArray { exchangers, range: AtomicUsize::new(1) }
    }

    #[cold]
    fn visit(&self, hand: &mut Option<Box<T>>) {
        let index = random::below(self.range.load(Relaxed));
        self.adapt(self.exchangers[index].exchange(hand, PATIENCE));
    }

    /// The range is only a hint, so a racing change may be lost.
    fn adapt(&self, outcome: ExchangeOutcome) {
        let range = self.range.load(Relaxed);
        let adapted = match outcome {
            ExchangeOutcome::Exchanged | ExchangeOutcome::Crowded => EXCHANGERS.min(range + 1),
            ExchangeOutcome::TimedOut => (range / 2).max(1),
        };
        if adapted != range {
            self.range.store(adapted, Relaxed);
        }
    }
}

/// A lock-free stack on which contending pushes and pops cancel out.
pub struct EliminationStack<T> {
    stack: TreiberStack<T>,
    array: Box<EliminationArray<StackNode<T>>>,
    eliminations: SloppyCounter,
}

impl<T> EliminationStack<T> {
    /// An empty stack.
    pub fn new() -> Self {
        EliminationStack {
            stack: TreiberStack::new(),
            array: Box::new(EliminationArray::new()),
            // The count is only ever read exactly, so no thread needs to flush its share to the
            // global value.
            eliminations: SloppyCounter::new(u64::MAX),
        }
    }
}

impl<T: Send> Stack<T> for EliminationStack<T> {
    fn push(&self, value: T) {
        let mut hand = Some(StackNode::new(value));
        while let Some(node) = hand {
            let Err(refused) = self.stack.try_push(node) else { return };
            hand = Some(refused);
            self.array.visit(&mut hand);
        }
    }

    fn pop(&self) -> Option<T> {
        loop {
            if let Ok(popped) = self.stack.try_pop() {
                return popped;
            }
            let mut hand = None;
            self.array.visit(&mut hand);
            if let Some(node) = hand {
                self.eliminations.add(1);
                return Some(node.value);
            }
        }
    }

    fn eliminations(&self) -> u64 {
        self.eliminations.exact().cast_unsigned()
    }
}

impl<T> Default for EliminationStack<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for EliminationStack<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EliminationStack")
            .field("range", &self.array.range)
            .field("eliminations", &self.eliminations.exact())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_range_grows_on_collisions_and_shrinks_on_time_outs() {
        let array = EliminationArray::<u32>::new();
        array.adapt(ExchangeOutcome::Exchanged);
        array.adapt(ExchangeOutcome::Crowded);
        assert_eq!(array.range.load(Relaxed), 3);
        (0..100).for_each(|_| array.adapt(ExchangeOutcome::Crowded));
        for range in [EXCHANGERS, 8, 4, 2, 1, 1] {
            assert_eq!(array.range.load(Relaxed), range);
            array.visit(&mut None);
        }
    }
}
