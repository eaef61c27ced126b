//! How often each command has run, failed or been refused, and how long it took.

use std::cell::Cell;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use skipkv_collections::counter::SloppyCounter;

/// Reading the clock twice would cost a fast command a fifth of its time, so one in this many is
/// timed. It is a prime, so that a client's cycle of commands does not hide any of them.
const SAMPLE: u8 = 61;

#[derive(Clone, Copy, Default)]
pub struct Calls {
    /// The calls that ran, with those that failed.
    pub ran: i64,
    pub failed: i64,
    /// The calls that were refused before they ran.
    pub rejected: i64,
    pub nanos: i64,
}

impl Calls {
    pub const REJECTED: Calls = Calls { ran: 0, failed: 0, rejected: 1, nanos: 0 };
}

struct CommandCounters {
    name: &'static str,
    ran: SloppyCounter,
    nanos: SloppyCounter,
    // These are too rare to be worth a slot for each thread.
    failed: AtomicI64,
    rejected: AtomicI64,
}

/// The counters of every command, in the order of the command table.
pub struct CommandStats(Box<[CommandCounters]>);

impl CommandStats {
    pub fn new(names: impl Iterator<Item = &'static str>, threshold: u64) -> CommandStats {
        let counters = names.map(|name| CommandCounters {
            name,
            ran: SloppyCounter::new(threshold),
            failed: AtomicI64::new(0),
            rejected: AtomicI64::new(0),
            nanos: SloppyCounter::new(u64::MAX),
        });
        CommandStats(counters.collect())
    }

    /// Adds to the counts of the command with this place in the table.
    #[inline(always)]
    pub fn add(&self, index: u8, calls: &Calls) {
        let CommandCounters { ran, failed, rejected, nanos, .. } = &self.0[usize::from(index)];
        if calls.ran > 0 {
            ran.add(calls.ran);
        }
        if calls.nanos > 0 {
            nanos.add(calls.nanos);
        }
        if calls.failed + calls.rejected > 0 {
            failed.fetch_add(calls.failed, Relaxed);
            rejected.fetch_add(calls.rejected, Relaxed);
        }
    }

    /// Each command's name and counts.
    pub fn all(&self) -> impl Iterator<Item = (&'static str, Calls)> {
        self.0.iter().map(|CommandCounters { name, ran, failed, rejected, nanos }| {
            let (failed, rejected) = (failed.load(Relaxed), rejected.load(Relaxed));
            (*name, Calls { ran: ran.exact(), failed, rejected, nanos: nanos.exact() })
        })
    }

    /// Each command's name, and how often it has run.
    pub fn calls(&self) -> impl Iterator<Item = (&'static str, i64)> {
        self.counters().map(|(name, ran)| (name, ran.exact()))
    }

    /// Each command's name, and the counter of its runs.
    pub fn counters(&self) -> impl Iterator<Item = (&'static str, &SloppyCounter)> {
        self.0.iter().map(|counters| (counters.name, &counters.ran))
    }

    pub fn total_calls(&self) -> i64 {
        self.calls().map(|(_, calls)| calls).sum()
    }
}

/// Times a call, which may stand for others that were not timed.
pub struct Timer {
    began: Instant,
    weight: u8,
}

impl Timer {
    /// Times a call that began when the clock was last read.
    pub fn since(began: Instant) -> Timer {
        Timer { began, weight: 1 }
    }

    /// Starts one for every slow command, and for a sample of the fast ones.
    #[inline(always)]
    pub fn start(is_fast: bool) -> Option<Timer> {
        thread_local!(static LEFT: Cell<u8> = const { Cell::new(SAMPLE) });
        if is_fast {
            let left = LEFT.get() - 1;
            LEFT.set(if left == 0 { SAMPLE } else { left });
            if left > 0 {
                return None;
            }
        }
        Some(Timer { began: Instant::now(), weight: if is_fast { SAMPLE } else { 1 } })
    }

    pub fn nanos_until(self, now: Instant) -> i64 {
        (now - self.began).as_nanos() as i64 * i64::from(self.weight)
    }
}
