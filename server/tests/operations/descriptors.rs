//! No room for another client: too few file descriptors, or `--max-clients`.

use std::io::{Read, Write};
use std::thread;

use skipkv_testkit::{
    Connection, Files, Process, Watched, eventually, over_tls, start, tls_client,
};

#[test]
fn a_crowd_is_refused_before_it_takes_the_descriptors_that_the_server_needs() {
    let files = Files::new();
    let flags = ["--threads=2", "--metrics-port=0", "--data-dir", &files.path("data")];
    let watched = Watched::new(Process::start_under("-n 64", &flags));
    let (addr, logs) = (watched.server.addr, &watched.server.first_logs);
    let room = logs.split_once("leaves room for ").unwrap().1.split(' ').next().unwrap();
    let mut first = Connection::to(addr);
    let crowd: Vec<_> = (0..70).map(|_| Connection::to(addr)).collect();
    let refusal = Connection::to(addr).read_to_end();
    assert!(refusal.starts_with("-ERR max number of clients reached ("), "{refusal}");
    assert!(refusal.ends_with(", the limit on open files)\r\n"), "{refusal}");
    // Counting the room takes a descriptor, and another thread can have one open for a moment.
    assert!(first.stat("connections").abs_diff(room.parse().unwrap()) <= 1, "{logs}");

    let _silent_scrapers: Vec<_> = (0..20).map(|_| Connection::to(watched.http)).collect();
    assert_eq!(watched.get("/health"), "ok\n");
    first.check("set k v => OK\nsave => OK");
    assert!(first.stat("resident_bytes") > 0);

    drop(crowd);
    eventually(|| {
        let mut newcomer = Connection::to(addr);
        newcomer.send_bytes(b"ping\n");
        newcomer.read().is_ok_and(|reply| reply.to_string() == "PONG")
    });
}

#[test]
#[cfg(target_os = "linux")]
fn with_no_descriptor_at_all_connections_wait_and_the_server_rests() {
    let server = Process::start(&["--threads", "1"]);
    let (mut first, mut last) = (Connection::to(server.addr), None);
    first.check("ping => PONG");
    let mut cpu_seconds = || {
        let fields = first.ask("stats").texts();
        fields.chunks(2).find(|field| field[0] == "cpu_seconds").unwrap()[1].parse::<f64>().unwrap()
    };
    server.without_descriptors(|| {
        last.insert(Connection::to(server.addr)).send_bytes(b"ping\n");
        server.await_log("new connections must wait", 1);
        let before = cpu_seconds();
        thread::sleep(std::time::Duration::from_secs(1));
        assert!(cpu_seconds() - before < 0.1);
    });

    let mut last = last.unwrap();
    assert_eq!(last.read().unwrap().to_string(), "PONG");
    last.send_bytes(b"shutdown\n");
    assert_eq!(server.wait().1.matches("new connections must wait").count(), 1);
}

#[test]
fn a_number_of_clients_that_was_asked_for_and_cannot_be_served_stops_the_start() {
    let flags = ["--threads=1", "--max-clients=100"];
    let output = Process::command_under("-n 64").args(flags).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(1) && said.contains("not --max-clients 100"), "{said}");
}

#[test]
fn whatever_its_threads_take_it_serves_clients_or_does_not_start() {
    let server = Process::start_under("-n 64", &["--threads=5"]);
    Connection::to(server.addr).check("ping => PONG");
    for threads in 11..15 {
        let mut command = Process::command_under("-n 64");
        let output = command.arg(format!("--threads={threads}")).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(1) && said.contains("fewer --threads"), "{said}");
    }
}

#[test]
fn a_tls_client_learns_that_the_server_is_full() {
    let files = Files::new();
    let (cert, key) = files.identity("server");
    let server = start(&["--tls-cert", &cert, "--tls-key", &key, "--max-clients", "1"]);
    let mut first = tls_client(server.addr(), &cert);
    first.write_all(b"ping\n").and_then(|()| first.read_exact(&mut [0; 7])).unwrap();
    let _silent: Vec<_> = (0..100).map(|_| Connection::to(server.addr())).collect();
    thread::scope(|scope| {
        for _ in 0..10 {
            scope.spawn(|| {
                let refusal = over_tls(server.addr(), &cert, "ping\n").unwrap();
                assert_eq!(refusal, "-ERR max number of clients reached (1, --max-clients)\r\n");
            });
        }
    });
}
