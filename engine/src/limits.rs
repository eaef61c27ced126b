//! How much a worker thread does at once.

use std::time::Duration;

/// The most keys that a worker thread handles for one command. Larger work goes to the blocking
/// pool, so that the worker's other connections carry on.
pub const WORKER_KEYS: usize = 4096;
/// The same, in bytes copied: a value of 1 MiB, which many caches have as their limit, and its key.
pub const WORKER_BYTES: usize = (1 << 20) + (4 << 10);

/// How many keys are looked for together.
pub const LOCATED_AT_ONCE: usize = 64;

/// The longest that a request spends on evicting or expiring keys for others, or waits for its turn at that.
pub const UPKEEP_TIME: Duration = Duration::from_micros(500);
