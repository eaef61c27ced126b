//! The memory in connections' large buffers, which a cache leaves room for.

use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The allocator keeps a freed buffer for about this long.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct BufferBytes {
    now: AtomicIsize,
    /// The most that there were in this period, and in the one before.
    peaks: [AtomicIsize; 2],
    period_began: Mutex<Option<Instant>>,
}

impl BufferBytes {
    pub fn add(&self, growth: isize) {
        self.peaks[0].fetch_max(self.now.fetch_add(growth, Relaxed) + growth, Relaxed);
    }

    /// The most that there have been lately.
    #[inline]
    pub fn peak(&self) -> usize {
        self.peaks[0].load(Relaxed).max(self.peaks[1].load(Relaxed)).unsigned_abs()
    }

    /// Begins a new period, if one is due.
    pub fn age(&self) {
        let began = &mut *self.period_began.lock();
        if began.is_none_or(|began| began.elapsed() > LINGER) {
            *began = Some(Instant::now());
            self.peaks[1].store(self.peaks[0].swap(self.now.load(Relaxed), Relaxed), Relaxed);
        }
    }
}
