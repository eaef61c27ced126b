//! A histogram of the time taken to answer.
//!
//! Requests that arrive together are answered together, so each counts the time of its whole
//! batch, and the clock is read once for all of them.

use std::time::Duration;

use skipkv_collections::counter::SloppyCounter;

/// The buckets end at 1, 4, 16 … microseconds, up to about four seconds; then one without end.
const BUCKETS: usize = 13;

pub struct Latency {
    counts: [SloppyCounter; BUCKETS],
    total_micros: SloppyCounter,
}

impl Latency {
    pub fn new(threshold: u64) -> Latency {
        let counts = std::array::from_fn(|_| SloppyCounter::new(threshold));
        Latency { counts, total_micros: SloppyCounter::new(threshold.saturating_mul(1024)) }
    }

    #[inline]
    pub fn record(&self, requests: usize, took: Duration) {
        let micros = (took.as_nanos() as u64).div_ceil(1000);
        let bucket = micros.next_power_of_two().ilog2().div_ceil(2) as usize;
        self.counts[bucket.min(BUCKETS - 1)].add(requests as i64);
        self.total_micros.add(micros as i64 * requests as i64);
    }

    /// Each bucket's upper end, if it has one, and the requests in it.
    pub fn buckets(&self) -> impl Iterator<Item = (Option<Duration>, i64)> {
        let end = |bucket: usize| {
            (bucket < BUCKETS - 1).then(|| Duration::from_micros(1u64 << (2 * bucket)))
        };
        self.counts.iter().enumerate().map(move |(bucket, count)| (end(bucket), count.exact()))
    }

    pub fn mean(&self) -> Duration {
        let requests: i64 = self.buckets().map(|(_, count)| count).sum();
        Duration::from_micros((self.total_micros.exact() / requests.max(1)).unsigned_abs())
    }
}
