//! The flags of a load run, and the workload and plan that they add up to.

use std::thread::available_parallelism;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};
use skipkv_client::flags::SecurityFlags;
use skipkv_collections::{BACKENDS, Backend};

use crate::flags::{UsageError, backend_parser, parse_duration};
use crate::store::Records;
use crate::workload::{Distribution, Mix, Plan, Preset, Workload};

const DEFAULT_DURATION: Duration = Duration::from_secs(5);
const MAX_VALUE_SIZE: i64 = 64 << 20;
/// The most bytes of requests that may be in flight, all of which may have to be held at once.
const MAX_IN_FLIGHT: u64 = 4 << 30;
/// A generous guess at what a request in flight takes, apart from its value.
const REQUEST_BYTES: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Target {
    Skipkv,
    Redis,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum KeyChoice {
    Uniform,
    Zipf,
    Sequential,
}

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The server to load [default: the one on the default port if it answers, else a new one]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_addr)]
    pub addr: Option<String>,

    /// The kind of server
    #[arg(long, value_enum, default_value = "skipkv")]
    pub target: Target,

    /// Start a server with this backend, or use it with --in-process [default: the fastest]
    #[arg(long, value_parser = backend_parser(), conflicts_with = "addr")]
    pub backend: Option<&'static Backend>,

    /// Call the structure directly, without sockets; each client is a thread
    #[arg(long, conflicts_with_all = ["addr", "target", "pipeline", "rate", "threads", "tls"])]
    pub in_process: bool,

    /// Connections
    #[arg(long, value_name = "N", default_value_t = 12)]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    clients: u16,

    /// Percentages of add/remove/contains, and optionally /range (of 100 keys)
    #[arg(long, default_value = "33/33/34", value_parser = Mix::parse)]
    mix: Mix,

    /// One of YCSB's core workloads instead of a mix
    #[arg(long, value_enum, conflicts_with_all = ["mix", "distribution", "fill"])]
    pub preset: Option<Preset>,

    /// How many different keys to choose among [default: 1000, or 100000 with a preset]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=Records::MAX_KEYS))]
    keys: Option<u64>,

    /// How keys are chosen
    #[arg(long, value_enum, default_value = "uniform")]
    distribution: KeyChoice,

    /// The percentage of the keys to add before the run
    #[arg(long, value_name = "PERCENT", default_value_t = 50)]
    #[arg(value_parser = value_parser!(u8).range(..=100))]
    fill: u8,

    /// Stop after this many operations in all
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    ops: Option<u64>,

    /// Stop after this long: seconds, or 500ms, 2m, 1h [default: 5, unless --ops is given]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,

    /// The most requests that a connection has in flight
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    pipeline: u16,

    /// Bytes in each value [default: 0, or 1000 with a preset]
    #[arg(long, value_name = "BYTES", value_parser = value_parser!(u32).range(..=MAX_VALUE_SIZE))]
    value_size: Option<u32>,

    /// Open loop: this many requests a second in all, each timed from when it was due
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,

    /// Threads that share the connections [default: half of the cores]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,

    /// The same seed gives each client the same requests
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// Print the result as one JSON object
    #[arg(long)]
    pub json: bool,

    #[command(flatten)]
    pub security: SecurityFlags,
}

impl Args {
    /// Refuses flags that are each in range, but together would exhaust memory.
    pub fn check(&self) -> Result<()> {
        let requests = u64::from(self.clients) * u64::from(self.pipeline);
        let bytes = requests * (self.value_size() as u64 + REQUEST_BYTES);
        let advice = "that is over 4 GiB in flight; lower --clients, --pipeline or --value-size";
        ensure!(bytes <= MAX_IN_FLIGHT, UsageError(advice.into()));
        Ok(())
    }

    pub fn backend_or_fastest(&self) -> Result<&'static Backend> {
        self.backend.or(BACKENDS.last()).context("there are no backends")
    }

    fn keys(&self) -> u64 {
        self.keys.unwrap_or(if self.preset.is_some() { 100_000 } else { 1000 })
    }

    pub fn starting_keys(&self) -> u64 {
        if self.preset.is_some() { self.keys() } else { self.keys() * u64::from(self.fill) / 100 }
    }

    pub fn value_size(&self) -> usize {
        let default = if self.preset.is_some() { Preset::VALUE_SIZE } else { 0 };
        self.value_size.map_or(default, |size| size as usize)
    }

    pub fn workload(&self) -> Workload {
        if let Some(preset) = self.preset {
            return preset.workload(self.keys());
        }
        let distribution = match self.distribution {
            KeyChoice::Uniform => Distribution::Uniform,
            KeyChoice::Zipf => Distribution::Zipf,
            KeyChoice::Sequential => Distribution::Sequential,
        };
        Workload::new(self.mix.clone(), self.keys(), distribution)
    }

    pub fn plan(&self) -> Plan {
        let half_the_cores = available_parallelism().map_or(1, |cores| (cores.get() / 2).max(1));
        Plan {
            clients: self.clients.into(),
            pipeline: self.pipeline.into(),
            threads: self.threads.map_or(half_the_cores, usize::from),
            ops: self.ops,
            duration: self.duration.or(self.ops.is_none().then_some(DEFAULT_DURATION)),
            rate: self.rate.map(f64::from),
            seed: self.seed,
        }
    }
}

fn parse_addr(text: &str) -> Result<String, &'static str> {
    match text.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err("expected HOST:PORT, such as 127.0.0.1:7379"),
    }
}
