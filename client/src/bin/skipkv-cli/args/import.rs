//! The flags of `import`.

use std::ffi::OsString;
use std::path::PathBuf;

use skipkv_client::records::Settings;

const EXAMPLES: &str = "\
Examples:
  skipkv-cli import all.jsonl
  skipkv-cli import < /usr/share/dict/words
  skipkv-cli import .env
  skipkv-cli import prices.csv.gz
  skipkv-cli import --from-db 2 --db 0 all.jsonl
  skipkv-cli import --ttl-column ttl sessions.csv
  etcdctl get --prefix /app/ -w json | skipkv-cli import
  skipkv-cli import --skip-lines 2 --columns sku,price --encoding windows-1252 stock.csv
  skipkv-cli import --from redis://127.0.0.1:6379
  skipkv-cli import --from rediss://reader@cache.example.com:6380/1 --from-password-file pw --db 1";

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = EXAMPLES)]
pub struct ImportArgs {
    /// The file to read [default: standard input]
    pub file: Option<PathBuf>,

    /// Leave a key that exists as it is, instead of replacing its value
    #[arg(long)]
    pub keep_existing: bool,

    /// Take only the rows of this database from an export of several
    #[arg(long, value_name = "N")]
    pub from_db: Option<u32>,

    #[command(flatten)]
    pub settings: Settings,

    #[command(flatten, next_help_heading = "From a running server")]
    pub live: LiveArgs,
}

#[derive(clap::Args)]
#[group(conflicts_with_all = ["file", "from_db", "Settings"], requires = "from")]
pub struct LiveArgs {
    /// Copy the strings of a Redis, Valkey or skipkv: redis://[USER:PASSWORD@]HOST[:PORT][/DB], or
    /// rediss:// for TLS. With no DB, every database is copied
    // Parsed later, because clap would print a URL that it refuses, with its password.
    #[arg(long, value_name = "URL")]
    pub from: Option<String>,

    /// Read the source's password from this file [default: the SKIPKV_FROM_PASSWORD variable, if set]
    #[arg(long, value_name = "FILE")]
    pub from_password_file: Option<PathBuf>,

    /// Verify the source against the PEM certificates in this file, instead of the system's
    #[arg(long, value_name = "FILE")]
    pub from_cacert: Option<PathBuf>,

    /// Only the keys that start with this
    #[arg(long, allow_hyphen_values = true)]
    pub prefix: Option<OsString>,

    /// Succeed even if there are hashes, lists or other types, which are never copied
    #[arg(long)]
    pub skip_other_types: bool,

    /// Accept a node of a cluster as the source, and copy only the keys that it holds
    #[arg(long)]
    pub one_node: bool,
}
