//! Treiber's lock-free stack: a linked list whose top changes by compare-and-swap.
//!
//! Invariants:
//! 1. The values on the stack are those of the nodes reachable from `top`, newest first.
//! 2. A node never changes once it is pushed, and is never pushed again.
//! 3. A node's value belongs to the one thread whose swap took the node off.
//!
//! Linearization points: a push or a pop at its successful swap; a pop that finds the stack empty
//! at its load of `top`.
//!
//! Progress: lock-free. A swap fails only because another one succeeded.
//!
//! Freeing: a popped node is retired, and freed once every thread that could have loaded it has
//! unpinned. Until then its address cannot come back, which also rules out the ABA problem.

use std::marker::PhantomData;
use std::mem::{self, MaybeUninit};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{fmt, ptr};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::Stack;
use crate::pin;
use crate::schedule::step;

pub(super) struct StackNode<T> {
    pub value: T,
    next: AtomicPtr<StackNode<T>>,
}

impl<T> StackNode<T> {
    pub fn new(value: T) -> Box<Self> {
        Box::new(StackNode { value, next: AtomicPtr::default() })
    }
}

/// Another thread changed the top first.
pub(super) struct Contended;

/// A lock-free stack that retries at once under contention.
pub struct TreiberStack<T> {
    top: CachePadded<AtomicPtr<StackNode<T>>>,
    /// Like a mutex, the stack moves values between threads and never shares one.
    values: PhantomData<Mutex<T>>,
}

impl<T> TreiberStack<T> {
    /// An empty stack.
    pub const fn new() -> Self {
        TreiberStack { top: CachePadded::new(AtomicPtr::new(ptr::null_mut())), values: PhantomData }
    }

    /// One attempt at a push, which gives the node back if it fails. Each attempt pins for itself,
    /// so that a caller who waits between attempts holds back no garbage.
    pub(super) fn try_push(&self, mut node: Box<StackNode<T>>) -> Result<(), Box<StackNode<T>>> {
        let _guard = pin();
        let top = self.top.load(Relaxed);
        *node.next.get_mut() = top;
        let node = Box::into_raw(node);
        step();
        match self.top.compare_exchange(top, node, Release, Relaxed) {
            Ok(_) => Ok(()),
            // SAFETY: the node was not published, so it is still ours alone.
            Err(_) => Err(unsafe { Box::from_raw(node) }),
        }
    }

    /// One attempt at a pop.
    pub(super) fn try_pop(&self) -> Result<Option<T>, Contended> {
        let guard = pin();
        // Every write to `top` is a swap, so this also acquires the push of a node that a later
        // pop uncovered.
        let top = self.top.load(Acquire);
        if top.is_null() {
            return Ok(None);
        }
        step();
        // SAFETY: the node was on the stack after we pinned, so it has not been freed.
        let next = unsafe { (*top).next.load(Relaxed) };
        step();
        self.top.compare_exchange(top, next, Relaxed, Relaxed).map_err(|_| Contended)?;
        // SAFETY: our swap took the node off, so nobody else reads its value or retires it, and
        // nobody who pins later can reach it. Freeing it as uninitialised runs none of `T`'s code.
        unsafe {
            let value = (&raw const (*top).value).read();
            guard.retire(move || drop(Box::from_raw(top.cast::<MaybeUninit<StackNode<T>>>())));
            Ok(Some(value))
        }
    }
}

impl<T: Send> Stack<T> for TreiberStack<T> {
    fn push(&self, value: T) {
        let mut node = StackNode::new(value);
        while let Err(refused) = self.try_push(node) {
            node = refused;
        }
    }

    fn pop(&self) -> Option<T> {
        loop {
            if let Ok(popped) = self.try_pop() {
                return popped;
            }
        }
    }
}

impl<T> Drop for TreiberStack<T> {
    fn drop(&mut self) {
        let mut top = mem::take(self.top.get_mut());
        while !top.is_null() {
            // SAFETY: nobody else is using the stack, and a node still on it was never retired.
            let mut node = unsafe { Box::from_raw(top) };
            top = *node.next.get_mut();
        }
    }
}

impl<T> Default for TreiberStack<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for TreiberStack<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TreiberStack").finish_non_exhaustive()
    }
}
