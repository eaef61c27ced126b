//! `skipkv-server` as a program: signals, exit codes, and what it says when it cannot start.

use rustix::process::Signal;
use skipkv_testkit::{Connection, Process, Reply, start};

#[test]
fn a_signal_finishes_the_requests_under_way_and_exits_0() {
    for signal in [Signal::INT, Signal::TERM, Signal::QUIT, Signal::XCPU] {
        let server = Process::start(&[]);
        let [mut idle, mut sending, mut reading] = [(); 3].map(|()| Connection::to(server.addr));
        let value = vec![0; 16 << 20];
        idle.ask_words(&[&b"set"[..], b"large", &value]);
        reading.send_bytes(b"get large\nstrlen large\n");
        reading.socket().peek(&mut [0]).unwrap();
        sending.send_bytes(b"ping\nadd 4");
        sending.read().unwrap();

        server.signal(signal);
        assert_eq!(idle.read_to_end(), "");
        sending.send_bytes(b"2\n");
        assert_eq!(sending.read_to_end(), ":1\r\n");
        assert!(reading.read().unwrap() == Reply::Bulk(value));
        assert_eq!(reading.read_to_end(), ":16777216\r\n");
        let (status, logs) = server.wait();
        assert_eq!(status.code(), Some(0), "{logs}");
    }
}

#[test]
fn a_client_that_never_finishes_does_not_keep_the_server_from_stopping() {
    let server = Process::start(&[]);
    let mut client = Connection::to(server.addr);
    client.send_bytes(b"ping\nadd 4");
    client.read().unwrap();
    server.signal(Signal::TERM);
    assert_eq!(server.wait().0.code(), Some(0));
    assert_eq!(client.read_to_end(), "");
}

#[test]
fn a_failure_to_start_is_one_line_that_says_what_to_do() {
    let occupant = start(&[]);
    let taken = occupant.addr().port().to_string();
    for (flags, code, advice) in [
        (
            &["--port", &taken][..],
            1,
            "is in use; stop what listens there, or choose another --port",
        ),
        (&["--metrics-port", &taken], 1, "choose another --metrics-port"),
        (&["--password-file", ""], 2, "--password-file"),
        (&["--backend", "lockfree-skiplst"], 2, "a similar value exists: 'lockfree-skiplist'"),
        (&["--prot", "1"], 2, "a similar argument exists: '--port'"),
        (&["--port", "65536"], 2, "65535"),
        (&["--max-memory", "lots"], 2, "give a size such as 64mb or 2GiB"),
        (&["--bind", "127.0.0.1:1"], 2, "without a port"),
        (&["--threads", "0"], 2, "1..=512"),
        (&["--key-order", "a\nb"], 2, "numeric, bytes"),
        (&["--unix-socket", &"long".repeat(30)], 1, "choose another --unix-socket"),
        (&["--requirepass", "sesame"], 2, "no --requirepass: use --password-file"),
        (&["--requirepass=sesame"], 2, "no --requirepass: use --password-file"),
        (&["--dir", "d"], 2, "use --data-dir"),
        (&["--threads", "1", "--appendonly", "yes"], 2, "--data-dir turns on the log"),
        (&["--maxmemory-policy", "allkeys-lru"], 2, "use --evict"),
        (&["redis.conf"], 2, "reads no file such as redis.conf"),
        (&["--threads", "1", "redis.conf"], 2, "reads no file such as redis.conf"),
    ] {
        let mut command = Process::command();
        let output = command.env("SKIPKV_PORT", "0").args(flags).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(said.starts_with("error: ") && said.contains(advice), "{flags:?}: {said}");
        assert_eq!((said.lines().count(), output.status.code()), (1, Some(code)), "{said}");
        assert!(output.stdout.is_empty() && !said.contains("sesame"));
    }
}

#[test]
fn every_flag_has_an_environment_variable() {
    let help = String::from_utf8(Process::command().arg("-h").output().unwrap().stdout).unwrap();
    let flags: Vec<_> = help.lines().filter_map(|line| line.trim().strip_prefix("--")).collect();
    assert!(flags.len() > 20, "{help}");
    for flag in flags.iter().filter_map(|line| line.split(' ').next()) {
        let variable = format!("[env: SKIPKV_{}=", flag.to_uppercase().replace('-', "_"));
        assert!(help.contains(&variable), "--{flag}");
    }
    let server = Process::spawn(Process::command().env("SKIPKV_MAX_MEMORY", "2mb").arg("--port=0"));
    Connection::to(server.addr).check("config get maxmemory => [maxmemory, 2000000]");
}

#[test]
fn a_port_variable_that_kubernetes_sets_is_passed_over() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Process::command();
    command.envs(["SKIPKV_PORT", "SKIPKV_METRICS_PORT"].map(|name| (name, "tcp://10.0.0.1:1")));
    // The start fails after the flags are read and before the default port is taken.
    let output = command.arg("--password-file").arg(folder.path()).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(said.contains("cannot read --password-file"), "{said}");

    let mut command = Process::command();
    let server =
        Process::spawn(command.env("SKIPKV_METRICS_PORT", "udp://[::1]:1").arg("--port=0"));
    assert!(!server.first_logs.contains("metrics"));
}

#[test]
fn a_bad_variable_is_named() {
    let output = Process::command().env("SKIPKV_PORT", "lots").output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(said.contains("(set by SKIPKV_PORT)") && output.status.code() == Some(2), "{said}");
}
