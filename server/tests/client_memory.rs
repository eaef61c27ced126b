//! `--max-client-memory`: one total for all that waits for clients or from them.

use std::io::{Read, Write};
use std::thread;
use std::time::Instant;

use skipkv_testkit::{Connection, DEADLINE, Process, Watched, eventually, figure, pause, start};

const MIB: usize = 1 << 20;

fn number(db: &mut Connection, field: &str) -> usize {
    db.info(field).parse().unwrap()
}

/// Waits for the first client to be closed, and gives the most memory that was seen before that.
fn peak_until_an_eviction(db: &mut Connection) -> usize {
    peak_until_an_eviction_with(db, |_| ())
}

/// As [`peak_until_an_eviction`], and gives each reading to `meanwhile`.
fn peak_until_an_eviction_with(db: &mut Connection, mut meanwhile: impl FnMut(usize)) -> usize {
    let (mut peak, began) = (0, Instant::now());
    loop {
        assert!(began.elapsed() < DEADLINE, "nobody was closed, with a peak of {peak} bytes");
        let used = number(db, "used_memory_clients");
        if number(db, "evicted_clients") > 0 {
            return peak;
        }
        peak = peak.max(used);
        meanwhile(used);
        pause(50);
    }
}

#[test]
fn the_limit_is_a_setting_and_a_metric() {
    let watched = Watched::start(&[]);
    let mut db = Connection::to(watched.server.addr);
    db.check(
        "CONFIG GET maxmemory-clients => [maxmemory-clients, 268435456]
         CONFIG SET maxmemory-clients 0 => OK
         CONFIG GET maxmemory-clients => [maxmemory-clients, 0]
         CONFIG SET maxmemory-clients 5% => -ERR CONFIG SET failed...
         CONFIG SET maxmemory-clients 1mb => OK",
    );
    assert_eq!(number(&mut db, "maxmemory_clients"), MIB);
    let mut sender = db.another();
    sender.send_bytes(format!("*2\r\n$4\r\nECHO\r\n$9999\r\n{}", "x".repeat(9000)).as_bytes());
    eventually(|| figure(&watched.get("/metrics"), "skipkv_client_memory_bytes") >= 9000.0);
    drop(sender);
    eventually(|| number(&mut db, "used_memory_clients") == 0);
    let page = watched.get("/metrics");
    assert_eq!(figure(&page, "skipkv_max_client_memory_bytes"), MIB as f64);
    assert_eq!(figure(&page, "skipkv_evicted_clients_total"), 0.0);
}

#[test]
fn a_message_is_held_once_however_many_subscribers_have_not_read_it() {
    const MESSAGES: usize = 12_000;
    let server = Process::start(&["--threads", "2"]);
    let mut db = Connection::to(server.addr);
    let mut subscribers = Vec::from_iter((0..15).map(|n| {
        let mut subscriber = db.another();
        let request = if n < 5 { "SUBSCRIBE c".into() } else { format!("PSUBSCRIBE [c{n}]") };
        subscriber.ask_all([format!("HELLO {}", 2 + n % 2), request]);
        subscriber
    }));
    let before = db.stat("resident_bytes") as usize;
    let payload = |n: usize| format!("{n:01000}");
    for first in (0..MESSAGES).step_by(100) {
        (first..first + 100).for_each(|n| db.send_words(&["PUBLISH", "c", &payload(n)]));
        (0..100).for_each(|_| assert_eq!(db.read().unwrap().integer(), 15));
    }
    subscribers.iter_mut().for_each(|subscriber| subscriber.send("PING"));
    // With a copy for each, what the sockets have not taken would be over 100 MiB.
    let used = number(&mut db, "used_memory_clients");
    assert!((4 * MIB..48 * MIB).contains(&used), "{used}");
    let growth = (db.stat("resident_bytes") as usize).saturating_sub(before);
    assert!(growth < 72 * MIB, "{growth}");

    let mut subscriber = subscribers.pop().unwrap();
    for n in 0..MESSAGES {
        assert_eq!(subscriber.read().unwrap().items()[3].bytes(), payload(n).as_bytes());
    }
    assert_eq!(subscriber.next_reply(), "[pong, ]");
    assert_eq!(db.stat("cmd_ping"), 1, "answering the others would copy their messages");
    drop((subscriber, subscribers));
    eventually(|| number(&mut db, "used_memory_clients") == 0);
}

#[test]
fn the_subscribers_that_are_furthest_behind_are_closed_and_a_reader_misses_nothing() {
    let server = Process::start(&["--threads", "2", "--max-client-memory", "4MiB"]);
    let [mut db, mut reader, mut deaf @ ..] = [(); 5].map(|()| Connection::to(server.addr));
    reader.ask("PSUBSCRIBE *");
    for (n, subscriber) in deaf.iter_mut().enumerate() {
        subscriber.ask(&format!("SUBSCRIBE {n}"));
    }
    let (payload, mut rounds) = ("x".repeat(50_000), 0);
    while number(&mut db, "pubsub_channels") > 0 {
        for channel in ["0", "1", "2"] {
            db.ask_words(&["PUBLISH", channel, &payload]);
            assert_eq!(reader.read().unwrap().items()[2].bytes(), channel.as_bytes());
        }
        rounds += 1;
        assert!(rounds < 2000, "they were left to --max-backlog");
    }
    server.await_log("all clients together hold over 4 MiB (--max-client-memory)", 3);
    assert_eq!(number(&mut db, "evicted_clients"), 3);
}

