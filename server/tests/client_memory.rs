//! `--max-client-memory`: one total for all that waits for clients or from them.

use std::io::{Read, Write};
use std::thread;

use skipkv_testkit::{Connection, Process, Watched, eventually, figure, pause, start};

const MIB: usize = 1 << 20;

fn number(db: &mut Connection, field: &str) -> usize {
    db.info(field).parse().unwrap()
}

/// Waits until this many clients have been closed, and gives the largest total that was seen.
fn peak_until_evictions(db: &mut Connection, evictions: usize) -> usize {
    let mut peak = 0;
    eventually(|| {
        let is_over = number(db, "evicted_clients") >= evictions;
        peak = peak.max(number(db, "used_memory_clients"));
        is_over
    });
    peak
}

/// Connections that have each sent this request, and read nothing.
fn deaf_clients(db: &Connection, count: usize, request: &str) -> Vec<Connection> {
    let mut clients = Vec::from_iter((0..count).map(|_| db.another()));
    clients.iter_mut().for_each(|client| client.send(request));
    clients
}

/// Checks that replies and requests of up to `len` bytes are served, and long commands too.
fn assert_is_served(db: &mut Connection, len: usize) {
    let serve = |mut own: Connection| {
        for len in [100_000, len] {
            assert_eq!(own.ask_words(&["SET", "own", &"v".repeat(len)]).to_string(), "OK");
            assert_eq!(own.ask("GET own").bytes().len(), len);
        }
    };
    // A client that loses its core for half a second is rightly closed for being slow.
    let is_served = |own| thread::scope(|scope| scope.spawn(move || serve(own)).join().is_ok());
    assert!((0..2).any(|_| is_served(db.another())));
    assert_eq!(db.eval("for i = 1, 3e5 do end return 1"), ":1");
}

/// Runs `work` for each of some clients at once. On a busy machine a few may be closed for being slow,
/// but none may wait for ever or fail otherwise.
fn assert_all_end(db: &mut Connection, clients: usize, work: impl Fn(usize) + Copy + Send) {
    let failed = thread::scope(|scope| {
        let threads = Vec::from_iter((0..clients).map(|n| scope.spawn(move || work(n))));
        threads.into_iter().filter_map(|thread| thread.join().err()).count()
    });
    assert!(failed <= number(db, "evicted_clients").min(clients / 2), "{failed}");
}

/// Runs `work`, and calls `step` ten times a second meanwhile.
fn while_trickling(mut step: impl FnMut(), work: impl FnOnce() + Send) {
    thread::scope(|scope| {
        let work = scope.spawn(work);
        while !work.is_finished() {
            step();
            pause(100);
        }
    });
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
    server.await_log("all clients together need over 4 MiB (--max-client-memory)", 3);
    assert_eq!(number(&mut db, "evicted_clients"), 3);
}

#[test]
fn replies_wait_for_room_and_those_who_do_not_read_them_are_closed() {
    let server = Process::start(&["--threads", "2", "--max-client-memory", "8MiB"]);
    let mut db = Connection::to(server.addr);
    db.ask(&format!("SETRANGE k {} v", MIB - 1));
    let deaf = deaf_clients(&db, 24, "GET k");
    // The limit, the heaviest client, and a reply from each worker.
    let peak = peak_until_evictions(&mut db, 8);
    assert!((4 * MIB..12 * MIB).contains(&peak), "{peak}");
    server.await_log("is reading or sending too slowly", 1);
    assert_is_served(&mut db, MIB);
    drop(deaf);
    eventually(|| number(&mut db, "used_memory_clients") == 0);
}

#[test]
fn replies_that_cannot_be_made_again_do_not_begin_while_the_total_is_full() {
    let server = start(&["--threads", "2", "--max-client-memory", "4MiB"]);
    let mut db = Connection::to(server.addr());
    db.ask(&format!("SETRANGE k {} v", 2 * MIB - 1));
    let mut deaf = Vec::new();
    for _ in 0..3 {
        deaf.extend(deaf_clients(&db, 1, "GETEX k PERSIST"));
        deaf.last().unwrap().socket().peek(&mut [0]).unwrap();
    }
    // Each further reply needs the room of an earlier one.
    for closed in 0..3 {
        deaf.extend(deaf_clients(&db, 1, "GETEX k PERSIST"));
        deaf.last().unwrap().socket().peek(&mut [0]).unwrap();
        assert!(number(&mut db, "evicted_clients") >= closed);
    }
}

