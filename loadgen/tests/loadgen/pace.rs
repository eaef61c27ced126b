//! What latencies count. Each bound here is a lower one, which a slow machine cannot break.

use std::sync::Once;
use std::thread::sleep;
use std::time::Duration;

use super::support::{Tap, result, server};

#[test]
fn an_open_loop_counts_the_wait_behind_a_stalled_request() {
    let (server, stall) = (server(&[]), Once::new());
    let tap = Tap::with(server.addr(), move |chunk| {
        if chunk.windows(8).any(|word| word == b"CONTAINS") {
            stall.call_once(|| sleep(Duration::from_millis(500)));
        }
        true
    });
    let run =
        result(&format!("--addr {} --clients 1 --mix 0/0/100 --rate 1000 --ops 200", tap.addr));
    // Only the first was held up, but the last was due at 199 ms and could not be sent until 500.
    let latency = &run["by_operation"]["contains"]["latency_us"];
    assert!(latency["p50"].as_f64().unwrap() > 300_000.0, "{latency}");
    assert_eq!(run["operations"], 200);
}

#[test]
fn an_open_loop_never_runs_ahead_of_its_rate() {
    let run = result("--rate 1000 --ops 301 --clients 4 --pipeline 8");
    assert!(run["seconds"].as_f64().unwrap() >= 0.3, "{run}");
}

#[test]
fn a_rate_out_of_reach_is_reported_as_requests_not_sent() {
    let run = result("--rate 1000000000 --duration 100ms");
    assert!(run["unsent"].as_u64().unwrap() > 1_000_000, "{run}");
}
