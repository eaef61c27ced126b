//! The buffers of connections that have nothing under way, so that an idle one holds none.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use skipkv_collections::stack::{LockedStack, Stack};

use crate::session::Buffers;

const MOST_KEPT: usize = 64;

/// One worker's spare buffers. A stack hands out the one most likely to be in the cache.
#[derive(Default)]
pub struct Pool {
    spare: LockedStack<Box<Buffers>>,
    /// Only the worker's own thread counts.
    kept: AtomicUsize,
}

impl Pool {
    pub fn take(&self) -> Box<Buffers> {
        let spare = self.spare.pop();
        self.kept.store(self.kept.load(Relaxed) - usize::from(spare.is_some()), Relaxed);
        spare.unwrap_or_default()
    }

    /// Keeps empty buffers, unless they have grown large or there are enough.
    pub fn give_back(&self, buffers: Box<Buffers>) {
        let kept = self.kept.load(Relaxed);
        if kept < MOST_KEPT && buffers.is_worth_keeping() {
            self.kept.store(kept + 1, Relaxed);
            self.spare.push(buffers);
        }
    }
}
