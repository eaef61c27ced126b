//! `nc`, `redis-cli` and `redis-benchmark` against a server.

use std::io::{Read, Write};
use std::process::{Child, Command, Stdio};

use skipkv_protocol::encode_request;
use skipkv_server::Server;
use skipkv_testkit::{Connection, start};

/// Starts a shell command in which `$PORT` is the server's. The time-out only ends a hang.
fn spawn(server: &Server, command: &str) -> Child {
    Command::new("timeout")
        .args(["120", "sh", "-c", &format!("exec {command} 2>&1")])
        .env("PORT", server.addr().port().to_string())
        .env("TERM", "xterm")
        .env("REDISCLI_HISTFILE", "/dev/null")
        .env("REDISCLI_RCFILE", "/dev/null")
        .env_remove("REDISCLI_AUTH")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap()
}

#[track_caller]
fn run(server: &Server, command: &str, input: &[u8]) -> String {
    let mut child = spawn(server, command);
    type_in(&mut child, input);
    let output = child.wait_with_output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{command}: {printed}");
    printed
}

fn type_in(child: &mut Child, input: &[u8]) {
    child.stdin.as_mut().unwrap().write_all(input).unwrap();
}

/// Reads the child's output up to the end of `text`.
#[track_caller]
fn read_through(child: &mut Child, text: &str) -> String {
    let (mut printed, mut byte) = (Vec::new(), [0]);
    while !printed.ends_with(text.as_bytes()) {
        let read = child.stdout.as_mut().unwrap().read(&mut byte).unwrap();
        assert!(read > 0, "no {text:?} in {}", printed.escape_ascii());
        printed.extend(byte);
    }
    String::from_utf8_lossy(&printed).into()
}

#[test]
#[ignore = "needs netcat-openbsd"]
fn nc_gets_a_line_for_each_element() {
    let input = b"add 42\nadd 42\nadd 9 nine\nrange 1 100\nget 9\n";
    let printed = run(&start(&[]), "nc -N 127.0.0.1 $PORT", input);
    assert_eq!(printed, ":1\r\n:0\r\n:1\r\n*2\r\n+9\r\n+42\r\n+nine\r\n");
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_runs_commands_in_both_protocols() {
    let server = start(&[]);
    for cli in ["redis-cli -p $PORT", "redis-cli -3 -p $PORT"] {
        let printed = run(&server, cli, b"multi\nmset 10 ten 9 nine\nget 9\nexec\n");
        assert_eq!(printed, "OK\nQUEUED\nQUEUED\nOK\nnine\n");
        assert_eq!(run(&server, &format!("{cli} range - +"), b""), "9\n10\n");
        assert!(run(&server, &format!("{cli} info server"), b"").contains("server_name:skipkv"));
    }
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_pipes_arrays_and_lines_in_and_scans_them_out() {
    let (server, mut input) = (start(&[]), Vec::new());
    let users: Vec<_> = (0..10_000).map(|id| format!("user:{id:04}")).collect();
    for (id, user) in users.iter().enumerate().rev() {
        encode_request(&mut input, &["SET", user, "a\r\nvalue"]);
        input.extend(format!("add {id}\n").bytes());
    }
    let printed = run(&server, "redis-cli -p $PORT --pipe", &input);
    assert!(printed.ends_with("errors: 0, replies: 20000\n"), "{printed}");

    let printed = run(&server, "redis-cli -p $PORT --scan --pattern 'user:*'", b"");
    assert!(printed.lines().eq(&users));
    let printed = run(&server, "redis-cli -p $PORT --bigkeys", b"");
    assert!(printed.contains("20000 strings with 80000 bytes"), "{printed}");
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_shows_statistics() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    db.check("mset a 1 b 2 c 3 => OK");
    let mut child = spawn(&server, "stdbuf -oL redis-cli -p $PORT --stat -i 0.1");
    read_through(&mut child, "connections");
    read_through(&mut child, "\n");
    let row = read_through(&mut child, "\n");
    // `timeout` passes the signal on.
    let pid = rustix::process::Pid::from_child(&child);
    rustix::process::kill_process(pid, rustix::process::Signal::TERM).unwrap();
    child.wait().unwrap();

    let row: Vec<_> = row.split_whitespace().collect();
    let [keys, memory, clients, blocked, requests, _, connections] = row[..] else {
        panic!("{row:?}")
    };
    assert_eq!([keys, clients, blocked, connections], ["3", "2", "0", "2"]);
    assert_eq!(memory, format!("{}B", db.stat("memory_bytes")));
    assert!(requests.parse::<u32>().unwrap() > 0);
}

#[test]
#[ignore = "needs redis-cli and script"]
fn the_prompt_of_redis_cli_hints_at_our_commands() {
    let server = start(&[]);
    Connection::to(server.addr()).check("mset 10 ten 9 nine => OK");
    for protocol in ["", "-3"] {
        let cli = format!("stty cols 200; exec redis-cli {protocol} -p $PORT");
        let mut child = spawn(&server, &format!("script -qec '{cli}' /dev/null"));
        // Each prompt throws away what was typed before it.
        for (keys, shown) in [
            ("", "> "),
            ("range ", "from to [AFTER key] [LIMIT n] [REV] [WITHVALUES]"),
            ("- +\r", "2) \"10\""),
            ("", "> "),
            ("help client setname\r", "Name this connection"),
            ("", "> "),
        ] {
            type_in(&mut child, keys.as_bytes());
            let printed = read_through(&mut child, shown);
            assert!(!printed.contains("(null)"), "{printed}");
        }
        type_in(&mut child, b"quit\r");
        assert!(child.wait().unwrap().success());
    }
}

#[test]
#[ignore = "needs redis-benchmark"]
fn redis_benchmark_runs_without_a_warning() {
    let server = start(&[]);
    let printed = run(&server, "redis-benchmark -p $PORT -t ping,set,get -n 2000 --csv", b"");
    let tests: Vec<_> = printed.lines().map(|row| row.split(',').next().unwrap()).collect();
    assert_eq!(tests.join(" "), r#""test" "PING_INLINE" "PING_MBULK" "SET" "GET""#);
    let mut db = Connection::to(server.addr());
    assert_eq!(db.stat("errors"), 0);
    assert!(db.stat("cmd_set").min(db.stat("hits")) >= 2000);
}
