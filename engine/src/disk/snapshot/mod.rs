//! Snapshots, of a single server and of a cluster's member alike.
//!
//! - `schedule`: when one is taken, who waits for it, and how the last one went
//! - `file`: writing one while commands go on
//! - `thread`: a single server's snapshot thread, which also watches the directory

pub(super) mod file;
mod schedule;
pub(super) mod thread;

pub use self::schedule::{Attempt, Outcome, Policy, SnapshotSchedule, SnapshotStatus};
