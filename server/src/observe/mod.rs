//! What the server can say about itself. Every layer writes here, so this imports none of them.
//!
//! - `stats`: the counters. `latency`: a histogram of the time taken to answer.
//! - `commands`: the counters of each command.
//! - `slowlog`: the latest slow commands.
//! - `process`: what the system says of this process.
//! - `stderr`: the queue of log lines.
//! - `metrics`: all of it in Prometheus's format.

mod commands;
mod latency;
pub mod metrics;
pub mod process;
mod slowlog;
mod stats;
pub mod stderr;
mod unknown;

pub use commands::{Calls, Timer};
pub use slowlog::{SLOWLOG_LEN, Slowlog};
pub use stats::{Stats, Tally};
pub use unknown::UnknownCommands;
