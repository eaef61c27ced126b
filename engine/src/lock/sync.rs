//! The primitives that the lock table is built from. The model checker compiles the table again with
//! its own version of this file.

pub use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, fence};
pub use std::thread::{Thread, current, park, park_timeout};
pub use std::time::Instant;

pub use crossbeam_utils::Backoff;
pub use foldhash::fast::RandomState as KeyHasher;
pub use parking_lot::Mutex;
use spin::mutex::SpinMutex;
pub use spin::mutex::SpinMutexGuard as LatchGuard;

/// Writers spin until a scan is open, which the model checker has to see.
pub(crate) use crate::store::scan::Scan;

pub const STRIPES: usize = 1024;
/// How often a thread backs off for a lock before it sleeps. That takes about as long as sleeping would.
pub const SPINS: usize = 12;

/// A mutex for a few instructions' work. Waiters spin and yield, so releasing it is a plain store.
#[derive(Default)]
pub struct Latch<T>(SpinMutex<T>);

impl<T> Latch<T> {
    #[inline(always)]
    pub fn lock(&self) -> LatchGuard<'_, T> {
        self.0.try_lock().unwrap_or_else(|| self.contend())
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Option<LatchGuard<'_, T>> {
        self.0.try_lock()
    }

    #[cold]
    fn contend(&self) -> LatchGuard<'_, T> {
        let backoff = Backoff::new();
        loop {
            backoff.snooze();
            if !self.0.is_locked()
                && let Some(guard) = self.0.try_lock()
            {
                return guard;
            }
        }
    }
}
