use std::io::{BufRead, BufReader, Read, Write};
use std::process::Child;

use skipkv_testkit::mock;

use super::{Cli, command, eventually, run};

/// Its exit code and standard error.
fn end(child: Child) -> (i32, String) {
    let output = child.wait_with_output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn messages_are_printed_as_they_come_until_the_connection_is_lost() {
    for (args, input, expected) in [
        (&["subscribe", "other", "news"][..], "", "news\na\x1b\n"),
        (&["--json", "subscribe", "news"], "", "{\"channel\":\"news\",\"message\":\"a\\u001b\"}\n"),
        (
            &["--json"],
            "psubscribe n*\n",
            "{\"channel\":\"news\",\"pattern\":\"n*\",\"message\":\"a\\u001b\"}\n",
        ),
    ] {
        let cli = Cli::start(&[]);
        let mut child = cli.command(args).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        eventually(|| cli.ok("publish news a\x1b") == "1\n");
        let mut printed = vec![0; expected.len()];
        child.stdout.as_mut().unwrap().read_exact(&mut printed).unwrap();
        assert_eq!(String::from_utf8(printed).unwrap(), expected);
        drop(cli);
        let (code, err) = end(child);
        assert!(code == 2 && err.contains("the connection was lost"), "{code} {err}");
    }
}

#[test]
fn a_closed_pipe_ends_a_subscription_quietly() {
    let cli = Cli::start(&[]);
    let mut child = cli.command(&["--json", "subscribe", "news"]).spawn().unwrap();
    eventually(|| cli.ok("publish news first") == "1\n");
    let first = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(first.contains("first"));
    eventually(|| cli.ok("publish news more") == "0\n");
    assert_eq!(end(child), (0, String::new()));
}

#[test]
fn a_quiet_channel_is_no_time_out_but_a_silent_server_is() {
    let mut replies = [
        "*3 $9 subscribe $1 a :1 ",
        "*2 $4 pong $0  ",
        "-NOPERM *3 $7 message $1 a $4 late ",
        "*2 ",
    ]
    .into_iter();
    let addr = mock(move |_| replies.next().unwrap().replace(' ', "\r\n"));
    let ended = run(&mut command(&addr, &["--timeout", "0.5", "subscribe", "a"]), b"");
    assert_eq!(ended.fails(2, "did not answer").out, "a\nlate\n");
}

#[test]
fn commands_that_would_get_no_single_reply_are_not_sent() {
    let cli = Cli::start(&[]);
    cli.run(&["subscribe"], "").fails(1, "wrong number of arguments");
    let ended = cli.run(&[], "unsubscribe a b\necho next\n").fails(1, "line 1: ERR there is no");
    assert_eq!(ended.out, "next\n");
}
