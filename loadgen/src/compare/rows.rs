//! The one list of rows, with their groups and targets.

use anyhow::Result;
use clap::builder::{PossibleValue, PossibleValuesParser};
use skipkv_collections::BACKENDS;

use super::bench::{Bench, Data};
use super::latency::{self, Search};
use super::stall::{self, Job};
use super::table::Line;
use super::table::Target::{self, AtMost, RatioAtLeast, RatioAtMost};
use super::{edits, memory, recovery, throughput};
use crate::workload::{Mix, Op};

const GROUPS: [(&str, &str); 7] = [
    ("all", "Every row"),
    ("core", "From mix-small to bytes-text"),
    ("sessions", "From set-ex to bytes-session"),
    ("keyspace", "From transaction to expiry"),
    ("cliffs", "From append to transaction-range"),
    ("scale", "From threads to open-loop-pipelined"),
    ("durable", "From everysec to snapshot"),
];

/// The longest that a read and a write of another key may wait, in milliseconds.
const NO_STALL: &[Target] = &[AtMost(10.0); 2];

pub struct Row {
    pub name: &'static str,
    group: &'static str,
    about: &'static str,
    /// For the default backend, one for each line from the first.
    targets: &'static [Target],
    pub measure: fn(&mut Bench) -> Result<Vec<Line>>,
}

/// Rows that share a data set stand together, so that it is loaded once.
static ROWS: &[Row] = &[
    Row {
        name: "mix-small",
        group: "core",
        about: "add/remove/contains on 1,000 integers, pipeline 64",
        targets: &[RatioAtLeast(3.0)],
        measure: |bench| throughput::in_memory(bench, Data::SMALL, Mix::thirds(), 64),
    },
    Row {
        name: "mix",
        group: "core",
        about: "add/remove/contains on a million keys, pipeline 64",
        targets: &[RatioAtLeast(4.0)],
        measure: |bench| throughput::in_memory(bench, bench.integers(), Mix::thirds(), 64),
    },
    Row {
        name: "mix-unpipelined",
        group: "core",
        about: "The same at pipeline 1",
        targets: &[RatioAtLeast(1.2)],
        measure: |bench| throughput::in_memory(bench, bench.integers(), Mix::thirds(), 1),
    },
    Row {
        name: "range",
        group: "core",
        about: "Ranges of 100 keys among a million, pipeline 8",
        targets: &[RatioAtLeast(5.0)],
        measure: |bench| throughput::in_memory(bench, bench.integers(), Mix::only(Op::Range), 8),
    },
    Row {
        name: "get",
        group: "core",
        about: "GET on a million text keys, pipeline 64",
        targets: &[RatioAtLeast(2.0)],
        measure: |bench| throughput::in_memory(bench, bench.text(), Mix::only(Op::Get), 64),
    },
    Row {
        name: "set",
        group: "core",
        about: "SET on the same",
        targets: &[RatioAtLeast(2.0)],
        measure: |bench| throughput::in_memory(bench, bench.text(), Mix::only(Op::Set), 64),
    },
    Row {
        name: "bytes-integer",
        group: "core",
        about: "Resident bytes for an integer key",
        targets: &[AtMost(56.0)],
        measure: |bench| memory::per_key(bench, bench.integers()),
    },
    Row {
        name: "bytes-text",
        group: "core",
        about: "Resident bytes for a text key and its value",
        targets: &[AtMost(100.0)],
        measure: |bench| memory::per_key(bench, bench.text()),
    },
    Row {
        name: "set-ex",
        group: "sessions",
        about: "SET with EX on a million UUID keys that expire, pipeline 64",
        targets: &[RatioAtLeast(1.0)],
        measure: |bench| throughput::in_memory(bench, bench.sessions(), Mix::only(Op::Set), 64),
    },
    Row {
        name: "expire",
        group: "sessions",
        about: "EXPIRE on the same",
        targets: &[RatioAtLeast(1.0)],
        measure: |bench| throughput::in_memory(bench, bench.sessions(), Mix::only(Op::Expire), 64),
    },
    Row {
        name: "bytes-session",
        group: "sessions",
        about: "Resident bytes for such a key, its value and its expiry time",
        targets: &[],
        measure: |bench| memory::per_key(bench, bench.sessions()),
    },
    Row {
        name: "transaction",
        group: "keyspace",
        about: "100 SETs between MULTI and EXEC",
        targets: &[RatioAtLeast(1.0)],
        measure: |bench| throughput::in_memory(bench, bench.text(), Mix::only(Op::Transaction), 1),
    },
    Row {
        name: "keys",
        group: "keyspace",
        about: "KEYS that finds 100 keys among a million",
        targets: &[AtMost(1.0)],
        measure: |bench| latency::search(bench, Search::Keys),
    },
    Row {
        name: "scan",
        group: "keyspace",
        about: "A whole SCAN that finds the same",
        targets: &[AtMost(1.0)],
        measure: |bench| latency::search(bench, Search::Scan),
    },
    Row {
        name: "delprefix",
        group: "keyspace",
        about: "The worst GET and SET while a million keys are removed by prefix",
        targets: NO_STALL,
        measure: |bench| stall::during(bench, Job::Delprefix, None),
    },
    Row {
        name: "flushall",
        group: "keyspace",
        about: "The worst GET and SET during FLUSHALL of a million keys",
        targets: NO_STALL,
        measure: |bench| stall::during(bench, Job::Flushall, None),
    },
    Row {
        name: "expiry",
        group: "keyspace",
        about: "The worst GET and SET while a million keys expire together",
        targets: NO_STALL,
        measure: |bench| stall::during(bench, Job::Expiry, None),
    },
    Row {
        name: "append",
        group: "cliffs",
        about: "100,000 APPENDs to one key, and their time over that of 10,000",
        targets: &[RatioAtLeast(1.0), RatioAtMost(15.0)],
        measure: edits::append,
    },
    Row {
        name: "setrange",
        group: "cliffs",
        about: "1,000 SETRANGEs on a 1 MiB value between MULTI and EXEC",
        targets: &[],
        measure: edits::setrange,
    },
    Row {
        name: "watch",
        group: "cliffs",
        about: "SET while another key is watched, against SET with no WATCH",
        targets: &[RatioAtLeast(0.9)],
        measure: throughput::watched,
    },
    Row {
        name: "transaction-range",
        group: "cliffs",
        about: "A transaction of one PREFIX against a transaction of one GET",
        targets: &[RatioAtLeast(0.667)],
        measure: throughput::transaction_range,
    },
    Row {
        name: "threads",
        group: "scale",
        about: "Two server threads against one",
        targets: &[RatioAtLeast(0.75)],
        measure: throughput::two_threads,
    },
    Row {
        name: "tenfold",
        group: "scale",
        about: "Cost and bytes at ten million keys against one million",
        targets: &[RatioAtMost(2.0), RatioAtMost(1.0)],
        measure: throughput::tenfold,
    },
    Row {
        name: "churn",
        group: "scale",
        about: "Memory after removing nine keys in ten, and after adding as many",
        targets: &[RatioAtMost(0.333), RatioAtMost(1.1)],
        measure: memory::churn,
    },
    Row {
        name: "open-loop",
        group: "scale",
        about: "p99 at half of Redis's top rate at pipeline 1",
        targets: &[RatioAtMost(1.0)],
        measure: |bench| latency::open_loop(bench, 1),
    },
    Row {
        name: "open-loop-pipelined",
        group: "scale",
        about: "The same at pipeline 64",
        targets: &[RatioAtMost(1.0)],
        measure: |bench| latency::open_loop(bench, 64),
    },
    Row {
        name: "everysec",
        group: "durable",
        about: "SET with the log synced every second, pipeline 64",
        targets: &[RatioAtLeast(1.5); 2],
        measure: |bench| throughput::logged(bench, "everysec", 64),
    },
    Row {
        name: "everysec-unpipelined",
        group: "durable",
        about: "The same at pipeline 1",
        targets: &[RatioAtLeast(1.5); 2],
        measure: |bench| throughput::logged(bench, "everysec", 1),
    },
    Row {
        name: "always",
        group: "durable",
        about: "SET with the log synced before each reply, pipeline 64",
        targets: &[RatioAtLeast(1.0); 2],
        measure: |bench| throughput::logged(bench, "always", 64),
    },
    Row {
        name: "always-unpipelined",
        group: "durable",
        about: "The same at pipeline 1",
        targets: &[RatioAtLeast(1.0); 2],
        measure: |bench| throughput::logged(bench, "always", 1),
    },
    Row {
        name: "delprefix-logged",
        group: "durable",
        about: "delprefix with the log synced every second",
        targets: NO_STALL,
        measure: |bench| stall::during(bench, Job::Delprefix, Some("everysec")),
    },
    Row {
        name: "flushall-logged",
        group: "durable",
        about: "flushall with the log synced every second",
        targets: NO_STALL,
        measure: |bench| stall::during(bench, Job::Flushall, Some("everysec")),
    },
    Row {
        name: "restart",
        group: "durable",
        about: "The time to start with ten million keys",
        targets: &[RatioAtMost(1.0)],
        measure: recovery::restart,
    },
    Row {
        name: "snapshot",
        group: "durable",
        about: "The memory that a snapshot adds under writes",
        targets: &[AtMost(25.0)],
        measure: recovery::snapshot,
    },
];

