//! A command takes memory in proportion to what it changes, and short ones stay on their worker.
#![cfg(target_os = "linux")]

use std::fs;

use skipkv_testkit::{Connection, Process, Reply, beside, effort, eventually};

const MIB: i64 = 1 << 20;

fn spawn(flags: &[&str]) -> (Process, Connection) {
    let server =
        Process::spawn(Process::command().args(["--port", "0", "--threads", "2"]).args(flags));
    let client = Connection::to(server.addr);
    (server, client)
}

fn status_bytes(server: &Process, field: &str) -> i64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let kib = status.split(field).nth(1).unwrap().split_whitespace().next().unwrap();
    kib.parse::<i64>().unwrap() << 10
}

/// How far the server's resident memory rises during `work`, at its peak.
fn growth(server: &Process, work: impl FnOnce()) -> i64 {
    let before = status_bytes(server, "VmRSS:");
    work();
    status_bytes(server, "VmHWM:") - before
}

fn pool_threads(server: &Process) -> usize {
    let tasks = fs::read_dir(format!("/proc/{}/task", server.id())).unwrap();
    let names = tasks.flat_map(|task| fs::read_to_string(task.unwrap().path().join("comm")));
    names.filter(|name| name.trim() == "blocking").count()
}

/// Sets the keys `prefix0`, `prefix1` and so on, a hundred to a request.
fn fill(client: &mut Connection, prefix: &str, count: usize, value: &str) {
    for keys in Vec::from_iter((0..count).map(|key| format!("{prefix}{key}"))).chunks(100) {
        let pairs = keys.iter().flat_map(|key| [key.as_str(), value]);
        let reply = client.ask_words(&Vec::from_iter(["mset"].into_iter().chain(pairs)));
        assert_eq!(reply.to_string(), "OK");
    }
}

fn transact(client: &mut Connection, lines: impl Iterator<Item = String>) -> Vec<Reply> {
    let lines = ["multi".into()].into_iter().chain(lines).chain(["exec".into()]);
    client.ask_all(lines).pop().unwrap().items().to_vec()
}

#[test]
fn a_transaction_holds_no_intermediate_values() {
    let (server, mut client) = spawn(&["--max-memory", "64MiB"]);
    client.ask_words(&["set", "large", &"v".repeat(1 << 20)]);
    let grown = growth(&server, || {
        let appends = (0..6000).map(|_| format!("append k {}", "a".repeat(100)));
        assert_eq!(transact(&mut client, appends)[5999].integer(), 600_000);
        let overwrites = (0..1000).map(|n| format!("setrange large {} x", 1000 * n));
        assert_eq!(transact(&mut client, overwrites)[999].integer(), 1 << 20);
        let renames = (0..1000).flat_map(|_| ["rename large other", "rename other large"]);
        assert_eq!(transact(&mut client, renames.map(Into::into)).len(), 2000);
    });
    assert!(grown < 16 * MIB, "grew by {grown}");
}

#[test]
fn a_range_delete_during_a_snapshot_copies_no_value() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap();
    let (server, mut client) = spawn(&["--data-dir", path, "--fsync", "never"]);
    let is_writing = || {
        let files = fs::read_dir(path).unwrap().map(Result::unwrap);
        let mut drafts =
            files.filter(|file| file.path().extension().is_some_and(|end| end == "tmp"));
        drafts.any(|file| file.metadata().is_ok_and(|found| found.len() > 1000))
    };
    let value = "v".repeat(5000);
    let mut grown = 0;
    eventually(|| {
        fill(&mut client, "u:", 40_000, &value);
        let mut overlapped = false;
        grown = growth(&server, || {
            client.ask("bgsave");
            while !is_writing() && client.ask("info").to_string().contains("in_progress:1") {}
            client.check("delprefix u: => :40000");
            overlapped = is_writing();
            client.check("save => OK");
        });
        overlapped
    });
    assert!(grown < 40_000 * 5000 / 4, "grew by {grown}");
}

