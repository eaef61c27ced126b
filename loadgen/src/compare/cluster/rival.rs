//! What the rows ask of a set of servers that take the load together.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::compare::bench::Bench;
use crate::compare::contender::{CLIENTS, Turn};
use crate::compare::data::{Data, DataKind};
use crate::interrupt::Interrupted;
use crate::outcome::Outcome;
use crate::workload::{Distribution, Mix, Op, Plan, Workload};
use crate::{host, interrupt};

pub const MEMBERS: usize = 3;
/// How long a cluster may take to form, to elect or to catch up.
pub const PATIENCE: Duration = Duration::from_secs(60);
const POLL_GAP: Duration = Duration::from_millis(20);
/// Members are at rest once they use under this share of a core between them for [`REST`].
const IDLE_SHARE: f64 = 0.15;
const REST: Duration = Duration::from_millis(200);
/// Heartbeats never stop, so on a slow machine members may never seem to rest.
const LONGEST_SETTLING: Duration = Duration::from_secs(5);

pub trait Rival {
    fn pids(&self) -> Vec<u32>;

    /// Runs a closed loop in which a write counts once a majority has synced it.
    fn drive(&self, workload: &Workload, plan: &Plan) -> Result<Outcome>;

    /// Fails while any member is behind or is writing a snapshot.
    fn check_rested(&self) -> Result<()>;
}

/// Every rival gets the same keys, and only a tenth of the usual number, which etcd would take
/// minutes to load.
pub fn data(bench: &Bench) -> Data {
    Data { kind: DataKind::Text, keys: bench.args.keys / 10 }
}

/// Every rival's data goes under `TMPDIR`, so that all have the same disk.
pub fn folder() -> Result<TempDir> {
    tempfile::tempdir().context("cannot create a temporary folder")
}

/// Sets every key once.
pub fn load(rival: &dyn Rival, Data { keys, .. }: Data) -> Result<()> {
    let workload = Workload::new(Mix::only(Op::Set), keys, Distribution::EachOnce(0..keys));
    turn(rival, &workload, &Plan { ops: Some(keys), ..Plan::new(CLIENTS, 64) }).map(drop)
}

/// Runs and checks a turn, and sees that it leaves no work to slow the next rival's.
pub fn turn(rival: &dyn Rival, workload: &Workload, plan: &Plan) -> Result<Turn> {
    let before = cpu_seconds(rival)?;
    let outcome = rival.drive(workload, plan)?;
    let used = cpu_seconds(rival)? - before;
    let all = outcome.total();
    ensure!(all.hits == all.count, "check failed: a key was missing, or a write was not synced");
    retry_patiently(|| rival.check_rested())?;
    settle(rival)?;
    Ok((outcome, used))
}

fn settle(rival: &dyn Rival) -> Result<()> {
    let started = Instant::now();
    while started.elapsed() < LONGEST_SETTLING {
        interrupt::check()?;
        let before = cpu_seconds(rival)?;
        sleep(REST);
        if cpu_seconds(rival)? - before < IDLE_SHARE * REST.as_secs_f64() {
            break;
        }
    }
    Ok(())
}

fn cpu_seconds(rival: &dyn Rival) -> Result<f64> {
    rival.pids().into_iter().map(host::cpu_seconds).sum()
}

/// Tries until it succeeds, or for [`PATIENCE`].
pub fn retry_patiently<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let started = Instant::now();
    loop {
        interrupt::check()?;
        match attempt() {
            Err(error) if started.elapsed() < PATIENCE && !error.is::<Interrupted>() => {
                sleep(POLL_GAP);
            }
            result => return result.with_context(|| format!("after {PATIENCE:?}")),
        }
    }
}
