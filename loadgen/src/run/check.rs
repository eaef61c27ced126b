//! What must hold once a run is over.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::args::RunArgs;
use crate::outcome::Outcome;
use crate::store::Store;
use crate::workload::Op;

/// Returns the number of keys. `started` is from before the first key was added.
pub fn check(
    store: &dyn Store,
    args: &RunArgs,
    outcome: &Outcome,
    started: Instant,
) -> Result<u64> {
    let before = args.starting_keys();
    if args.ratio.is_none() {
        return store.check(before, outcome);
    }
    // A SET's reply does not say whether its key was new, and keys expire without a word.
    let count = store.count_sorted()?;
    let expired =
        args.expiry_range.as_ref().is_some_and(|lifetime| started.elapsed() >= lifetime.shortest());
    let least = if expired { 0 } else { before };
    let most = args.keys().min(before + outcome.tally(Op::Set).count);
    ensure!(
        (least..=most).contains(&count),
        "check failed: there are {count} keys, but there should be from {least} to {most}"
    );
    let gets = outcome.tally(Op::Get);
    ensure!(
        least < args.keys() || gets.hits == gets.count,
        "check failed: get missed a key that is there"
    );
    Ok(count)
}
