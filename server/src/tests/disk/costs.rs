//! What the log is told: only what changed, and every key that was shown as gone.

use std::thread::sleep;
use std::time::Duration;

use super::simulated::Simulated;
use super::{Connection, ONLY_WHEN_ASKED, read, serve, serve_skewed, texts};

/// The bytes that `writes` add to the log, after `setup`. The log must replay to what is served.
fn logged(setup: &[String], writes: impl IntoIterator<Item = String>) -> usize {
    let disk = Simulated::default();
    let running = serve(&disk, "never", ONLY_WHEN_ASKED).unwrap();
    let (mut server, size) =
        (Connection::to(running.addr()), || disk.image().values().map(Vec::len).sum::<usize>());
    server.ask_all(setup);
    let before = size();
    assert!(server.ask_all(writes).iter().all(|reply| !reply.to_string().starts_with('-')));
    assert!(texts(read(&disk.image()).unwrap()) == super::ledger::everything(&mut server));
    size() - before
}

fn together(writes: impl Iterator<Item = String>) -> impl Iterator<Item = String> {
    ["MULTI".into()].into_iter().chain(writes).chain(["EXEC".into()])
}

#[test]
fn appends_expiry_times_and_overwrites_do_not_log_the_value() {
    let large = [format!("SET k {}", "v".repeat(100_000))];
    let appends = (0..5000).map(|_| format!("APPEND k {}", "a".repeat(100)));
    assert!(logged(&[], appends.clone()) < 700_000);
    assert!(logged(&large, together(appends)) < 501_000);
    assert!(logged(&large, (0..5000).map(|n| format!("EXPIRE k {}", 1000 + n))) < 200_000);
    assert!(logged(&large, (0..5000).map(|n| format!("SETRANGE k {} x", 17 * n))) < 200_000);
    assert!(logged(&large, ["GETEX k EX 1000", "PERSIST k"].map(String::from)) < 200);
    assert!(logged(&[], ["SETRANGE k 5000000 x".into()]) < 200);
    assert!(logged(&large, [format!("APPEND k {}", "a".repeat(3_000_000))]) < 3_000_200);
}

#[test]
fn a_transaction_logs_no_intermediate_values() {
    let value = "v".repeat(1000);
    assert!(logged(&[], together((0..3000).map(|n| format!("SET k {value}{n}")))) < 1200);
    let brief = [format!("SET k {value}"), "DEL k".into()];
    assert_eq!(logged(&[], together(brief.into_iter())), 0);
}

#[test]
fn the_gap_before_a_patch_is_never_logged() {
    for first in ["SET k v", "SETRANGE k 0 v", "SET k v PXAT 1", "DEL k"] {
        let writes = || [first, "SETRANGE k 5000000 x", "APPEND k y"].into_iter().map(String::from);
        assert!(logged(&[], writes()) < 200, "{first}");
        assert!(logged(&[], together(writes())) < 200, "{first}");
    }
}

#[test]
fn flushes_in_a_transaction_log_only_the_keys_that_outlive_them() {
    let setup = ["SET old v".to_string(), "SET 1 v".into()];
    let writes = (0..2000).flat_map(|n| ["FLUSHDB".into(), format!("APPEND {} {n:0100}", n % 7)]);
    assert!(logged(&setup, together(writes)) < 4300);
}

#[test]
fn a_range_delete_or_a_flush_is_one_entry() {
    let keys: Vec<_> = (0..6000).map(|key| format!("SET user:{key} v")).collect();
    for command in ["DELPREFIX user:", "DELRANGE user:1 user:2", "FLUSHDB", "FLUSHALL"] {
        assert!((1..60).contains(&logged(&keys, [command.into()])), "{command}");
    }
}

#[test]
fn a_key_shown_as_gone_stays_gone_after_a_restart_with_the_clock_behind() {
    for (script, shown) in [
        ("GET t;FLUSHALL", "[nil, OK]"),
        ("GET t", "[nil]"),
        ("TTL t;SAVE", "[:-2, OK]"),
        ("MGET t u", "[[nil, nil]]"),
        ("RANGE - +", "[[]]"),
        ("DBSIZE", "[:0]"),
        ("DELPREFIX t", "[:0]"),
        ("MULTI;EXISTS t;EXEC", "[OK, QUEUED, [:0]]"),
    ] {
        let disk = Simulated::default();
        let running = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
        let mut server = Connection::to(running.addr());
        // The sweeper's rest is longer, so it is the command that finds the key expired.
        server.check("SET t x PX 2 => OK");
        sleep(Duration::from_millis(4));
        assert_eq!(super::Reply::Array(server.ask_all(script.split(';'))).to_string(), shown);
        let killed = Simulated::holding(&disk.image());
        let restarted = serve_skewed(&killed, "always", ONLY_WHEN_ASKED, -60_000).unwrap();
        Connection::to(restarted.addr()).check("GET t => nil");
    }
}