#[test]
fn replies_wait_for_room_and_those_who_do_not_read_them_are_closed() {
    let server = Process::start(&["--threads", "2", "--max-client-memory", "4MiB"]);
    let mut db = Connection::to(server.addr);
    db.ask_words(&["SET", "k", &"v".repeat(1_000_000)]);
    let mut deaf = Vec::new();
    let mut add_deaf = || {
        deaf.push(Connection::to(server.addr));
        deaf.last_mut().unwrap().send_all(["GET k"; 20]).unwrap();
        pause(20);
    };
    (0..16).for_each(|_| add_deaf());
    // The sockets may take so much of the last replies that the rest fits, so more clients come.
    let peak = peak_until_an_eviction_with(&mut db, |used| {
        if used < 4 * MIB + MIB / 8 {
            add_deaf();
        }
    });
    // The limit, a reply from each worker as it was passed, and four turns.
    assert!((4 * MIB..13 * MIB).contains(&peak), "{peak}");
    server.await_log("is not reading or sending", 1);
    drop(deaf);
    assert_eq!(db.ask("GET k").bytes().len(), 1_000_000);
    eventually(|| number(&mut db, "used_memory_clients") == 0);
}

#[test]
fn a_client_that_reads_a_large_reply_slowly_is_not_closed() {
    const LEN: usize = 12 * MIB;
    let server = start(&["--max-client-memory", "1MiB"]);
    let [mut db, mut deaf, reader] = [(); 3].map(|()| Connection::to(server.addr()));
    db.ask(&format!("SETRANGE k {} v", LEN - 1));
    let (mut socket, mut reply) = (reader.socket(), vec![0; LEN + format!("${LEN}\r\n\r\n").len()]);
    socket.write_all(b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\n").unwrap();
    socket.read_exact(&mut reply[..1]).unwrap();
    deaf.send("GET k");
    // At this rate the server's socket takes nothing for longer than the other client is given.
    let mut read = 1;
    while number(&mut db, "evicted_clients") == 0 {
        socket.read_exact(&mut reply[read..][..32 << 10]).unwrap();
        read += 32 << 10;
        pause(100);
    }
    socket.read_exact(&mut reply[read..]).unwrap();
    assert!(reply.ends_with(b"\0v\r\n"));
    assert_eq!(number(&mut db, "evicted_clients"), 1);
}

#[test]
fn pipelines_written_whole_get_past_a_slow_download_and_a_half_sent_request() {
    const LEN: usize = 16 * MIB;
    let server = start(&["--threads", "2", "--max-client-memory", "4MiB"]);
    let [mut db, mut reader, mut dawdler] = [(); 3].map(|()| Connection::to(server.addr()));
    db.ask(&format!("SETRANGE k {} v", LEN - 1));
    reader.send("GET k");
    eventually(|| number(&mut db, "used_memory_clients") >= LEN);
    let value = "v".repeat(100_000);
    dawdler.send_bytes(format!("*3\r\n$3\r\nSET\r\n$1\r\nd\r\n$100000\r\n{value}").as_bytes());
    let pipeline = |key: &str| {
        let mut db = Connection::to(server.addr());
        for _ in 0..200 {
            db.send_words(&["SET", key, &value]);
            db.send_words(&["GET", key]);
        }
        for _ in 0..200 {
            assert_eq!(db.next_reply(), "OK");
            assert!(db.read().unwrap().bytes() == value.as_bytes());
        }
    };
    thread::scope(|scope| {
        let pipelines = ["a", "b"].map(|key| scope.spawn(move || pipeline(key)));
        while !pipelines.iter().all(|pipeline| pipeline.is_finished()) {
            reader.socket().read_exact(&mut [0; 32 << 10]).unwrap();
            pause(100);
        }
    });
    assert!(number(&mut db, "used_memory_clients") > 4 * MIB, "the download is not over");
    dawdler.send_bytes(b"\r\n");
    assert_eq!(dawdler.next_reply(), "OK");
    assert_eq!(number(&mut db, "evicted_clients"), 0);
}

#[test]
fn the_unused_part_of_a_large_buffer_does_not_count() {
    let server = start(&[]);
    let [mut db, mut deaf] = [(); 2].map(|()| Connection::to(server.addr()));
    db.ask(&format!("SETRANGE k {} v", MIB - 1));
    // The reply's buffer doubles to 32 MiB.
    deaf.send(&format!("MGET{}", " k".repeat(17)));
    deaf.socket().peek(&mut [0]).unwrap();
    let used = number(&mut db, "used_memory_clients");
    assert!((17 * MIB..19 * MIB).contains(&used), "{used}");
}

#[test]
fn large_requests_and_replies_take_turns_and_none_fails() {
    let server = start(&["--threads", "2", "--max-client-memory", "256KiB"]);
    let work = |n: usize| {
        let (mut db, key) = (Connection::to(server.addr()), n.to_string());
        let value = key.repeat(300_000 * (1 + n % 4));
        for _ in 0..3 {
            db.check("MULTI => OK");
            (0..2).for_each(|_| drop(db.ask_words(&["SET", &key, &value])));
            db.check("EXEC => [OK, OK]");
            assert!(db.ask_words(&["GET", &key]).bytes() == value.as_bytes());
        }
    };
    thread::scope(|scope| (0..8).for_each(|n| _ = scope.spawn(move || work(n))));
    let mut db = Connection::to(server.addr());
    eventually(|| number(&mut db, "used_memory_clients") == 0);
}

#[test]
fn what_waits_from_clients_counts_too() {
    let (value, name) = ("v".repeat(100_000), "n".repeat(10_000));
    let many = |request: &dyn Fn(usize) -> String| String::from_iter((0..100).map(request));
    let endless = [
        format!("*2\r\n$4\r\nECHO\r\n$60000000\r\n{}", value.repeat(40)),
        format!("MULTI\r\n{}", many(&|_| format!("SET k {name}{name}\r\n"))),
        many(&|n| format!("WATCH {n}{name}\r\n")),
        many(&|n| format!("SUBSCRIBE {n}{name}\r\n")),
    ];
    let check = |requests: &String| {
        let server = Process::start(&["--threads", "1", "--max-client-memory", "1MiB"]);
        let [mut db, mut idle, greedy] = [(); 3].map(|()| Connection::to(server.addr));
        idle.check(&format!("WATCH {name} => OK"));
        // It may be closed before it has sent them all.
        _ = greedy.socket().write_all(requests.as_bytes());
        server.await_log(&format!("closing {}", greedy.socket().local_addr().unwrap()), 1);
        eventually(|| number(&mut db, "used_memory_clients") < 64 << 10);
        idle.check("PING => PONG");
    };
    thread::scope(|scope| endless.iter().for_each(|requests| _ = scope.spawn(|| check(requests))));
}

#[test]
fn half_sent_requests_wait_for_room() {
    // io_uring reads up to 1 MiB ahead on each socket, which is all that is sent here.
    let server = Process::start(&["--no-io-uring", "--threads=1", "--max-client-memory=2MiB"]);
    let mut db = Connection::to(server.addr);
    let request = format!("*2\r\n$4\r\nECHO\r\n${}\r\n{}", MIB + 1, "x".repeat(MIB));
    let senders = [(); 20].map(|()| db.another());
    for sender in &senders {
        sender.socket().set_nonblocking(true).unwrap();
        assert!(sender.socket().write(request.as_bytes()).unwrap() > 0);
    }
    // The limit, the request that passed it, four turns, and 256 KiB for each of the others.
    let peak = peak_until_an_eviction(&mut db);
    assert!((2 * MIB..12 * MIB).contains(&peak), "{peak}");
}

#[test]
fn a_connection_does_not_end_inside_a_message() {
    let server = start(&[]);
    let [mut db, mut subscriber] = [(); 2].map(|()| Connection::to(server.addr()));
    subscriber.ask("SUBSCRIBE c");
    db.ask_words(&["PUBLISH", "c", &"x".repeat(8 * MIB)]);
    subscriber.socket().peek(&mut [0]).unwrap();
    subscriber.socket().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(subscriber.read().unwrap().items()[2].bytes().len(), 8 * MIB);
    assert_eq!(subscriber.read_to_end(), "");
}

#[test]
fn long_reads_that_start_together_stay_near_the_limit_and_end_whole() {
    let server = Process::start(&["--threads", "2", "--max-client-memory", "10MiB"]);
    let mut db = Connection::to(server.addr);
    let value = "v".repeat(1000);
    db.run(&Vec::from_iter((0..7000).map(|key| format!("SET k{key} {value}"))).join(";"));
    let mut readers = [(); 8].map(|()| db.another());
    readers.iter_mut().for_each(|reader| reader.send("PREFIX k WITHVALUES"));
    // Each reply takes over 7 MiB. Two pass the limit, and there may be four turns.
    let peak = peak_until_an_eviction(&mut db);
    assert!((10 * MIB..48 * MIB).contains(&peak), "{peak}");
    let whole = thread::scope(|scope| {
        let reads = readers.map(|mut reader| scope.spawn(move || reader.read().ok()));
        Vec::from_iter(reads.into_iter().filter_map(|read| read.join().unwrap()))
    });
    assert_eq!(whole.len() + number(&mut db, "evicted_clients"), 8);
    assert!(!whole.is_empty() && whole.iter().all(|reply| reply.items().len() == 14_000));
}
