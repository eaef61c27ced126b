//! No one gets in who shouldn't: passwords, HTTP from a web page, and TLS.

use std::fs;
use std::process::Command;

use rustix::process::Signal;
use skipkv_server::Server;
use skipkv_testkit::{Connection, Files, Process, eventually, over_tls, refusal, start};

const PASSWORD: &str = "open-sesame";

fn guarded() -> Server {
    start(&["--password-file", &Files::new().write("password", PASSWORD)])
}

#[test]
fn nothing_is_served_before_the_password() {
    let server = guarded();
    let (mut known, mut stranger) = (Connection::to(server.addr()), Connection::to(server.addr()));
    known.check(&format!("auth {PASSWORD} => OK"));
    for name in known.ask("command list").texts() {
        if ["auth", "hello", "quit", "reset"].contains(&name.as_str()) {
            continue;
        }
        let requests = (0..5).map(|args| name.replace('|', " ") + &" 2".repeat(args));
        let replies: Vec<_> = stranger.ask_all(requests).iter().map(ToString::to_string).collect();
        let never_ran = ["-NOAUTH", "-ERR wrong number", "-ERR unknown subcommand", "-EXECABORT"];
        let refused = |reply: &String| never_ran.iter().any(|start| reply.starts_with(start));
        assert!(replies.iter().all(refused), "{name}: {replies:?}");
    }
    stranger.check("hello 3 => -NOAUTH...");
    known.check("dbsize => :0");
}

#[test]
fn clients_without_the_password_cannot_hold_every_place() {
    let files = Files::new();
    let flags = ["--max-clients", "2", "--password-file", &files.write("password", PASSWORD)];
    let server = start(&flags);
    let (mut known, mut stranger) = (Connection::to(server.addr()), Connection::to(server.addr()));
    known.check(&format!("auth {PASSWORD} => OK"));
    stranger.check("ping => -NOAUTH...");
    eventually(|| {
        // Only someone who is turned away makes the server look for room.
        drop(Connection::to(server.addr()));
        !known.ask("client list").to_string().contains("cmd=ping")
    });
    eventually(|| known.stat("connections") == 1);
    Connection::to(server.addr()).check(&format!("auth {PASSWORD} => OK"));
}

