//! The flags, each of which is also an environment variable.
//!
//! `cluster` has those of a member. `hosts` reads the value of `--bind`, `address` a host and a port,
//! `times` a length of time, and `file` and `password` the files that flags name. `usage` words the errors.

mod address;
mod cluster;
mod file;
mod hosts;
mod password;
mod times;
mod usage;

use std::num::NonZero;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::{BoolishValueParser, PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Parser, ValueEnum, value_parser};
use skipkv_collections::{BACKENDS, Backend};
use skipkv_engine::disk::Fsync;
use skipkv_engine::{Budget, Evict, KeyOrder};

pub use self::address::Address;
use self::cluster::Cluster;
pub use self::file::read_text;
pub use self::hosts::Host;
use self::hosts::Hosts;
pub use self::password::Password;
use self::times::{parse_age, parse_timeout};
pub use self::usage::{explain, parse};

/// How long a connection is silent before the system checks that its client is still there.
pub const KEEPALIVE: Duration = Duration::from_secs(300);

const EXAMPLES: &str = "\
Sizes are bytes, or have a unit: 64kb is 64,000 and 64KiB is 65,536.

Examples:
  skipkv-server
  skipkv-server --port 6379 --max-memory 2GiB --evict all
  skipkv-server --data-dir /var/lib/skipkv --fsync everysec
  skipkv-server --backend lockfree-skiplist --key-order bytes
  skipkv-server --bind 0.0.0.0 --password-file secret --tls-cert cert.pem --tls-key key.pem
  skipkv-server --data-dir d1 --member-id 1 --cluster 1=127.0.0.1:7391,2=127.0.0.1:7392,3=127.0.0.1:7393";

/// An ordered in-memory key-value server, for Redis clients and for plain lines of text
#[derive(Debug, Parser)]
#[command(name = "skipkv-server", bin_name = "skipkv-server", version, after_help = EXAMPLES)]
pub struct Config {
    /// The addresses to listen on, separated by commas; localhost is 127.0.0.1 and ::1
    #[arg(long, env = "SKIPKV_BIND", default_value = "127.0.0.1", value_name = "IP")]
    #[arg(value_parser = Hosts::parse, num_args = 1..)]
    bind: Vec<Hosts>,

    /// The port to listen on; 0 picks a free one
    #[arg(long, env = "SKIPKV_PORT", default_value_t = 7379)]
    pub port: u16,

    /// Listen on this Unix socket too, which only its owner can open; it has no TLS
    #[arg(long, env = "SKIPKV_UNIX_SOCKET", value_name = "PATH")]
    pub unix_socket: Option<PathBuf>,

    /// The structure that holds the keys
    #[arg(long, env = "SKIPKV_BACKEND", value_name = "NAME", value_parser = backend_parser())]
    #[arg(default_value = BACKENDS[BACKENDS.len() - 1].name)]
    pub backend: &'static Backend,

    /// Threads that serve connections [default: the cores available]
    #[arg(long, env = "SKIPKV_THREADS", value_name = "N")]
    #[arg(value_parser = value_parser!(u16).range(1..=512))]
    threads: Option<u16>,
    #[arg(skip)]
    cores: OnceLock<usize>,

    /// Use ordinary sockets, even where the system offers io_uring
    #[arg(long, env = "SKIPKV_NO_IO_URING", value_parser = BoolishValueParser::new())]
    pub no_io_uring: bool,

    /// How keys sort [default: numeric, and a range that could mean either is refused]
    #[arg(long, env = "SKIPKV_KEY_ORDER", value_name = "ORDER")]
    pub key_order: Option<KeyOrder>,

    /// How many databases SELECT can choose from; an unused one costs nothing
    #[arg(long, env = "SKIPKV_DATABASES", default_value_t = 16, value_name = "N")]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    pub databases: u16,

    /// How far a thread's share of a counter runs ahead of the shared total: the sloppy counters' S
    #[arg(long, env = "SKIPKV_STATS_THRESHOLD", default_value_t = 1024, value_name = "S")]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    pub stats_threshold: u64,

    /// Keep the data in this directory, which is created if need be [default: memory only]
    #[arg(long, env = "SKIPKV_DATA_DIR", value_name = "DIRECTORY", help_heading = "Persistence")]
    pub data_dir: Option<PathBuf>,

    /// When the log is synced to disk
    #[arg(long, env = "SKIPKV_FSYNC", default_value = "always", value_name = "WHEN")]
    #[arg(requires = "data_dir", help_heading = "Persistence")]
    pub fsync: Fsync,

    #[command(flatten)]
    pub cluster: Cluster,

    #[command(flatten)]
    pub security: Security,

    #[command(flatten)]
    pub limits: Limits,

    #[command(flatten)]
    pub scripts: Scripts,

    /// Connections served at once; more get an error [default: 10000]
    #[arg(long, env = "SKIPKV_MAX_CLIENTS", value_name = "N")]
    #[arg(help_heading = "Limits", value_parser = parse_count)]
    max_clients: Option<usize>,

