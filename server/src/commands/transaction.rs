//! `MULTI` and its kin. They act on a connection's queue, so its session runs them.

use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Transactions.control("multi", "", FAST | UNQUEUED, Control::Multi)
        .help("Start to queue a transaction", "`OK`. Later commands reply `QUEUED`.", "1"),
    Transactions.control("exec", "", UNQUEUED | RUNS_QUEUE, Control::Exec)
        .help("Run the queued commands as one step",
            "Each queued command's reply; nil, and nothing runs, if a watched key has changed or expired",
            "the sum of its commands"),
    Transactions.control("discard", "", FAST | UNQUEUED, Control::Discard)
        .help("Drop the queued commands", "`OK`; drops the queue and the watches", "1"),
    Transactions.control("watch", "key [key ...]", FAST | UNQUEUED | WATCHES, Control::Watch).keys(All)
        .help("Make the next EXEC fail if any of these keys changes",
            "`OK`. The watch lasts until `EXEC`, `DISCARD`, `UNWATCH` or `RESET`.", "k × S"),
    Transactions.control("unwatch", "", FAST | REPEATABLE, Control::Unwatch)
        .help("Stop watching keys", "`OK`", "1"),
];
