//! Three members on this machine, with every write synced on a majority, by the wall clock.
//!
//! Each [`rival`] is a set of processes: [`skipkv`], [`redis`] with replicas, or [`etcd`].
//! [`failover`] kills leaders, and [`distance`] times members that have [`links`] with a
//! [`delay_line`] between them.

mod delay_line;
mod distance;
mod distant_rows;
mod etcd;
mod failover;
mod links;
mod redis;
mod rival;
mod skipkv;

use anyhow::Result;

use super::bench::{Bench, take_rounds};
use super::speeds::{Speeds, describe};
use super::table::{Better, Line, Versus};
use crate::outcome::median;
use crate::output::{figure, note};
use crate::workload::{Mix, Op};
pub use distant_rows::{distant_catch_up, distant_read, distant_write, distant_writers};
use etcd::EtcdCluster;
use failover::Elective;
use redis::Redis;
use rival::{MEMBERS, Rival, data};
use skipkv::SkipkvCluster;

const PIPELINE: usize = 64;
const ALONE: &str = "one server";

pub fn pipelined_writes(bench: &mut Bench) -> Result<Vec<Line>> {
    bench.unpinned(|bench| {
        let (mut names, mut peers, mut too_old) = (Vec::new(), Vec::new(), Vec::new());
        for (index, name) in bench.peers.iter().enumerate() {
            match Redis::start(bench, index)? {
                Some(peer) => {
                    names.push(name.clone());
                    peers.push(peer);
                }
                None => too_old.push(format!("{name} is left out: WAITAOF needs 7.2 or later")),
            }
        }
        for reason in &too_old {
            note(format_args!("loadgen: cluster-set: {reason}; name a newer one with --redis"));
        }
        let (cluster, alone) = (SkipkvCluster::cluster(bench)?, SkipkvCluster::alone(bench)?);
        let mut rivals: Vec<&dyn Rival> = vec![&cluster];
        rivals.extend(peers.iter().map(|peer| peer as &dyn Rival));
        rivals.push(&alone);
        let speeds = take_turns(bench, &mut rivals, Op::Set, PIPELINE)?;

        let last = rivals.len() - 1;
        let mut first = against(&names, measure(bench, Op::Set, PIPELINE), &speeds);
        too_old.iter().for_each(|reason| first.note(reason));
        let same = "the same, against no replication and fsync always".into();
        Ok(vec![first, against_alone(same, &speeds, Versus::between(0, last))])
    })
}

pub fn single_writes(bench: &mut Bench) -> Result<Vec<Line>> {
    bench.unpinned(|bench| {
        let (cluster, etcd) = (SkipkvCluster::cluster(bench)?, EtcdCluster::start(bench)?);
        let mut rivals: Vec<&dyn Rival> = vec![&cluster];
        rivals.extend(etcd.iter().map(|etcd| etcd as &dyn Rival));
        let speeds = take_turns(bench, &mut rivals, Op::Set, 1)?;
        let names: Vec<_> = etcd.iter().map(|_| "etcd".into()).collect();
        Ok(vec![against(&names, measure(bench, Op::Set, 1), &speeds)])
    })
}

pub fn reads(bench: &mut Bench) -> Result<Vec<Line>> {
    bench.unpinned(|bench| {
        let (cluster, alone) = (SkipkvCluster::cluster(bench)?, SkipkvCluster::alone(bench)?);
        let mut rivals: [&dyn Rival; 3] = [&cluster, &cluster.every_member(), &alone];
        let speeds = take_turns(bench, &mut rivals, Op::Get, PIPELINE)?;
        let spread = format!("the same, with the connections shared among all {MEMBERS}");
        Ok(vec![
            against_alone(measure(bench, Op::Get, PIPELINE), &speeds, Versus::between(0, 2)),
            against_alone(spread, &speeds, Versus::between(1, 2)),
        ])
    })
}

pub fn failovers(bench: &mut Bench) -> Result<Vec<Line>> {
    bench.unpinned(|bench| {
        let mut clusters: Vec<Box<dyn Elective>> = vec![Box::new(SkipkvCluster::cluster(bench)?)];
        clusters.extend(EtcdCluster::start(bench)?.map(|etcd| Box::new(etcd) as _));
        let mut rivals: Vec<_> = clusters.into_iter().map(|rival| (rival, Vec::new())).collect();
        let count = bench.args.failovers;
        let [] = take_rounds(count, &mut rivals, |(cluster, seconds), round| {
            seconds.push(failover::time(&mut **cluster, round)?.as_secs_f64());
            Ok([])
        })?;
        let each = |pick: fn(&[f64]) -> f64| -> Vec<f64> {
            rivals.iter().map(|(_, seconds)| pick(seconds)).collect()
        };
        let least = each(|seconds| seconds.iter().copied().fold(f64::INFINITY, f64::min));
        let middle = each(|seconds| median(seconds.iter().copied()));
        let most = each(|seconds| seconds.iter().copied().fold(0.0, f64::max));
        let line = |measure, figures: &[f64], beside| {
            Line::new(measure, figures[0], figures.get(1).map(|&s| ("etcd".into(), s)), beside)
        };
        let measure =
            format!("from kill -9 of the leader to an acknowledged write: median of {count}, s");
        let least: Vec<_> = least.into_iter().map(figure).collect();
        Ok(vec![
            line(measure, &middle, format!("the shortest {} s", least.join(" vs "))),
            line("the same: the longest, s".into(), &most, String::new()),
        ])
    })
}

fn take_turns(bench: &Bench, rivals: &mut [&dyn Rival], op: Op, pipeline: usize) -> Result<Speeds> {
    let workload = data(bench).workload(&Mix::only(op));
    Speeds::of_turns(bench, rivals, |rival, round| {
        rival::turn(*rival, &workload, &bench.turn(pipeline, round))
    })
}

fn measure(bench: &Bench, op: Op, pipeline: usize) -> String {
    let what = describe(&Mix::only(op), data(bench), pipeline);
    format!("{what}, on the leader of {MEMBERS}: per wall second")
}

/// The line for the first rival, against the best of those that follow it and have these names.
fn against(names: &[String], measure: String, speeds: &Speeds) -> Line {
    if names.is_empty() {
        return Line::new(measure, speeds.per_second[0], None, speeds.own_details());
    }
    let figures = &speeds.per_second[..=names.len()];
    Line::against_best(names, measure, Better::More, figures, |versus| speeds.details(versus))
}

fn against_alone(measure: String, speeds: &Speeds, versus: Versus) -> Line {
    Line::against_itself(ALONE, measure, versus.pair(&speeds.per_second), speeds.details(versus))
}
