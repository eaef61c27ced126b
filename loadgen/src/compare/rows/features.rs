//! The rows for transactions, scripts, contention, pub/sub and the change feed.

use super::row::Row;
use crate::compare::contention::{hot_key, jobs, meeting};
use crate::compare::data::DataKind::Text;
use crate::compare::scripts::{self, ScriptJob};
use crate::compare::{computing, feed, pubsub, queue, scaling, throughput};
use crate::workload::Op;

pub const TRANSACTIONS: &[Row] = &[
    Row {
        name: "mset",
        about: "MSET of two keys, pipeline 64",
        measure: |bench| throughput::only(bench, Text, Op::MultiSet, 64),
    },
    Row {
        name: "multi-incr",
        about: "MULTI, INCR, EXPIRE and EXEC, pipeline 64",
        measure: |bench| throughput::increments(bench, Op::TransactionIncr),
    },
    Row {
        name: "mset-workers",
        about: "MSET from one connection, with 256 server threads against one",
        measure: |bench| scaling::idle_workers(bench, Op::MultiSet),
    },
    Row {
        name: "mget-workers",
        about: "The same with MGET",
        measure: |bench| scaling::idle_workers(bench, Op::MultiGet),
    },
];

pub const SCRIPTS: &[Row] = &[
    Row {
        name: "script-lock",
        about: "SET with NX and PX, then EVALSHA of the lock's release, pipeline 64",
        measure: |bench| scripts::per_cpu_second(bench, ScriptJob::Lock, 64),
    },
    Row {
        name: "script-lock-unpipelined",
        about: "The same at pipeline 1",
        measure: |bench| scripts::per_cpu_second(bench, ScriptJob::Lock, 1),
    },
    Row {
        name: "script-lock-threads",
        about: "Both of those by the wall clock, with skipkv on two threads",
        measure: |bench| scripts::two_threads(bench, ScriptJob::Lock),
    },
    Row {
        name: "script-limiter",
        about: "EVALSHA of a rate limiter's INCR and PEXPIRE, pipeline 64",
        measure: |bench| scripts::per_cpu_second(bench, ScriptJob::Limiter, 64),
    },
    Row {
        name: "script-limiter-unpipelined",
        about: "The same at pipeline 1",
        measure: |bench| scripts::per_cpu_second(bench, ScriptJob::Limiter, 1),
    },
    Row {
        name: "script-limiter-threads",
        about: "Both of those by the wall clock, with skipkv on two threads",
        measure: |bench| scripts::two_threads(bench, ScriptJob::Limiter),
    },
    Row {
        name: "script-undeclared",
        about: "EVALSHA of four calls on undeclared keys, pipeline 64",
        measure: |bench| scripts::per_cpu_second(bench, ScriptJob::Undeclared, 64),
    },
    Row {
        name: "script-loops",
        about: "A script that only computes: arithmetic and a table in loops",
        measure: |bench| computing::measure(bench, &computing::LOOPS),
    },
    Row {
        name: "script-tostring",
        about: "The same with tostring",
        measure: |bench| computing::measure(bench, &computing::TOSTRING),
    },
    Row {
        name: "script-cjson",
        about: "The same with cjson.decode and cjson.encode",
        measure: |bench| computing::measure(bench, &computing::CJSON),
    },
    Row {
        name: "script-find",
        about: "The same with string.find",
        measure: |bench| computing::measure(bench, &computing::FIND),
    },
    Row {
        name: "script-pcall",
        about: "The same with pcall",
        measure: |bench| computing::measure(bench, &computing::PCALL),
    },
];

pub const CONTENTION: &[Row] = &[
    Row {
        name: "hot-key",
        about: "INCR of one key from 50, 500 and 5,000 clients",
        measure: hot_key::steady,
    },
    Row {
        name: "hot-key-burst",
        about: "The same after twelve MSETs of 20,000 keys that include it",
        measure: hot_key::after_a_burst,
    },
    Row {
        name: "hot-queue",
        about: "As many clients take 200,000 jobs with a blocking POP, against BLPOP",
        measure: jobs::drain,
    },
    Row {
        name: "meeting-scripts",
        about: "As many clients run scripts that read the same 200 undeclared keys",
        measure: meeting::scripts,
    },
];

pub const PUBSUB: &[Row] = &[
    Row {
        name: "fan-out",
        about: "PUBLISH of small messages to 100 subscribers, pipeline 64",
        measure: |bench| pubsub::fan_out(bench, 64),
    },
    Row {
        name: "fan-out-unpipelined",
        about: "The same at pipeline 1",
        measure: |bench| pubsub::fan_out(bench, 1),
    },
];

pub const FEED: &[Row] = &[
    Row {
        name: "set-followed",
        about: "SET while a reader follows every change, against SET with no reader",
        measure: feed::followed,
    },
    Row {
        name: "set-blocked",
        about: "The same with 10,000 blocked readers of other ranges",
        measure: feed::blocked,
    },
    Row {
        name: "bytes-reader",
        about: "Resident bytes for a blocked reader and its connection",
        measure: feed::bytes_per_reader,
    },
    Row {
        name: "change-latency",
        about: "p99 from a write to its waiting reader, at 10,000 writes a second",
        measure: feed::latency,
    },
    Row {
        name: "catch-up",
        about: "Changes a second to a reader that is far behind",
        measure: feed::catch_up,
    },
    Row {
        name: "queue",
        about: "Jobs through SET and a blocking POP, against RPUSH and BLPOP",
        measure: queue::jobs,
    },
];
