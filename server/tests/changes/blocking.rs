//! What a blocked connection costs, and what releases it.

use std::io::{Read, Write};
use std::net::Shutdown;

use rustix::process::Signal;
use skipkv_testkit::{
    Connection, Files, Process, eventually, over_unix, start, tls_client, unix_client,
};

use super::{serve, with_and_without_a_log};

/// Each waits for a key that starts with `job:`.
const WAITS: [&str; 3] =
    ["POP [job: (job~ BLOCK 0", "CHANGES [job: (job~ BLOCK 0", "PREFIXCHANGES job: BLOCK 600000"];

fn on_both_transports(test: impl Fn(&mut Connection)) {
    test(&mut serve(&[]).1);
    test(&mut serve(&["--no-io-uring"]).1);
}

/// Checks that the next reply is the one that `request` gets at its time-out.
#[track_caller]
fn assert_empty(waiter: &mut Connection, request: &str) {
    if request.starts_with("POP") {
        assert_eq!(waiter.next_reply(), "[]");
    } else {
        assert_eq!(waiter.next_page().changes, []);
    }
}

#[test]
fn earlier_replies_are_sent_and_later_requests_wait() {
    with_and_without_a_log(&[], |db| {
        for request in WAITS {
            let mut waiter = db.waiter(&format!("SET n 1;GET n;{request};INCR n"));
            assert_eq!([waiter.next_reply(), waiter.next_reply()], ["OK", "1"]);
            waiter.send_all(["INCR n"; 5000]).unwrap();
            db.check("GET n => 1\n SET job:1 x => OK");
            assert!(waiter.next_reply().contains("job:1]"));
            (2..=5002).for_each(|n| assert_eq!(waiter.read().unwrap().integer(), n));
            db.run("DEL job:1");
        }
    });
}

#[test]
fn requests_after_a_blocked_one_keep_their_keys_and_words() {
    on_both_transports(|db| {
        let long = "x".repeat(3000);
        let mut waiter =
            db.waiter(&format!("SET a {long};GET a;{};MSET 7 1 b 2;MGET b 7", WAITS[0]));
        assert_eq!([waiter.next_reply(), waiter.next_reply()], ["OK", &long]);
        db.run("ADD job:1");
        assert_eq!([(); 3].map(|()| waiter.next_reply()), ["[job:1]", "OK", "[2, 1]"]);
    });
}

#[test]
fn several_blocking_requests_in_a_pipeline_take_turns() {
    on_both_transports(|db| {
        let mut waiter =
            db.waiter("POP a a BLOCK 0;POP b b BLOCK 1;POP c c BLOCK 0;POP d d BLOCK 0");
        db.check("ADD c => :1\n CONTAINS c => :1\n ADD a => :1");
        assert_eq!([(); 3].map(|()| waiter.next_reply()), ["[a]", "[]", "[c]"]);
        db.await_blocked(1);
        db.run("ADD d");
        assert_eq!(waiter.next_reply(), "[d]");
    });
}

#[test]
fn one_write_wakes_every_reader_of_its_key() {
    let (_server, mut db) = serve(&["--threads", "3"]);
    for (write, change) in [("SET 42 x", "set 42"), ("DELRANGE 41 43", "delrange [41 [43")] {
        let readers = ["CHANGES - +", "CHANGES 42 42", "PREFIXCHANGES 4", "PREFIXCHANGES 42"];
        let readers = readers.map(|command| db.waiter(&format!("{command} BLOCK 0")));
        db.run(write);
        readers.into_iter().for_each(|mut reader| assert_eq!(reader.next_page().text(), change));
    }
}

#[test]
fn a_blocked_client_is_listed_and_can_be_killed() {
    on_both_transports(|db| {
        for request in WAITS {
            let mut waiter = db.waiter(&format!("CLIENT ID;{request};ADD late"));
            let id = waiter.read().unwrap().integer();
            let line = db.ask(&format!("CLIENT LIST ID {id}")).to_string();
            assert!(line.contains(" flags=b "), "{line}");
            db.check(&format!("CLIENT KILL ID {id} => :1\n ADD job:1 => :1"));
            assert!(!waiter.read_to_end().contains("job:1"));
            db.await_blocked(0);
            db.check("POP - + LIMIT 9 => [job:1]");
        }
        assert!(!db.ask("CLIENT LIST").to_string().contains(" flags=b "));
    });
}

