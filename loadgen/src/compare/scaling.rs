//! skipkv against itself: with more threads, more keys, or a feature in use.

use anyhow::{Result, ensure};

use super::bench::Bench;
use super::contender::{Contender, Turn};
use super::data::{Data, DataKind};
use super::setup::{Setup, Side, Threads};
use super::speeds::{Speeds, describe};
use super::table::{Line, Versus};
use crate::output::figure;
use crate::workload::{Mix, Op, Plan};

pub fn threads(bench: &mut Bench, mix: Mix) -> Result<Vec<Line>> {
    two_threads(bench, bench.data(DataKind::Integers), &mix, |server, plan| server.run(&mix, plan))
}

pub fn hot_counter(bench: &mut Bench) -> Result<Vec<Line>> {
    let data = Data { kind: DataKind::Counters, keys: 1 };
    two_threads(bench, data, &Mix::only(Op::Incr), |server, plan| {
        server.run_increments(Op::Incr, plan)
    })
}

fn two_threads(
    bench: &Bench,
    data: Data,
    mix: &Mix,
    run: impl Fn(&mut Contender, &Plan) -> Result<Turn>,
) -> Result<Vec<Line>> {
    let load = |threads| bench.loaded(Side::Skipkv, data, Setup::with_threads(threads));
    let mut pair = [load(Threads::TWO)?, load(Threads::ONE)?];
    let speeds =
        Speeds::of_turns(bench, &mut pair, |server, round| run(server, &bench.turn(64, round)))?;
    pair[0].check_order()?;
    let what = format!("{}, two threads", describe(mix, data, 64));
    Ok(vec![speeds.against_itself(&what, "one thread")])
}

/// One connection keeps one worker busy, so this shows what the others cost it by being there.
pub fn idle_workers(bench: &mut Bench, op: Op) -> Result<Vec<Line>> {
    const MANY: Threads = Threads { count: 256, cores: 1 };
    bench.forget_servers();
    let data = bench.data(DataKind::Text);
    let mix = Mix::only(op);
    let load = |threads| bench.loaded(Side::Skipkv, data, Setup::with_threads(threads));
    let mut pair = [load(MANY)?, load(Threads::ONE)?];
    let speeds = Speeds::of_turns(bench, &mut pair, |server, round| {
        server.run(&mix, &Plan { clients: 1, ..bench.turn(64, round) })
    })?;
    let what = format!("{}, one connection, {} threads", describe(&mix, data, 64), MANY.count);
    Ok(vec![speeds.against_itself(&what, "one thread")])
}

/// There are two servers, so that nothing that a watch leaves behind can slow the turns without
/// one.
pub fn watched(bench: &mut Bench) -> Result<Vec<Line>> {
    let (data, mix) = (bench.data(DataKind::Text), Mix::only(Op::Set));
    let load = || bench.loaded(Side::Skipkv, data, Setup::default());
    let mut pair = [load()?, load()?];
    let mut watcher = pair[0].connect()?;
    watcher.call(&["WATCH", "other"])?;
    let speeds = Speeds::measure(bench, &mut pair, &mix, 64)?;
    let replies = watcher.call_all([["MULTI"], ["PING"], ["EXEC"]])?;
    ensure!(replies.ends_with(&[b"PONG".into()]), "check failed: other keys set off a WATCH");
    let what = format!("{}, another key watched", describe(&mix, data, 64));
    Ok(vec![speeds.against_itself(&what, "no WATCH")])
}

pub fn transaction_range(bench: &mut Bench) -> Result<Vec<Line>> {
    let data = bench.data(DataKind::Text);
    let mut server = bench.loaded(Side::Skipkv, data, Setup::default())?;
    let mut mixes = [Op::TransactionPrefix, Op::TransactionGet].map(Mix::only);
    let speeds =
        Speeds::of_turns(bench, &mut mixes, |mix, round| server.run(mix, &bench.turn(64, round)))?;
    Ok(vec![speeds.against_itself(&describe(&mixes[0], data, 64), "with GET")])
}

pub fn tenfold(bench: &mut Bench, kind: DataKind, mix: Mix) -> Result<Vec<Line>> {
    const FEWER: &str = "a tenth of the keys";
    bench.forget_servers();
    let data = bench.data(kind).tenfold();
    let load = |data| bench.loaded(Side::Skipkv, data, Setup::default());
    let mut pair = [load(data)?, load(bench.data(kind))?];
    let bytes_per_key = |server: &Contender| server.growth().map(|all| all / server.keys as f64);
    let bytes = [bytes_per_key(&pair[0])?, bytes_per_key(&pair[1])?];
    let speeds = Speeds::measure(bench, &mut pair, &mix, 64)?;
    let nanos = [0, 1].map(|at| 1e9 / speeds.per_cpu_second[at]);
    let cost = format!("{}: CPU nanoseconds each", describe(&mix, data, 64));
    let total = format!("{} MB in all; loaded once", figure(bytes[0] * data.keys as f64 / 1e6));
    Ok(vec![
        Line::against_itself(FEWER, cost, nanos, speeds.beside(Versus::OTHER)),
        Line::against_itself(FEWER, "the same: resident bytes per key".into(), bytes, total),
    ])
}
