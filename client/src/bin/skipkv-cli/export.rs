//! `export`: keys, values and expiry times as JSON Lines or CSV.

use std::ffi::OsString;
use std::io::{self, Write};
use std::ops::Bound;

use futures_util::{StreamExt, TryStreamExt};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use skipkv_client::records::exported;
use skipkv_client::{Bytes, Client, Error, Options, Pipeline, Query, Reply, flags};

use crate::args::export::{ExportArgs, ExportFormat};
use crate::databases;
use crate::escape;
use crate::failure::Failure;
use crate::hint;
use crate::output::Output;

const BATCH_KEYS: usize = 512;

impl ExportArgs {
    fn query(&self) -> Result<Query, Failure> {
        if self.from == "+" || self.to == "-" {
            return Err(Failure::Unusable(
                "--from is the low end (-) and --to the high (+)".into(),
            ));
        }
        // The library marks every bound as a key, so the server could not refuse these.
        let bounds = [&self.from, &self.to].map(|end| end.as_encoded_bytes());
        let mut bare = bounds.into_iter().filter(|end| !end.starts_with(b"("));
        if let Some(advice) = bare.find_map(hint::for_bound) {
            return Err(Failure::Unusable(format!("{advice}, or [ before such a key")));
        }
        Ok(match &self.prefix {
            Some(prefix) => Query::prefix(prefix.as_encoded_bytes()),
            None if self.from == "-" && self.to == "+" => Query::prefix(""),
            None => (bound(&self.from), bound(&self.to)).into(),
        })
    }
}

fn bound(spelt: &OsString) -> Bound<&[u8]> {
    match spelt.as_encoded_bytes() {
        b"-" | b"+" => Bound::Unbounded,
        [b'(', key @ ..] => Bound::Excluded(key),
        [b'[', key @ ..] | key => Bound::Included(key),
    }
}

pub async fn run(options: &Options, args: ExportArgs, output: &mut Output) -> Result<(), Failure> {
    let query = args.query()?;
    let (mut lister, mut reader) = (options.connect().await?, options.connect().await?);
    // A count would run into whatever a terminal, or the next program in a pipe, is showing.
    let to_file = std::fs::metadata("/dev/stdout").is_ok_and(|stdout| stdout.is_file());
    let progress = if to_file { ProgressBar::no_length() } else { ProgressBar::hidden() };
    let style = ProgressStyle::with_template("exported {human_pos} keys in {elapsed}");
    let progress = progress
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear);
    let databases = match flags::database(options) {
        Some(_) => vec![None],
        None => databases_with(&query, &mut lister).await?,
    };
    if args.format == ExportFormat::Csv {
        exported::write_header(output, databases != [None])?;
    }
    for db in databases {
        if let Some(db) = db {
            lister.select(db).await?;
            reader.select(db).await?;
        }
        let mut keys = lister.stream_keys(query.clone()).fuse();
        loop {
            let batch: Vec<Bytes> = keys.by_ref().take(BATCH_KEYS).try_collect().await?;
            if batch.is_empty() {
                break;
            }
            write_entries(&mut reader, db, &batch, args.format, output).await?;
            progress.inc(batch.len() as u64);
        }
    }
    Ok(())
}

/// The databases to export, as their rows name them. If only database 0 has such keys, its rows name
/// none, so that they can be imported into any. This leaves database 0 selected.
async fn databases_with(query: &Query, client: &mut Client) -> Result<Vec<Option<u32>>, Error> {
    let first = query.clone().limit(1);
    // A cluster's follower catches up before a read but not before `INFO`, so a read goes first.
    client.range(first.clone()).await?;
    let mut databases = vec![Some(0)];
    for (db, _) in databases::in_use(client).await?.into_iter().filter(|&(db, _)| db != 0) {
        client.select(db).await?;
        if !client.range(first.clone()).await?.is_empty() {
            databases.push(Some(db));
        }
    }
    client.select(0).await?;
    Ok(if databases.len() == 1 { vec![None] } else { databases })
}

/// Each key has a transaction of its own, so that its value and expiry time belong together and only
/// one value is in memory at a time.
async fn write_entries(
    client: &mut Client,
    db: Option<u32>,
    keys: &[Bytes],
    format: ExportFormat,
    output: &mut Output,
) -> Result<(), Failure> {
    let mut pipeline = Pipeline::new();
    for key in keys {
        pipeline.raw(["MULTI"]);
        pipeline.get(key);
        pipeline.expire_time(key);
        pipeline.raw(["EXEC"]);
    }
    let mut keys = keys.iter();
    let write = |reply: Reply| {
        let parts = match reply.into_result()? {
            Reply::Status(_) => return Ok(()),
            Reply::Array(parts) => parts,
            _ => Vec::new(),
        };
        let (key, value, expiry) = match (keys.next(), &parts[..]) {
            // The key was removed, or expired, after it was listed.
            (_, [Reply::Nil, _] | [_, Reply::Integer(-2)]) => return Ok(()),
            (Some(key), [Reply::Bytes(value), Reply::Integer(ms)]) => (key, value, *ms),
            (_, [Reply::Error(text), _] | [_, Reply::Error(text)]) => {
                return Err(Error::Server(text.clone()).into());
            }
            _ => return Err(Error::Protocol("expected a value and an expiry time".into()).into()),
        };
        let expires_at_ms = (expiry >= 0).then_some(expiry);
        Ok(match format {
            ExportFormat::Jsonl => write_json(output, db, key, value, expires_at_ms),
            ExportFormat::Csv => exported::write_row(output, db, key, value, expires_at_ms),
        }?)
    };
    client.run_each(&pipeline, write).await
}

fn write_json(
    output: &mut Output,
    db: Option<u32>,
    key: &[u8],
    value: &[u8],
    expires_at_ms: Option<i64>,
) -> io::Result<()> {
    let db = db.map(|db| format!("\"db\":{db},")).unwrap_or_default();
    write!(output, "{{{db}\"key\":{},\"value\":{}", escape::json(key), escape::json(value))?;
    if let Some(ms) = expires_at_ms {
        write!(output, ",\"expires_at_ms\":{ms}")?;
    }
    writeln!(output, "}}")
}
