//! What people are used to typing in redis-cli.

use std::io::{BufRead, BufReader};

use skipkv_testkit::Closed;
use tempfile::TempDir;

use super::security::{certificate, write};
use super::{Cli, Run, command, run};

/// A run whose environment names a closed port, so that only its flags can find a server.
fn with_flags(flags: &str) -> Run {
    run(&mut command(&Closed::new().addr, &flags.split(' ').collect::<Vec<_>>()), b"")
}

#[test]
fn a_host_and_port_or_a_url_name_the_server() {
    let cli = Cli::start(&[]);
    let (addr, port) = (cli.server.addr(), cli.server.addr().port());
    cli.ok("-n 2 set a two");
    for flags in [
        format!("-h 127.0.0.1 -p {port} -n 2"),
        format!("-h127.0.0.1 -p{port} -n2"),
        format!("--port {port} --db 2"),
        format!("-u redis://{addr}/2"),
        format!("--addr redis://{addr}/1 -n 2"),
    ] {
        assert_eq!(with_flags(&format!("{flags} get a")).ok(), "two\n");
        assert!(with_flags(&format!("export {flags}")).ok().contains("two"));
    }
    assert_eq!(cli.ok("-e -2 --no-auth-warning ping"), "PONG\n");
    run(&mut command(&format!("redis://{addr}/3"), &["import"]), b"b\n").ok();
    assert_eq!(cli.ok("-n 3 range - +"), "b\n");
    with_flags(&format!("-h {addr} ping")).fails(2, "a host alone");
    with_flags(&format!("-p {port} --addr {addr} ping")).fails(2, "do not go with");
}

#[test]
fn the_port_variable_comes_after_the_address_variable() {
    let (first, second) = (Cli::start(&[]), Cli::start(&[]));
    first.ok("set name first");
    second.ok("set name second");
    let port = second.server.addr().port().to_string();
    let mut get = first.command(&["get", "name"]);
    assert_eq!(run(get.env("SKIPKV_PORT", &port), b"").ok(), "first\n");
    assert_eq!(run(get.env_remove("SKIPKV_ADDR"), b"").ok(), "second\n");
    let mut get = first.command(&["-h", "127.0.0.1", "get", "name"]);
    assert_eq!(run(get.env("SKIPKV_PORT", &port), b"").ok(), "second\n");
}

#[test]
fn a_url_carries_tls_and_a_password_that_is_never_shown() {
    let folder = TempDir::new().unwrap();
    let (cert, key) = certificate(&folder, "server", "127.0.0.1");
    let password = write(&folder, "password", "open sesame");
    let cli = Cli::start(&["--password-file", &password, "--tls-cert", &cert, "--tls-key", &key]);
    let addr = cli.server.addr();
    let ask = |url: String, args: &[&str]| {
        let run = run(command(&url, args).env("SSL_CERT_FILE", &cert), b"");
        assert!(!format!("{run:?}").contains("sesame"), "{run:?}");
        run
    };
    for login in [":open%20sesame", "default:open sesame", "open sesame"] {
        assert_eq!(ask(format!("rediss://{login}@{addr}"), &["ping"]).ok(), "PONG\n");
    }
    let wrong = || format!("rediss://:sesame@{addr}");
    ask(wrong(), &["ping"]).fails(1, "WRONGPASS");
    ask(wrong(), &["--password-file", &password, "ping"]).ok();
    ask(wrong(), &["--password-file", &password, "--user", "ada", "ping"]).fails(1, "WRONGPASS");
    ask(wrong(), &["--help"]).ok();
    ask(wrong(), &["-h", &wrong(), "ping"]).fails(2, "--addr");
    ask(format!("me:sesame@{addr}"), &["ping"]).fails(2, "has no scheme");
    ask(format!("rediss://:sesame@{addr}/x"), &["ping"]).fails(2, "database");
}

#[test]
fn a_flag_that_is_missing_says_what_to_use() {
    for (flags, advice) in [
        ("-a sesame ping", "--password-file"),
        ("-asesame ping", "--password-file"),
        ("--user me --pass=sesame ping", "--password-file"),
        ("export -a sesame", "--password-file"),
        ("--pipe", "skipkv-cli < FILE"),
        ("--csv get a", "--json"),
        ("--bigkeys", "redis-cli -p"),
        ("--tls --insecure ping", "--cacert"),
        ("-x", "need a command"),
        ("-r 2 export", "need a command"),
        ("--scan get a", "take no command"),
    ] {
        let run = with_flags(flags).fails(2, advice);
        assert!(run.out.is_empty() && !run.err.contains("sesame"), "{run:?}");
    }
}

#[test]
fn the_password_for_redis_cli_is_not_sent() {
    let folder = TempDir::new().unwrap();
    let cli = Cli::start(&["--password-file", &write(&folder, "password", "sesame")]);
    run(cli.command(&["ping"]).env("REDISCLI_AUTH", "sesame"), b"")
        .fails(1, "NOAUTH")
        .fails(1, "REDISCLI_AUTH is not read");
}

#[test]
fn after_the_command_they_are_data() {
    let cli = Cli::start(&[]);
    let flags = "-h -p -u -s -x -a -r -i --raw --no-raw --host --port --unix-socket --user --scan";
    for flag in flags.split(' ') {
        assert_eq!(cli.ok(&format!("echo {flag}")), format!("{flag}\n"));
    }
    assert_eq!(cli.ok("mset -h host -p 1") + &cli.ok("mget -h -p"), "OK\nhost\n1\n");
}

#[test]
fn the_last_argument_can_come_from_standard_input() {
    let cli = Cli::start(&[]);
    cli.run(&["-x", "set", "a"], b"\xff \"\r\n").ok();
    assert_eq!(cli.ok("--json get a"), "{\"base64\":\"/yAiDQo=\"}\n");
    assert_eq!(cli.run(&["-x", "echo"], "").ok(), "\n");
    let folder = TempDir::new().unwrap();
    let script = write(&folder, "script", "return {KEYS[1], ARGV[1]}");
    assert_eq!(cli.run(&["-x", "--eval", &script, "k"], ",").ok(), "k\n,\n");
}

#[test]
fn the_last_of_raw_and_no_raw_decides_the_layout() {
    let cli = Cli::start(&[]);
    cli.ok("set a \x1b");
    assert_eq!(cli.ok("--raw --no-raw mget a b"), "1) \"\\x1b\"\n2) (nil)\n");
    assert_eq!(cli.ok("--no-raw --raw mget a b"), "\x1b\n\n");
}

#[test]
fn a_command_can_be_repeated() {
    let cli = Cli::start(&[]);
    assert_eq!(cli.ok("-r 3 -i 0.001 incr n") + &cli.ok("-r 0 incr n"), "1\n2\n3\n");
    assert_eq!(cli.ok("--json -r 2 stats").lines().count(), 2);
    for endless in [&["-r", "-1", "incr", "n"][..], &["--stat", "-i", "0.001"]] {
        let mut child = cli.command(endless).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert_eq!(lines.take(20).count(), 20);
        assert!(child.wait().unwrap().success());
    }
}

#[test]
fn a_scan_lists_the_keys_of_every_page() {
    let cli = Cli::start(&[]);
    let keys: String = (0..2500).map(|n| format!("k{n:04}\n")).collect();
    cli.run(&["import"], &keys).ok();
    assert!(cli.ok("--scan") == keys);
    assert_eq!(cli.ok("--scan --pattern *499 --count 7"), "k0499\nk1499\nk2499\n");
    assert_eq!(cli.ok("--json --scan --pattern k0001"), "\"k0001\"\n");
}
