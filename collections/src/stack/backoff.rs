//! Treiber's stack with randomised exponential backoff.
//!
//! A thread that loses a swap waits for a random time below a limit, and the limit doubles with
//! each loss in the same operation. Meanwhile the winner keeps the top's cache line to itself.
//!
//! Invariants, linearization points and freeing: those of Treiber's stack. A thread is not pinned
//! while it waits.
//!
//! Progress: lock-free. A wait is bounded and depends on no other thread.

use std::time::Duration;
use std::{hint, thread};

use super::treiber::{StackNode, TreiberStack};
use super::{Stack, random};

/// The first limit is this many microseconds of sleep, or turns of a spin.
const FIRST_LIMIT: u32 = 16;
const LAST_LIMIT: u32 = 1024;

#[derive(Clone, Copy, Debug)]
enum Wait {
    Sleep,
    Spin,
}

/// The waits of one operation.
struct Backoff {
    wait: Wait,
    limit: u32,
}

impl Backoff {
    fn new(wait: Wait) -> Backoff {
        Backoff { wait, limit: FIRST_LIMIT }
    }

    fn next_delay(&mut self) -> u32 {
        let delay = 1 + random::below(self.limit as usize) as u32;
        self.limit = LAST_LIMIT.min(self.limit * 2);
        delay
    }

    #[cold]
    fn wait(&mut self) {
        let delay = self.next_delay();
        match self.wait {
            Wait::Sleep => thread::sleep(Duration::from_micros(delay.into())),
            Wait::Spin => (0..delay).for_each(|_| hint::spin_loop()),
        }
    }
}

/// A lock-free stack that waits longer and longer under contention.
#[derive(Debug)]
pub struct BackoffStack<T> {
    stack: TreiberStack<T>,
    wait: Wait,
}

impl<T> BackoffStack<T> {
    /// An empty stack whose threads give up their core to wait, for about a millisecond at most.
    pub const fn sleeping() -> Self {
        BackoffStack { stack: TreiberStack::new(), wait: Wait::Sleep }
    }

    /// An empty stack whose threads keep their core and spin.
    pub const fn spinning() -> Self {
        BackoffStack { stack: TreiberStack::new(), wait: Wait::Spin }
    }
}

impl<T: Send> Stack<T> for BackoffStack<T> {
    fn push(&self, value: T) {
        let mut node = StackNode::new(value);
        let mut backoff = Backoff::new(self.wait);
        while let Err(refused) = self.stack.try_push(node) {
            node = refused;
            backoff.wait();
        }
    }

    fn pop(&self) -> Option<T> {
        let mut backoff = Backoff::new(self.wait);
        loop {
            if let Ok(popped) = self.stack.try_pop() {
                return popped;
            }
            backoff.wait();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_vary_below_a_limit_that_doubles_up_to_a_cap() {
        let mut backoff = Backoff::new(Wait::Spin);
        for limit in [16, 32, 64, 128, 256, 512, 1024, 1024] {
            assert_eq!(backoff.limit, limit);
            assert!((1..=limit).contains(&backoff.next_delay()));
        }
        let first = backoff.next_delay();
        assert!((0..100).any(|_| backoff.next_delay() != first));
    }
}
