use std::collections::BTreeSet;

use serde_json::Value;
use skipkv_testkit::{Closed, mock};

use super::{Cli, command, run};

#[test]
fn results_are_bare_off_a_terminal() {
    let cli = Cli::start(&[]);
    assert_eq!(cli.ok("add 42") + &cli.ok("add 42") + &cli.ok("add -5 minus"), "1\n0\n1\n");
    assert_eq!(cli.ok("range - +"), "-5\n42\n");
    assert_eq!(cli.ok("RANGE -9 0 withvalues"), "-5\nminus\n");
    assert_eq!(cli.ok("get missing"), "\n");
    assert_eq!(cli.ok("prefix missing"), "");
    assert_eq!(cli.ok("echo \x1b[1m\"'"), "\x1b[1m\"'\n");
    assert_eq!(cli.ok("echo export"), "export\n");
    assert!(cli.ok("help range").starts_with("RANGE "));
}

#[test]
fn json_has_one_line_for_each_reply() {
    let cli = Cli::start(&[]);
    let run = cli.run(&["--json"], "set a \"\\xff\"\nadd 1 é\nmget 1 a b\nincr a\n");
    let lines = [
        r#""OK""#,
        "1",
        r#"["é",{"base64":"/w=="},null]"#,
        r#"{"error":"ERR value is not an integer or out of range"}"#,
    ];
    assert_eq!((run.code, run.out.lines().collect::<Vec<_>>()), (1, lines.into()));
    let stats: Value = serde_json::from_str(&cli.ok("stats --json")).unwrap();
    assert!(stats["keys"] == 2 && stats["key_order"] == "numeric", "{stats}");
    let sloppy: Value = serde_json::from_str(&cli.ok("stats SLOPPY --json")).unwrap();
    assert!(sloppy["keys"] == 2 && sloppy["commands"] == 0 && stats["commands"] != 0, "{sloppy}");
}

#[test]
fn resp3_types_are_printed_and_a_push_is_no_reply() {
    let addr = mock(|request| match request {
        "kinds" => ">1 +news |1 +a +b *6 ,1.5e3 ,-inf ,nan #t (18446744073709551616 $? ;1 x ;0 "
            .replace(' ', "\r\n"),
        "deep" => "*1\r\n".repeat(129) + "#f\r\n",
        _ => "!7\r\nERR a\nb\r\n".into(),
    });
    let ask = |args: &[&str]| run(&mut command(&addr, args), b"kinds\ndeep\nother\n");
    let bare = ask(&[]).fails(1, "line 3: ERR a\\nb\n");
    assert_eq!(bare.out, "1.5e3\n-inf\nnan\ntrue\n18446744073709551616\nx\nfalse\n");
    let lines = [
        r#"[1500.0,"-inf","nan",true,"18446744073709551616","x"]"#,
        &format!("{}false{}", "[".repeat(129), "]".repeat(129)),
        r#"{"error":"ERR a\nb"}"#,
    ];
    assert_eq!(ask(&["--json"]).out.lines().collect::<Vec<_>>(), lines);
}

#[test]
fn a_flag_selects_the_database() {
    let cli = Cli::start(&[]);
    assert_eq!(cli.ok("-n 2 set a -n") + &cli.ok("get a") + &cli.ok("--db 2 get a"), "OK\n\n-n\n");
    cli.run(&["import", "--db", "3"], cli.ok("export -n 2")).ok();
    assert_eq!(cli.ok("-n 3 get a"), "-n\n");
    cli.run(&["-n", "16", "ping"], "").fails(1, "out of range");
}

#[test]
fn exit_codes_tell_a_refusal_from_wrong_usage() {
    let cli = Cli::start(&[]);
    assert_eq!(cli.run(&["nonsense"], "").fails(1, "unknown command").out, "");
    cli.run(&["--nonsense"], "").fails(2, "--nonsense");
    cli.run(&["--timeout", "nan", "ping"], "").fails(2, "seconds");
    cli.run(&["--addr", "127.0.0.1", "ping"], "").fails(2, "HOST:PORT");
}

#[test]
fn no_connection_and_no_answer_exit_with_2() {
    let Closed { addr, .. } = &Closed::new();
    run(&mut command(addr, &["ping"]), b"").fails(2, &format!("cannot connect to {addr}"));

    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let addr = silent.local_addr().unwrap().to_string();
    run(&mut command(&addr, &["--timeout", "0.3"]), b"\nping\n")
        .fails(2, "did not answer")
        .fails(2, "line 2 and those after it");
}

