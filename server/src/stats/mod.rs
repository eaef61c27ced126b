//! What the server counts, all of it through sloppy counters.
//!
//! - `latency`: a histogram of the time taken to answer.
//! - `slowlog`: the latest slow commands.
//! - `process`: what the system says of this process.

mod latency;
pub mod process;
mod slowlog;

use std::time::{Duration, Instant};

use skipkv_collections::counter::SloppyCounter;

pub use latency::Latency;
pub use slowlog::{SLOWLOG_LEN, Slowlog};

use crate::command::COMMANDS;
use crate::config::Config;

pub struct Stats {
    started: Instant,
    /// In the order of the command table.
    commands: Box<[SloppyCounter]>,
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

impl Stats {
    pub fn new(config: &Config) -> Stats {
        let threshold = config.stats_threshold;
        let counter = || SloppyCounter::new(threshold);
        // Bytes and nanoseconds come by the thousand, and would pass S with every addition.
        let byte_counter = || SloppyCounter::new(threshold.saturating_mul(1024));
        Stats {
            started: Instant::now(),
            commands: COMMANDS.iter().map(|_| counter()).collect(),
            errors: counter(),
            hits: counter(),
            misses: counter(),
            bytes_in: byte_counter(),
            bytes_out: byte_counter(),
            connections_accepted: counter(),
            connections_refused: counter(),
            latency: Latency::new(threshold),
            slowlog: Slowlog::new(config),
        }
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    #[inline]
    pub fn count_command(&self, index: u8) {
        self.commands[usize::from(index)].add(1);
    }

    #[inline]
    pub fn count_lookup(&self, found: bool) {
        if found { &self.hits } else { &self.misses }.add(1);
    }

    pub fn count_lookups(&self, found: usize, sought: usize) {
        self.hits.add(found as i64);
        self.misses.add((sought - found) as i64);
    }

    /// Each command's name, and how often it has run.
    pub fn calls(&self) -> impl Iterator<Item = (&'static str, i64)> {
        COMMANDS.iter().zip(&self.commands).map(|(command, calls)| (command.name, calls.exact()))
    }

    pub fn total_calls(&self) -> i64 {
        self.calls().map(|(_, calls)| calls).sum()
    }
}
