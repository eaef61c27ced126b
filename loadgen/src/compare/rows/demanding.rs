//! The rows for eviction, large jobs, growth and the disk.

use super::row::Row;
use crate::compare::cache::{hit_rate, resident, writes};
use crate::compare::data::DataKind::{Integers, Sessions, Text};
use crate::compare::latency::{self, Search};
use crate::compare::stall::{self, StallJob};
use crate::compare::{edits, memory, recovery, scaling, throughput};
use crate::workload::{Mix, Op};

pub const CACHE: &[Row] = &[
    Row {
        name: "cache-hits",
        about: "Hit rates on Zipf, a crawl, shifting keys, and keys read after a gap",
        measure: hit_rate::measure,
    },
    Row {
        name: "cache-set",
        about: "SET of new keys into a full cache, pipeline 64",
        measure: writes::measure,
    },
    Row {
        name: "cache-memory",
        about: "Resident memory at the limit, for values of 10 bytes to 1 MiB",
        measure: resident::by_size,
    },
    Row {
        name: "cache-shift",
        about: "The same after the values grow, and after they shrink",
        measure: resident::after_a_shift,
    },
];

pub const KEYSPACE: &[Row] = &[
    Row {
        name: "transaction",
        about: "100 SETs between MULTI and EXEC",
        measure: |bench| throughput::only(bench, Text, Op::Transaction, 1),
    },
    Row {
        name: "keys",
        about: "KEYS that finds 100 keys among a million",
        measure: |bench| latency::search(bench, Search::Keys),
    },
    Row {
        name: "scan",
        about: "A whole SCAN that finds the same",
        measure: |bench| latency::search(bench, Search::Scan),
    },
    Row {
        name: "delprefix",
        about: "The worst GET and SET while a million keys are removed by prefix",
        measure: |bench| stall::during(bench, StallJob::Delprefix, None),
    },
    Row {
        name: "flushall",
        about: "The worst GET and SET during FLUSHALL of a million keys",
        measure: |bench| stall::during(bench, StallJob::Flushall, None),
    },
    Row {
        name: "expiry",
        about: "The worst GET and SET while a million keys expire together",
        measure: |bench| stall::during(bench, StallJob::Expiry, None),
    },
];

pub const CLIFFS: &[Row] = &[
    Row {
        name: "append",
        about: "100,000 APPENDs to one key, and their time over that of 10,000",
        measure: edits::append,
    },
    Row {
        name: "setrange",
        about: "1,000 SETRANGEs on a 1 MiB value between MULTI and EXEC",
        measure: edits::setrange,
    },
    Row {
        name: "watch",
        about: "SET while another key is watched, against SET with no WATCH",
        measure: scaling::watched,
    },
    Row {
        name: "transaction-range",
        about: "A transaction of one PREFIX against a transaction of one GET",
        measure: scaling::transaction_range,
    },
];

pub const SCALE: &[Row] = &[
    Row {
        name: "threads",
        about: "Two server threads against one",
        measure: |bench| scaling::threads(bench, Mix::thirds()),
    },
    Row {
        name: "tenfold",
        about: "Cost and bytes at ten million keys against one million",
        measure: |bench| scaling::tenfold(bench, Integers, Mix::thirds()),
    },
    Row {
        name: "churn",
        about: "Memory after removing nine keys in ten, and after adding as many",
        measure: memory::churn,
    },
    Row {
        name: "open-loop",
        about: "p99 at half of the fastest peer's top rate at pipeline 1",
        measure: |bench| latency::open_loop(bench, 1),
    },
    Row {
        name: "open-loop-pipelined",
        about: "The same at pipeline 64",
        measure: |bench| latency::open_loop(bench, 64),
    },
    Row {
        name: "threads-counter",
        about: "Two server threads against one, with INCR on a single counter",
        measure: scaling::hot_counter,
    },
    Row {
        name: "threads-range",
        about: "The same with ranges among adds and removes",
        measure: |bench| {
            scaling::threads(bench, Mix(vec![(Op::Range, 2), (Op::Add, 9), (Op::Remove, 9)]))
        },
    },
    Row {
        name: "tenfold-session",
        about: "tenfold for GET and SET with EX on session keys",
        measure: |bench| scaling::tenfold(bench, Sessions, Mix::half_gets_half_sets()),
    },
];

pub const DURABLE: &[Row] = &[
    Row {
        name: "everysec",
        about: "SET with the log synced every second, pipeline 64",
        measure: |bench| throughput::logged(bench, "everysec", 64),
    },
    Row {
        name: "everysec-unpipelined",
        about: "The same at pipeline 1",
        measure: |bench| throughput::logged(bench, "everysec", 1),
    },
    Row {
        name: "always",
        about: "SET with the log synced before each reply, pipeline 64",
        measure: |bench| throughput::logged(bench, "always", 64),
    },
    Row {
        name: "always-unpipelined",
        about: "The same at pipeline 1",
        measure: |bench| throughput::logged(bench, "always", 1),
    },
    Row {
        name: "delprefix-logged",
        about: "delprefix with the log synced every second",
        measure: |bench| stall::during(bench, StallJob::Delprefix, Some("everysec")),
    },
    Row {
        name: "flushall-logged",
        about: "flushall with the log synced every second",
        measure: |bench| stall::during(bench, StallJob::Flushall, Some("everysec")),
    },
    Row {
        name: "restart",
        about: "The time to start with ten million keys",
        measure: recovery::restart,
    },
    Row {
        name: "snapshot",
        about: "The memory that a snapshot adds under writes",
        measure: recovery::snapshot,
    },
];
