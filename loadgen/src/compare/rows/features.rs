//! The rows for scripts and pub/sub.

use super::row::Row;
use crate::compare::pubsub;
use crate::compare::scripts::{self, Job};
use crate::compare::table::Target::{self, RatioAtLeast};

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
