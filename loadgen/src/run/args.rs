//! The flags of a load run, and the workload and plan that they add up to.

use std::thread::available_parallelism;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};
use skipkv_client::flags::{SecurityFlags, ServerFlags};
use skipkv_collections::{BACKENDS, Backend};

use crate::flags::{UsageError, backend_parser, parse_duration};
use crate::store::{Lifetime, Records, Spelling};
use crate::workload::{Distribution, Mix, Plan, Preset, Workload};

const DEFAULT_DURATION: Duration = Duration::from_secs(5);
/// The value size of a `--ratio`, which is also memtier_benchmark's.
const RATIO_VALUE_SIZE: usize = 32;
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum KeyFormat {
    /// A prefix and 12 digits
    Number,
    /// A prefix and a random-looking UUID
    Uuid,
}

#[derive(Debug, clap::Args)]
pub struct RunArgs {
    #[command(flatten)]
    pub server: ServerFlags,

    /// The kind of server
    #[arg(long, value_enum, default_value = "skipkv")]
    pub target: Target,

    /// Start a server with this backend, or use it with --in-process [default: the fastest]
    #[arg(long, value_parser = backend_parser(), conflicts_with_all = ["addr", "unix_socket"])]
    pub backend: Option<&'static Backend>,

    /// Call the structure directly, without sockets; each client is a thread
    #[arg(long, conflicts_with_all = ["addr", "unix_socket", "target", "tls"])]
    #[arg(conflicts_with_all = ["pipeline", "rate", "threads"])]
    pub in_process: bool,

    /// Connections
    #[arg(long, value_name = "N", default_value_t = 12)]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    clients: u16,

    /// Percentages of add/remove/contains, and optionally /range (of 100 keys)
    #[arg(long, default_value = "33/33/34", value_parser = Mix::parse)]
    mix: Mix,

    /// Plain SETs and GETs in this ratio instead of a mix, as in 1:10
    #[arg(long, value_name = "SETS:GETS", value_parser = Mix::parse_ratio)]
    #[arg(conflicts_with_all = ["mix", "preset"])]
    pub ratio: Option<Mix>,

    /// With --ratio: each SET gives its key a time to live in this range, as in 60-3600, 1h or 10ms-1s
    #[arg(long, visible_alias = "ttl", value_name = "MIN[-MAX]", value_parser = parse_lifetime)]
    #[arg(conflicts_with = "in_process")]
    pub expiry_range: Option<Lifetime>,

    /// With --ratio: what keys look like [default: number]
    #[arg(long, value_enum, value_name = "FORMAT", conflicts_with = "in_process")]
    key_format: Option<KeyFormat>,

    /// One of YCSB's core workloads instead of a mix
    #[arg(long, value_enum, conflicts_with_all = ["mix", "distribution", "fill"])]
    pub preset: Option<Preset>,

    /// How many different keys to choose among [default: 1000, or 100000 with a ratio or preset]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=Records::MAX_KEYS))]
    keys: Option<u64>,

    /// How keys are chosen
    #[arg(long, value_enum, default_value = "uniform")]
    distribution: KeyChoice,

    /// The percentage of the keys to add before the run [default: 50, or 100 with a ratio]
    #[arg(long, value_name = "PERCENT")]
    #[arg(value_parser = value_parser!(u8).range(..=100))]
    fill: Option<u8>,

    /// Stop after this many operations in all
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    ops: Option<u64>,

    /// Stop after this long: seconds, or 500ms, 2m, 1h [default: 5, unless --ops is given]
    #[arg(visible_alias = "test-time")]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,

    /// The most requests that a connection has in flight
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    pipeline: u16,

    /// Bytes in each value [default: 0, or 32 with a ratio, or 1000 with a preset]
    #[arg(short = 'd', visible_alias = "data-size")]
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

impl RunArgs {
    /// Refuses flags that are each in range, but do not work together.
    pub fn check(&self) -> Result<()> {
        let for_ratios = [
            ("--expiry-range", self.expiry_range.is_some()),
            ("--key-format", self.key_format.is_some()),
        ];
        for (flag, given) in for_ratios {
            let advice = format!(
                "{flag} is for plain SETs and GETs, so it needs --ratio, as in --ratio 1:10"
            );
            ensure!(!given || self.ratio.is_some(), UsageError(advice));
        }
        let requests = u64::from(self.clients) * u64::from(self.pipeline);
        let bytes = requests * (self.value_size() as u64 + REQUEST_BYTES);
        let advice = "that is over 4 GiB in flight; lower --clients, --pipeline or --value-size";
        ensure!(bytes <= MAX_IN_FLIGHT, UsageError(advice.into()));
        Ok(())
    }

    pub fn backend_or_fastest(&self) -> Result<&'static Backend> {
        self.backend.or(BACKENDS.last()).context("there are no backends")
    }

    /// Whether the keys name records with values, and not the members of a set.
    pub fn has_records(&self) -> bool {
        self.preset.is_some() || self.ratio.is_some()
    }

    pub fn has_uuids(&self) -> bool {
        self.key_format == Some(KeyFormat::Uuid)
    }

    /// The keys and values under a prefix.
    pub fn records(&self, prefix: &str) -> Records {
        let spelling = if self.has_uuids() { Spelling::Uuid } else { Spelling::Padded };
        Records {
            lifetime: self.expiry_range.clone(),
            ..Records::new(prefix, spelling, self.value_size())
        }
    }

    pub fn keys(&self) -> u64 {
        self.keys.unwrap_or(if self.has_records() { 100_000 } else { 1000 })
    }

    pub fn starting_keys(&self) -> u64 {
        let fill = self.fill.unwrap_or(if self.has_records() { 100 } else { 50 });
        self.keys() * u64::from(fill) / 100
    }

    pub fn value_size(&self) -> usize {
        let default = match (self.preset, &self.ratio) {
            (Some(_), _) => Preset::VALUE_SIZE,
            (_, Some(_)) => RATIO_VALUE_SIZE,
            _ => 0,
        };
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
        Workload::new(self.ratio.as_ref().unwrap_or(&self.mix).clone(), self.keys(), distribution)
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
            waits_for_replica: false,
        }
    }
}

/// One time or two. Whole seconds are sent with `EX`, and anything else with `PX`.
fn parse_lifetime(text: &str) -> Result<Lifetime, String> {
    let (shortest, longest) = text.split_once('-').unwrap_or((text, text));
    let millis =
        |text| parse_duration(text).map(|time| (time.as_secs_f64() * 1000.0).round() as u64);
    match (millis(shortest)?, millis(longest)?) {
        (low, high) if low > high => Err(format!("{shortest} is longer than {longest}")),
        (low, high) if low % 1000 == 0 && high % 1000 == 0 => {
            Ok(Lifetime::Seconds(low / 1000..=high / 1000))
        }
        (low, high) => Ok(Lifetime::Millis(low..=high)),
    }
}
