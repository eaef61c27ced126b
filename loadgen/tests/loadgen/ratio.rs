//! `--ratio`: plain `SET`s and `GET`s, with expiry times and UUID keys.

use std::collections::BTreeSet;
use std::sync::Mutex;

use serde_json::json;
use skipkv_testkit::Connection;

use super::support::{Tap, exits, loadgen, result, server};

/// The `SET`s of a run after its fill, on a server that the run must leave empty.
fn sets(flags: &str) -> Vec<Vec<String>> {
    let server = server(&[]);
    let tap = Tap::before(server.addr());
    result(&format!("--addr {} --ratio 1:1 --keys 50 --ops 400 {flags}", tap.addr));
    assert_eq!(Connection::to(server.addr()).size(), 0);
    let is_set = |request: &Vec<String>| request[0] == "SET" && !request.contains(&"NX".into());
    let sets: Vec<_> = tap.requests().into_iter().filter(is_set).collect();
    assert!(sets.len() > 150, "{}", sets.len());
    sets
}

#[test]
fn sets_come_first_in_the_ratio_and_every_get_hits() {
    for mode in ["", "run", "--in-process"] {
        let run = result(&format!("{mode} --ratio 1:4 --keys 100 --ops 2000"));
        assert_eq!(run["mix"], json!({"get": 80, "set": 20}));
        let gets = &run["by_operation"]["get"];
        assert!((1520..1680).contains(&gets["count"].as_u64().unwrap()), "{gets}");
        assert_eq!(gets["hits"], gets["count"]);
        assert_eq!([&run["value_size"], &run["check"]["keys_after"]], [32, 100]);
    }
}

#[test]
fn sets_fill_a_server_that_starts_empty() {
    let run = result("--ratio 1:0 --keys 100 --fill 0 --distribution sequential --ops 60");
    assert_eq!([&run["check"]["keys_before"], &run["check"]["keys_after"]], [0, 60]);
}

#[test]
fn keys_are_uuids_and_values_have_the_size_asked_for() {
    for set in sets("--key-format uuid --data-size 7") {
        let uuid = set[1].rsplit(':').next().unwrap();
        assert!(uuid.split('-').map(str::len).eq([8, 4, 4, 4, 12]), "{set:?}");
        assert_eq!((set.len(), set[2].len()), (3, 7));
    }
}

#[test]
fn expiry_times_cover_their_range_in_the_unit_that_fits() {
    for (flags, option, range) in [
        ("--ttl 1h", "EX", 3600..=3600),
        ("--expiry-range 998-1001", "EX", 998..=1001),
        ("--expiry-range 1ms-3ms", "PX", 1..=3),
    ] {
        let sets = sets(flags);
        assert!(sets.iter().all(|set| set[3] == option), "{flags}");
        let times: BTreeSet<u64> = sets.iter().map(|set| set[4].parse().unwrap()).collect();
        assert_eq!(times, range.collect());
    }
}

#[test]
fn the_report_gives_the_shares_the_keys_and_the_expiry() {
    let flags = "--ratio 1:10 --key-format uuid --expiry-range 10m-1h --keys 100 --ops 100";
    let report = exits(0, &mut loadgen(flags)).stdout;
    for text in ["90.91% get, 9.09% set", "100 UUIDs", "EX 600 to 3600", "Check passed"] {
        assert!(report.contains(text), "{report}");
    }
}

#[test]
fn a_key_that_is_lost_or_changed_fails_the_check() {
    for (command, cause) in [("DEL", "from 1 to 1"), ("APPEND", "a value that was never written")] {
        let server = server(&[]);
        let other = Mutex::new(Connection::to(server.addr()));
        let tap = Tap::with(server.addr(), move |chunk| {
            if chunk.starts_with(b"*2\r\n$3\r\nGET") {
                let mut other = other.lock().unwrap();
                let key = other.ask("KEYS *").texts().remove(0);
                other.run(&format!("{command} {key} more"));
            }
            true
        });
        let flags = format!("--addr {} --ratio 0:1 --keys 1 --ops 1", tap.addr);
        exits(1, &mut loadgen(&flags)).assert_noted(cause);
    }
}
