//! The flags that say how to measure, whichever rows are chosen.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use skipkv_collections::Backend;

use crate::flags::{backend_parser, parse_duration};

/// The default size of a data set. The rows that scale with it are stated for this size.
pub const STANDARD_KEYS: u64 = 1_000_000;

#[derive(Debug, clap::Args)]
pub struct Settings {
    /// skipkv's backend [default: the server's default]
    #[arg(long, value_parser = backend_parser())]
    pub backend: Option<&'static Backend>,

    /// Turns that each server takes; the table shows medians
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    pub repeat: u16,

    /// The length of a turn: seconds, or 500ms, 2m
    #[arg(long, value_name = "TIME", default_value = "2", value_parser = parse_duration)]
    pub duration: Duration,

    /// Keys in the large data sets
    #[arg(long, value_name = "N", default_value_t = STANDARD_KEYS)]
    #[arg(value_parser = value_parser!(u64).range(1000..=1_000_000_000))]
    pub keys: u64,

    /// Measure this skipkv-server program instead of the one built into loadgen
    #[arg(long, value_name = "PROGRAM")]
    pub server: Option<PathBuf>,

    /// Compare with this Redis or Valkey program instead of the redis-server on the PATH
    ///
    /// Give it several times to have them all take turns. Each line is then against the best.
    #[arg(long, value_name = "PROGRAM")]
    pub redis: Vec<PathBuf>,

    /// Also measure this etcd program in the rows of the change feed and of the cluster
    #[arg(long, value_name = "PROGRAM")]
    pub etcd: Option<PathBuf>,

    /// How many times the failover row kills the leader
    #[arg(long, value_name = "N", default_value_t = 20)]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    pub failovers: u16,
}

impl Settings {
    /// A size that shrinks with `--keys`, down to 1, but does not grow beyond `full`.
    pub fn scaled_down(&self, full: u64) -> usize {
        (full * self.keys.min(STANDARD_KEYS) / STANDARD_KEYS).max(1) as usize
    }
}
