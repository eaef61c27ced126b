//! How much work skipkv does in a second of CPU time, against the peers.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::bench::Bench;
use super::contender::{Contender, PATIENCE, Turn};
use super::data::{Data, DataKind};
use super::setup::Setup;
use super::speeds::{Speeds, describe};
use super::table::{Better, Line, nothing};
use crate::interrupt;
use crate::race::unwatched;
use crate::store::{Records, Store};
use crate::workload::{Distribution, Mix, Op, Plan, Workload};

const POLL_GAP: Duration = Duration::from_millis(20);

pub fn only(bench: &mut Bench, kind: DataKind, op: Op, pipeline: usize) -> Result<Vec<Line>> {
    mixed(bench, bench.data(kind), Mix::only(op), pipeline)
}

pub fn mixed(bench: &mut Bench, data: Data, mix: Mix, pipeline: usize) -> Result<Vec<Line>> {
    in_memory(bench, data, &mix, pipeline, |server, plan| server.run(&mix, plan))
}

pub fn increments(bench: &mut Bench, op: Op) -> Result<Vec<Line>> {
    let data = bench.data(DataKind::Counters);
    in_memory(bench, data, &Mix::only(op), 64, |server, plan| server.run_increments(op, plan))
}

pub fn lock(bench: &mut Bench) -> Result<Vec<Line>> {
    let mix = Mix::only(Op::Lock);
    in_memory(bench, bench.data(DataKind::Sessions), &mix, 64, |server, plan| {
        // No name comes up twice, so every lock must be granted.
        let names = Workload::new(mix.clone(), Records::MAX_KEYS, Distribution::Sequential);
        server.run_workload(&names, plan)
    })
}

fn in_memory(
    bench: &mut Bench,
    data: Data,
    mix: &Mix,
    pipeline: usize,
    run: impl Fn(&mut Contender, &Plan) -> Result<Turn>,
) -> Result<Vec<Line>> {
    bench.with_servers((data, None), |bench, servers| {
        let turn = |server: &mut Contender, round| run(server, &bench.turn(pipeline, round));
        let speeds = Speeds::of_turns(bench, servers, turn)?;
        servers[0].check_order()?;
        Ok(vec![speeds.against_peers(bench, &describe(mix, data, pipeline))])
    })
}

/// A turn lasts until its last key has expired, so a server gains nothing by removing keys late.
pub fn short_lived(bench: &mut Bench) -> Result<Vec<Line>> {
    let (data, mix) = (bench.data(DataKind::ShortLived), Mix::only(Op::Set));
    let mut servers = bench.start_all(data)?;
    let speeds = Speeds::of_turns(bench, &mut servers, |server, round| {
        let mut connection = server.connect()?;
        let before = connection.statistic("expired_keys")?;
        let turn = server.timed(|store| {
            let outcome =
                store.drive(&data.workload(&mix), &bench.turn(64, round), &mut unwatched)?;
            let ended = Instant::now();
            while connection.number(&["DBSIZE"])? > 0 {
                interrupt::check()?;
                ensure!(ended.elapsed() < PATIENCE, "keys are left after {PATIENCE:?}");
                sleep(POLL_GAP);
            }
            Ok(outcome)
        })?;
        ensure!(connection.statistic("expired_keys")? > before, "check failed: no key expired");
        Ok(turn)
    })?;
    Ok(vec![speeds.against_peers(bench, &describe(&mix, data, 64))])
}

/// Fills an empty server, in a fresh process for each turn.
pub fn load(bench: &mut Bench) -> Result<Vec<Line>> {
    let line = |kind| {
        let data = bench.data(kind);
        let speeds = Speeds::of_turns(bench, &mut bench.sides(), |&mut side, _| {
            bench.start(side, data, Setup::default())?.load_with(Op::Set)
        })?;
        let what = format!("{}, each key new", describe(&Mix::only(Op::Set), data, 64));
        Ok(speeds.against_peers(bench, &what))
    };
    [DataKind::Text, DataKind::Sessions].into_iter().map(line).collect()
}

/// Waiting for the disk costs no CPU time, so the rate by the wall clock gets a line of its own.
pub fn logged(bench: &mut Bench, fsync: &'static str, pipeline: usize) -> Result<Vec<Line>> {
    let (data, mix) = (bench.data(DataKind::Text), Mix::only(Op::Set));
    let speeds = bench.with_servers((data, Some(fsync)), |bench, servers| {
        Speeds::measure(bench, servers, &mix, pipeline)
    })?;
    let measure = format!("{}, fsync {fsync}: per CPU second", describe(&mix, data, pipeline));
    Ok(vec![
        bench.line(measure, Better::More, &speeds.per_cpu_second, |versus| speeds.details(versus)),
        bench.line("the same: per wall second".into(), Better::More, &speeds.per_second, nothing),
    ])
}