#[test]
fn many_unread_replies_of_a_few_kilobytes_keep_to_the_limit_too() {
    let server = start(&["--threads", "2", "--max-client-memory", "4MiB"]);
    let mut db = Connection::to(server.addr());
    db.ask("SETRANGE k 60000 v");
    let mut deaf = Vec::from_iter((0..150).map(|_| db.another()));
    deaf.iter_mut().for_each(|client| _ = client.send_all(["GET k"; 100]).unwrap());
    let peak = peak_until_evictions(&mut db, 1);
    assert!(peak < 6 * MIB, "{peak}");
}

#[test]
fn slow_downloads_hold_up_nobody_else() {
    let server = start(&["--threads", "2", "--max-client-memory", "16MiB"]);
    let mut db = Connection::to(server.addr());
    db.ask(&format!("SETRANGE k {} v", 5 * MIB - 1));
    let readers = deaf_clients(&db, 6, "GET k");
    readers.iter().for_each(|reader| reader.socket().set_nonblocking(true).unwrap());
    eventually(|| number(&mut db, "used_memory_clients") >= 15 * MIB);
    // At this rate no download ends within the time that a test may take.
    let read = || readers.iter().for_each(|reader| _ = reader.socket().read(&mut [0; 4 << 10]));
    while_trickling(read, || assert_is_served(&mut db, 5 * MIB));
}

#[test]
fn slow_uploads_hold_up_nobody_else() {
    let server = start(&["--threads", "2", "--max-client-memory", "16MiB"]);
    let mut db = Connection::to(server.addr());
    let mut senders = [(); 6].map(|()| db.another());
    let header = format!("*2\r\n$4\r\nECHO\r\n${}\r\n", 5 * MIB);
    senders.iter_mut().for_each(|sender| sender.send_bytes(header.as_bytes()));
    senders.iter().for_each(|sender| sender.socket().set_nonblocking(true).unwrap());
    let write = || senders.iter().for_each(|sender| _ = sender.socket().write(&[0; 4 << 10]));
    while_trickling(write, || {
        eventually(|| number(&mut db, "used_memory_clients") >= 15 * MIB);
        assert_is_served(&mut db, 5 * MIB);
        assert!(number(&mut db, "used_memory_clients") < 24 * MIB);
    });
}

#[test]
fn a_blocked_request_with_a_pipeline_in_the_way_times_out_early() {
    let server = start(&["--threads", "2", "--max-client-memory", "16MiB"]);
    let mut db = Connection::to(server.addr());
    let mut blocked = deaf_clients(&db, 3, "POP a b BLOCK 600000");
    eventually(|| number(&mut db, "blocked_clients") == 3);
    let value = "v".repeat(5 * MIB);
    blocked.iter_mut().for_each(|client| client.send_words(&["SET", "k", &value]));
    eventually(|| number(&mut db, "used_memory_clients") >= 15 * MIB);
    assert_eq!(db.ask_words(&["SET", "own", &value]).to_string(), "OK");
    assert!(number(&mut db, "blocked_clients") < 3);
    assert_eq!(number(&mut db, "evicted_clients"), 0);
}

#[test]
fn a_reply_larger_than_the_limit_may_be_read_slowly_while_others_are_served() {
    const LEN: usize = 12 * MIB;
    let server = start(&["--max-client-memory", "8MiB"]);
    let [mut db, mut reader] = [(); 2].map(|()| Connection::to(server.addr()));
    db.ask(&format!("SETRANGE k {} v", LEN - 1));
    reader.send("GET k");
    reader.socket().peek(&mut [0]).unwrap();
    let deaf = deaf_clients(&db, 6, "GETRANGE k 0 1500000");
    peak_until_evictions(&mut db, 1);
    drop(deaf);
    assert_is_served(&mut db, MIB / 2);
    assert_eq!(reader.read().unwrap().bytes().len(), LEN);
}

