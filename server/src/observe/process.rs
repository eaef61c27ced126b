//! What the system says of this process. Where it does not say, the figure is 0.

use std::fs;
use std::time::Duration;

use rustix::param::{clock_ticks_per_second, page_size};
use rustix::time::{ClockId, clock_gettime};

pub fn resident_bytes() -> u64 {
    let statm = fs::read_to_string("/proc/self/statm").unwrap_or_default();
    number(&statm, 1) * page_size() as u64
}

/// User and system time together.
pub fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

/// The part of [`cpu_time`] spent in the kernel, to the nearest clock tick.
pub fn system_time() -> Duration {
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    Duration::from_millis(number(after_name, 12) * 1000 / clock_ticks_per_second())
}

fn number(fields: &str, index: usize) -> u64 {
    fields.split_whitespace().nth(index).and_then(|field| field.parse().ok()).unwrap_or(0)
}
