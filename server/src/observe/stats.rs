//! What the server counts, all of it through sloppy counters.

use std::time::{Duration, Instant};

use skipkv_collections::counter::SloppyCounter;

use super::commands::CommandStats;
use super::latency::Latency;
use super::slowlog::Slowlog;

pub struct Stats {
    started: Instant,
    pub commands: CommandStats,
    pub errors: SloppyCounter,
    pub hits: SloppyCounter,
    pub misses: SloppyCounter,
    pub bytes_in: SloppyCounter,
    pub bytes_out: SloppyCounter,
    pub connections_accepted: SloppyCounter,
    pub connections_refused: SloppyCounter,
    pub latency: Latency,
    pub slowlog: Slowlog,
}

/// Counts that one thread has yet to add. It can still take them back with an undone transaction.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub errors: usize,
    hits: usize,
    lookups: usize,
}

impl Tally {
    #[inline]
    pub fn count_lookups(&mut self, found: usize, sought: usize) {
        self.hits += found;
        self.lookups += sought;
    }
}

impl Stats {
    pub fn new(
        commands: impl Iterator<Item = &'static str>,
        threshold: u64,
        slowlog: Slowlog,
    ) -> Stats {
        let counter = || SloppyCounter::new(threshold);
        // Bytes and nanoseconds come by the thousand, and would pass S with every addition.
        let byte_counter = || SloppyCounter::new(threshold.saturating_mul(1024));
        Stats {
            started: Instant::now(),
            commands: CommandStats::new(commands, threshold),
            errors: counter(),
            hits: counter(),
            misses: counter(),
            bytes_in: byte_counter(),
            bytes_out: byte_counter(),
            connections_accepted: counter(),
            connections_refused: counter(),
            latency: Latency::new(threshold),
            slowlog,
        }
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    #[inline]
    pub fn add(&self, Tally { errors, hits, lookups }: Tally) {
        let counts = [(&self.errors, errors), (&self.hits, hits), (&self.misses, lookups - hits)];
        for (counter, count) in counts.into_iter().filter(|&(_, count)| count > 0) {
            counter.add(count as i64);
        }
    }
}
