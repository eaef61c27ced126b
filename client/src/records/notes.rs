//! Remarks for the user on how a file was read.

use std::collections::BTreeMap;

use super::fault::Place;

/// What was assumed, tidied or left out, for the user to check.
#[derive(Debug, Default, PartialEq)]
pub struct Notes {
    remarks: Vec<String>,
    counts: BTreeMap<&'static str, (u64, Place)>,
    /// How many keys were left out because they had a lease.
    pub leased: u64,
}

impl Notes {
    pub(super) fn add(&mut self, remark: impl Into<String>) {
        self.remarks.push(remark.into());
    }

    pub(super) fn count(&mut self, what: &'static str, place: Place) {
        self.counts.entry(what).or_insert((0, place)).0 += 1;
    }

    pub fn lines(&self) -> impl Iterator<Item = String> {
        let counted = |(what, &(count, first))| format!("{what}: {count}, the first at {first}");
        self.remarks.iter().cloned().chain(self.counts.iter().map(counted))
    }
}
