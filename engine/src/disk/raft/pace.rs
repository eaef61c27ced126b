//! How well the disk keeps up with the Raft log. A cluster fits its time-outs to that.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Times the log's writes, each with its sync. Starting or removing a file counts as one.
#[derive(Default)]
pub(super) struct SyncTimer(Mutex<SyncTimes>);

#[derive(Default)]
struct SyncTimes {
    /// When the write that is under way began.
    began: Option<Instant>,
    /// The longest of the recent ones. It falls by a quarter with each quicker one.
    peak: Duration,
}

impl SyncTimer {
    pub fn measure<T>(&self, write: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        self.0.lock().began = Some(began);
        let outcome = write();
        let times = &mut *self.0.lock();
        *times = SyncTimes { began: None, peak: began.elapsed().max(times.peak * 3 / 4) };
        outcome
    }

    /// How long the write that is under way has taken so far.
    pub fn current(&self) -> Duration {
        self.0.lock().began.map(|began| began.elapsed()).unwrap_or_default()
    }

    /// The write that is under way counts too, so a disk that turns slow shows before it has finished.
    pub fn longest(&self) -> Duration {
        let times = self.0.lock();
        times.began.map_or(times.peak, |began| began.elapsed().max(times.peak))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_write_counts_while_it_is_under_way_and_fades_with_quick_ones() {
        const SLOW: Duration = Duration::from_millis(5);
        let timer = SyncTimer::default();
        timer.measure(|| {
            std::thread::sleep(SLOW);
            assert!(timer.longest() >= SLOW);
        });
        assert!(timer.longest() >= SLOW);

        let hour = Duration::from_secs(3600);
        timer.0.lock().peak = 4 * hour;
        timer.measure(|| ());
        assert_eq!(timer.longest(), 3 * hour);
    }
}