#[test]
fn a_reply_takes_little_more_than_its_size_while_it_grows() {
    let server = Process::start(&["--threads", "1"]);
    let [mut db, mut deaf] = [(); 2].map(|()| Connection::to(server.addr));
    db.ask(&format!("SETRANGE k {} v", MIB - 1));
    let before = db.stat("resident_bytes") as usize;
    // With a copy at each doubling, the old buffers would take 512 MiB more.
    deaf.send(&format!("MGET{}", " k".repeat(260)));
    deaf.socket().peek(&mut [0]).unwrap();
    let growth = db.stat("resident_bytes") as usize - before;
    assert!((250 * MIB..420 * MIB).contains(&growth), "{growth}");
}

#[test]
fn pipelines_that_are_written_whole_and_pass_the_limit_all_end() {
    let server = start(&["--threads", "2", "--max-client-memory", "4MiB"]);
    let value = "v".repeat(100_000);
    let pipeline = |n: usize| {
        let (mut db, key) = (Connection::to(server.addr()), &n.to_string());
        for _ in 0..100 {
            db.send_words(&["SET", key, &value]);
            db.send_words(&["GET", key]);
        }
        for _ in 0..100 {
            assert_eq!(db.next_reply(), "OK");
            assert!(db.read().unwrap().bytes() == value.as_bytes());
        }
    };
    assert_all_end(&mut Connection::to(server.addr()), 2, pipeline);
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
fn large_requests_and_replies_wait_for_room_and_all_end() {
    let server = start(&["--threads", "2", "--max-client-memory", "4MiB"]);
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
    let mut db = Connection::to(server.addr());
    assert_all_end(&mut db, 8, work);
    eventually(|| number(&mut db, "used_memory_clients") == 0);
}

#[test]
fn what_waits_from_clients_counts_too() {
    let name = "n".repeat(10_000);
    let many = |request: &dyn Fn(usize) -> String| String::from_iter((0..150).map(request));
    // One client alone may pass the limit with a request or a transaction, so those come from two.
    let endless = [
        (2, format!("*2\r\n$4\r\nECHO\r\n$2000000\r\n{}", name.repeat(150))),
        (2, format!("MULTI\r\n{}", many(&|_| format!("SET k {name}\r\n")))),
        (1, many(&|n| format!("WATCH {n}{name}\r\n"))),
        (1, many(&|n| format!("SUBSCRIBE {n}{name}\r\n"))),
    ];
    let check = |(senders, requests): &(usize, String)| {
        let server = start(&["--threads", "1", "--max-client-memory", "1MiB"]);
        let [mut db, mut idle] = [(); 2].map(|()| Connection::to(server.addr()));
        idle.check(&format!("WATCH {name} => OK"));
        let greedy = Vec::from_iter((0..*senders).map(|_| db.another()));
        // It may be closed before it has sent them all.
        thread::scope(|scope| {
            for sender in &greedy {
                scope.spawn(|| _ = sender.socket().write_all(requests.as_bytes()));
            }
        });
        eventually(|| number(&mut db, "evicted_clients") == 1);
        drop(greedy);
        eventually(|| number(&mut db, "used_memory_clients") < 64 << 10);
        idle.check("PING => PONG");
    };
    thread::scope(|scope| endless.iter().for_each(|requests| _ = scope.spawn(|| check(requests))));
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
    // The limit, and the heaviest reply, for which up to twice its 7 MiB are reserved.
    let peak = peak_until_evictions(&mut db, 1);
    assert!((6 * MIB..26 * MIB).contains(&peak), "{peak}");
    let whole = thread::scope(|scope| {
        let reads = readers.map(|mut reader| scope.spawn(move || reader.read().ok()));
        Vec::from_iter(reads.into_iter().filter_map(|read| read.join().unwrap()))
    });
    // One may be closed just as its last bytes leave, and is then counted twice.
    assert!(whole.len() + number(&mut db, "evicted_clients") >= 8);
    assert!(!whole.is_empty() && whole.iter().all(|reply| reply.items().len() == 14_000));
}