#[test]
fn only_the_whole_password_opens_and_reset_closes_again() {
    let server = guarded();
    Connection::to(server.addr()).check(&format!(
        r#"auth "" => -WRONGPASS...
           auth open-sesam => -WRONGPASS...
           auth {PASSWORD}e => -WRONGPASS...
           auth admin {PASSWORD} => -WRONGPASS...
           hello 3 auth default wrong => -WRONGPASS...
           ping => -NOAUTH...
           auth default {PASSWORD} => OK
           ping => PONG
           reset => RESET
           ping => -NOAUTH...
           hello 3 auth default {PASSWORD} => [server, skipkv...
           ping => PONG"#
    ));
    let pipeline = ["add 1", &format!("auth {PASSWORD}"), "add 2", "keys *", "reset", "keys *"];
    let replies = Connection::to(server.addr()).ask_all(pipeline);
    assert_eq!(replies[3].texts(), ["2"]);
    assert_eq!(replies[5].to_string(), "-NOAUTH Authentication required.");
}

#[test]
fn a_request_before_the_password_is_limited_to_16_kib() {
    let server = guarded();
    let line = |size: usize| format!("auth {}\n", "x".repeat(size - 5));
    let array = |size: usize| {
        let len = size - "*2\r\n$4\r\nauth\r\n$16000\r\n\r\n".len();
        format!("*2\r\n$4\r\nauth\r\n${len}\r\n{}\r\n", "x".repeat(len))
    };
    for requests in [line(16_384) + &line(16_385), array(16_384) + &array(16_385)] {
        let mut stranger = Connection::to(server.addr());
        stranger.send_bytes(requests.as_bytes());
        assert!(stranger.read().unwrap().to_string().starts_with("-WRONGPASS"));
        assert!(stranger.read_to_end().contains("limited to 16 KiB; send AUTH first"));
    }
    let large = format!("set k {}", "v".repeat(100_000));
    let replies = Connection::to(server.addr()).ask_all([format!("auth {PASSWORD}"), large]);
    assert_eq!(replies[1].to_string(), "OK");
}

#[test]
fn the_password_is_never_shown() {
    let mut command = Process::command();
    command.env("SKIPKV_PASSWORD", PASSWORD);
    command.args(["--port", "0", "--log-level", "debug", "--slowlog-micros", "0"]);
    let server = Process::spawn(&mut command);
    let mut client = Connection::to(server.addr);
    client.check("ping => -NOAUTH...");
    let uses =
        ["auth $x", "auth $ $", "auth $", "hello 2 auth default $", "multi", "auth $", "exec"];
    let mut shown = client.ask_all(uses.map(|request| request.replace('$', PASSWORD)));
    shown.extend(client.ask_all(["slowlog get -1", "config get *", "info all", "client list"]));
    let mut shown: String = shown.iter().map(ToString::to_string).collect();
    server.signal(Signal::TERM);
    shown += &server.wait().1;
    shown += &String::from_utf8(command.arg("--help").output().unwrap().stdout).unwrap();

    assert!(shown.contains("[auth, (redacted)]") && shown.contains("wrong password from"));
    assert!(!shown.contains(PASSWORD), "{shown}");
}

#[test]
fn a_password_file_is_read_as_an_editor_saves_it() {
    let files = Files::new();
    for content in ["a b\n", "a b\r\n", "\u{feff}a b\r\n\r\n"] {
        let server = start(&["--password-file", &files.write("password", content)]);
        Connection::to(server.addr()).check("auth 'a b' => OK");
    }
    for content in ["", "\n", "secret\nsecond", "s\0e\0c\0", &"secret".repeat(1000)] {
        let refusal = refusal(&["--password-file", &files.write("password", content)]);
        assert!(refusal.contains("must hold") && !refusal.contains("secret"), "{refusal}");
    }
}

#[test]
fn listening_beyond_loopback_without_a_password_is_refused() {
    for ip in ["0.0.0.0", "::", "localhost,192.0.2.1"] {
        let refusal = refusal(&["--bind", ip]);
        assert!(refusal.contains("--password-file") && refusal.contains("--allow-no-password"));
    }
}

#[test]
fn an_http_request_is_closed_before_its_body_runs() {
    let server = start(&[]);
    for head in [
        "POST / HTTP/1.1\r\nHost: localhost",
        "POST /it's HTTP/1.1",
        "PUT / HTTP/1.0",
        "GET / HTTP/1.1",
        "OPTIONS * HTTP/1.1",
        "PROPFIND / HTTP/1.1\r\nhost: localhost",
    ] {
        let mut page = Connection::to(server.addr());
        page.send_bytes(
            format!("{head}\r\n\r\nadd 1\r\n*2\r\n$3\r\nadd\r\n$1\r\n2\r\n").as_bytes(),
        );
        assert!(page.read_to_end().ends_with("does not speak HTTP\r\n"), "{head}");
    }
    Connection::to(server.addr()).check("dbsize => :0");
}

#[test]
fn with_tls_nothing_else_is_spoken() {
    let files = Files::new();
    let ((cert, key), (other_cert, _)) = (files.identity("server"), files.identity("other"));
    let server = start(&["--tls-cert", &cert, "--tls-key", &key, "--threads", "1"]);
    let _stuck_in_its_handshake = Connection::to(server.addr());

    let mut plain = Connection::to(server.addr());
    plain.send_bytes(b"add 1\r\n");
    assert!(!plain.read_to_end().contains(":1"));
    assert!(over_tls(server.addr(), &other_cert, "add 2\n").is_err());
    assert_eq!(over_tls(server.addr(), &cert, "dbsize\nquit\n").unwrap(), ":0\r\n+OK\r\n");
}

#[test]
fn tls_carries_a_pipeline_larger_than_the_sockets_hold() {
    let (files, text) = (Files::new(), "v".repeat(100_000));
    let (cert, key) = files.identity("server");
    let server = start(&["--tls-cert", &cert, "--tls-key", &key]);
    let requests = format!("*2\r\n$4\r\necho\r\n$100000\r\n{text}\r\n").repeat(200) + "quit\n";
    let replies = over_tls(server.addr(), &cert, &requests).unwrap();
    assert!(replies == format!("$100000\r\n{text}\r\n").repeat(200) + "+OK\r\n");
}

#[test]
fn an_unusable_certificate_or_key_is_named() {
    let files = Files::new();
    let ((cert, key), (_, other_key)) = (files.identity("server"), files.identity("other"));
    for (cert, key, cause) in [
        (&key, &key, "cannot read --tls-cert"),
        (&cert, &cert, "cannot read --tls-key"),
        (&cert, &format!("{key}.missing"), "cannot read --tls-key"),
        (&cert, &other_key, "are they a pair?"),
    ] {
        let refusal = refusal(&["--tls-cert", cert, "--tls-key", key]);
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert!(refusal(&["--tls-cert", &cert]).contains("--tls-key"));
}

#[test]
fn a_byte_order_mark_hides_no_certificate_or_key() {
    let files = Files::new();
    let (cert, key) = files.identity("server");
    let marked =
        |name, path| files.write(name, format!("\u{feff}{}", fs::read_to_string(path).unwrap()));
    let server = start(&["--tls-cert", &marked("c", &cert), "--tls-key", &marked("k", &key)]);
    assert_eq!(over_tls(server.addr(), &cert, "quit\n").unwrap(), "+OK\r\n");
}

#[test]
#[ignore = "needs openssl"]
fn what_openssl_makes_is_served_or_refused_with_the_true_cause() {
    let files = Files::new();
    let (cert, key, request) = (files.path("cert"), files.path("key"), files.path("request"));
    let openssl = |words: String| {
        let output = Command::new("openssl").args(words.split(' ')).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    let make = |kind| {
        openssl(format!("req -x509 -newkey {kind} -noenc -subj /CN=a -keyout {key} -out {cert}"))
    };
    let flags = ["--tls-cert", &cert, "--tls-key", &key];
    for kind in ["ec -pkeyopt ec_paramgen_curve:P-521", "ed448", "rsa:1024"] {
        make(kind);
        assert!(refusal(&flags).contains("unsupported kind, such as P-521; use ECDSA"), "{kind}");
    }
    for kind in ["ec -pkeyopt ec_paramgen_curve:P-384", "ed25519", "rsa:2048"] {
        make(kind);
        start(&flags);
    }
    // OpenSSL makes version 1 when it adds no extension, and from 3.2 on only when told to.
    let help = Command::new("openssl").args(["req", "-help"]).output().unwrap();
    if String::from_utf8_lossy(&[help.stdout, help.stderr].concat()).contains("-x509v1") {
        openssl(format!("req -x509v1 -config /dev/null -key {key} -subj /CN=a -out {cert}"));
    } else {
        openssl(format!("req -new -key {key} -subj /CN=a -out {request}"));
        openssl(format!("x509 -req -in {request} -key {key} -out {cert}"));
    }
    assert!(refusal(&flags).contains("is an X.509 version 1 certificate"));
}

#[test]
#[ignore = "needs redis-cli"]
fn redis_cli_gets_in_with_tls_and_the_password() {
    let files = Files::new();
    let ((cert, key), password) = (files.identity("server"), files.write("password", PASSWORD));
    let server = start(&["--tls-cert", &cert, "--tls-key", &key, "--password-file", &password]);
    let port = server.addr().port().to_string();
    let mut redis_cli = Command::new("redis-cli");
    redis_cli.args(["-h", "127.0.0.1", "-p", &port, "--tls", "--cacert", &cert, "add", "42"]);
    assert!(redis_cli.output().unwrap().stdout.starts_with(b"NOAUTH"));
    assert_eq!(redis_cli.env("REDISCLI_AUTH", PASSWORD).output().unwrap().stdout, b"1\n");
}
