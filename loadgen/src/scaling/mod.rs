//! `loadgen scaling`: what more threads gain on keys that do not overlap.
//!
//! Load through sockets takes cores from the server. Here each client is a [`playback`] that runs on
//! the worker that serves it, so the server has every core. A [`rig`] is one server that is set up
//! for a [`scenario`].

mod playback;
mod rig;
mod scenario;

use std::os::unix::process::CommandExt;
use std::time::Duration;
use std::{env, iter, process, thread};

use anyhow::{Context, Result};
use clap::{ValueEnum, value_parser};
use skipkv_collections::Backend;

use self::rig::{CLIENTS_PER_THREAD, PIPELINE, Rig};
use self::scenario::Scenario;
use crate::flags::{backend_parser, parse_duration};
use crate::outcome::median;
use crate::output::{self, figure, grouped};
use crate::{host, interrupt};

#[derive(Debug, clap::Args)]
pub struct ScalingArgs {
    /// What to measure [default: all]
    #[arg(value_name = "ROW")]
    rows: Vec<Scenario>,

    /// The most threads [default: the number of cores]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=256))]
    threads: Option<u16>,

    /// skipkv's backend [default: the server's default]
    #[arg(long, value_name = "NAME", value_parser = backend_parser())]
    backend: Option<&'static Backend>,

    /// Turns at each number of threads; the table shows medians
    #[arg(long, value_name = "N", default_value = "11", value_parser = value_parser!(u16).range(1..))]
    repeat: u16,

    /// The length of a turn: seconds, or 500ms, 2m
    #[arg(long, value_name = "TIME", default_value = "250ms", value_parser = parse_duration)]
    duration: Duration,

    /// Keys for each thread
    #[arg(long, value_name = "N", default_value = "50000", value_parser = value_parser!(u64).range(1..=10_000_000))]
    keys: u64,
}

pub fn main(args: &ScalingArgs) -> Result<()> {
    drop_server_variables()?;
    let cores = thread::available_parallelism().map_or(1, |cores| cores.get().min(256) as u16);
    let counts = thread_counts(args.threads.unwrap_or(cores));
    output::print(format_args!(
        "skipkv in process, on {}.\nEach thread has {CLIENTS_PER_THREAD} clients at pipeline {PIPELINE}, and {} keys of its own. \
         Turns of {:?}, median of {}.\nThousands of operations a second, and their ratio to one thread's.\n",
        host::describe(),
        grouped(args.keys),
        args.duration,
        args.repeat,
    ))?;
    if cfg!(debug_assertions) {
        output::print("This is a debug build, so its figures mean nothing.\n")?;
    }
    let heading = |&count: &u16| format!(" {count} thread{} |", if count == 1 { "" } else { "s" });
    let headings: String = counts.iter().map(heading).collect();
    output::print(format_args!(
        "| Workload |{headings}\n| --- |{}",
        " ---: |".repeat(counts.len())
    ))?;
    let rows = if args.rows.is_empty() { Scenario::value_variants() } else { &args.rows };
    for &scenario in rows {
        let cells = measure(args, scenario, &counts).with_context(|| scenario.label())?;
        output::print(format_args!("| {} | {} |", scenario.label(), cells.join(" | ")))?;
    }
    Ok(())
}

/// The servers would take their settings from these variables, which may name the user's own data
/// directory. Safe Rust cannot unset them, so the program starts again without them.
fn drop_server_variables() -> Result<()> {
    let names = env::vars_os().map(|(name, _)| name);
    let mut names = names.filter(|name| name.as_encoded_bytes().starts_with(b"SKIPKV_")).peekable();
    if names.peek().is_none() {
        return Ok(());
    }
    let mut again = process::Command::new(env::current_exe()?);
    for name in names {
        again.env_remove(name);
    }
    Err(again.args(env::args_os().skip(1)).exec())
        .context("cannot start again without the SKIPKV_ variables")
}

/// The powers of two below `most`, and then `most`.
fn thread_counts(most: u16) -> Vec<u16> {
    iter::successors(Some(1), |&count| (count < most).then(|| most.min(2 * count))).collect()
}

/// The cells of one row. The servers take short turns, and each ratio is taken within a round, so
/// that a change in the machine's speed affects both of its sides.
fn measure(args: &ScalingArgs, scenario: Scenario, counts: &[u16]) -> Result<Vec<String>> {
    let start = |&threads| Rig::start(scenario, threads, args.keys, args.backend);
    let mut rigs = counts.iter().map(start).collect::<Result<Vec<_>>>()?;
    let mut round = || -> Result<Vec<f64>> {
        interrupt::check()?;
        rigs.iter_mut().map(|rig| rig.turn(args.duration)).collect()
    };
    // The first round is not counted. It fills the caches and starts each worker's Lua machine.
    round()?;
    let rounds = (0..args.repeat).map(|_| round()).collect::<Result<Vec<_>>>()?;
    let cell = |column: usize| {
        let rate = figure(median(rounds.iter().map(|rates| rates[column])) / 1000.0);
        let ratio = median(rounds.iter().map(|rates| rates[column] / rates[0]));
        if column == 0 { rate } else { format!("{rate} ({ratio:.2} ×)") }
    };
    Ok((0..counts.len()).map(cell).collect())
}
