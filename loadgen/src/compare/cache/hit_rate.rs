//! How often a cache has the key, on a skewed trace with a crawl in the middle.

use anyhow::{Result, ensure};

use super::rivals::Rivals;
use crate::compare::bench::Bench;
use crate::compare::data::{Data, Kind};
use crate::compare::table::{Better, Line};
use crate::output::grouped;
use crate::workload::{Distribution, Generator, Mix, Op, Workload};

/// With one size, the result would turn on whose allocator happens to have a class just above it.
const KIND: Kind = Kind::Mixed;
/// A little under the mean size of those values.
const VALUE_BYTES: u64 = 400;
const SEED: u64 = 1;

pub fn measure(bench: &mut Bench) -> Result<Vec<Line>> {
    let rivals = Rivals::new(bench);
    // No server can hold this many keys.
    let capacity = rivals.limit / VALUE_BYTES;
    let (keys, half, crawled) = (5 * capacity, 8 * capacity, 3 * capacity / 2);
    let [all, before, after, held] = rivals.once(KIND, |server| {
        let [popular, new] =
            [Op::Get, Op::Insert].map(|op| Workload::new(Mix::only(op), keys, Distribution::Zipf));
        let [mut popular, mut new] = [&popular, &new].map(|keys| Generator::new(keys, SEED, 0));
        let before = server.store.cache_aside(popular.batch(half))?;
        let found = server.store.cache_aside(new.batch(crawled))?;
        ensure!(found == 0, "check failed: the crawl found {found} keys that were never set");
        let after = server.store.cache_aside(popular.batch(half))?;
        let held = server.store.count_keys()?;
        ensure!(held <= capacity, "check failed: {held} keys cannot fit in the limit");
        let [before, after] = [before, after].map(|hits| 100.0 * hits as f64 / half as f64);
        Ok([before.midpoint(after), before, after, held as f64])
    })?;
    let measure = format!(
        "{} Zipf gets with a set on a miss, {}, a crawl of {} new keys halfway, {}: % hits",
        grouped(2 * half),
        Data { kind: KIND, keys }.describe(),
        grouped(crawled),
        rivals.describe(),
    );
    let line = Line::against_best(&rivals.names, measure, Better::More, &all, |versus| {
        let [before, after, held] = [&before, &after, &held].map(|each| versus.both(each));
        format!("before the crawl {before} %; after it {after} %; holds {held} keys")
    });
    Ok(vec![line])
}
