//! The flags of `--scan`.

use std::ffi::OsString;

#[derive(clap::Args)]
#[group(skip)]
pub struct ScanArgs {
    /// List the keys, without holding them all in memory
    #[arg(long, conflicts_with = "stat")]
    pub scan: bool,

    /// With --scan: only the keys that match this glob pattern
    #[arg(long, requires = "scan", conflicts_with = "stat", allow_hyphen_values = true)]
    pub pattern: Option<OsString>,

    /// With --scan: about how many keys to look at in each request [default: 1000]; with --stat:
    /// how many rows to print
    #[arg(long, requires = "scan", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    pub count: Option<u64>,
}
