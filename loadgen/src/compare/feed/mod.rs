//! What the change feed costs writers, and how soon and how fast its readers get the changes.
//!
//! Each row runs on every [`product`]: [`skipkv`], and [`etcd`] if it was asked for. A running
//! server of either is a [`subject`].

mod etcd;
mod product;
mod skipkv;
mod subject;

use anyhow::Result;

use super::bench::Bench;
use super::contender::CLIENTS;
use super::data::DataKind;
use super::speeds::{Speeds, describe};
use super::table::{Line, Versus};
use crate::host;
use crate::outcome::median;
use crate::output::{figure, grouped};
use crate::store::Pace;
use crate::workload::{Mix, Op, Plan};
use product::{MOST_READERS, Product};

const PIPELINE: usize = 64;
const PACED_RATE: f64 = 10_000.0;

pub fn followed(bench: &mut Bench) -> Result<Vec<Line>> {
    let mut behind = Vec::new();
    let speeds = each_product(bench, |product| {
        let mut pair = [(product.loaded(bench)?, true), (product.loaded(bench)?, false)];
        let mut lags = Vec::new();
        let speeds = Speeds::of_turns(bench, &mut pair, |(server, is_followed), round| {
            let plan = bench.turn(PIPELINE, round);
            server.timed(|| {
                if !*is_followed {
                    return server.write(&plan);
                }
                let (outcome, lag) = server.write_followed(&plan)?;
                lags.push(lag as f64);
                Ok(outcome)
            })
        })?;
        behind.push(median(lags));
        Ok(speeds)
    })?;
    let mut lines = cost_lines(bench, "a reader following everything", &speeds);
    for ((line, behind), product) in lines.iter_mut().zip(behind).zip(["skipkv", "etcd"]) {
        let behind = figure(behind);
        line.note(&format!("{product}'s reader was {behind} changes behind at the last write"));
    }
    Ok(lines)
}

pub fn blocked(bench: &mut Bench) -> Result<Vec<Line>> {
    // The products run one at a time, since the connections to both might not fit in the limit on
    // open files.
    let speeds = each_product(bench, |product| {
        let mut pair = [product.loaded(bench)?, product.loaded(bench)?];
        pair[0].block_readers(&quiet_prefixes(bench, product))?;
        pair[0].settle()?;
        let speeds = Speeds::of_turns(bench, &mut pair, |server, round| {
            server.timed(|| server.write(&bench.turn(PIPELINE, round)))
        })?;
        pair[0].check_blocked()?;
        Ok(speeds)
    })?;
    let readers = format!("{} blocked readers of other ranges", grouped(readers(bench)));
    Ok(cost_lines(bench, &readers, &speeds))
}

/// Each turn has a new and empty server, which has no freed memory for the readers to reuse.
pub fn bytes_per_reader(bench: &mut Bench) -> Result<Vec<Line>> {
    let [bytes] = bench.take_turns(&mut Product::all(bench), |&mut product, _| {
        let mut server = product.start(bench)?;
        server.settle()?;
        let before = host::resident_bytes(server.pid())?;
        server.block_readers(&quiet_prefixes(bench, product))?;
        server.settle()?;
        let growth = host::resident_bytes(server.pid())? as f64 - before as f64;
        server.check_blocked()?;
        Ok([growth / readers(bench) as f64])
    })?;
    let measure = format!(
        "{} blocked readers, each with its own connection: resident bytes per reader",
        grouped(readers(bench))
    );
    Ok(vec![line(measure, &bytes, String::new())])
}

