//! Stacks that many threads push to and pop from. [`STACKS`] lists them.
//!
//! [`TreiberStack`] retries at once when another thread changes the top first. [`BackoffStack`]
//! waits before it retries, and [`EliminationStack`] spends that wait looking for a partner.
//! [`LockedStack`] is the one to beat.
//!
//! ```
//! use skipkv_collections::stack::{Stack, TreiberStack};
//!
//! let stack = TreiberStack::new();
//! stack.push("first");
//! stack.push("second");
//! assert_eq!(stack.pop(), Some("second"));
//! ```

mod backoff;
mod elimination;
mod exchanger;
mod locked;
mod random;
#[cfg(test)]
mod tests;
mod treiber;

pub use backoff::BackoffStack;
pub use elimination::EliminationStack;
pub use locked::LockedStack;
pub use treiber::TreiberStack;

/// A linearizable last-in, first-out collection.
pub trait Stack<T>: Send + Sync {
    /// Puts a value on top.
    fn push(&self, value: T);

    /// Takes the top value, or returns `None` if the stack is empty.
    fn pop(&self) -> Option<T>;

    /// How many values went straight from a push to a pop, without ever being on the stack.
    fn eliminations(&self) -> u64 {
        0
    }
}

/// A kind of stack that can be chosen by name.
#[derive(Debug)]
#[non_exhaustive]
pub struct StackKind {
    /// Its name in benchmarks and experiments.
    pub name: &'static str,
    algorithm: Algorithm,
}

/// Stands in for a constructor, since a function pointer cannot be generic over the value.
#[derive(Debug)]
enum Algorithm {
    Locked,
    Treiber,
    SleepingBackoff,
    SpinningBackoff,
    Elimination,
}

/// Every kind of stack. Tests, benchmarks and experiments all read this list.
pub static STACKS: &[StackKind] = &[
    StackKind { name: "locked", algorithm: Algorithm::Locked },
    StackKind { name: "lockfree", algorithm: Algorithm::Treiber },
    StackKind { name: "backoff-sleep", algorithm: Algorithm::SleepingBackoff },
    StackKind { name: "backoff-spin", algorithm: Algorithm::SpinningBackoff },
    StackKind { name: "elimination", algorithm: Algorithm::Elimination },
];

impl StackKind {
    /// A new, empty stack of this kind.
    pub fn create<T: Send + 'static>(&self) -> Box<dyn Stack<T>> {
        match self.algorithm {
            Algorithm::Locked => Box::new(LockedStack::new()),
            Algorithm::Treiber => Box::new(TreiberStack::new()),
            Algorithm::SleepingBackoff => Box::new(BackoffStack::sleeping()),
            Algorithm::SpinningBackoff => Box::new(BackoffStack::spinning()),
            Algorithm::Elimination => Box::new(EliminationStack::new()),
        }
    }
}
