//! A node's version lock, for optimistic lock coupling. Writers lock it, and readers only check it.
//!
//! From the low bit up: locked, dead, a count of changes, and a count of changes of range.

use std::ops::Deref;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::fence;

use crossbeam_utils::Backoff;

use super::node::UnrolledNode;
use crate::schedule::step;

const LOCKED: u64 = 1;
const DEAD: u64 = 1 << 1;
const ONE_CHANGE: u64 = 1 << 2;
const ONE_CHANGE_OF_RANGE: u64 = 1 << 32;

/// A node and a version it had while unlocked. What is read from the node after that is to be
/// trusted only once [`Seen::is_current`] or [`Seen::try_lock`] succeeds.
#[derive(Clone, Copy)]
pub(super) struct Seen<'g, const CAP: usize> {
    pub node: &'g UnrolledNode<CAP>,
    pub version: u64,
}

/// A locked node. Dropping this unlocks it.
pub(super) struct Locked<'g, const CAP: usize> {
    node: &'g UnrolledNode<CAP>,
    next_version: u64,
}

impl<const CAP: usize> UnrolledNode<CAP> {
    /// Starts an optimistic read, once the node is unlocked.
    #[inline(always)]
    pub fn read(&self) -> Seen<'_, CAP> {
        step();
        let mut version = self.version.load(Acquire);
        if version & LOCKED != 0 {
            version = self.wait_for_unlock();
        }
        step();
        Seen { node: self, version }
    }

    #[cold]
    fn wait_for_unlock(&self) -> u64 {
        // The backoff soon yields, in case the lock's holder is waiting for this core.
        let backoff = Backoff::new();
        loop {
            backoff.snooze();
            let version = self.version.load(Acquire);
            if version & LOCKED == 0 {
                return version;
            }
        }
    }

    /// Locks the node, unless it is locked or dead.
    pub fn try_lock_now(&self) -> Option<Locked<'_, CAP>> {
        let version =
            Some(self.version.load(Relaxed)).filter(|word| word & (LOCKED | DEAD) == 0)?;
        Seen { node: self, version }.try_lock()
    }

    /// Waits for the lock. The caller holds the parent's, so the node cannot die meanwhile.
    pub fn lock(&self) -> Locked<'_, CAP> {
        loop {
            if let Some(locked) = self.read().try_lock() {
                return locked;
            }
        }
    }
}

impl<'g, const CAP: usize> Seen<'g, CAP> {
    /// Whether the node is unchanged, so that everything read from it since holds together.
    #[inline(always)]
    pub fn is_current(self) -> bool {
        step();
        // Pairs with the fence in `try_lock`: whoever read a writer's store also sees its lock.
        fence(Acquire);
        self.node.version.load(Relaxed) == self.version
    }

    pub fn is_dead(self) -> bool {
        self.version & DEAD != 0
    }

    /// Starts a new read of the same node, unless its range has changed.
    #[inline(always)]
    pub fn refresh(self) -> Option<Self> {
        let now = self.node.read();
        (now.version ^ self.version < ONE_CHANGE_OF_RANGE).then_some(now)
    }

    /// Locks the node if it is unchanged.
    #[inline(always)]
    pub fn try_lock(self) -> Option<Locked<'g, CAP>> {
        let Seen { node, version } = self;
        debug_assert!(!self.is_dead());
        step();
        node.version.compare_exchange(version, version | LOCKED, Acquire, Relaxed).ok()?;
        fence(Release);
        Some(Locked { node, next_version: version.wrapping_add(ONE_CHANGE) })
    }
}

impl<const CAP: usize> Locked<'_, CAP> {
    /// Tells those who remember this node that it may no longer cover their key.
    pub fn mark_range_changed(&mut self) {
        self.next_version = self.next_version.wrapping_add(ONE_CHANGE_OF_RANGE);
    }

    /// Unlocks a node that has left the list.
    pub fn kill(mut self) {
        self.mark_range_changed();
        self.next_version |= DEAD;
    }
}

impl<const CAP: usize> Deref for Locked<'_, CAP> {
    type Target = UnrolledNode<CAP>;

    #[inline(always)]
    fn deref(&self) -> &UnrolledNode<CAP> {
        self.node
    }
}

impl<const CAP: usize> Drop for Locked<'_, CAP> {
    #[inline(always)]
    fn drop(&mut self) {
        step();
        self.node.version.store(self.next_version, Release);
    }
}