#[test]
fn a_misplaced_flag_is_not_sent_as_data() {
    let cli = Cli::start(&[]);
    cli.run(&["add", "a", "--json"], "").fails(2, "--json goes before the command");
    assert_eq!(cli.ok("-- add a --json") + &cli.ok("get a"), "1\n--json\n");
    for words in [&["del", "a", "-n", "3"][..], &["del", "-n", "3", "a"], &["unlink", "a", "-n3"]] {
        cli.run(words, "").fails(2, "-n goes before the command");
    }
    cli.run(&["DEL", "a", "--db=3"], "").fails(2, "--db goes before the command");
    assert_eq!(cli.ok("set b -n") + &cli.ok("-- del a -n 3"), "OK\n1\n");
    for word in ["--db", "--db=1", "-n", "--eval"] {
        assert_eq!(cli.ok(&format!("echo {word}")), format!("{word}\n"));
    }
}

#[test]
fn a_script_that_closed_output_cuts_short_says_where() {
    let cli = Cli::start(&[]);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let script = String::from_iter((0..50_000).map(|n| format!("add {n}\n")));
    let run = run(cli.command(&[]).stdout(writer), script.as_bytes());
    let ran: u32 = cli.ok("dbsize").trim().parse().unwrap();
    run.fails(1, &format!("line {} and those after it were not run", ran + 1));
}

#[test]
fn closed_output_ends_it_quietly() {
    let cli = Cli::start(&[]);
    cli.ok("add 1");
    for args in
        [&["range", "-", "+"][..], &["export"], &["stats", "--watch"], &["completions", "zsh"], &[]]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let run = run(cli.command(args).stdout(writer), b"ping\n");
        assert_eq!((run.code, &*run.err), (0, ""), "{args:?}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_not_quiet() {
    let cli = Cli::start(&[]);
    cli.ok("add 1");
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    run(cli.command(&["export"]).stdout(full), b"").fails(1, "cannot write the output");
}

#[test]
fn watching_prints_a_row_at_each_interval() {
    let cli = Cli::start(&[]);
    cli.ok("mset a 1 b 2 c 3");
    let table = cli.ok("stats --watch --interval 0.01 --count 2");
    let rows: Vec<Vec<_>> = table.lines().map(|row| row.split_whitespace().collect()).collect();
    assert_eq!(rows.iter().map(|row| row[0]).collect::<Vec<_>>(), ["keys", "3", "3"]);
    // Nothing was looked up, so the share of hits alone has no figure.
    assert_eq!(rows[2].iter().filter(|&&cell| cell == "-").count(), 1, "{table}");
}

#[test]
fn shells_complete_exactly_the_commands_of_the_server() {
    let cli = Cli::start(&[]);
    let help = cli.ok("help").to_lowercase();
    let mut expected: BTreeSet<_> =
        help.lines().filter_map(|usage| usage.split(' ').next()).collect();
    expected.extend(["completions", "export", "follow", "import"]);
    let script = cli.ok("completions fish");
    let offered = script
        .lines()
        .filter_map(|line| line.split_once("needs_command\" -f -a \"")?.1.split('"').next());
    assert_eq!(offered.collect::<BTreeSet<_>>(), expected);
}

#[test]
#[ignore = "needs bash"]
fn bash_completes_commands_and_their_flags() {
    let script = Cli::start(&[]).ok("completions bash");
    let complete = |typed: &str| {
        let session = format!(
            r#"{script}
            COMP_WORDS=(skipkv-cli {typed}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            _skipkv__cli skipkv-cli "${{COMP_WORDS[COMP_CWORD]}}" "${{COMP_WORDS[COMP_CWORD-1]}}"
            echo "${{COMPREPLY[*]}}""#
        );
        let bash = std::process::Command::new("bash").args(["-c", &session]).output().unwrap();
        String::from_utf8(bash.stdout).unwrap()
    };
    assert_eq!(complete("delp"), "delprefix\n");
    assert_eq!(complete("--unix") + &complete("export --unix"), "--unix-socket\n".repeat(2));
    assert_eq!(complete("--no-"), "--no-raw\n");
    assert_eq!(complete("import --keep-e"), "--keep-existing\n");
    assert_eq!(complete("import --format ts"), "tsv\n");
}
