//! On a server that it did not start, loadgen touches only its own keys and leaves none behind.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::Signal;
use skipkv_testkit::{Connection, eventually};

use super::support::{Running, Tap, contents, exits, loadgen, move_in, server};

#[test]
fn every_request_stays_under_the_prefix() {
    let presets = "abcdef".chars().map(|letter| format!("--preset ycsb-{letter} --value-size 9"));
    let workloads: Vec<_> = presets.chain(["--mix 25/25/25/25".into()]).collect();
    for order in ["numeric", "bytes"] {
        let server = server(&["--key-order", order]);
        let mut owner = Connection::to(server.addr());
        let before = move_in(&mut owner);
        for workload in &workloads {
            let tap = Tap::before(server.addr());
            let flags = format!("--addr {} {workload} --keys 50 --ops 200 --clients 3", tap.addr);
            let mut run = Running::start(&mut loadgen(&flags));
            let prefix = run.announced("under the key prefix ");
            run.exits(0);

            let requests = tap.requests();
            assert!(requests.len() > 200);
            for request in requests {
                let ours = |key: &str| key.starts_with(&prefix);
                let allowed = match &*request[0] {
                    "INFO" | "STATS" => true,
                    "ADD" | "REMOVE" | "CONTAINS" | "GET" | "SET" => ours(&request[1]),
                    "DELPREFIX" => request[1] == prefix,
                    "RANGE" => ours(&request[1][1..]) && ours(&request[2][1..]),
                    _ => false,
                };
                assert!(allowed, "{request:?}");
            }
            assert_eq!(contents(&mut owner), before, "{workload}");
        }
    }
}

#[test]
fn a_signal_ends_the_fill_or_the_run_and_the_keys_are_removed() {
    let server = server(&[]);
    let mut owner = Connection::to(server.addr());
    let before = move_in(&mut owner);
    for (signal, fill) in [(Signal::INT, 0), (Signal::INT, 50), (Signal::TERM, 0), (Signal::HUP, 0)]
    {
        let flags = "--keys 10000000 --mix 100/0/0 --pipeline 64 --duration 60";
        let flags = format!("--addr {} --fill {fill} {flags}", server.addr());
        let run = Running::start(&mut loadgen(&flags));
        eventually(|| owner.size() > 1000);
        run.signal(signal);
        run.exits(130).assert_noted("interrupted");
        assert_eq!(contents(&mut owner), before, "{signal:?}");
    }
}

#[test]
fn two_runs_at_once_keep_apart() {
    let server = server(&[]);
    let flags = format!("--addr {} --duration 300ms --keys 20", server.addr());
    for run in [(); 2].map(|()| Running::start(&mut loadgen(&flags))) {
        run.exits(0);
    }
    assert_eq!(Connection::to(server.addr()).size(), 0);
}

#[test]
fn an_error_reply_fails_the_run_and_the_keys_are_removed() {
    let server = server(&["--max-memory", "200kb"]);
    let mut owner = Connection::to(server.addr());
    let before = move_in(&mut owner);
    let flags = format!("--addr {} --preset ycsb-a --keys 50000", server.addr());
    exits(1, &mut loadgen(&flags)).assert_noted("the server replied: OOM");
    assert_eq!(contents(&mut owner), before);
}

#[test]
fn too_many_clients_fail_the_run_and_the_keys_are_removed() {
    let server = server(&["--max-clients", "5"]);
    let mut owner = Connection::to(server.addr());
    let before = move_in(&mut owner);
    exits(1, &mut loadgen(&format!("--addr {} --clients 8", server.addr())))
        .assert_noted("max number of clients");
    assert_eq!(contents(&mut owner), before);
}

#[test]
fn a_write_that_is_slow_to_arrive_is_awaited_when_another_connection_breaks() {
    let server = server(&[]);
    let one_is_delayed = AtomicBool::new(false);
    let tap = Tap::with(server.addr(), move |chunk| {
        if !chunk.starts_with(b"*2\r\n$3\r\nADD") {
            return true;
        }
        let first = !one_is_delayed.swap(true, Relaxed);
        if first {
            std::thread::sleep(std::time::Duration::from_millis(500));
        }
        first
    });
    let flags = format!("--addr {} --clients 2 --threads 1 --fill 0 --mix 100/0/0", tap.addr);
    exits(1, &mut loadgen(&flags)).assert_noted("closed the connection");
    let mut owner = Connection::to(server.addr());
    eventually(|| owner.ask("STATS").texts().chunks(2).any(|pair| pair == ["cmd_add", "1"]));
    assert_eq!(owner.size(), 0);
}

#[test]
fn a_key_that_no_reply_accounts_for_fails_the_check() {
    let server = server(&[]);
    let addr = server.addr();
    let planted = AtomicBool::new(false);
    let tap = Tap::with(addr, move |chunk| {
        if chunk.windows(5).any(|word| word == b"RANGE") && !planted.swap(true, Relaxed) {
            let mut meddler = Connection::to(addr);
            let key = meddler.ask("RANGE - + LIMIT 1").texts().remove(0);
            meddler.run(&format!("ADD {}999999", &key[..key.len() - 6]));
        }
        true
    });
    let flags = format!("--addr {} --mix 0/0/100 --ops 10 --json", tap.addr);
    let said = exits(1, &mut loadgen(&flags));
    said.assert_noted("there are 501 keys, but 500 + 0 added - 0 removed is 500");
    assert_eq!(said.json()["check"]["passed"], false);
    assert_eq!(Connection::to(addr).size(), 0);
}
