//! The counts that a run prints.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use parking_lot::Mutex;

const OUTCOMES: [&str; 6] = ["done", "READONLY", "CLUSTERDOWN", "UNCERTAIN", "closed", "given up"];

#[derive(Default)]
pub struct Tally {
    /// Faults, and other things that are counted by name.
    events: Mutex<BTreeMap<String, usize>>,
    /// By kind and outcome.
    operations: Mutex<BTreeMap<(&'static str, &'static str), u64>>,
}

impl Tally {
    pub fn add(&self, event: &str, count: usize) {
        *self.events.lock().entry(event.into()).or_default() += count;
    }

    pub fn operation(&self, kind: &'static str, outcome: &'static str) {
        assert!(OUTCOMES.contains(&outcome));
        *self.operations.lock().entry((kind, outcome)).or_default() += 1;
    }

    /// The kinds of operation that were tried and never worked.
    pub fn never_done(&self) -> BTreeSet<&'static str> {
        let operations = self.operations.lock();
        let kinds = operations.keys().map(|&(kind, _)| kind);
        kinds.filter(|&kind| !operations.contains_key(&(kind, "done"))).collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (event, count) in &*self.events.lock() {
            writeln!(f, "{event:40}{count:12}")?;
        }
        let operations = self.operations.lock();
        writeln!(f, "{:16}{}", "", OUTCOMES.map(|outcome| format!("{outcome:>12}")).concat())?;
        let kinds = BTreeSet::from_iter(operations.keys().map(|&(kind, _)| kind));
        for row in kinds.into_iter().chain(["all"]) {
            let cell = |column| {
                let within = operations.iter().filter(|&(&(kind, outcome), _)| {
                    outcome == column && (kind == row || row == "all")
                });
                format!("{:12}", within.map(|(_, count)| count).sum::<u64>())
            };
            writeln!(f, "{row:16}{}", OUTCOMES.map(cell).concat())?;
        }
        Ok(())
    }
}
