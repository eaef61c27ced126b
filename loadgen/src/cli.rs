//! The top of the command line, and the kinds of value that several commands take.

use std::fmt;
use std::time::Duration;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand};
use skipkv_collections::{BACKENDS, Backend};

use crate::{child, compare, experiment, run};

const EXAMPLES: &str = "\
Examples:
  loadgen --clients 12 --mix 33/33/34
  loadgen --backend lazy-skiplist --keys 1000000 --pipeline 64 --duration 10
  loadgen --addr 127.0.0.1:7379 --preset ycsb-b --rate 50000 --json
  loadgen --target redis --mix 10/10/70/10
  loadgen --in-process --backend lockfree-list --clients 4 --ops 1000000
  loadgen compare
  loadgen experiment all --quick --out results";

/// Puts load on skipkv or Redis, reports throughput and latency, and checks the set afterwards.
#[derive(Debug, Parser)]
#[command(name = "loadgen", version, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
// The password and TLS flags are for a running server, and the subcommands start their own.
#[command(mut_args(|arg| arg.global(false)))]
pub struct Cli {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub run: run::Args,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Measure skipkv beside Redis and print the table of ratios
    Compare(compare::Args),
    /// Repeat the classic studies of concurrent sets, stacks and counters, and plot them
    Experiment(experiment::Args),
    #[command(hide = true)]
    Weigh(experiment::weigh::Args),
    #[command(hide = true)]
    Serve(child::Args),
}

/// The flags ask for something that cannot be done, or name a server that cannot be reached.
#[derive(Debug)]
pub struct UsageError(pub String);

impl fmt::Display for UsageError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UsageError {}

pub fn backend_parser() -> impl TypedValueParser<Value = &'static Backend> {
    let names =
        BACKENDS.iter().map(|backend| PossibleValue::new(backend.name).help(backend.summary));
    PossibleValuesParser::new(names).try_map(|name| Backend::named(&name).ok_or("no such backend"))
}

/// Seconds, or a number with the unit `ms`, `s`, `m` or `h`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const YEAR: f64 = 365.0 * 86_400.0;
    let (number, unit) = [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0)]
        .into_iter()
        .find_map(|(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)))
        .unwrap_or((text, 1.0));
    match number.parse::<f64>().map(|number| number * unit) {
        Ok(seconds) if (0.001..=YEAR).contains(&seconds) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected a time from 1ms to a year, such as 10, 500ms or 2m".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        <Cli as clap::CommandFactory>::command().debug_assert();
    }

    #[test]
    fn durations_take_units_and_refuse_nonsense() {
        for (text, millis) in [("2", 2000), ("0.5s", 500), ("250ms", 250), ("2m", 120_000)] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)));
        }
        for text in ["", "0", "-1", "NaN", "inf", "1e30", "5 days"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
