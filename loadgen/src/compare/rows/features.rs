//! The rows for scripts, pub/sub and the change feed.

use super::row::Row;
use crate::compare::scripts::{self, Job};
use crate::compare::table::Target::{self, AtLeast, AtMost, RatioAtLeast};
use crate::compare::{feed, pubsub, queue};

const NO_SLOWER: &[Target] = &[RatioAtLeast(1.0)];

pub const SCRIPTS: &[Row] = &[
    Row {
        name: "script-lock",
        about: "SET with NX and PX, then EVALSHA of the lock's release, pipeline 64",
        targets: NO_SLOWER,
        measure: |bench| scripts::per_cpu_second(bench, Job::Lock, 64),
    },
    Row {
        name: "script-lock-unpipelined",
        about: "The same at pipeline 1",
        targets: NO_SLOWER,
        measure: |bench| scripts::per_cpu_second(bench, Job::Lock, 1),
    },
    Row {
        name: "script-lock-threads",
        about: "Both of those by the wall clock, with skipkv on two threads",
        targets: NO_SLOWER,
        measure: |bench| scripts::two_threads(bench, Job::Lock),
    },
    Row {
        name: "script-limiter",
        about: "EVALSHA of a rate limiter's INCR and PEXPIRE, pipeline 64",
        targets: NO_SLOWER,
        measure: |bench| scripts::per_cpu_second(bench, Job::Limiter, 64),
    },
    Row {
        name: "script-limiter-unpipelined",
        about: "The same at pipeline 1",
        targets: NO_SLOWER,
        measure: |bench| scripts::per_cpu_second(bench, Job::Limiter, 1),
    },
    Row {
        name: "script-limiter-threads",
        about: "Both of those by the wall clock, with skipkv on two threads",
        targets: NO_SLOWER,
        measure: |bench| scripts::two_threads(bench, Job::Limiter),
    },
];

pub const PUBSUB: &[Row] = &[
    Row {
        name: "fan-out",
        about: "PUBLISH of small messages to 100 subscribers, pipeline 64",
        targets: NO_SLOWER,
        measure: |bench| pubsub::fan_out(bench, 64),
    },
    Row {
        name: "fan-out-unpipelined",
        about: "The same at pipeline 1",
        targets: NO_SLOWER,
        measure: |bench| pubsub::fan_out(bench, 1),
    },
];

pub const FEED: &[Row] = &[
    Row {
        name: "set-followed",
        about: "SET while a reader follows every change, against SET with no reader",
        targets: &[RatioAtLeast(0.7)],
        measure: feed::followed,
    },
    Row {
        name: "set-blocked",
        about: "The same with 10,000 blocked readers of other ranges",
        targets: &[RatioAtLeast(0.8)],
        measure: feed::blocked,
    },
    Row {
        name: "bytes-reader",
        about: "Resident bytes for a blocked reader and its connection",
        targets: &[AtMost(8192.0)],
        measure: feed::bytes_per_reader,
    },
    Row {
        name: "change-latency",
        about: "p99 from a write to its waiting reader, at 10,000 writes a second",
        targets: &[AtMost(1000.0)],
        measure: feed::latency,
    },
    Row {
        name: "catch-up",
        about: "Changes a second to a reader that is far behind",
        targets: &[AtLeast(1_000_000.0)],
        measure: feed::catch_up,
    },
    Row {
        name: "queue",
        about: "Jobs through SET and a blocking POP, against RPUSH and BLPOP",
        targets: &[],
        measure: queue::jobs,
    },
];
