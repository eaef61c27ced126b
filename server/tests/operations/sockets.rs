//! Several addresses, and the Unix socket.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;

use skipkv_testkit::{Connection, Files, Process, Watched, over_unix, refusal, start};

fn assert_serves_on(flags: &[&str], ips: &str) {
    let watched = Watched::start(flags);
    for (count, ip) in (1..).zip(ips.split(' ')) {
        let at =
            |addr: SocketAddr| Connection::to(SocketAddr::new(ip.parse().unwrap(), addr.port()));
        at(watched.server.addr)
            .check(&format!("incr n => :{count}\nconfig get bind => [bind, {ips}]"));
        let mut probe = at(watched.http);
        probe.send_bytes(b"GET /health HTTP/1.1\r\n\r\n");
        assert!(probe.read_to_end().ends_with("ok\n"));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn every_address_of_a_list_is_served() {
    for flags in [
        &["--bind", "127.0.0.2,127.0.0.1"][..],
        &["--bind", "127.0.0.2 127.0.0.1"],
        &["--bind", "127.0.0.2", "127.0.0.1"],
        &["--bind", "127.0.0.2", "--bind", "127.0.0.1", "--bind", "127.0.0.2"],
    ] {
        assert_serves_on(flags, "127.0.0.2 127.0.0.1");
    }
    let server = start(&["--bind", "127.0.0.2"]);
    assert!(TcpStream::connect(("127.0.0.3", server.addr().port())).is_err());
}

#[test]
fn localhost_is_each_loopback_address_that_the_machine_has() {
    let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
    assert_serves_on(
        &["--bind", "localhost"],
        if has_ipv6 { "127.0.0.1 ::1" } else { "127.0.0.1" },
    );
}

#[test]
fn the_unix_socket_is_private_and_serves_the_same_data_on_every_transport() {
    let (files, value) = (Files::new(), "v".repeat(100_000));
    let (path, (cert, key)) = (files.path("a socket"), files.identity("server"));
    for flags in [&[][..], &["--no-io-uring"], &["--tls-cert", &cert, "--tls-key", &key]] {
        let server = start(&[&["--unix-socket", &path], flags].concat());
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        let requests = format!("*2\r\n$4\r\necho\r\n$100000\r\n{value}\r\n").repeat(200);
        let replies = over_unix(&path, &(requests + "set k 1\nquit\n"));
        assert!(replies == format!("$100000\r\n{value}\r\n").repeat(200) + "+OK\r\n+OK\r\n");

        let (info, shown) = (over_unix(&path, "client list\nquit\n"), path.replace(' ', "?"));
        assert!(
            info.contains(&format!(" addr={shown}:0 ")) && info.contains(" flags=U "),
            "{info}"
        );
        if flags.len() < 2 {
            let script = format!("get k => 1\nconfig get unixsocket => [unixsocket, {path}]");
            Connection::to(server.addr()).check(&script);
        }
        drop(server);
        assert!(!fs::exists(&path).unwrap());
    }
}

#[test]
fn the_unix_socket_asks_for_the_password_and_counts_toward_max_clients() {
    let files = Files::new();
    let (path, password) = (files.path("socket"), files.write("password", "secret"));
    let server = start(&["--unix-socket", &path, "--password-file", &password, "--max-clients=2"]);
    let mut first = Connection::to(server.addr());
    first.check("auth secret => OK");
    assert!(over_unix(&path, "ping\nquit\n").starts_with("-NOAUTH"));
    skipkv_testkit::eventually(|| first.stat("connections") == 1);
    let mut second = Connection::to(server.addr());
    second.check("auth secret => OK");
    assert!(over_unix(&path, "").starts_with("-ERR max number of clients"));
}

#[test]
fn only_a_dead_servers_socket_is_replaced() {
    let files = Files::new();
    let (path, notes) = (files.path("socket"), files.write("notes", "mine"));
    let first = Process::start(&["--unix-socket", &path]);
    assert!(refusal(&["--unix-socket", &path]).contains("in use by another server"));
    assert!(refusal(&["--unix-socket", &notes]).contains("not a socket"));
    assert_eq!(fs::read(notes).unwrap(), b"mine");
    assert_eq!(over_unix(&path, "quit\n"), "+OK\r\n");

    drop(first);
    assert!(fs::exists(&path).unwrap());
    let _second = start(&["--unix-socket", &path]);
    assert_eq!(over_unix(&path, "quit\n"), "+OK\r\n");
}

#[test]
fn a_removed_socket_is_made_again_and_a_file_in_its_place_is_left_alone() {
    let files = Files::new();
    let path = files.path("socket");
    let server = Process::start(&["--unix-socket", &path]);
    fs::remove_file(&path).unwrap();
    server.await_log("has been made again", 1);
    assert_eq!(over_unix(&path, "quit\n"), "+OK\r\n");

    fs::rename(files.write("notes", "mine"), &path).unwrap();
    server.await_log("cannot be made again", 1);
    Connection::to(server.addr).send_bytes(b"shutdown\n");
    assert!(server.wait().0.success());
    assert_eq!(fs::read(path).unwrap(), b"mine");
}
