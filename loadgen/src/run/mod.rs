//! One workload against one target: fill, run, report, check, clean up.

mod args;
mod check;
mod report;
mod server;

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use anyhow::Result;

pub use args::RunArgs;

use crate::host;
use crate::output::{self, Progress, figure, grouped};
use crate::store::{Local, Store};
use crate::workload::{Op, Plan};
use report::{Report, Subject};

/// Filling is not measured, so it may go in batches whatever the run does.
const FILL_PIPELINE: usize = 64;
const FILL_BATCH_BYTES: usize = 64 << 10;

pub fn main(args: &RunArgs) -> Result<()> {
    args.check()?;
    if args.in_process {
        let backend = args.backend_or_fastest()?;
        output::note(format_args!("Running {} in this process", backend.name));
        let subject = Subject { server: None, backend: Some(backend.name.into()), addr: None };
        return exercise(&Local::new(backend, args.value_size()), subject, args);
    }
    host::allow_many_files();
    let (server, subject) = server::find_or_start(args)?;
    let result = exercise(&server.store, subject, args);
    let cleaned = server.clean_up();
    if let (Err(_), Err(error)) = (&result, &cleaned) {
        output::note(format_args!("loadgen: {error:#}"));
    }
    result.and(cleaned)
}

fn exercise(store: &dyn Store, subject: Subject, args: &RunArgs) -> Result<()> {
    let (workload, plan, before) = (args.workload(), args.plan(), args.starting_keys());
    let (progress, started) = (Progress::new(), Instant::now());
    if before > 0 {
        let pipeline = (FILL_BATCH_BYTES / args.value_size().max(1)).clamp(1, FILL_PIPELINE);
        let filling = Plan { pipeline, ops: Some(before), duration: None, ..plan };
        let watch = &mut |done, elapsed| show(&progress, "filling", &filling, done, elapsed);
        store.sweep(Op::Add, workload.keys, 0..before, &filling, watch)?;
    }
    let watch = &mut |done, elapsed| show(&progress, "running", &plan, done, elapsed);
    let outcome = store.drive(&workload, &plan, watch)?;
    progress.show(1.0, "checking".into());
    let check = check::check(store, args, &outcome, started);
    drop(progress);

    let report = Report { args, subject, outcome: &outcome, check: &check };
    output::print(if args.json { report.json().to_string() } else { report.text() })?;
    check.map(drop)
}

fn show(bar: &Progress, doing: &str, plan: &Plan, done: u64, spent: Duration) -> ControlFlow<()> {
    let by_count = plan.ops.map_or(0.0, |ops| done as f64 / ops as f64);
    let by_time = plan.duration.map_or(0.0, |limit| spent.div_duration_f64(limit));
    let rate = figure(done as f64 / spent.as_secs_f64());
    bar.show(by_count.max(by_time), format!("{doing}: {} done, {rate} a second", grouped(done)));
    ControlFlow::Continue(())
}
