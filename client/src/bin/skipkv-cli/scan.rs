//! `--scan`: the keys that match a pattern, a page at a time.

use std::ffi::OsString;
use std::io::Write;
use std::time::Duration;

use skipkv_client::{Options, Reply};

use crate::failure::Failure;
use crate::output::Output;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// List the keys, without holding them all in memory
    #[arg(long, conflicts_with = "stat")]
    pub scan: bool,

    /// With --scan: only the keys that match this glob pattern
    #[arg(long, requires = "scan", conflicts_with = "stat", allow_hyphen_values = true)]
    pattern: Option<OsString>,

    /// With --scan: about how many keys to look at in each request [default: 1000]; with --stat:
    /// how many rows to print
    #[arg(long, requires = "scan", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    pub count: Option<u64>,
}

pub async fn run(
    options: &Options,
    args: &Args,
    interval: Option<Duration>,
    output: &mut Output,
) -> Result<(), Failure> {
    let mut client = options.connect().await?;
    let pattern = args.pattern.as_ref().map_or(&b"*"[..], |pattern| pattern.as_encoded_bytes());
    let mut cursor = 0;
    loop {
        let (next, keys) = client.scan(cursor, pattern, args.count.unwrap_or(1000)).await?;
        for key in keys {
            output.reply(&[], &Reply::Bytes(key), None)?;
        }
        output.flush()?;
        if next == 0 {
            return Ok(());
        }
        cursor = next;
        if let Some(interval) = interval {
            tokio::time::sleep(interval).await;
        }
    }
}
