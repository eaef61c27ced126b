//! Operations for each second of the server's own CPU time, with the wall's figures beside them.

use anyhow::{Result, ensure};

use super::bench::{Bench, Data, Setup, Side};
use super::contender::Contender;
use super::table::{Line, Rival, both};
use crate::outcome::Outcome;
use crate::output::figure;
use crate::workload::{Mix, Op, RANGE_LENGTH, TRANSACTION_LENGTH};

/// Medians for two rivals.
struct Speeds {
    per_cpu_second: [f64; 2],
    per_second: [f64; 2],
    /// The rest, in words.
    details: String,
}

impl Speeds {
    fn measure(
        bench: &Bench,
        pair: &mut [Contender; 2],
        mix: &Mix,
        pipeline: usize,
    ) -> Result<Self> {
        Speeds::of_turns(bench, pair, |server, round| server.run(mix, &bench.turn(pipeline, round)))
    }

    /// `turn` returns what [`Contender::run`] does.
    fn of_turns<R>(
        bench: &Bench,
        rivals: &mut [R; 2],
        mut turn: impl FnMut(&mut R, u64) -> Result<(Outcome, f64)>,
    ) -> Result<Self> {
        let [per_cpu_second, per_second, p50, p99, busy] =
            bench.take_turns(rivals, |rival, round| {
                let (outcome, cpu_seconds) = turn(rival, round)?;
                let all = outcome.total();
                let busy = 100.0 * cpu_seconds / outcome.elapsed.as_secs_f64();
                let per_cpu_second = all.count as f64 / cpu_seconds;
                Ok([per_cpu_second, outcome.per_second(), all.micros(0.5), all.micros(0.99), busy])
            })?;
        let [p50, p99, busy] = [p50, p99, busy].map(both);
        let details = format!("p50 {p50} µs; p99 {p99} µs; CPU {busy} %");
        Ok(Speeds { per_cpu_second, per_second, details })
    }

    fn beside(&self) -> String {
        format!("wall {} a second; {}", both(self.per_second), self.details)
    }

    /// The line for two runs of skipkv, the second under these conditions.
    fn against_itself(&self, measure: String, conditions: &'static str) -> Line {
        let [ours, other] = self.per_cpu_second;
        Line { measure, ours, against: (Rival::Itself(conditions), other), beside: self.beside() }
    }
}

fn describe(mix: &Mix, data: Data, pipeline: usize) -> String {
    let name = |&(op, _): &(Op, u32)| match op {
        Op::Range => format!("range of {RANGE_LENGTH}"),
        Op::Transaction => format!("transaction of {TRANSACTION_LENGTH} sets"),
        _ => op.label().into(),
    };
    let ops = mix.0.iter().map(name).collect::<Vec<_>>().join("/");
    format!("{ops}, {}, pipeline {pipeline}", data.describe())
}

pub fn in_memory(bench: &mut Bench, data: Data, mix: Mix, pipeline: usize) -> Result<Vec<Line>> {
    let speeds = bench.with_pair((data, None), |bench, pair| {
        let speeds = Speeds::measure(bench, pair, &mix, pipeline)?;
        pair[0].check_order().map(|()| speeds)
    })?;
    let measure = format!("{}: per CPU second", describe(&mix, data, pipeline));
    Ok(vec![Line::against_redis(measure, speeds.per_cpu_second, speeds.beside())])
}

/// Waiting for the disk costs no CPU time, so here the wall's figure has a line of its own.
pub fn logged(bench: &mut Bench, fsync: &'static str, pipeline: usize) -> Result<Vec<Line>> {
    let (data, mix) = (bench.text(), Mix::only(Op::Set));
    let speeds = bench.with_pair((data, Some(fsync)), |bench, pair| {
        Speeds::measure(bench, pair, &mix, pipeline)
    })?;
    let measure = format!("{}, fsync {fsync}: per CPU second", describe(&mix, data, pipeline));
    Ok(vec![
        Line::against_redis(measure, speeds.per_cpu_second, speeds.details),
        Line::against_redis("the same: per wall second".into(), speeds.per_second, String::new()),
    ])
}

pub fn two_threads(bench: &mut Bench) -> Result<Vec<Line>> {
    let (data, mix) = (bench.integers(), Mix::thirds());
    let load = |two_threads| bench.loaded(Side::Skipkv, data, Setup { two_threads, log: None });
    let mut pair = [load(true)?, load(false)?];
    let speeds = Speeds::measure(bench, &mut pair, &mix, 64)?;
    pair[0].check_order()?;
    let measure = format!("{}, two threads: per CPU second", describe(&mix, data, 64));
    Ok(vec![speeds.against_itself(measure, "one thread")])
}

/// Two servers, so that nothing a watch leaves behind can slow the turns without one.
pub fn watched(bench: &mut Bench) -> Result<Vec<Line>> {
    let (data, mix) = (bench.text(), Mix::only(Op::Set));
    let load = || bench.loaded(Side::Skipkv, data, Setup::default());
    let mut pair = [load()?, load()?];
    let mut watcher = pair[0].connect()?;
    watcher.call(&["WATCH", "other"])?;
    let speeds = Speeds::measure(bench, &mut pair, &mix, 64)?;
    let replies = watcher.call_all([["MULTI"], ["PING"], ["EXEC"]])?;
    ensure!(replies.ends_with(&[b"PONG".into()]), "check failed: other keys set off a WATCH");
    let measure = format!("{}, another key watched: per CPU second", describe(&mix, data, 64));
    Ok(vec![speeds.against_itself(measure, "no WATCH")])
}

pub fn transaction_range(bench: &mut Bench) -> Result<Vec<Line>> {
    let data = bench.text();
    let mut server = bench.loaded(Side::Skipkv, data, Setup::default())?;
    let mut mixes = [Op::TransactionPrefix, Op::TransactionGet].map(Mix::only);
    let speeds =
        Speeds::of_turns(bench, &mut mixes, |mix, round| server.run(mix, &bench.turn(64, round)))?;
    let measure = format!("{}: per CPU second", describe(&mixes[0], data, 64));
    Ok(vec![speeds.against_itself(measure, "with GET")])
}

pub fn tenfold(bench: &mut Bench) -> Result<Vec<Line>> {
    let (data, mix) = (Data::Integers(10 * bench.args.keys), Mix::thirds());
    let load = |data| bench.loaded(Side::Skipkv, data, Setup::default());
    let mut pair = [load(data)?, load(bench.integers())?];
    let bytes_per_key = |server: &Contender| server.growth().map(|all| all / server.keys as f64);
    let bytes = [bytes_per_key(&pair[0])?, bytes_per_key(&pair[1])?];
    let speeds = Speeds::measure(bench, &mut pair, &mix, 64)?;
    let line = |measure, [ours, tenth]: [f64; 2], beside| Line {
        measure,
        ours,
        against: (Rival::Itself("a tenth of the keys"), tenth),
        beside,
    };
    let cost = format!("{}: CPU nanoseconds each", describe(&mix, data, 64));
    let total = format!("{} MB in all; loaded once", figure(bytes[0] * data.keys() as f64 / 1e6));
    Ok(vec![
        line(cost, speeds.per_cpu_second.map(|rate| 1e9 / rate), speeds.beside()),
        line("the same: resident bytes per key".into(), bytes, total),
    ])
}
