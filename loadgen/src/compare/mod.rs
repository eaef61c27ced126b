//! Measures skipkv beside Redis, and prints a table of ratios with their targets.
//!
//! - [`rows`] lists what can be measured, and [`table`] prints it.
//! - [`bench`] sets the servers up, each a [`contender`] with its own core and CPU clock.
//! - [`throughput`], [`latency`], [`stall`], [`edits`], [`memory`] and [`recovery`] measure.

mod bench;
mod contender;
mod edits;
mod latency;
mod memory;
mod recovery;
mod rows;
mod stall;
mod table;
mod throughput;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use skipkv_collections::Backend;

use crate::flags::{backend_parser, parse_duration};
use crate::interrupt::Interrupted;
use crate::output::{self, Progress, grouped};
use crate::{host, interrupt};
use bench::Bench;
use rows::Row;

/// The size of data set that the targets are set for.
const STANDARD_KEYS: u64 = 1_000_000;

const EXAMPLES: &str = "\
Examples:
  loadgen compare
  loadgen compare all > ratios.md
  loadgen compare mix-small mix --backend lockfree-skiplist
  loadgen compare --redis valkey-server
  loadgen compare durable --keys 10000 --duration 200ms --repeat 1";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Rows, or groups of rows, to measure
    #[arg(value_name = "ROW", default_value = "core", value_parser = rows::name_parser())]
    rows: Vec<String>,

    /// skipkv's backend [default: the server's default]
    #[arg(long, value_parser = backend_parser())]
    backend: Option<&'static Backend>,

    /// Turns that each server takes; the table shows medians
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    repeat: u16,

    /// The length of a turn: seconds, or 500ms, 2m
    #[arg(long, value_name = "TIME", default_value = "2", value_parser = parse_duration)]
    duration: Duration,

    /// Keys in the large data sets; the targets are for the default
    #[arg(long, value_name = "N", default_value_t = STANDARD_KEYS)]
    #[arg(value_parser = value_parser!(u64).range(1000..=1_000_000_000))]
    keys: u64,

    /// Measure this skipkv-server program instead of the one built into loadgen
    #[arg(long, value_name = "PROGRAM")]
    server: Option<PathBuf>,

    /// Compare with this Redis or Valkey program instead of the redis-server on the PATH
    #[arg(long, value_name = "PROGRAM")]
    redis: Option<PathBuf>,
}

pub fn main(args: &Args) -> Result<()> {
    // Before pinning, which hides the other cores.
    let machine = host::describe();
    let mut bench = Bench::new(args)?;
    let (backend, peer, version) = bench.identify()?;
    output::print(format_args!(
        "skipkv with `{backend}` beside {peer} {version}, on {machine}.\n\
         {} connections, {} keys, turns of {:?}, median of {}.\n",
        bench::CLIENTS,
        grouped(args.keys),
        args.duration,
        args.repeat,
    ))?;
    if cfg!(debug_assertions) {
        output::print("This is a debug build, so its figures mean nothing.\n")?;
    }
    output::print(table::HEADER)?;

    let rows = rows::select(&args.rows);
    let mut failed = Vec::new();
    for (index, row) in rows.iter().enumerate() {
        let progress = Progress::new();
        progress.show(index as f64 / rows.len() as f64, row.name.into());
        let lines = (row.measure)(&mut bench).context(row.name);
        drop(progress);
        match lines {
            Ok(lines) => print(row, &lines, &backend, peer, args)?,
            Err(error) if error.is::<Interrupted>() => return Err(error),
            // One broken row need not cost the minutes that the others take.
            Err(error) => {
                output::note(format_args!("loadgen: {error:#}"));
                bench.forget_servers();
                failed.push(row.name);
            }
        }
        interrupt::check()?;
    }
    ensure!(failed.is_empty(), "could not measure {}", failed.join(", "));
    Ok(())
}

fn print(row: &Row, lines: &[table::Line], backend: &str, peer: &str, args: &Args) -> Result<()> {
    let targets = if args.keys == STANDARD_KEYS { row.targets_for(backend) } else { &[] };
    for (index, line) in lines.iter().enumerate() {
        output::print(line.markdown(row.name, peer, targets.get(index).copied()))?;
    }
    Ok(())
}