    /// Close a connection that has been silent for this long [default: never]
    #[arg(long, env = "SKIPKV_IDLE_TIMEOUT", value_name = "SECONDS", help_heading = "Limits")]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub idle_timeout: Option<u32>,

    /// Serve /metrics for Prometheus, /health and /live on this port, with no password or TLS
    #[arg(long, env = "SKIPKV_METRICS_PORT", value_name = "PORT", help_heading = "Monitoring")]
    pub metrics_port: Option<u16>,

    /// The least severe messages to log: error, warn, info or debug
    #[arg(long, env = "SKIPKV_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    #[arg(help_heading = "Monitoring")]
    pub log_level: tracing::Level,

    /// How log lines are written
    #[arg(long, env = "SKIPKV_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    #[arg(help_heading = "Monitoring")]
    pub log_format: LogFormat,

    /// SLOWLOG keeps the commands that take at least this long
    #[arg(long, env = "SKIPKV_SLOWLOG_MICROS", default_value_t = 10_000)]
    #[arg(value_name = "MICROSECONDS", help_heading = "Monitoring")]
    pub slowlog_micros: u64,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Security {
    /// A file that holds the password clients must give, read again on SIGHUP; or set SKIPKV_PASSWORD
    #[arg(long, env = "SKIPKV_PASSWORD_FILE", value_name = "FILE")]
    pub password_file: Option<PathBuf>,

    /// Listen beyond loopback with no password, so that anyone who can connect has all the data
    #[arg(long, env = "SKIPKV_ALLOW_NO_PASSWORD", value_parser = BoolishValueParser::new())]
    pub allow_no_password: bool,

    /// Speak only TLS on the port, with this PEM certificate chain, read again when it changes
    #[arg(long, env = "SKIPKV_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,

    /// The certificate's private key, as PEM
    #[arg(long, env = "SKIPKV_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,

    /// Take as members only the holders of these PEM certificates, or of ones that they issued
    /// [default: those who know the password, or without one, who have this --tls-key]
    #[arg(long, env = "SKIPKV_CLUSTER_CA", value_name = "FILE")]
    #[arg(requires = "tls_cert", requires = "member_id")]
    pub cluster_ca: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// The most memory for keys and values; --evict says what happens then [default: no limit]
    #[arg(long = "max-memory", env = "SKIPKV_MAX_MEMORY", value_name = "SIZE")]
    #[arg(value_parser = parse_size)]
    pub memory: Option<usize>,

    /// The keys that may be removed to stay within --max-memory
    #[arg(long, env = "SKIPKV_EVICT", default_value = "none", value_name = "KEYS")]
    #[arg(requires_ifs = [("all", "memory"), ("expiring", "memory")])]
    pub evict: Evict,

    /// The most memory for the changes that CHANGES remembers; none is used until a client asks
    #[arg(long = "history-size", env = "SKIPKV_HISTORY_SIZE", default_value = "64MiB")]
    #[arg(value_name = "SIZE", value_parser = parse_size)]
    pub history: usize,

    /// How long CHANGES remembers a change, in seconds or as in 30m, 12h or 7d
    #[arg(long, env = "SKIPKV_HISTORY_AGE", default_value = "1h")]
    #[arg(value_name = "TIME", value_parser = parse_age)]
    pub history_age: Duration,

    /// The longest key
    #[arg(long = "max-key-size", env = "SKIPKV_MAX_KEY_SIZE", default_value = "64KiB")]
    #[arg(value_name = "SIZE", value_parser = parse_entry_size)]
    pub key: usize,

    /// The longest value
    #[arg(long = "max-value-size", env = "SKIPKV_MAX_VALUE_SIZE", default_value = "64MiB")]
    #[arg(value_name = "SIZE", value_parser = parse_entry_size)]
    pub value: usize,

    /// The longest request written as a line
    #[arg(long = "max-line-size", env = "SKIPKV_MAX_LINE_SIZE", default_value = "1MiB")]
    #[arg(value_name = "SIZE", value_parser = parse_size)]
    pub line: usize,

    /// The most arguments in a request, the command's name included
    #[arg(long = "max-arguments", env = "SKIPKV_MAX_ARGUMENTS", default_value_t = 1 << 20)]
    #[arg(value_name = "N", value_parser = parse_count)]
    pub arguments: usize,

    /// The largest request, queued transaction or set of watched keys
    #[arg(long = "max-request-size", env = "SKIPKV_MAX_REQUEST_SIZE", default_value = "512MiB")]
    #[arg(value_name = "SIZE", value_parser = parse_size)]
    pub request: usize,

    /// The largest reply
    #[arg(long = "max-reply-size", env = "SKIPKV_MAX_REPLY_SIZE", default_value = "512MiB")]
    #[arg(value_name = "SIZE", value_parser = parse_size)]
    pub reply: usize,

    /// The most memory for all clients' requests, replies, messages, transactions and subscriptions
    #[arg(long = "max-client-memory", env = "SKIPKV_MAX_CLIENT_MEMORY", default_value = "256MiB")]
    #[arg(value_name = "SIZE", value_parser = parse_size)]
    pub client_memory: usize,

    /// The most requests, replies or messages held for one client that does not read
    #[arg(long = "max-backlog", env = "SKIPKV_MAX_BACKLOG", default_value = "128MiB")]
    #[arg(value_name = "SIZE", value_parser = parse_size)]
    pub backlog: usize,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Scripts")]
pub struct Scripts {
    /// Stop and undo a script that runs for longer than this, in seconds or as in 500ms
    #[arg(long = "script-timeout", env = "SKIPKV_SCRIPT_TIMEOUT", default_value = "5s")]
    #[arg(value_name = "TIME", value_parser = parse_timeout)]
    pub timeout: Duration,

    /// Stop and undo a script that takes more memory than this, or adds more data
    #[arg(id = "script_memory", long = "script-memory", env = "SKIPKV_SCRIPT_MEMORY")]
    #[arg(default_value = "256MiB", value_name = "SIZE", value_parser = parse_size)]
    pub memory: usize,

    /// Refuse EVAL, EVALSHA and SCRIPT
    #[arg(long, env = "SKIPKV_NO_SCRIPTS", value_parser = BoolishValueParser::new())]
    pub no_scripts: bool,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

impl Config {
    #[inline(always)]
    pub fn key_order(&self) -> KeyOrder {
        self.key_order.unwrap_or(KeyOrder::Numeric)
    }

    /// Whether `--key-order` was given, so that no range is ambiguous.
    #[inline]
    pub fn has_chosen_key_order(&self) -> bool {
        self.key_order.is_some()
    }

    pub fn max_clients(&self) -> usize {
        self.max_clients.unwrap_or(10_000)
    }

    pub fn has_chosen_max_clients(&self) -> bool {
        self.max_clients.is_some()
    }

    pub fn hosts(&self) -> Vec<Host> {
        Hosts::merge(&self.bind)
    }

    /// The number of workers. It stays the same if the available cores change, since it sizes arrays.
    pub fn threads(&self) -> usize {
        let cores = || thread::available_parallelism().map_or(1, NonZero::get).min(512);
        self.threads.map_or_else(|| *self.cores.get_or_init(cores), usize::from)
    }
}

impl Limits {
    /// The longest argument is a value or a range's bound, which is a key and one byte more.
    pub fn longest_argument(&self) -> usize {
        self.value.max(self.key + 1)
    }

    pub fn budget(&self) -> Budget {
        let within = |limit| Budget { limit: limit as u64, evict: self.evict };
        self.memory.map_or(Budget::UNLIMITED, within)
    }
}

/// A size as messages give it: exact, in the largest unit that divides it.
pub fn size_text(bytes: usize) -> String {
    let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
    let unit = units.into_iter().find(|(size, _)| bytes.is_multiple_of(*size));
    let (size, name) = unit.unwrap_or((1, "bytes"));
    format!("{} {name}", bytes / size)
}

fn backend_parser() -> impl TypedValueParser<Value = &'static Backend> {
    let choices = BACKENDS.iter().map(|backend| {
        let cost = if backend.linear { "; O(n) per operation" } else { "" };
        PossibleValue::new(backend.name).help(format!("{}{cost}", backend.summary))
    });
    PossibleValuesParser::new(choices)
        .try_map(|name| Backend::named(&name).ok_or("no such backend"))
}

fn parse_count(text: &str) -> Result<usize, &'static str> {
    text.parse().map(NonZero::get).map_err(|_| "give a whole number above 0")
}

/// Below 64 bytes, even the words of a command would not fit.
fn parse_size(text: &str) -> Result<usize, &'static str> {
    let ByteSize(bytes) = text.parse().map_err(|_| "give a size such as 64mb or 2GiB")?;
    let in_range = usize::try_from(bytes).ok().filter(|_| (64..=1 << 50).contains(&bytes));
    in_range.ok_or("give a size from 64 bytes to 1PiB")
}

fn parse_entry_size(text: &str) -> Result<usize, &'static str> {
    Some(parse_size(text)?).filter(|&bytes| bytes <= 1 << 30).ok_or("the most is 1GiB")
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use clap::CommandFactory;
    use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

    use super::*;

    #[test]
    fn the_list_of_known_variables_has_just_the_flags_and_the_password() {
        let command = Config::command();
        let names = command.get_arguments().filter_map(|arg| arg.get_env()?.to_str());
        let mut names = Vec::from_iter(names.filter_map(|name| name.strip_prefix("SKIPKV_")));
        names.push("PASSWORD");
        names.sort_unstable();
        assert_eq!(names, skipkv_protocol::SERVER_VARIABLES);
    }

    #[test]
    fn the_number_of_threads_stays_when_the_cores_change() {
        let (all, mut one) = (sched_getaffinity(None).unwrap(), CpuSet::new());
        one.set(sched_getcpu());
        let config = Config::parse_from(["skipkv-server"]);
        sched_setaffinity(None, &one).unwrap();
        let first = config.threads();
        sched_setaffinity(None, &all).unwrap();
        assert_eq!((first, config.threads()), (1, 1));
    }
}
