//! The rows for eviction, large jobs, growth and the disk.

use super::row::Row;
use crate::compare::cache::{hit_rate, resident, writes};
use crate::compare::data::Kind::{Integers, Sessions, Text};
use crate::compare::latency::{self, Search};
use crate::compare::stall::{self, Job};
use crate::compare::table::Target::{self, AtMost, RatioAtLeast, RatioAtMost, ShortByAtMost};
use crate::compare::{edits, memory, recovery, scaling, throughput};
use crate::workload::{Mix, Op};

/// The longest that a read and a write of another key may wait, in milliseconds.
const NO_STALL: &[Target] = &[AtMost(10.0); 2];

pub const CACHE: &[Row] = &[
    Row {
        name: "cache-hits",
        about: "The hit rate on a Zipf trace with a crawl in the middle",
        targets: &[ShortByAtMost(1.0)],
        measure: hit_rate::measure,
    },
    Row {
        name: "cache-set",
        about: "SET of new keys into a full cache, pipeline 64",
        targets: &[RatioAtLeast(1.0)],
        measure: writes::measure,
    },
    Row {
        name: "cache-memory",
        about: "Resident memory at the limit, for values of 10 bytes to 1 MiB",
        targets: &[resident::NEAR_THE_LIMIT; 5],
        measure: resident::by_size,
    },
    Row {
        name: "cache-shift",
        about: "The same after the values grow, and after they shrink",
        targets: &[resident::NEAR_THE_LIMIT; 2],
        measure: resident::after_a_shift,
    },
];

pub const KEYSPACE: &[Row] = &[
    Row {
        name: "transaction",
        about: "100 SETs between MULTI and EXEC",
        targets: &[RatioAtLeast(1.0)],
        measure: |bench| throughput::only(bench, Text, Op::Transaction, 1),
    },
    Row {
        name: "keys",
        about: "KEYS that finds 100 keys among a million",
        targets: &[AtMost(1.0)],
        measure: |bench| latency::search(bench, Search::Keys),
    },
    Row {
        name: "scan",
        about: "A whole SCAN that finds the same",
        targets: &[AtMost(1.0)],
        measure: |bench| latency::search(bench, Search::Scan),
    },
    Row {
        name: "delprefix",
        about: "The worst GET and SET while a million keys are removed by prefix",
        targets: NO_STALL,
        measure: |bench| stall::during(bench, Job::Delprefix, None),
    },
    Row {
        name: "flushall",
        about: "The worst GET and SET during FLUSHALL of a million keys",
        targets: NO_STALL,
        measure: |bench| stall::during(bench, Job::Flushall, None),
    },
    Row {
        name: "expiry",
        about: "The worst GET and SET while a million keys expire together",
        targets: NO_STALL,
        measure: |bench| stall::during(bench, Job::Expiry, None),
    },
];

pub const CLIFFS: &[Row] = &[
    Row {
        name: "append",
        about: "100,000 APPENDs to one key, and their time over that of 10,000",
        targets: &[RatioAtLeast(1.0), RatioAtMost(15.0)],
        measure: edits::append,
    },
    Row {
        name: "setrange",
        about: "1,000 SETRANGEs on a 1 MiB value between MULTI and EXEC",
        targets: &[],
        measure: edits::setrange,
    },
    Row {
        name: "watch",
        about: "SET while another key is watched, against SET with no WATCH",
        targets: &[RatioAtLeast(0.9)],
        measure: scaling::watched,
    },
    Row {
        name: "transaction-range",
        about: "A transaction of one PREFIX against a transaction of one GET",
        targets: &[RatioAtLeast(0.667)],
        measure: scaling::transaction_range,
    },
];

pub const SCALE: &[Row] = &[
    Row {
        name: "threads",
        about: "Two server threads against one",
        targets: &[RatioAtLeast(0.75)],
        measure: |bench| scaling::threads(bench, Mix::thirds()),
    },
    Row {
        name: "tenfold",
        about: "Cost and bytes at ten million keys against one million",
        targets: &[RatioAtMost(2.0), RatioAtMost(1.0)],
        measure: |bench| scaling::tenfold(bench, Integers, Mix::thirds()),
    },
    Row {
        name: "churn",
        about: "Memory after removing nine keys in ten, and after adding as many",
        targets: &[RatioAtMost(0.333), RatioAtMost(1.1)],
        measure: memory::churn,
    },
    Row {
        name: "open-loop",
        about: "p99 at half of the fastest peer's top rate at pipeline 1",
        targets: &[RatioAtMost(1.0)],
        measure: |bench| latency::open_loop(bench, 1),
    },
    Row {
        name: "open-loop-pipelined",
        about: "The same at pipeline 64",
        targets: &[RatioAtMost(1.0)],
        measure: |bench| latency::open_loop(bench, 64),
    },
    Row {
        name: "threads-counter",
        about: "Two server threads against one, with INCR on a single counter",
        targets: &[RatioAtLeast(0.75)],
        measure: scaling::hot_counter,
    },
    Row {
        name: "threads-range",
        about: "The same with ranges among adds and removes",
        targets: &[RatioAtLeast(0.75)],
        measure: |bench| {
            scaling::threads(bench, Mix(vec![(Op::Range, 2), (Op::Add, 9), (Op::Remove, 9)]))
        },
    },
    Row {
        name: "tenfold-session",
        about: "tenfold for GET and SET with EX on session keys",
        targets: &[RatioAtMost(2.0)],
        measure: |bench| scaling::tenfold(bench, Sessions, Mix::half_gets_half_sets()),
    },
];

pub const DURABLE: &[Row] = &[
    Row {
        name: "everysec",
        about: "SET with the log synced every second, pipeline 64",
        targets: &[RatioAtLeast(1.5); 2],
        measure: |bench| throughput::logged(bench, "everysec", 64),
    },
    Row {
        name: "everysec-unpipelined",
        about: "The same at pipeline 1",
        targets: &[RatioAtLeast(1.5); 2],
        measure: |bench| throughput::logged(bench, "everysec", 1),
    },
    Row {
        name: "always",
        about: "SET with the log synced before each reply, pipeline 64",
        targets: &[RatioAtLeast(1.0); 2],
        measure: |bench| throughput::logged(bench, "always", 64),
    },
    Row {
        name: "always-unpipelined",
        about: "The same at pipeline 1",
        targets: &[RatioAtLeast(1.0); 2],
        measure: |bench| throughput::logged(bench, "always", 1),
    },
    Row {
        name: "delprefix-logged",
        about: "delprefix with the log synced every second",
        targets: NO_STALL,
        measure: |bench| stall::during(bench, Job::Delprefix, Some("everysec")),
    },
    Row {
        name: "flushall-logged",
        about: "flushall with the log synced every second",
        targets: NO_STALL,
        measure: |bench| stall::during(bench, Job::Flushall, Some("everysec")),
    },
    Row {
        name: "restart",
        about: "The time to start with ten million keys",
        targets: &[RatioAtMost(1.0)],
        measure: recovery::restart,
    },
    Row {
        name: "snapshot",
        about: "The memory that a snapshot adds under writes",
        targets: &[AtMost(25.0)],
        measure: recovery::snapshot,
    },
];
