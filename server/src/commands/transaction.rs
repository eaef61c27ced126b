//! `MULTI` and its kin. They act on a connection's queue, so its session runs them.

use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Transactions.control("multi", 1, FAST | UNQUEUED | ENDS_BATCH, Control::Multi)
        .help("", "Start to queue a transaction"),
    Transactions.control("exec", 1, UNQUEUED | ENDS_BATCH | RUNS_QUEUE, Control::Exec)
        .help("", "Run the queued commands as one step"),
    Transactions.control("discard", 1, FAST | UNQUEUED | ENDS_BATCH, Control::Discard)
        .help("", "Drop the queued commands"),
    Transactions.control("watch", -2, FAST | UNQUEUED | WATCHES, Control::Watch).keys(All)
        .help("key [key ...]", "Make the next EXEC fail if any of these keys changes"),
    Transactions.control("unwatch", 1, FAST | REPEATABLE, Control::Unwatch)
        .help("", "Stop watching keys"),
];
