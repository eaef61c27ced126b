//! What operators see: metrics, the health check, `SLOWLOG`, `CLIENT LIST` and the logs.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Command;

use skipkv_testkit::{Connection, Process, Watched, figure, start};

#[test]
fn metrics_show_a_changed_limit() {
    let watched = Watched::start(&["--max-memory", "1MiB"]);
    Connection::to(watched.server.addr).check("config set maxmemory 2m => OK");
    assert_eq!(figure(&watched.get("/metrics"), "skipkv_max_memory_bytes"), 2e6);
}

#[test]
fn metrics_count_what_happened_and_show_no_data() {
    let watched = Watched::start(&["--max-memory", "1MiB", "--slowlog-micros", "0"]);
    let mut client = Connection::to(watched.server.addr);
    client.ask_all(["set private 1", "set b 2 ex 1000", "get b", "get c", "get d", "private"]);
    let page = watched.get("/metrics");
    for (name, value) in [
        (r#"skipkv_commands_total{command="set"}"#, 2),
        (r#"skipkv_commands_total{command="get"}"#, 3),
        (r#"skipkv_commands_total{command="del"}"#, 0),
        (r#"skipkv_request_duration_seconds_bucket{le="+Inf"}"#, 6),
        ("skipkv_request_duration_seconds_count", 6),
        ("skipkv_slow_commands_total", 5),
        ("skipkv_errors_total", 1),
        ("skipkv_hits_total", 1),
        ("skipkv_misses_total", 2),
        ("skipkv_keys", 2),
        ("skipkv_expiring_keys", 1),
        ("skipkv_connections", 1),
        ("skipkv_max_memory_bytes", 1 << 20),
    ] {
        assert_eq!(figure(&page, name), f64::from(value), "{name}");
    }
    assert_eq!(figure(&page, "skipkv_memory_bytes"), client.stat("memory_bytes") as f64);
    assert!(figure(&page, "skipkv_request_duration_seconds_sum") > 0.0);
    assert!(!page.contains("private"));
}

#[test]
fn the_log_and_snapshots_are_shown_and_a_failing_disk_is_unhealthy() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--metrics-port", "0", "--data-dir", folder.path().to_str().unwrap()];
    // No file can grow past 64 blocks, which is as good as a full disk.
    let watched = Watched::new(Process::start_under("-f 64 && trap '' XFSZ", &flags));
    let mut client = Connection::to(watched.server.addr);
    client.check("set a 1 => OK\nsave => OK\nset b 2 => OK");
    let page = watched.get("/metrics");
    assert_eq!(figure(&page, "skipkv_snapshots_total"), 1.0);
    assert_eq!(figure(&page, "skipkv_log_failing"), 0.0);
    for name in ["skipkv_log_bytes", "skipkv_log_syncs_total", "skipkv_snapshot_bytes"] {
        assert!(figure(&page, name) > 0.0, "{name}");
    }

    // The data outgrows one file first, so no snapshot can succeed and end the refusal.
    let value = "v".repeat(10_000);
    (0..8).for_each(|key| drop(client.ask_all(["save".into(), format!("set {key} {value}")])));
    client.check(&format!("set c {} => -MISCONF...", value.repeat(7)));
    assert_eq!((watched.status("/health"), watched.status("/live")), (503, 200));
    assert_eq!(figure(&watched.get("/metrics"), "skipkv_log_failing"), 1.0);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_finds_no_fault() {
    let folder = tempfile::tempdir().unwrap();
    let watched = Watched::start(&["--data-dir", folder.path().to_str().unwrap()]);
    Connection::to(watched.server.addr).ask("set a 1");
    let mut page = tempfile::NamedTempFile::new().unwrap();
    page.write_all(watched.get("/metrics").as_bytes()).unwrap();
    let mut promtool = Command::new("promtool");
    let output = promtool.args(["check", "metrics"]).stdin(File::open(&page).unwrap()).output();
    assert!(output.as_ref().unwrap().status.success(), "{output:?}");
}

#[test]
fn each_request_gets_its_status() {
    let watched = Watched::start(&[]);
    let of_size =
        |size: usize| format!("GET /health HTTP/1.1\r\nA: {}\r\n\r\n", "a".repeat(size - 29));
    for (request, status) in [
        ("GET /health?probe=1 HTTP/1.0\n\n", 200),
        ("GET / HTTP/1.1\r\n\r\n", 404),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 4\r\n\r\nbody", 405),
        ("*1\r\n$4\r\nPING\r\n", 400),
        (&of_size(8192), 200),
        (&of_size(8193), 431),
        (&format!("GET /health HTTP/1.1\r\n{}\r\n", "A: a\r\n".repeat(65)), 431),
    ] {
        let response = watched.send(request);
        assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{request:.40}: {response}");
    }
    assert!(watched.send("HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("close\r\n\r\n"));
}

#[test]
fn slow_requests_are_closed_and_keep_no_one_out() {
    let watched = Watched::start(&[]);
    let silent: Vec<_> = (0..100).map(|_| Connection::to(watched.http)).collect();
    let mut unfinished = Connection::to(watched.http);
    unfinished.send_bytes(b"GET /health HT");
    assert_eq!(watched.get("/health"), "ok\n");
    for connection in silent.iter().chain([&unfinished]) {
        assert_eq!(connection.socket().read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn slowlog_keeps_the_latest_slow_commands_shortened() {
    let server = start(&["--slowlog-micros", "0"]);
    let mut client = Connection::to(server.addr());
    client.ask("client setname worker");
    client.ask(&format!("set k {}", "v".repeat(130)));
    client.ask(&format!("del{}", " k".repeat(40)));
    let log = client.ask("slowlog get 2");
    let [del, set] = log.items() else { panic!("{log}") };
    assert_eq!(del.items()[3].texts()[30..], ["k", "... (10 more arguments)"]);
    assert_eq!(set.items()[3].texts()[2], "v".repeat(128) + "... (2 more bytes)");
    let addr = client.socket().local_addr().unwrap().to_string();
    assert_eq!(set.texts()[4..], [&addr, "worker"]);

    client.ask_all(["ping"; 200]);
    client.check("slowlog len => :128\nslowlog reset => OK\nslowlog len => :1");

    let server = start(&["--slowlog-micros", "600000000"]);
    Connection::to(server.addr()).check("keys * => []\nslowlog get => []");
}

#[test]
fn a_client_can_be_listed_and_closed() {
    let server = start(&[]);
    let (mut operator, mut other) = (Connection::to(server.addr()), Connection::to(server.addr()));
    let id = other.ask("client id").integer();
    other.check(
        r#"client setname "a\nid=9" => -ERR Client names cannot contain...
           client setname worker => OK
           get k => nil"#,
    );
    let list = operator.ask("client list").to_string();
    assert_eq!(list.lines().count(), 2);
    let line = list.lines().find(|line| line.starts_with(&format!("id={id} "))).unwrap();
    assert!(line.contains(" name=worker ") && line.contains(" cmd=get "), "{line}");
    operator.check(&format!("client kill id {id} => :1"));
    assert_eq!(other.read_to_end(), "");
}

#[test]
fn json_logs_are_one_object_a_line() {
    let server = Process::start(&["--log-format", "json"]);
    Connection::to(server.addr).send_bytes(b"shutdown\n");
    let (_, logs) = server.wait();
    let lines: Vec<serde_json::Value> =
        logs.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["level"].is_string()));
    assert_eq!(lines.last().unwrap()["message"], "stopped");
}