pub fn latency(bench: &mut Bench) -> Result<Vec<Line>> {
    let mut servers = each_product(bench, |product| {
        let server = product.loaded(bench)?;
        let rate = match product {
            Product::Skipkv => PACED_RATE,
            // Near etcd's top rate, the latency would show only how long its queue had grown.
            Product::Etcd(_) => {
                let top = server.write_followed(&bench.turn(1, 0))?.0.per_second();
                server.settle()?;
                PACED_RATE.min(top / 2.0)
            }
        };
        Ok((server, rate))
    })?;
    let [p50, p99, max, rates] = bench.take_turns(&mut servers, |(server, rate), _| {
        let mut pace = Pace::new(*rate, bench.args.duration);
        server.time_writes(&mut pace)?;
        server.settle()?;
        let [p50, p99, max] = [0.5, 0.99, 1.0].map(|quantile| pace.delays.micros(quantile));
        Ok([p50, p99, max, pace.rate_reached()])
    })?;
    let measure =
        format!("from a set to its waiting reader, at {} a second: p99 µs", figure(PACED_RATE));
    let [p50, max, rates] = [p50, max, rates].map(|figures| each(&figures));
    let beside = format!("p50 {p50} µs; max {max} µs; took {rates} writes a second");
    let mut line = line(measure, &p99, beside);
    if servers.iter().any(|&(_, rate)| rate < PACED_RATE) {
        line.note("etcd was given only half of its top rate");
    }
    Ok(vec![line])
}

pub fn catch_up(bench: &mut Bench) -> Result<Vec<Line>> {
    let mut servers =
        each_product(bench, |product| Ok((product.loaded(bench)?, product.backlog(bench))))?;
    let [per_second] = bench.take_turns(&mut servers, |(server, backlog), round| {
        let plan = Plan { ops: Some(*backlog), seed: round, ..Plan::new(CLIENTS, PIPELINE) };
        let elapsed = server.catch_up(&plan)?;
        server.settle()?;
        Ok([*backlog as f64 / elapsed.as_secs_f64()])
    })?;
    let backlogs: Vec<_> = servers.iter().map(|&(_, backlog)| backlog as f64).collect();
    let measure = "a reader catching up, with values: changes per wall second".into();
    Ok(vec![line(measure, &per_second, format!("a backlog of {} changes", each(&backlogs)))])
}

fn each_product<T>(bench: &Bench, work: impl FnMut(Product) -> Result<T>) -> Result<Vec<T>> {
    Product::all(bench).into_iter().map(work).collect()
}

fn readers(bench: &Bench) -> u64 {
    MOST_READERS.min(bench.args.keys / 100)
}

/// A prefix for each reader. They are spread evenly, and each lies between two neighbouring keys.
/// They have several lengths, so that a server cannot tell them from the keys by length.
fn quiet_prefixes(bench: &Bench, product: Product) -> Vec<Vec<u8>> {
    let (data, readers) = (product.data(bench), readers(bench));
    let records = data.records();
    let prefix = |reader| {
        let key = records.key(reader * data.keys / readers);
        [&key[..key.len() - reader as usize % 3], b":"].concat()
    };
    (0..readers).map(prefix).collect()
}

/// From each product's speeds with and without readers: skipkv against itself, then against etcd.
fn cost_lines(bench: &Bench, readers: &str, speeds: &[Speeds]) -> Vec<Line> {
    let writes = describe(&Mix::only(Op::Set), bench.data(DataKind::Text), PIPELINE);
    let mut lines = vec![speeds[0].against_itself(&format!("{writes}, {readers}"), "no reader")];
    if let [ours, etcd] = speeds {
        let (with, without) = (etcd.per_cpu_second[0], etcd.per_cpu_second[1]);
        let beside = format!(
            "etcd keeps {} of its {} with no reader; its wall {} a second",
            figure(with / without),
            figure(without),
            Versus::OTHER.both(&etcd.per_second),
        );
        let keys = Product::etcd_data(bench).describe();
        let measure = format!("the same, with {keys} in etcd: per CPU second");
        lines.push(line(measure, &[ours.per_cpu_second[0], with], beside));
    }
    lines
}

/// The line for a figure of each product.
fn line(measure: String, figures: &[f64], beside: String) -> Line {
    Line::new(measure, figures[0], figures.get(1).map(|&etcd| ("etcd".into(), etcd)), beside)
}

/// A figure of each product, for the notes beside a line.
fn each(figures: &[f64]) -> String {
    figures.iter().copied().map(figure).collect::<Vec<_>>().join(" vs ")
}
