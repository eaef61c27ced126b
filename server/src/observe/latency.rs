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

    /// Each bucket's upper end in seconds, and the requests in it.
    pub fn buckets(&self) -> impl Iterator<Item = (f64, u64)> {
        let ends = (0..BUCKETS - 1).map(|bucket| f64::from(1 << (2 * bucket)) / 1e6);
        let counts = self.counts.iter().map(|count| count.exact().unsigned_abs());
        ends.chain([f64::INFINITY]).zip(counts)
    }

    /// The sum over all requests.
    pub fn total_seconds(&self) -> f64 {
        self.total_micros.exact() as f64 / 1e6
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_falls_in_the_first_bucket_that_ends_at_or_after_it() {
        for (nanos, end) in
            [(0, 1e-6), (1000, 1e-6), (1001, 4e-6), (16_000, 16e-6), (u64::MAX >> 8, f64::INFINITY)]
        {
            let latency = Latency::new(1);
            latency.record(3, Duration::from_nanos(nanos));
            let used: Vec<_> = latency.buckets().filter(|&(_, requests)| requests > 0).collect();
            assert_eq!(used, [(end, 3)], "{nanos} ns");
        }
    }
}
