//! Workloads, what they run on, and the report.

use rustix::process::Signal;
use serde_json::Value;
use skipkv_collections::BACKENDS;
use skipkv_testkit::Connection;

use super::support::{Running, Tap, exits, loadgen, result, server};

fn count(run: &Value, operation: &str, field: &str) -> u64 {
    run["by_operation"][operation][field].as_u64().unwrap_or(0)
}

#[test]
fn the_report_labels_the_mix_and_gives_latencies_by_operation() {
    let said = exits(0, &mut loadgen("--clients 12 --mix 33/33/34 --ops 1201"));
    said.assert_noted("Started skipkv");
    let report = said.stdout;
    for text in ["33% add, 33% remove, 34% contains", "1,201 operations", "p99.9", "Check passed"] {
        assert!(report.contains(text), "{report}");
    }
    for operation in ["add ", "remove ", "contains ", "all "] {
        let line = report.lines().find(|line| line.starts_with(operation)).unwrap();
        let numbers = line.split_whitespace().skip(3).map(|cell| cell.replace(',', "").parse());
        let latencies: Vec<f64> = numbers.collect::<Result<_, _>>().unwrap();
        assert!(latencies.len() == 4 && latencies[0] > 0.0 && latencies.is_sorted(), "{line}");
    }
}

#[test]
fn every_backend_gives_the_same_answers_in_process_and_over_sockets() {
    let flags = "--clients 1 --mix 30/30/30/10 --keys 100 --ops 400 --seed 7";
    let answers = |run: &Value| {
        ["add", "remove", "contains", "range"]
            .map(|operation| (count(run, operation, "count"), count(run, operation, "hits")))
    };
    let expected = answers(&result(flags));
    assert!(expected.iter().all(|&(_, hits)| hits > 20), "{expected:?}");
    assert_ne!(answers(&result(&flags.replace("seed 7", "seed 8"))), expected);
    for backend in BACKENDS {
        for (mode, target) in [("--in-process", "in-process"), ("--pipeline 16", "skipkv")] {
            let run = result(&format!("{flags} --backend {} {mode}", backend.name));
            assert_eq!([&run["backend"], &run["target"]], [backend.name, target]);
            assert_eq!(answers(&run), expected, "{} {mode}", backend.name);
        }
    }
}

#[test]
fn the_set_adds_up_under_contention_with_each_distribution() {
    for distribution in ["uniform", "zipf", "sequential"] {
        for mode in ["--in-process", "--pipeline 8 --threads 3"] {
            let run = result(&format!("--keys 16 --ops 5003 --distribution {distribution} {mode}"));
            assert_eq!(run["operations"], 5003);
            let (added, removed) = (count(&run, "add", "hits"), count(&run, "remove", "hits"));
            assert_eq!(run["check"]["keys_after"], 8 + added - removed);
        }
    }
}

#[test]
fn the_presets_have_the_shares_of_ycsb() {
    for (letter, (main, percent), other) in [
        ('a', ("get", 50), "set"),
        ('b', ("get", 95), "set"),
        ('c', ("get", 100), "set"),
        ('d', ("get", 95), "insert"),
        ('e', ("range", 95), "insert"),
        ('f', ("get", 50), "read-modify-write"),
    ] {
        for mode in ["--in-process", "--pipeline 4"] {
            let run = result(&format!("--preset ycsb-{letter} --keys 200 --ops 1000 {mode}"));
            let (most, rest) = (count(&run, main, "count"), count(&run, other, "count"));
            assert!(most + rest == 1000 && most.abs_diff(percent * 10) < 45, "{run}");
            assert_eq!(rest == 0, percent == 100);
            assert_eq!(run["check"]["keys_after"], 200 + count(&run, "insert", "count"));
            assert_eq!(run["value_size"], 1000);
            // In D a read may overtake another client's insert of the key that it wants.
            assert!(letter == 'd' || count(&run, "all", "hits") == 1000, "{run}");
        }
    }
}

#[test]
fn values_have_the_size_asked_for() {
    let server = server(&[]);
    let tap = Tap::before(server.addr());
    result(&format!("--addr {} --value-size 77 --keys 10 --ops 30", tap.addr));
    let adds: Vec<_> = tap.requests().into_iter().filter(|words| words[0] == "ADD").collect();
    assert!(adds.len() > 5 && adds.iter().all(|words| words[2].len() == 77));
}

#[test]
fn batches_larger_than_the_socket_buffers_do_not_deadlock() {
    let flags = "--preset ycsb-a --keys 4 --value-size 1000000 --clients 1 --pipeline 40 --ops 80";
    assert_eq!(count(&result(flags), "all", "hits"), 80);
}

#[test]
fn a_server_on_the_default_port_is_used_unless_a_backend_is_named() {
    let server = server(&[]);
    let (addr, port) = (server.addr().to_string(), server.addr().port().to_string());
    let said = exits(0, loadgen("--ops 10 --json").env("SKIPKV_PORT", &port));
    said.assert_noted("Using the running skipkv");
    assert_eq!(said.json()["addr"], addr);

    let said = exits(0, loadgen("--ops 10 --json --backend lazy-list").env("SKIPKV_PORT", &port));
    said.assert_noted("Started skipkv (lazy-list)");
    assert_ne!(said.json()["addr"], addr);
}

#[test]
fn a_server_of_its_own_ignores_the_settings_of_the_users() {
    let mut command = loadgen("--ops 10");
    exits(0, command.env("SKIPKV_PASSWORD", "secret").env("SKIPKV_MAX_CLIENTS", "1"));
}

#[test]
fn a_server_of_its_own_ends_with_it() {
    let on_linux = cfg!(target_os = "linux").then_some(Signal::KILL);
    for signal in [Signal::INT].into_iter().chain(on_linux) {
        let mut run = Running::start(&mut loadgen("--duration 60 --rate 100"));
        let mut visitor = Connection::to(run.announced(" at ").parse().unwrap());
        visitor.check("PING => PONG");
        run.signal(signal);
        assert_eq!(visitor.read_to_end(), "", "{signal:?}");
    }
}
