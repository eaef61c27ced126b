//! A blocked client, and waking it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::Waker;

/// The waiters on one range, by their order of arrival.
pub(crate) type Waiters = BTreeMap<u64, Arc<Waiter>>;

pub(crate) struct Waiter {
    waker: Waker,
    /// 0 until it is woken. It changes only under the lock of the index that has the waiter.
    signal: AtomicU64,
}

impl Waiter {
    pub fn new(waker: Waker) -> Arc<Waiter> {
        Arc::new(Waiter { waker, signal: AtomicU64::new(0) })
    }

    /// What it was woken with.
    pub fn signal(&self) -> Option<u64> {
        Some(self.signal.load(SeqCst)).filter(|&signal| signal > 0)
    }

    pub(super) fn reset(&self) {
        self.signal.store(0, SeqCst);
    }
}

/// Tasks that are woken when this is dropped. Waking may be a system call, so drop it after any lock.
#[derive(Default)]
#[must_use]
pub struct Woken(Vec<Arc<Waiter>>);

impl Woken {
    /// Gives a waiter a signal above 0, unless it has one.
    pub(crate) fn add(&mut self, waiter: &Arc<Waiter>, signal: u64) {
        if waiter.signal().is_none() {
            waiter.signal.store(signal, SeqCst);
            self.0.push(Arc::clone(waiter));
        }
    }
}

impl Drop for Woken {
    #[inline]
    fn drop(&mut self) {
        for waiter in &self.0 {
            waiter.waker.wake_by_ref();
        }
    }
}
