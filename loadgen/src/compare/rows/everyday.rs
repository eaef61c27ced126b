//! The rows for the speed and size of ordinary work.

use super::row::Row;
use crate::compare::data::Data;
use crate::compare::data::DataKind::{
    Counters, Integers, Mixed, Pages, Scattered, Sessions, Text, Urls,
};
use crate::compare::{memory, throughput};
use crate::workload::{Mix, Op};

pub const CORE: &[Row] = &[
    Row {
        name: "mix-small",
        about: "add/remove/contains on 1,000 integers, pipeline 64",
        measure: |bench| throughput::mixed(bench, Data::SMALL, Mix::thirds(), 64),
    },
    Row {
        name: "mix",
        about: "add/remove/contains on a million keys, pipeline 64",
        measure: |bench| throughput::mixed(bench, bench.data(Integers), Mix::thirds(), 64),
    },
    Row {
        name: "mix-unpipelined",
        about: "The same at pipeline 1",
        measure: |bench| throughput::mixed(bench, bench.data(Integers), Mix::thirds(), 1),
    },
    Row {
        name: "range",
        about: "Ranges of 100 keys among a million, pipeline 8",
        measure: |bench| throughput::only(bench, Integers, Op::Range, 8),
    },
    Row {
        name: "get",
        about: "GET on a million text keys, pipeline 64",
        measure: |bench| throughput::only(bench, Text, Op::Get, 64),
    },
    Row {
        name: "set",
        about: "SET on the same",
        measure: |bench| throughput::only(bench, Text, Op::Set, 64),
    },
    Row {
        name: "bytes-integer",
        about: "Resident bytes for an integer key",
        measure: |bench| memory::per_key(bench, Integers),
    },
    Row {
        name: "bytes-text",
        about: "Resident bytes for a text key and its value",
        measure: |bench| memory::per_key(bench, Text),
    },
    Row {
        name: "get-unpipelined",
        about: "GET on a million text keys, pipeline 1",
        measure: |bench| throughput::only(bench, Text, Op::Get, 1),
    },
];

pub const SESSIONS: &[Row] = &[
    Row {
        name: "set-ex",
        about: "SET with EX on a million UUID keys that expire, pipeline 64",
        measure: |bench| throughput::only(bench, Sessions, Op::Set, 64),
    },
    Row {
        name: "expire",
        about: "EXPIRE on the same",
        measure: |bench| throughput::only(bench, Sessions, Op::Expire, 64),
    },
    Row {
        name: "bytes-session",
        about: "Resident bytes for such a key, its value and its expiry time",
        measure: |bench| memory::per_key(bench, Sessions),
    },
    Row {
        name: "get-session",
        about: "GET on such keys, pipeline 64",
        measure: |bench| throughput::only(bench, Sessions, Op::Get, 64),
    },
    Row {
        name: "session-unpipelined",
        about: "Half GET and half SET with EX on the same, pipeline 1",
        measure: |bench| {
            throughput::mixed(bench, bench.data(Sessions), Mix::half_gets_half_sets(), 1)
        },
    },
];

pub const COUNTERS: &[Row] = &[
    Row {
        name: "incr",
        about: "INCR on a million counters, pipeline 64",
        measure: |bench| throughput::increments(bench, Op::Incr),
    },
    Row {
        name: "bytes-counter",
        about: "Resident bytes for a counter",
        measure: |bench| memory::per_key(bench, Counters),
    },
];

pub const PAGES: &[Row] = &[
    Row {
        name: "get-page",
        about: "GET on 100,000 values of 4 KiB, pipeline 8",
        measure: |bench| throughput::only(bench, Pages, Op::Get, 8),
    },
    Row {
        name: "set-page",
        about: "SET on the same",
        measure: |bench| throughput::only(bench, Pages, Op::Set, 8),
    },
    Row {
        name: "expire-page",
        about: "EXPIRE on the same, pipeline 64",
        measure: |bench| throughput::only(bench, Pages, Op::Expire, 64),
    },
    Row {
        name: "bytes-page",
        about: "Resident bytes for such a value and its key",
        measure: |bench| memory::per_key(bench, Pages),
    },
];

pub const STRINGS: &[Row] = &[
    Row {
        name: "get-url",
        about: "GET on a million URLs, pipeline 64",
        measure: |bench| throughput::only(bench, Urls, Op::Get, 64),
    },
    Row {
        name: "set-url",
        about: "SET on the same",
        measure: |bench| throughput::only(bench, Urls, Op::Set, 64),
    },
    Row {
        name: "bytes-url",
        about: "Resident bytes for a URL and its value",
        measure: |bench| memory::per_key(bench, Urls),
    },
    Row {
        name: "get-mixed",
        about: "GET on a million values of 16 bytes to 2 KiB, pipeline 64",
        measure: |bench| throughput::only(bench, Mixed, Op::Get, 64),
    },
    Row {
        name: "set-mixed",
        about: "SET on the same, each with a new size",
        measure: |bench| throughput::only(bench, Mixed, Op::Set, 64),
    },
    Row {
        name: "bytes-mixed",
        about: "Resident bytes for such a value and its key",
        measure: |bench| memory::per_key(bench, Mixed),
    },
    Row {
        name: "set-ex-scattered",
        about: "SET with expiry times from an hour to a day, pipeline 64",
        measure: |bench| throughput::only(bench, Scattered, Op::Set, 64),
    },
    Row {
        name: "set-px-short",
        about: "SET with expiry times from 1 to 100 ms, and the expiry itself",
        measure: throughput::short_lived,
    },
    Row {
        name: "getex",
        about: "GETEX with EX on a million session keys, pipeline 64",
        measure: |bench| throughput::only(bench, Sessions, Op::GetEx, 64),
    },
    Row {
        name: "lock",
        about: "SET with NX and PX, then DEL, beside the same keys",
        measure: throughput::lock,
    },
    Row {
        name: "mget",
        about: "MGET of 10 among a million text keys, pipeline 8",
        measure: |bench| throughput::only(bench, Text, Op::MultiGet, 8),
    },
    Row {
        name: "load",
        about: "SET of a million new text keys, and of as many session keys",
        measure: throughput::load,
    },
];
