//! The top of the command line.

use clap::{Parser, Subcommand};

use crate::{child, compare, experiment, run};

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
    pub run: run::Args,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run one workload, as loadgen does without a command
    Run(Box<run::Args>),
    /// Measure skipkv beside Redis or Valkey and print the table of ratios
    Compare(compare::Args),
    /// Repeat the classic studies of concurrent sets, stacks and counters, and plot them
    Experiment(experiment::Args),
    #[command(hide = true)]
    Weigh(experiment::weigh::Args),
    #[command(hide = true)]
    Serve(child::Args),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        <Cli as clap::CommandFactory>::command().debug_assert();
    }
}
