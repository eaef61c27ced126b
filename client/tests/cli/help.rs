//! Help without a server, and hints after a mistake.

use skipkv_testkit::{Closed, mock};

use super::{Cli, Run, command, run};

fn offline(args: &str) -> Run {
    run(&mut command(&Closed::new().addr, &args.split(' ').collect::<Vec<_>>()), b"")
}

/// In a script, `help` is answered by the server.
fn served(cli: &Cli, flags: &[&str], line: &str) -> Run {
    cli.run(flags, format!("{line}\n"))
}

#[test]
fn help_needs_no_server_and_replies_as_one_would() {
    let cli = Cli::start(&[]);
    for topic in
        ["", " Range", " stats", " client", " client list x", " config|get", " get x", " nope"]
    {
        let ours = offline(&format!("--json help{topic}"));
        let theirs = served(&cli, &["--json"], &format!("help{topic}"));
        assert_eq!((ours.code, ours.out), (theirs.code, theirs.out));
    }
}

#[test]
fn the_programs_own_commands_have_help() {
    for name in ["export", "follow", "import", "completions"] {
        let help = offline(&format!("help {name}")).ok();
        assert!(help.contains(&format!("Usage: skipkv-cli {name}")), "{help}");
        assert!(offline(&format!("{name} -h")).ok().contains(&format!("skipkv-cli {name}")));
    }
    offline("help stats").fails(0, "--watch");
    let script = served(&Cli::start(&[]), &[], "ping\nhelp export").ok();
    assert!(script.starts_with("PONG\n") && script.contains("--prefix"), "{script}");
    for flags in ["-h", "-h --json", "-n 1 -h"] {
        assert_eq!(offline(flags).ok(), offline("--help").ok());
    }
}

#[test]
fn a_mistake_gets_a_hint_and_the_same_output_and_exit_code() {
    let cli = Cli::start(&[]);
    for (line, hint) in [
        ("gte k", "did you mean `get`?"),
        ("DELPERFIX k", "did you mean `delprefix`?"),
        ("exprot", "did you mean `export`?"),
        ("EXPORT", "run `skipkv-cli export`"),
        ("help rnage", "did you mean `range`?"),
        ("client lst", "did you mean `list`?"),
        ("hset h f v", "only strings"),
        ("range 1", "the usage is RANGE from to [AFTER key]"),
        ("client setname", "the usage is CLIENT SETNAME name"),
        ("config", "the usage is CONFIG GET|SET|HELP ..."),
        ("set k v sometimes", "the usage is SET key value"),
        ("frobnicate", ""),
    ] {
        let run = cli.run(&line.split(' ').collect::<Vec<_>>(), "").fails(1, hint);
        assert_eq!((&*run.out, run.err.contains("hint")), ("", !hint.is_empty()), "{run:?}");
    }
    let json = cli.run(&["--json", "range", "1"], "").fails(1, "hint: the usage");
    assert_eq!(json.out, "{\"error\":\"ERR wrong number of arguments for 'range' command\"}\n");
}

#[test]
fn a_command_that_another_server_lacks_is_no_typo() {
    let addr = mock(|_| "-ERR unknown command 'remove'\r\n".into());
    let run = run(&mut command(&addr, &["remove", "k"]), b"").fails(1, "unknown command");
    assert!(!run.err.contains("hint"), "{run:?}");
}

#[test]
fn infinity_as_a_bound_gets_its_reply_and_one_hint() {
    let cli = Cli::start(&["--key-order", "numeric"]);
    cli.ok("mset 1 a 2 b");
    for (line, reply) in [
        ("RANGE -inf +inf", ""),
        ("delrange -inf 2", "0\n"),
        ("count 2 +INF", "1\n"),
        ("pop (-inf 2", ""),
    ] {
        let run = served(&cli, &[], &format!("{line}\n{line}"));
        assert_eq!(run.err.matches("write - and +").count(), 1, "{run:?}");
        assert_eq!(run.ok(), reply.repeat(2));
    }
    cli.run(&["export", "--from", "-inf"], "").fails(2, "write - and +");
    assert_eq!(served(&cli, &[], "range - +\nrange [-inf [inf\nset -inf +inf").err, "");
}
