//! Where the keys live: behind a socket ([`Remote`]) or in this process ([`Local`]).

mod digits;
mod local;
mod pace;
mod records;
mod remote;
mod url;
mod uuid;

use std::ops::Range;

use anyhow::{Context, Result, ensure};

pub use local::Local;
pub use pace::Pace;
pub use records::{Lifetime, Records, Spelling};
pub use remote::{
    BlockedReaders, Connection, Crowd, Dialect, Endpoint, Errand, ErrorReply, FanOut, Follower,
    OnMiss, PATIENCE, Remote, Script, Served,
};

use crate::outcome::Outcome;
use crate::race::Watch;
use crate::workload::{Distribution, Mix, Op, Plan, Workload};

pub trait Store {
    /// Runs a workload. However it ends, no request is left in flight on a working connection.
    fn drive(&self, workload: &Workload, plan: &Plan, watch: Watch<'_>) -> Result<Outcome>;

    /// Visits every key of ours in the store's order, as a number that should rise with that order.
    fn visit_keys(&self, visit: &mut dyn FnMut(u64) -> Result<()>) -> Result<()>;

    /// Runs `op` once on each of some places in the shuffle of `0..keys`. Each must succeed.
    fn sweep(
        &self,
        op: Op,
        keys: u64,
        places: Range<u64>,
        plan: &Plan,
        watch: Watch<'_>,
    ) -> Result<Outcome> {
        let count = places.end - places.start;
        let workload = Workload::new(Mix::only(op), keys, Distribution::EachOnce(places));
        let plan = Plan { ops: Some(count), duration: None, rate: None, ..*plan };
        let outcome = self.drive(&workload, &plan, watch)?;
        let (hits, label) = (outcome.tally(op).hits, op.label());
        ensure!(
            hits == count,
            "check failed: {label} succeeded on {hits} of {count} distinct keys"
        );
        Ok(outcome)
    }

    /// [`count_sorted`](Self::count_sorted), with a check that there are as many keys as before
    /// the run, plus its successful adds, minus its successful removes.
    fn check(&self, before: u64, outcome: &Outcome) -> Result<u64> {
        check_count(self.count_sorted()?, before, outcome)
    }

    /// Checks that the keys are sorted and that none is there twice, and returns their number.
    fn count_sorted(&self) -> Result<u64> {
        let (mut last, mut count) = (None, 0);
        let mut visit = |key| {
            if let Some(last) = last.replace(key) {
                ensure!(last != key, "key {key} is there twice");
                ensure!(last < key, "key {key} comes after key {last}");
            }
            count += 1;
            Ok(())
        };
        self.visit_keys(&mut visit).context("check failed")?;
        Ok(count)
    }
}

/// The part of [`Store::check`] that needs only the number of keys.
pub fn check_count(count: u64, before: u64, outcome: &Outcome) -> Result<u64> {
    let (expected, added, removed) =
        (outcome.keys_after(before), outcome.added(), outcome.removed());
    ensure!(
        expected == count.into(),
        "check failed: there are {count} keys, but {before} + {added} added - {removed} removed \
         is {expected}"
    );
    Ok(count)
}
