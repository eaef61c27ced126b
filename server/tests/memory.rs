//! Removed, replaced and expired data is freed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use skipkv_testkit::{Connection, Process, effort, start};

#[test]
fn expired_keys_go_without_being_read() {
    let server = start(&[]);
    let mut client = Connection::to(server.addr());
    client.ask_all((0..5000).map(|key| format!("set {key} value px 50")));
    let gone = (0..1200).any(|_| {
        thread::sleep(Duration::from_millis(50));
        client.stat("memory_bytes") == 0
    });
    assert!(gone);
    assert_eq!(
        ["keys", "expiring_keys", "expired_keys"].map(|name| client.stat(name)),
        [0, 0, 5000]
    );
}

/// Kept, the old values would take over 80 MB.
#[test]
fn overwrites_and_removes_beside_long_scans_leave_memory_flat() {
    const KEYS: usize = 20_000;
    let server = Process::start(&[]);
    let (mut writer, mut scanner) = (Connection::to(server.addr), Connection::to(server.addr));
    let (keys, value) = (Vec::from_iter((0..KEYS).map(|key| key.to_string())), "v".repeat(300));
    let mut churn = |rounds: usize| {
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    assert!(scanner.ask("count - +").integer() <= KEYS as i64);
                }
            });
            for keys in keys.chunks(1000).cycle().take(rounds * KEYS / 1000) {
                let pairs = keys.iter().flat_map(|key| [key.as_str(), &value]);
                let mset: Vec<_> = ["mset"].into_iter().chain(pairs).collect();
                writer.ask_words(&mset);
                writer.ask_words(&[&["del".to_owned()], keys].concat());
                writer.ask_words(&mset);
            }
            done.store(true, Relaxed);
        });
        writer.stat("resident_bytes")
    };
    let (before, after) = (churn(3), churn(7 * effort()));
    println!("resident bytes: {before}, then {after}");
    assert!(after - before < 50 << 20, "grew from {before} to {after}");
}

#[test]
fn removed_data_is_returned_to_the_system_by_an_idle_server_and_by_a_busy_one() {
    for (removal, rest) in [("flushall", 1000), ("flushall", 20), ("delrange - +", 20)] {
        assert_returned(removal, Duration::from_millis(rest));
    }
}

/// A worker that gets a request after every short `rest` is never idle.
fn assert_returned(removal: &str, rest: Duration) {
    let server = Process::start(&["--threads", "1"]);
    let (mut client, value) = (Connection::to(server.addr), "v".repeat(10_000));
    for keys in Vec::from_iter((0..20_000).map(|key| key.to_string())).chunks(20) {
        client.ask_all_words(keys.iter().map(|key| ["set", key, &value]));
    }
    let full = client.stat("resident_bytes");
    client.ask(removal);
    let returned = (0..60_000 / rest.as_millis()).any(|_| {
        thread::sleep(rest);
        client.stat("resident_bytes") < full / 3
    });
    assert!(returned, "{removal}: {} of {full} bytes are left", client.stat("resident_bytes"));
}