impl Row {
    pub fn targets_for(&self, backend: &str) -> &'static [Target] {
        match (backend, self.name) {
            ("lockfree-skiplist", "mix-small") => &[RatioAtLeast(2.0)],
            ("lockfree-skiplist", "mix") => &[RatioAtLeast(1.5)],
            _ if BACKENDS.last().is_some_and(|fastest| fastest.name == backend) => self.targets,
            _ => &[],
        }
    }
}

pub fn name_parser() -> PossibleValuesParser {
    let names = GROUPS.into_iter().chain(ROWS.iter().map(|row| (row.name, row.about)));
    PossibleValuesParser::new(names.map(|(name, about)| PossibleValue::new(name).help(about)))
}

/// The rows that any of the names stands for, each once and in the table's order.
pub fn select(names: &[String]) -> Vec<&'static Row> {
    let wanted =
        |row: &&Row| names.iter().any(|name| ["all", row.group, row.name].contains(&&**name));
    ROWS.iter().filter(wanted).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selected(names: &[&str]) -> Vec<&'static str> {
        let names: Vec<_> = names.iter().map(|&name| name.into()).collect();
        select(&names).iter().map(|row| row.name).collect()
    }

    #[test]
    fn the_groups_divide_the_rows_as_their_help_says() {
        let mut covered = Vec::new();
        for (group, about) in &GROUPS[1..] {
            let rows = selected(&[group]);
            assert_eq!(*about, format!("From {} to {}", rows[0], rows[rows.len() - 1]));
            covered.extend(rows);
        }
        assert_eq!(covered, selected(&["all"]));
    }

    #[test]
    fn rows_run_once_and_in_order() {
        assert_eq!(selected(&["set", "mix", "set"]), ["mix", "set"]);
    }
}
