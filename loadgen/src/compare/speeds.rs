//! Operations for each second of the server's own CPU time, with the wall's figures beside them.

use anyhow::Result;

use super::bench::Bench;
use super::contender::{Contender, Turn};
use super::data::Data;
use super::table::{Better, Line, Versus};
use crate::output::figure;
use crate::workload::{MGET_LENGTH, Mix, Op, RANGE_LENGTH, TRANSACTION_LENGTH};

/// Medians for each rival.
pub struct Speeds {
    pub per_cpu_second: Vec<f64>,
    pub per_second: Vec<f64>,
    p50: Vec<f64>,
    p99: Vec<f64>,
    busy: Vec<f64>,
}

impl Speeds {
    pub fn measure(
        bench: &Bench,
        servers: &mut [Contender],
        mix: &Mix,
        pipeline: usize,
    ) -> Result<Self> {
        Speeds::of_turns(bench, servers, |server, round| {
            server.run(mix, &bench.turn(pipeline, round))
        })
    }

    pub fn of_turns<R>(
        bench: &Bench,
        rivals: &mut [R],
        mut turn: impl FnMut(&mut R, u64) -> Result<Turn>,
    ) -> Result<Self> {
        let [per_cpu_second, per_second, p50, p99, busy] =
            bench.take_turns(rivals, |rival, round| {
                let (outcome, cpu_seconds) = turn(rival, round)?;
                let all = outcome.total();
                let busy = 100.0 * cpu_seconds / outcome.elapsed.as_secs_f64();
                let per_cpu_second = all.count as f64 / cpu_seconds;
                Ok([per_cpu_second, outcome.per_second(), all.micros(0.5), all.micros(0.99), busy])
            })?;
        Ok(Speeds { per_cpu_second, per_second, p50, p99, busy })
    }

    pub fn details(&self, versus: Versus) -> String {
        let [p50, p99, busy] = [&self.p50, &self.p99, &self.busy].map(|all| versus.both(all));
        format!("p50 {p50} µs; p99 {p99} µs; CPU {busy} %")
    }

    /// [`details`](Self::details) for a line with no rival.
    pub fn own_details(&self) -> String {
        let [p50, p99, busy] = [&self.p50, &self.p99, &self.busy].map(|all| figure(all[0]));
        format!("p50 {p50} µs; p99 {p99} µs; CPU {busy} %")
    }

    pub fn beside(&self, versus: Versus) -> String {
        format!("wall {} a second; {}", versus.both(&self.per_second), self.details(versus))
    }

    /// The line for a run of each side.
    pub fn against_peers(&self, bench: &Bench, what: &str) -> Line {
        let measure = format!("{what}: per CPU second");
        bench.line(measure, Better::More, &self.per_cpu_second, |versus| self.beside(versus))
    }

    /// The line for two runs of skipkv, the second under these conditions.
    pub fn against_itself(&self, what: &str, conditions: &str) -> Line {
        let (measure, beside) = (format!("{what}: per CPU second"), self.beside(Versus::OTHER));
        let figures = [self.per_cpu_second[0], self.per_cpu_second[1]];
        Line::against_itself(conditions, measure, figures, beside)
    }
}

pub fn describe(mix: &Mix, data: Data, pipeline: usize) -> String {
    let name = |&(op, _): &(Op, u32)| match op {
        Op::Range => format!("range of {RANGE_LENGTH}"),
        Op::Transaction => format!("transaction of {TRANSACTION_LENGTH} sets"),
        Op::MultiGet => format!("mget of {MGET_LENGTH}"),
        Op::MultiSet => "mset of 2".into(),
        Op::Lock => "lock by set nx px and del".into(),
        _ => op.label().into(),
    };
    let ops = mix.0.iter().map(name).collect::<Vec<_>>().join("/");
    format!("{ops}, {}, pipeline {pipeline}", data.describe())
}
