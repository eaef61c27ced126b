//! Short scripts of the kinds that applications run most: the release of a lock, and rate limiters.

use anyhow::{Result, ensure};

use super::bench::Bench;
use super::contender::{Contender, Turn};
use super::data::{Data, DataKind};
use super::setup::{Setup, Threads};
use super::speeds::Speeds;
use super::table::{Better, Line};
use crate::output::grouped;
use crate::race::unwatched;
use crate::store::{Script, Store};
use crate::workload::{Distribution, Mix, Op, Plan, Workload};

#[derive(Clone, Copy)]
pub enum ScriptJob {
    Lock,
    Limiter,
    /// A limiter that makes four calls on keys that it does not declare.
    Undeclared,
}

impl ScriptJob {
    /// Names the keys. None of them is loaded beforehand.
    fn data(self, bench: &Bench) -> Data {
        let kind = match self {
            ScriptJob::Lock => DataKind::Sessions,
            ScriptJob::Limiter | ScriptJob::Undeclared => DataKind::Counters,
        };
        Data { kind, keys: bench.args.keys / 10 }
    }

    fn describe(self, bench: &Bench, pipeline: usize) -> String {
        let (script, things) = match self {
            ScriptJob::Lock => ("a lock release", "locks"),
            ScriptJob::Limiter => ("a rate limiter", "counters"),
            ScriptJob::Undeclared => ("four calls on undeclared keys", "counters"),
        };
        let keys = grouped(self.data(bench).keys);
        format!("evalsha of {script}, {keys} {things}, pipeline {pipeline}")
    }
}

pub fn per_cpu_second(bench: &mut Bench, job: ScriptJob, pipeline: usize) -> Result<Vec<Line>> {
    let speeds = measure(bench, job, pipeline, Threads::ONE)?;
    Ok(vec![speeds.against_peers(bench, &job.describe(bench, pipeline))])
}

/// A peer runs scripts on one thread, so it keeps its one core, away from the load.
pub fn two_threads(bench: &mut Bench, job: ScriptJob) -> Result<Vec<Line>> {
    let line = |pipeline| {
        let speeds = measure(bench, job, pipeline, Threads::TWO)?;
        let what = job.describe(bench, pipeline);
        let measure = format!("{what}, skipkv on two threads: per wall second");
        Ok(bench.line(measure, Better::More, &speeds.per_second, |versus| speeds.details(versus)))
    };
    [64, 1].into_iter().map(line).collect()
}

fn measure(bench: &Bench, job: ScriptJob, pipeline: usize, threads: Threads) -> Result<Speeds> {
    let start = |side| bench.start(side, job.data(bench), Setup::with_threads(threads));
    let mut servers = bench.sides().into_iter().map(start).collect::<Result<Vec<_>>>()?;
    Speeds::of_turns(bench, &mut servers, |server, round| {
        let plan = bench.turn(pipeline, round);
        let turn = match job {
            ScriptJob::Lock => take_and_release(server, &plan)?,
            ScriptJob::Limiter => limit(server, &Script::RATE_LIMIT, Op::RateLimit, &plan)?,
            ScriptJob::Undeclared => {
                limit(server, &Script::UNDECLARED, Op::UndeclaredScript, &plan)?
            }
        };
        server.connect()?.call(&["FLUSHALL"])?;
        server.settle()?;
        Ok(turn)
    })
}

/// Only the releases are timed.
fn take_and_release(server: &Contender, plan: &Plan) -> Result<Turn> {
    Script::RELEASE.load(&mut server.connect()?)?;
    let locks = server.data.keys;
    let each_once = |op| Workload::new(Mix::only(op), locks, Distribution::Sequential);
    let taking = Plan { ops: Some(locks), ..Plan::new(plan.clients, 64) };
    let taken = server.store.drive(&each_once(Op::Acquire), &taking, &mut unwatched)?;
    ensure!(taken.tally(Op::Acquire).hits == locks, "check failed: a free lock was refused");
    server.settle()?;

    let (releases, plan) = (each_once(Op::Release), Plan { ops: Some(locks), ..*plan });
    let turn = server.timed(|store| store.drive(&releases, &plan, &mut unwatched))?;
    let released = turn.0.tally(Op::Release);
    let all_released = released.hits == released.count && released.sum == released.count;
    ensure!(all_released, "check failed: the release of a lock did not return 1");
    let (held, keys) = (locks - released.count, server.store.count_keys()?);
    ensure!(keys == held, "check failed: {keys} locks are left instead of {held}");
    Ok(turn)
}

fn limit(server: &Contender, script: &Script, op: Op, plan: &Plan) -> Result<Turn> {
    let mut connection = server.connect()?;
    script.load(&mut connection)?;
    let workload = server.data.workload(&Mix::only(op));
    let turn = server.timed(|store| store.drive(&workload, plan, &mut unwatched))?;
    let (mut keys, mut calls, mut replies) = (0, 0u64, 0u64);
    server.visit_counters(|count| {
        keys += 1;
        calls = calls.saturating_add(count);
        // A counter that stands at n has given the replies 1 to n.
        replies = replies.wrapping_add((u128::from(count) * (u128::from(count) + 1) / 2) as u64);
    })?;
    let tally = turn.0.tally(op);
    ensure!(calls == tally.count, "check failed: {} calls were counted as {calls}", tally.count);
    ensure!(replies == tally.sum, "check failed: the replies do not agree with the counters");
    let expected = format!("keys={keys},expires={keys},");
    let all_expire = connection.info()?.get("db0").is_some_and(|db| db.starts_with(&expected));
    ensure!(all_expire, "check failed: INFO does not show {keys} counters that all expire");
    Ok(turn)
}
