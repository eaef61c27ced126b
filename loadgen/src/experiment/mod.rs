//! `loadgen experiment`: the classic studies of concurrent sets, stacks and counters.
//!
//! - [`studies`] lists them. Each lays out its trials and plots in the terms of [`study`].
//! - [`venue`] gives a trial its set, in this process or behind a socket, and [`weigh`] its size.
//! - [`pace`] estimates the time left.
//! - [`results`] keeps the measurements as CSV, and [`report`] draws whatever it finds kept.

mod pace;
mod report;
mod results;
mod studies;
mod study;
mod venue;
pub mod weigh;

use std::fs;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::builder::{PossibleValue, PossibleValuesParser};

use self::pace::{TrialPace, spoken};
use self::results::{ResultRow, Results};
use self::studies::STUDIES;
use self::study::{Size, Study, Trial};
use crate::flags::UsageError;
use crate::output::{self, Progress};
use crate::{host, interrupt};

const ALL: &str = "all";
const AFTER_HELP: &str = "\
Each study writes NAME.csv and its plots as NAME*.svg when it finishes, replacing earlier ones.
index.html covers every study in the folder, so they can be run one at a time.

Examples:
  loadgen experiment all --quick --out glance
  loadgen experiment mixed --repeat 5 --out results";

#[derive(Debug, clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct ExperimentArgs {
    /// The study to run
    #[arg(value_parser = names())]
    name: String,
    /// The folder for the results, which is created if need be
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Scale the studies down, so that all of them take a minute or two
    #[arg(long)]
    quick: bool,
    /// How many times to run each measurement
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=10_000))]
    repeat: u32,
    /// Scale them down too far to measure anything, for the tests
    #[arg(long, hide = true)]
    tiny: bool,
}

fn names() -> PossibleValuesParser {
    let studies = STUDIES.iter().map(|study| PossibleValue::new(study.name).help(study.title));
    PossibleValuesParser::new(studies.chain([PossibleValue::new(ALL).help("Every study")]))
}

pub fn main(args: &ExperimentArgs) -> Result<()> {
    let size = match (args.tiny, args.quick) {
        (true, _) => Size::Tiny,
        (false, true) => Size::Quick,
        (false, false) => Size::Full,
    };
    let chosen = STUDIES.iter().filter(|study| [ALL, study.name].contains(&args.name.as_str()));
    let chosen: Vec<_> = chosen.map(|study| (study, (study.design)(size).trials)).collect();
    prepare_folder(args, size, chosen.iter().map(|&(study, _)| study))
        .map_err(|error| UsageError(format!("{error:#}")))?;

    let mut machine = host::describe();
    if cfg!(debug_assertions) {
        machine += ", in an unoptimised build";
    }
    output::note(format_args!("Running on {machine}."));
    if size != Size::Full {
        output::note("These runs are scaled down. Leave out --quick for the full sizes.");
    }
    let one_round: f64 = chosen.iter().flat_map(|(_, trials)| trials).map(|t| t.cost).sum();
    let mut pace = TrialPace::new(one_round * f64::from(args.repeat));
    let progress = Progress::new();
    for (study, trials) in &chosen {
        let started = Instant::now();
        let mut rows = Vec::new();
        // The trials run round by round, so that a slow spell of the machine does not fall on one
        // structure.
        for run in 1..=args.repeat {
            for trial in trials {
                rows.extend(measure(study, trial, run, &mut pace, &progress)?);
            }
        }
        Results { size, machine: machine.clone(), rows }.save(&args.out, study)?;
        report::write(&args.out)?;
        let (name, took) = (study.name, spoken(started.elapsed().as_secs_f64()));
        let left = match chosen.last().is_some_and(|(last, _)| last.name == name) {
            true => String::new(),
            false => format!("; about {} left", spoken(pace.seconds_left(0.0, 0.0))),
        };
        progress.note(format_args!("{name}.csv: took {took}, checks passed{left}"));
    }
    drop(progress);
    output::print(args.out.join(report::PAGE).display())
}

/// Checks that the results can be written before anything is measured, without overwriting a file.
fn prepare_folder<'s>(
    args: &ExperimentArgs,
    size: Size,
    chosen: impl Iterator<Item = &'s Study>,
) -> Result<()> {
    let folder = args.out.display();
    fs::create_dir_all(&args.out)
        .and_then(|()| tempfile::tempfile_in(&args.out))
        .with_context(|| format!("cannot write to the folder {folder}"))?;
    report::check_replaceable(&args.out)?;
    let kept = Results::load_all(&args.out)?;
    for Study { name, .. } in chosen.filter(|_| size != Size::Full) {
        anyhow::ensure!(
            !kept.iter().any(|(study, results)| study.name == *name && results.size == Size::Full),
            "{folder} holds full-size results of {name}, which scaled-down ones would replace: \
             choose another --out, or delete {name}.csv"
        );
    }
    Ok(())
}

fn measure(
    study: &Study,
    trial: &Trial,
    run: u32,
    pace: &mut TrialPace,
    progress: &Progress,
) -> Result<Vec<ResultRow>> {
    interrupt::check()?;
    let Trial { mode, structure, parameter, setting, cost, .. } = *trial;
    let what =
        format!("{}: {structure} {}, {parameter} {setting}, run {run}", study.name, mode.phrase());
    let started = Instant::now();
    let show = || {
        let spent = started.elapsed().as_secs_f64();
        let left = spoken(pace.seconds_left(cost, spent));
        progress.show(pace.fraction(cost, spent), format!("about {left} left  {what}"));
        ControlFlow::Continue(())
    };
    let _ = show();
    let measures = (trial.run)(run.into(), &mut |_, _| show()).context(what)?;
    pace.finish(cost, started.elapsed().as_secs_f64());
    let row = |(measure, value): (&str, f64)| ResultRow {
        mode,
        structure: structure.into(),
        parameter: parameter.into(),
        setting,
        run,
        measure: measure.into(),
        value,
    };
    Ok(measures.into_iter().map(row).collect())
}
