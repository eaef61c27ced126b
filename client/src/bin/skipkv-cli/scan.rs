//! `--scan`: the keys that match a pattern, a page at a time.

use std::io::Write;
use std::time::Duration;

use skipkv_client::{Options, Reply};

use crate::args::scan::ScanArgs;
use crate::failure::Failure;
use crate::output::Output;

pub async fn run(
    options: &Options,
    args: &ScanArgs,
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