#[test]
fn a_client_that_closes_its_half_gets_an_empty_reply_and_no_more() {
    on_both_transports(|db| {
        for request in WAITS {
            let mut waiter = db.waiter(&format!("{request};ADD late"));
            waiter.socket().shutdown(Shutdown::Write).unwrap();
            assert_empty(&mut waiter, request);
            assert_eq!(waiter.read_to_end(), "");
        }
        db.await_blocked(0);
        db.check("DBSIZE => :0");
    });
}

#[test]
fn a_stop_answers_blocked_clients() {
    for flags in [&[][..], &["--no-io-uring"]] {
        let server = Process::start(flags);
        let mut db = Connection::to(server.addr);
        let waiters = WAITS.map(|request| (db.waiter(request), request));
        server.signal(Signal::TERM);
        waiters.into_iter().for_each(|(mut waiter, request)| assert_empty(&mut waiter, request));
        let (status, logs) = server.wait();
        assert!(status.success(), "{logs}");
    }
}

#[test]
fn a_blocked_client_is_not_idle() {
    let (server, mut db) = serve(&[]);
    let mut waiters = WAITS.map(|request| db.waiter(request));
    db.run("CONFIG SET timeout 1");
    // This one has been silent for less time than the waiters.
    assert_eq!(db.read_to_end(), "");
    let mut db = Connection::to(server.addr());
    assert_eq!(db.blocked(), WAITS.len());
    db.run("ADD job:1");
    for waiter in &mut waiters {
        assert!(waiter.next_reply().contains("job:1]"));
    }
    // Once they are answered, silence counts again.
    waiters.iter_mut().for_each(|waiter| assert_eq!(waiter.read_to_end(), ""));
}

#[test]
#[cfg(target_os = "linux")]
fn a_blocked_client_holds_no_thread() {
    let server = Process::start(&["--threads", "2"]);
    let threads = || std::fs::read_dir(format!("/proc/{}/task", server.id())).unwrap().count();
    let (mut db, before) = (Connection::to(server.addr), threads());
    let mut waiters = Vec::new();
    for request in WAITS.repeat(70) {
        let mut waiter = db.another();
        waiter.run("PING");
        waiter.send(request);
        waiters.push(waiter);
    }
    db.await_blocked(waiters.len());
    // Threads that the pool started for a moment end by themselves.
    eventually(|| threads() < before + 20);
    db.ask_all((0..70).map(|job| format!("ADD job:{job}")));
    waiters.iter_mut().for_each(|waiter| assert!(waiter.next_reply().contains("job:")));
}

/// Wakes, times out and disconnects clients from `connect`. `path` is the server's Unix socket.
fn assert_blocks<S: Read + Write>(path: &str, connect: impl Fn() -> S) {
    let await_blocked = |clients| {
        let line = format!("blocked_clients:{clients}\r\n");
        eventually(|| over_unix(path, "info clients\nquit\n").contains(&line));
    };
    let block = |request| {
        let mut client = connect();
        client.write_all(format!("pop a a block 1\n{request}\nquit\n").as_bytes()).unwrap();
        let mut timed_out = [0; 4];
        client.read_exact(&mut timed_out).unwrap();
        assert_eq!(&timed_out, b"*0\r\n");
        await_blocked(1);
        client
    };
    for request in WAITS {
        drop(block(request));
        await_blocked(0);
        let (mut client, mut replies) = (block(request), String::new());
        over_unix(path, "add job:1\nquit\n");
        client.read_to_string(&mut replies).unwrap();
        assert!(replies.ends_with("\r\n+job:1\r\n+OK\r\n"), "{replies}");
        over_unix(path, "flushall\nquit\n");
    }
}

#[test]
fn blocking_works_over_tls_and_the_unix_socket() {
    let files = Files::new();
    let (path, (cert, key)) = (files.path("socket"), files.identity("server"));
    for flags in [&[][..], &["--no-io-uring"]] {
        let sockets = ["--unix-socket", &path, "--tls-cert", &cert, "--tls-key", &key];
        let server = start(&[&sockets, flags].concat());
        assert_blocks(&path, || tls_client(server.addr(), &cert));
        assert_blocks(&path, || unix_client(&path));
    }
}
