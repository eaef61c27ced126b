//! The table's lines for clusters whose members are far apart.

use std::path::Path;

use anyhow::Result;

use super::distance::{self, Distant, ROUND_TRIP, Request};
use super::etcd::EtcdCluster;
use super::skipkv::SkipkvCluster;
use crate::compare::bench::Bench;
use crate::compare::data::{Data, DataKind};
use crate::compare::table::{Line, millis};
use crate::outcome::median;
use crate::output::figure;

const WRITERS: usize = 8;
/// What a follower misses: this many values of this many bytes.
const MISSED_VALUES: u64 = 10_000;
const VALUE_SIZE: usize = 10_000;

#[derive(Clone, Copy)]
enum Program<'a> {
    Skipkv,
    Etcd(&'a Path),
}

pub fn distant_write(bench: &mut Bench) -> Result<Vec<Line>> {
    latency(bench, "SET from one client", Request::Write, 1)
}

pub fn distant_read(bench: &mut Bench) -> Result<Vec<Line>> {
    latency(bench, "linearizable GET from one client", Request::Read, 1)
}

pub fn distant_writers(bench: &mut Bench) -> Result<Vec<Line>> {
    latency(bench, &format!("SET from {WRITERS} clients"), Request::Write, WRITERS)
}

fn latency(bench: &mut Bench, what: &str, request: Request, clients: usize) -> Result<Vec<Line>> {
    bench.unpinned(|bench| {
        let clusters = programs(bench).into_iter().map(|program| start(bench, program));
        let mut clusters = clusters.collect::<Result<Vec<_>>>()?;
        let [middle, longest] = bench.take_turns(&mut clusters, |cluster, _| {
            let times = distance::latencies(&**cluster, request, clients, bench.args.duration)?;
            let times = times.into_iter().map(millis);
            Ok([median(times.clone()), times.fold(0.0, f64::max)])
        })?;
        let trips = each(&middle, |time| time / millis(ROUND_TRIP));
        let beside = format!("{trips} round trips; the longest {} ms", each(&longest, |time| time));
        let measure = format!("{what}, on the leader of members {ROUND_TRIP:?} apart: median ms");
        Ok(vec![line(measure, &middle, beside)])
    })
}

pub fn distant_catch_up(bench: &mut Bench) -> Result<Vec<Line>> {
    bench.unpinned(|bench| {
        let data = missed(bench);
        // Each turn has a new cluster, so that all have the same log.
        let [seconds] = bench.take_turns(&mut programs(bench), |&mut program, _| {
            let mut cluster = start(bench, program)?;
            Ok([distance::catch_up(&mut *cluster, data)?.as_secs_f64()])
        })?;
        let megabytes = (data.keys as usize * VALUE_SIZE) as f64 / 1e6;
        let measure = format!(
            "from the start of a follower {ROUND_TRIP:?} away that has missed {} MB, to its first \
             read: s",
            figure(megabytes)
        );
        let beside = format!("{} MB/s", each(&seconds, |seconds| megabytes / seconds));
        Ok(vec![line(measure, &seconds, beside)])
    })
}

fn missed(bench: &Bench) -> Data {
    Data { kind: DataKind::Cached(VALUE_SIZE), keys: bench.args.scaled_down(MISSED_VALUES) as u64 }
}

fn programs<'a>(bench: &'a Bench) -> Vec<Program<'a>> {
    [Program::Skipkv].into_iter().chain(bench.args.etcd.as_deref().map(Program::Etcd)).collect()
}

/// An empty cluster that is ready.
fn start<'a>(bench: &'a Bench, program: Program) -> Result<Box<dyn Distant + 'a>> {
    let cluster: Box<dyn Distant> = match program {
        Program::Skipkv => Box::new(SkipkvCluster::distant(bench, missed(bench))?),
        Program::Etcd(path) => Box::new(EtcdCluster::distant(bench, path, missed(bench))?),
    };
    distance::await_members(&*cluster)?;
    Ok(cluster)
}

/// skipkv's figure and etcd's, if there is one, after a conversion.
fn each(figures: &[f64], convert: impl Fn(f64) -> f64) -> String {
    Vec::from_iter(figures.iter().map(|&value| figure(convert(value)))).join(" vs ")
}

fn line(measure: String, figures: &[f64], beside: String) -> Line {
    Line::new(measure, figures[0], figures.get(1).map(|&theirs| ("etcd".into(), theirs)), beside)
}
