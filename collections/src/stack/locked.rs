//! A vector under one mutex.
//!
//! Invariant: the vector holds the values from bottom to top, and only the lock's holder sees it.
//!
//! Linearization points: each operation takes effect while it holds the lock.
//!
//! Progress: blocking. A thread that is descheduled with the lock stops all the others.
//!
//! Freeing: there are no nodes. The vector keeps its largest capacity until the stack is dropped.

use parking_lot::Mutex;

use super::Stack;

/// A stack under one mutex. It allocates only to grow.
#[derive(Debug)]
pub struct LockedStack<T>(Mutex<Vec<T>>);

impl<T> LockedStack<T> {
    /// An empty stack.
    pub const fn new() -> Self {
        LockedStack(Mutex::new(Vec::new()))
    }
}

impl<T> Default for LockedStack<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Send> Stack<T> for LockedStack<T> {
    fn push(&self, value: T) {
        self.0.lock().push(value);
    }

    fn pop(&self) -> Option<T> {
        self.0.lock().pop()
    }
}
