//! The top of the command line.

use std::ffi::OsString;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use crate::{child, compare, experiment, run, scaling};

const EXAMPLES: &str = "\
If neither a flag nor SKIPKV_ADDR names a server, and none answers at the default address, loadgen
starts its own.

Examples:
  loadgen --clients 12 --mix 33/33/34
  loadgen --backend lazy-skiplist --keys 1000000 --pipeline 64 --duration 10
  loadgen --addr 127.0.0.1:7379 --preset ycsb-b --rate 50000 --json
  loadgen --ratio 1:10 --key-format uuid --expiry-range 60-3600 --data-size 100
  loadgen --target redis --mix 10/10/70/10
  loadgen --in-process --backend lockfree-list --clients 4 --ops 1000000
  loadgen compare
  loadgen scaling
  loadgen experiment all --quick --out results";

/// Puts load on skipkv or Redis, reports throughput and latency, and checks the set afterwards.
#[derive(Debug, Parser)]
#[command(name = "loadgen", version, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
// The connection flags are for a running server, and most subcommands start their own.
#[command(mut_args(|arg| arg.global(false)))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub run: run::RunArgs,
}

impl Cli {
    /// Exits on wrong usage. redis-benchmark's `-h HOST` must not pass for a request for help.
    pub fn from_command_line() -> Cli {
        let words: Vec<_> = std::env::args_os().skip(1).collect();
        let names_server = |pair: &[OsString]| {
            let is_value = !pair[1].as_encoded_bytes().starts_with(b"-");
            let is_command = Cli::command().find_subcommand(&pair[1]).is_some();
            (pair[0] == "-h" || pair[0] == "-p") && is_value && !is_command
        };
        // What follows `--` is for a server that loadgen starts.
        if words.split(|word| word == "--").take(1).any(|own| own.windows(2).any(names_server)) {
            let advice = "there is no -h HOST or -p PORT here: give --addr HOST:PORT";
            Cli::command().error(ErrorKind::UnknownArgument, advice).exit();
        }
        Cli::parse()
    }
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run one workload, as loadgen does without a command
    Run(Box<run::RunArgs>),
    /// Measure skipkv beside Redis or Valkey and print the table of ratios
    Compare(compare::CompareArgs),
    /// Measure how the server scales from one thread to all cores, without sockets
    Scaling(scaling::ScalingArgs),
    /// Repeat the classic studies of concurrent sets, stacks and counters, and plot them
    Experiment(experiment::ExperimentArgs),
    #[command(hide = true)]
    Weigh(experiment::weigh::WeighArgs),
    #[command(hide = true)]
    Serve(child::ChildArgs),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        <Cli as clap::CommandFactory>::command().debug_assert();
    }
}
