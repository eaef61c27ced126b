//! The whole resident size of a full cache, as a share of its limit.
//!
//! It is read as the last write is answered, since a busy server gets no rest in which to tidy up.

use anyhow::Result;

use super::filler::{Filler, plan, twice_over};
use super::rivals::{MIB, Rivals, STANDARD_LIMIT};
use crate::compare::bench::Bench;
use crate::compare::data::DataKind;
use crate::compare::setup::Side;
use crate::compare::table::{Better, Line};
use crate::host;
use crate::output::{grouped, note};
use crate::race::unwatched;
use crate::store::{ErrorReply, Store};
use crate::workload::{Distribution, Mix, Op, Workload};

const SMALL: usize = 100;
/// The new values come in this many steps, with a reading of the old keys before each.
const STEPS: u64 = 10;

/// A large size, which shrinks with the limit so that as many values fit.
fn scaled(rivals: &Rivals, size: u64) -> usize {
    (size * rivals.limit.min(STANDARD_LIMIT) / STANDARD_LIMIT) as usize
}

fn share(rivals: &Rivals, cache: &Filler) -> Result<f64> {
    Ok(100.0 * host::resident_bytes(cache.server.pid())? as f64 / rivals.limit as f64)
}

fn describe(rivals: &Rivals, sizes: &str) -> String {
    format!("full {}, values of {sizes} bytes: resident % of the limit", rivals.describe())
}

pub fn by_size(bench: &mut Bench) -> Result<Vec<Line>> {
    let rivals = &Rivals::new(bench);
    let line = |size| {
        let [resident, held] = rivals.once(DataKind::Cached(size), |server| {
            let mut cache = Filler::new(server);
            cache.write(twice_over(rivals.limit, size), size)?;
            Ok([share(rivals, &cache)?, cache.check()? as f64])
        })?;
        let measure = describe(rivals, &grouped(size as u64));
        Ok(Line::against_best(&rivals.names, measure, Better::Less, &resident, |versus| {
            format!("holds {} keys", versus.both(&held))
        }))
    };
    let large = [4 << 10, 64 << 10, MIB].map(|size| scaled(rivals, size));
    [10, SMALL].into_iter().chain(large).map(line).collect()
}

/// The old keys that stay are spread all over the heap, so few of its pages come wholly free.
pub fn after_a_shift(bench: &mut Bench) -> Result<Vec<Line>> {
    let rivals = &Rivals::new(bench);
    let line = |[old, new]: [usize; 2]| {
        let [resident, peak, kept] = rivals.once(DataKind::Cached(old), |server| {
            let is_peer = server.side != Side::Skipkv;
            let is_full = |ErrorReply(reply): &ErrorReply| reply.starts_with("OOM");
            match shift(rivals, Filler::new(server), old, new) {
                // Redis 8 can refuse a write here while it still has keys to evict.
                Err(error) if is_peer && error.downcast_ref().is_some_and(is_full) => {
                    note(format_args!("loadgen: a peer has no figure for a shift, as {error:#}"));
                    Ok([f64::NAN; 3])
                }
                figures => figures,
            }
        })?;
        let measure =
            describe(rivals, &[old, new].map(|size| grouped(size as u64)).join(" and then "));
        Ok(Line::against_best(&rivals.names, measure, Better::Less, &resident, |versus| {
            format!("peak {} %; still finds {} old keys", versus.both(&peak), versus.both(&kept))
        }))
    };
    let large = scaled(rivals, 16 << 10);
    [[SMALL, large], [large, SMALL]].into_iter().map(line).collect()
}

/// Returns the resident share at the end, its peak, and how many old keys the last reading found.
fn shift(rivals: &Rivals, mut cache: Filler, old: usize, new: usize) -> Result<[f64; 3]> {
    let old_keys = twice_over(rivals.limit, old);
    cache.write(old_keys, old)?;
    let tenth = old_keys / 10;
    let reads = Workload::new(Mix::only(Op::Get), old_keys, Distribution::EachOnce(0..tenth));
    let (mut resident, mut peak, mut hits) = (0.0, 0.0, 0);
    for _ in 0..STEPS {
        hits = cache.server.store.drive(&reads, &plan(tenth, old), &mut unwatched)?.total().hits;
        cache.write(twice_over(rivals.limit, new) / STEPS, new)?;
        resident = share(rivals, &cache)?;
        peak = resident.max(peak);
    }
    cache.check()?;
    Ok([resident, peak, hits as f64])
}
