//! The requests that are suspended until a key is free, in one queue for each such key, oldest first.
//!
//! A release does not hand the key over, since the key would then lie idle until its new owner's task had
//! run. It gives *turns* to try again: one to a request that will keep the key for long, or one to each
//! of the quick requests at the front. The next turns are given when those have ended.
//!
//! Invariants:
//! 1. A queue has turns out, or its first request waits for a lock that is not over and will wake it.
//! 2. That lock is running, or is waiting and older than the request. So the oldest request of all waits
//!    only for running locks, and there is no deadlock.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};

use super::entry::{Age, Conflict, Lock};
use super::sync::Mutex;

/// By the hash of the key.
#[derive(Default)]
pub struct WaitQueues(Mutex<HashMap<u64, WaitQueue>>);

#[derive(Default)]
struct WaitQueue {
    suspended: BTreeMap<Rank, Suspended>,
    turns_out: usize,
}

/// A request's age, and the number of its try.
pub type Rank = (Age, u32);

struct Suspended {
    blocker: Arc<Lock>,
    /// It will keep the key for long, so waking others with it would be of no use.
    is_exclusive: bool,
    waker: Waker,
}

/// A place in a queue, and then the turn that it leads to. Dropping it gives up either.
pub struct QueuePlace {
    queues: Arc<WaitQueues>,
    key_hash: u64,
    rank: Rank,
}

/// Moves a queue on when a lock is over.
struct Advance(Weak<WaitQueues>, u64);

impl WaitQueues {
    pub fn join(
        self: &Arc<Self>,
        conflict: Conflict,
        rank: Rank,
        is_exclusive: bool,
    ) -> QueuePlace {
        let Conflict { lock, key_hash } = conflict;
        lock.wake_when_over(Waker::from(Arc::new(Advance(Arc::downgrade(self), key_hash))));
        self.change(key_hash, |queue| {
            let request = Suspended { blocker: lock, is_exclusive, waker: Waker::noop().clone() };
            assert!(queue.suspended.insert(rank, request).is_none(), "ranks are unique");
        });
        QueuePlace { queues: Arc::clone(self), key_hash, rank }
    }

    /// Changes a queue, and gives whatever turns are due then.
    fn change(&self, key_hash: u64, change: impl FnOnce(&mut WaitQueue)) {
        let mut queues = self.0.lock();
        let queue = queues.entry(key_hash).or_default();
        change(queue);
        let woken = queue.give_turns();
        if queue.suspended.is_empty() && queue.turns_out == 0 {
            queues.remove(&key_hash);
        }
        drop(queues);
        for request in woken {
            request.waker.wake();
        }
    }
}

impl WaitQueue {
    fn give_turns(&mut self) -> Vec<Suspended> {
        let mut woken = Vec::<Suspended>::new();
        while self.turns_out == 0
            && let Some(first) = self.suspended.first_entry()
            && first.get().blocker.is_over()
            && woken.last().is_none_or(|last| !last.is_exclusive && !first.get().is_exclusive)
        {
            woken.push(first.remove());
        }
        self.turns_out += woken.len();
        woken
    }
}

impl QueuePlace {
    /// Ready once it has its turn.
    pub fn poll(&self, cx: &Context) -> Poll<()> {
        let mut queues = self.queues.0.lock();
        let queue = queues.get_mut(&self.key_hash).expect("a queue lasts as long as its places");
        let Some(request) = queue.suspended.get_mut(&self.rank) else { return Poll::Ready(()) };
        request.waker.clone_from(cx.waker());
        Poll::Pending
    }
}

impl Drop for QueuePlace {
    fn drop(&mut self) {
        self.queues.change(self.key_hash, |queue| {
            if queue.suspended.remove(&self.rank).is_none() {
                queue.turns_out = queue.turns_out.checked_sub(1).expect("it had a turn");
            }
        });
    }
}

impl Wake for Advance {
    fn wake(self: Arc<Self>) {
        if let Some(queues) = self.0.upgrade() {
            queues.change(self.1, |_| ());
        }
    }
}
