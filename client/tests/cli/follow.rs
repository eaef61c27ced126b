//! `follow`, and commands that block.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::Child;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Cli, eventually};

/// The program, while it runs. It is killed when dropped.
struct Running {
    child: Child,
    out: Lines,
    err: Lines,
}

struct Lines(Receiver<String>);

impl Lines {
    fn of(stream: impl Read + Send + 'static) -> Self {
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            BufReader::new(stream).lines().try_for_each(|line| sender.send(line.unwrap()))
        });
        Self(lines)
    }

    #[track_caller]
    fn next(&self) -> String {
        self.0.recv_timeout(Duration::from_secs(60)).unwrap()
    }
}

impl Running {
    /// The arguments are split at spaces.
    fn start(cli: &Cli, args: &str) -> Self {
        let mut child = cli.command(&args.split(' ').collect::<Vec<_>>()).spawn().unwrap();
        let (out, err) = (child.stdout.take().unwrap(), child.stderr.take().unwrap());
        Self { child, out: Lines::of(out), err: Lines::of(err) }
    }

    fn exit_code(&mut self) -> Option<i32> {
        eventually(|| self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    /// The next line without its revision.
    #[track_caller]
    fn change(&self) -> String {
        let line = self.out.next();
        let (revision, change) = line.split_once("  ").unwrap();
        assert!(revision.parse::<u64>().is_ok(), "{line}");
        change.into()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn each_change_is_one_line_of_text_or_json() {
    let cli = Cli::start(&[]);
    cli.ok("mset k:1 old other 1");
    let [text, keys, lines] = ["", " --keys-only", " --json"]
        .map(|flag| Running::start(&cli, &format!("follow --list k:{flag}")));
    assert_eq!([text.out.next(), text.out.next()], ["entry  k:1  old", "listed"]);
    assert_eq!([keys.out.next(), keys.out.next()], ["entry  k:1", "listed"]);
    assert_eq!(lines.out.next(), r#"{"kind":"entry","key":"k:1","value":"old"}"#);
    assert_eq!(lines.out.next(), r#"{"kind":"listed"}"#);

    for (command, for_people, as_json) in [
        (
            r#"set "k:\x1b" "\xff\n""#,
            r#"set  "k:\x1b"  "\xff\n""#,
            json!({"kind": "set", "key": "k:\x1b", "value": {"base64": "/wo="}}),
        ),
        (
            "set k:1 v pxat 4102444800500",
            "set  k:1  v  expires 2100-01-01T00:00:00.5Z",
            json!({"kind": "set", "key": "k:1", "value": "v", "expires_at_ms": 4102444800500u64}),
        ),
        (
            "append k:1 w",
            "patch  k:1  at 1  w",
            json!({"kind": "patch", "key": "k:1", "offset": 1, "bytes": "w"}),
        ),
        (
            "pexpireat k:1 900000000000000",
            "ttl  k:1  expires after the year 9999",
            json!({"kind": "ttl", "key": "k:1", "expires_at_ms": 900000000000000u64}),
        ),
        (
            "persist k:1",
            "ttl  k:1  never expires",
            json!({"kind": "ttl", "key": "k:1", "expires_at_ms": null}),
        ),
        ("del other k:1", "del  k:1", json!({"kind": "del", "key": "k:1"})),
        ("delrange k +", "delrange  [k  +", json!({"kind": "delrange", "from": "[k", "to": "+"})),
    ] {
        cli.run(&[], format!("{command}\n")).ok();
        assert_eq!(text.change(), for_people);
        let words = if for_people.starts_with("delrange") { 3 } else { 2 };
        assert!(keys.change().split("  ").eq(for_people.split("  ").take(words)), "{command}");
        let mut line: Value = serde_json::from_str(&lines.out.next()).unwrap();
        assert!(line.as_object_mut().unwrap().remove("revision").unwrap().is_u64());
        assert_eq!(line, as_json);
    }
}

#[test]
fn a_printed_cursor_resumes_until_it_is_compacted() {
    let cli = Cli::start(&["--history-size", "4KiB"]);
    let first = Running::start(&cli, "follow --cursors k");
    let line = first.out.next();
    let resume = format!("follow k --after {}", line.strip_prefix("cursor  ").unwrap());
    drop(first);
    cli.ok("set k missed");
    assert_eq!(Running::start(&cli, &resume).change(), "set  k  missed");

    cli.run(&[], format!("set k {}\n", "v".repeat(1000)).repeat(1000)).ok();
    let mut late = Running::start(&cli, &resume);
    let message = late.err.next();
    assert!(message.starts_with("error: COMPACTED") && message.contains("--list"), "{message}");
    assert_eq!(late.exit_code(), Some(1));
    assert_eq!(Running::start(&cli, "follow k --after ?").exit_code(), Some(1));
    assert_eq!(Running::start(&cli, &format!("{resume} --list")).exit_code(), Some(2));
}

#[test]
fn a_lost_connection_is_noted_and_resumed_until_the_time_out() {
    let cli = Cli::start(&[]);
    let [patient, mut hasty] =
        ["follow k", "follow k --timeout 3"].map(|args| Running::start(&cli, args));
    cli.has_blocked(2);
    cli.run(&[], "client kill skipme yes\nset k meanwhile\n").ok();
    for running in [&patient, &hasty] {
        assert!(running.err.next().ends_with("trying again"));
        assert!(running.err.next().starts_with("note: resumed"));
        assert_eq!(running.change(), "set  k  meanwhile");
    }
    drop(patient);
    drop(cli);
    assert_eq!(hasty.exit_code(), Some(2));
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let cli = Cli::start(&[]);
    let mut child = cli.command(&["follow", ""]).spawn().unwrap();
    drop(child.stdout.take());
    eventually(|| {
        cli.ok("incr k");
        child.try_wait().unwrap().is_some()
    });
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn a_command_that_blocks_outlasts_the_time_out_and_holds_back_no_reply() {
    let cli = Cli::start(&[]);
    let pop = Running::start(&cli, "--timeout 1 pop a b block 0");
    let changes = Running::start(&cli, "--timeout 1 --no-raw changes - + block 60000 withvalues");
    let mut script = Running::start(&cli, "--timeout 1");
    script.child.stdin.take().unwrap().write_all(b"ping\npop y z block 0\necho end\n").unwrap();
    assert_eq!(script.out.next(), "PONG");
    cli.has_blocked(3);
    assert_eq!(cli.ok("--timeout 1 --json pop 1 2 block 2000"), "[]\n");

    cli.ok("mset a 1 z \x1b");
    assert_eq!([pop.out.next(), script.out.next(), script.out.next()], ["a", "z", "end"]);
    assert_eq!(
        [changes.change(), changes.change()],
        ["set  a  1  (nil)", r#"set  z  "\x1b"  (nil)"#]
    );
    assert!((0..3).any(|_| changes.out.next().starts_with("cursor  ")));
}