#[test]
fn a_long_scan_keeps_no_garbage_of_others_alive() {
    // A thread that loses its core while it is pinned holds garbage back too.
    let mut tries = (0..3).map(|_| growth_during_scans()).inspect(|by| println!("grew by {by}"));
    assert!(tries.any(|grown| grown < 64 * MIB));
}

fn growth_during_scans() -> i64 {
    let (server, mut client) = spawn(&[]);
    fill(&mut client, "key:", 400_000, "");
    let value = "v".repeat(1 << 20);
    let overwrite = |other: &mut Connection| drop(other.ask_words(&["set", "large", &value]));
    let scan = || (0..5).for_each(|_| client.check("keys *nothing => []"));
    growth(&server, || beside(server.addr, overwrite, scan))
}

#[test]
fn racing_expiry_times_on_one_key_leave_nothing_behind() {
    let (server, mut client) = spawn(&[]);
    let race = |client: &mut Connection| {
        client.ask_all((0..1000).map(|n| format!("set k v px {}", 86_400_000 + n)));
    };
    race(&mut client);
    let bytes = client.stat("memory_bytes");
    let grown =
        growth(&server, || beside(server.addr, race, || (0..200).for_each(|_| race(&mut client))));
    assert_eq!(["expiring_keys", "memory_bytes"].map(|name| client.stat(name)), [1, bytes]);
    assert!(grown < 8 * MIB, "grew by {grown}");
    client.check("del k => :1");
    assert_eq!(["expiring_keys", "memory_bytes"].map(|name| client.stat(name)), [0, 0]);
}

#[test]
fn the_sweeper_keeps_up_beside_a_stream_of_transactions_on_ranges() {
    let (server, mut client) = spawn(&["--max-memory", "32MiB"]);
    let pop = |other: &mut Connection| {
        assert_eq!(
            transact(other, ["pop job: job:9", "incr popped"].map(Into::into).into_iter()).len(),
            2
        );
    };
    // Even at the least effort, the values would take more than the limit.
    let value = "v".repeat(200);
    beside(server.addr, pop, || {
        for first in (0..170_000 * effort()).step_by(200) {
            let replies = client
                .ask_all((first..first + 200).map(|key| format!("set s:{key} {value} px 100")));
            assert!(replies.iter().all(|reply| reply.to_string() == "OK"), "at {first}");
        }
    });
}

#[test]
fn a_short_range_in_a_transaction_needs_no_other_thread() {
    let (server, mut client) = spawn(&[]);
    client.ask_all((0..10_000).map(|key| format!("add p{key}")));
    let short = ["prefix p limit 1", "pop - +", "delprefix p999", "scan 0", "dbsize"];
    assert_eq!(transact(&mut client, short.map(Into::into).into_iter()).len(), 5);
    assert_eq!(pool_threads(&server), 0);
    transact(&mut client, ["count - +".into()].into_iter());
    assert_eq!(pool_threads(&server), 1);
}

#[test]
fn work_on_a_large_value_leaves_the_worker_only_if_it_is_large() {
    for large in ["bitcount k", "bitpos k 1 1", "bitop not other k", "copy k other"] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().to_str().unwrap();
        let (server, mut client) = spawn(&["--data-dir", path, "--fsync", "never"]);
        client.check(
            "setbit k 31999999 1 => :0
             setbit k 7 1 => :0
             bitpos k 1 => :7
             bitcount k -9 -1 => :1
             randomkey => k",
        );
        let logged: u64 =
            fs::read_dir(path).unwrap().map(|file| file.unwrap().metadata().unwrap().len()).sum();
        assert!(logged < 1000, "{logged} bytes");
        assert_eq!(pool_threads(&server), 0);
        assert!(client.ask(large).integer() > 0);
        assert_eq!(pool_threads(&server), 1, "{large}");
    }
}
