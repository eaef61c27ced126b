//! How often a cache has the key, on several kinds of trace.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::rivals::Rivals;
use super::traces::{self, Reads};
use crate::compare::bench::Bench;
use crate::compare::contender::Contender;
use crate::compare::data::{Data, DataKind};
use crate::compare::table::{Better, Line};
use crate::output::grouped;
use crate::store::OnMiss;
use crate::workload::{Distribution, Generator, Mix, Op, Request, Workload};

/// Values vary in size. With one size, the result would depend on whose allocator has a size class
/// just above it.
const KIND: DataKind = DataKind::Mixed;
/// A little under the mean size of those values.
const VALUE_BYTES: u64 = 400;
const SEED: u64 = 1;
/// The servers take this many turns in a `--duration`.
const TURNS: u32 = 32;
/// A trace of new keys writes this many times what a cache can hold.
const TURNOVERS: u64 = 6;

pub fn measure(bench: &mut Bench) -> Result<Vec<Line>> {
    let rivals = &Rivals::new(bench);
    let start = || Caches::start(rivals, bench.args.duration);
    Ok(vec![
        zipf(start()?, false)?,
        zipf(start()?, true)?,
        shifting(start()?)?,
        read_later(start()?, Reads { times: 1, percent: 25..=25 })?,
        read_later(start()?, Reads { times: 1, percent: 60..=60 })?,
        read_later(start()?, Reads { times: 1, percent: 0..=60 })?,
        read_later(start()?, Reads { times: 4, percent: 0..=25 })?,
    ])
}

/// Every rival, each of which is sent the same requests.
struct Caches<'r> {
    rivals: &'r Rivals<'r>,
    servers: Vec<Contender>,
    /// No server can hold this many keys.
    capacity: u64,
    /// The least time that `capacity` requests take.
    pace: Duration,
}

impl<'r> Caches<'r> {
    fn start(rivals: &'r Rivals, pace: Duration) -> Result<Caches<'r>> {
        let servers = rivals.start(KIND).collect::<Result<_>>()?;
        Ok(Caches { rivals, servers, capacity: rivals.limit / VALUE_BYTES, pace })
    }

    /// Returns each server's hits, as a percentage of the `GET`s. Redis's LRU counts whole seconds,
    /// and could not tell old keys from new ones if the trace went at full speed.
    fn play(&self, mut trace: impl Iterator<Item = Request>, on_miss: OnMiss) -> Result<Vec<f64>> {
        let (mut hits, mut gets) = (vec![0; self.servers.len()], 0);
        loop {
            let began = Instant::now();
            let turn = Vec::from_iter(trace.by_ref().take(self.capacity as usize / TURNS as usize));
            if turn.is_empty() {
                return Ok(hits.iter().map(|&hits| 100.0 * hits as f64 / gets as f64).collect());
            }
            gets += turn.iter().filter(|request| request.op == Op::Get).count();
            for (server, hits) in self.servers.iter().zip(&mut hits) {
                *hits += server.store.replay(&turn, on_miss)?;
            }
            sleep((self.pace / TURNS).saturating_sub(began.elapsed()));
        }
    }

    fn line(&self, trace: String, hits: &[f64]) -> Result<Line> {
        let mut held = Vec::new();
        for server in &self.servers {
            let keys = server.store.count_keys()?;
            ensure!(keys <= self.capacity, "check failed: {keys} keys cannot fit in the limit");
            held.push(keys as f64);
        }
        let measure = format!("{trace}, {}: % hits", self.rivals.describe());
        Ok(Line::against_best(&self.rivals.names, measure, Better::More, hits, |versus| {
            format!("holds {} keys", versus.both(&held))
        }))
    }
}

fn zipf(caches: Caches, has_crawl: bool) -> Result<Line> {
    let (keys, half, crawled) = (5 * caches.capacity, 8 * caches.capacity, 3 * caches.capacity / 2);
    let [popular, new] =
        [Op::Get, Op::Insert].map(|op| Workload::new(Mix::only(op), keys, Distribution::Zipf));
    let [mut popular, mut new] = [&popular, &new].map(|keys| Generator::new(keys, SEED, 0));
    let mut trace = format!(
        "{} Zipf gets with a set on a miss, {}",
        grouped(2 * half),
        Data { kind: KIND, keys }.describe()
    );
    let before = caches.play(popular.batch(half), OnMiss::Set)?;
    if has_crawl {
        let crawl = new.batch(crawled).map(|request| Request { op: Op::Get, ..request });
        let found = caches.play(crawl, OnMiss::Set)?;
        ensure!(found.iter().all(|&hits| hits == 0.0), "check failed: a crawl found unset keys");
        trace += &format!(", a crawl of {} new keys halfway", grouped(crawled));
    }
    let after = caches.play(popular.batch(half), OnMiss::Set)?;
    let hits =
        Vec::from_iter(before.iter().zip(after).map(|(before, after)| before.midpoint(after)));
    caches.line(trace, &hits)
}

fn shifting(caches: Caches) -> Result<Line> {
    let (keys, gets, sets) = (caches.capacity / 2, 2 * caches.capacity, 8);
    let hits = caches.play(traces::working_sets(sets, keys, gets, SEED), OnMiss::Set)?;
    let [keys, gets] = [keys, gets].map(grouped);
    let trace = format!(
        "{sets} working sets of {keys} keys in turn, {gets} gets of each with a set on a miss"
    );
    caches.line(trace, &hits)
}

fn read_later(caches: Caches, reads: Reads) -> Result<Line> {
    let keys = TURNOVERS * caches.capacity;
    let trace = format!("{} new keys, each {}", grouped(keys), reads.describe(caches.capacity));
    let hits =
        caches.play(traces::read_later(keys, reads, caches.capacity, SEED), OnMiss::Nothing)?;
    caches.line(trace, &hits)
}
