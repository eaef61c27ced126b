//! Messages between connections on different workers.

use std::thread;

use rustix::process::Signal;
use skipkv_testkit::{Connection, Process, eventually, start};

#[test]
fn every_subscriber_gets_each_publishers_messages_once_and_in_order() {
    const EACH: usize = 2000;
    let server = start(&["--threads", "3"]);
    let subscribers = ["SUBSCRIBE news", "PSUBSCRIBE n*s", "PSUBSCRIBE *", "SUBSCRIBE news"];
    let subscribers = subscribers.map(|request| {
        let mut subscriber = Connection::to(server.addr());
        subscriber.ask(request);
        subscriber
    });
    let publish = |publisher: usize| {
        let mut db = Connection::to(server.addr());
        // Some are long enough to be shared between the inboxes.
        let line = |n| format!("PUBLISH news {publisher}:{n}:{}", "x".repeat(n % 7 / 6 * 5000));
        for start in (0..EACH).step_by(50) {
            assert!(db.ask_all((start..start + 50).map(line)).iter().all(|r| r.integer() == 4));
        }
    };
    let receive = |mut subscriber: Connection| {
        let mut next = [0; 3];
        for _ in 0..3 * EACH {
            let message = subscriber.read().unwrap().texts().pop().unwrap();
            let mut numbers = message.split(':').map(|number| number.parse::<usize>());
            let publisher = numbers.next().unwrap().unwrap();
            assert_eq!(numbers.next(), Some(Ok(next[publisher])));
            next[publisher] += 1;
        }
        subscriber.check("PING => [pong, ]");
    };
    thread::scope(|scope| {
        subscribers.into_iter().for_each(|subscriber| _ = scope.spawn(move || receive(subscriber)));
        (0..3).for_each(|publisher| _ = scope.spawn(move || publish(publisher)));
    });
}

#[test]
fn no_message_comes_before_its_subscription_or_after_its_end() {
    let server = start(&["--threads", "2"]);
    let (mut subscriber, mut db) = (Connection::to(server.addr()), Connection::to(server.addr()));
    subscriber.ask("SUBSCRIBE quiet");
    thread::scope(|scope| {
        let rounds = scope.spawn(|| {
            for _ in 0..300 {
                subscriber.check("SUBSCRIBE busy => [subscribe, busy, :2]");
                assert_eq!(subscriber.next_reply(), "[message, busy, x]");
                let mut reply = subscriber.ask("UNSUBSCRIBE busy").to_string();
                while reply == "[message, busy, x]" {
                    reply = subscriber.next_reply();
                }
                assert_eq!(reply, "[unsubscribe, busy, :1]");
                subscriber.check("PING => [pong, ]");
            }
        });
        while !rounds.is_finished() {
            db.ask_all(["PUBLISH busy x"; 200]);
        }
    });
}

#[test]
fn each_dialect_gets_its_own_spelling() {
    let server = start(&[]);
    let [mut resp2, mut resp3, mut lines, mut db] = [(); 4].map(|()| Connection::to(server.addr()));
    resp2.ask("SUBSCRIBE c");
    resp3.ask_all(["HELLO 3", "SUBSCRIBE c"]);
    lines.send_bytes(b"subscribe c\n");
    lines.read().unwrap();
    db.check("PUBLISH c hi => :3");
    let framed = "3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$2\r\nhi\r\n+OK\r\n";
    let plain = "*3\r\n+message\r\n+c\r\n+hi\r\n+OK\r\n".to_owned();
    for (mut subscriber, bytes) in
        [(resp2, format!("*{framed}")), (resp3, format!(">{framed}")), (lines, plain)]
    {
        subscriber.send_bytes(b"QUIT\r\n");
        assert_eq!(subscriber.read_to_end(), bytes);
    }
}

#[test]
fn a_message_comes_ahead_of_the_reply_to_a_later_request() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    db.ask_all(["HELLO 3", "SUBSCRIBE c"]);
    assert_eq!(db.ask_all(["PUBLISH c m", "PING"])[1].to_string(), "[message, c, m]");
    assert_eq!(db.next_reply(), "PONG");
}

#[test]
fn a_subscriber_that_does_not_read_is_closed_and_the_others_miss_nothing() {
    let server = Process::start(&["--threads", "1", "--max-backlog", "1MiB"]);
    let [mut deaf, mut reader, mut db] = [(); 3].map(|()| Connection::to(server.addr));
    deaf.ask("SUBSCRIBE c");
    reader.ask("SUBSCRIBE c");
    let (text, mut sent) = ("x".repeat(1000), 0);
    let line = |n: usize| format!("PUBLISH c {n}:{text}");
    while db.ask("PUBSUB NUMSUB c").to_string() == "[c, :2]" {
        assert!(sent < 100_000, "it is never closed");
        db.ask_all((sent..sent + 100).map(line));
        (sent..sent + 100)
            .for_each(|n| assert_eq!(reader.next_reply(), format!("[message, c, {n}:{text}]")));
        sent += 100;
    }
    assert!(sent > 1000);
    // What it did get has no gap.
    for (n, message) in std::iter::from_fn(|| deaf.read().ok()).enumerate() {
        assert_eq!(message.to_string(), format!("[message, c, {n}:{text}]"));
    }
    // A message larger than the backlog still reaches one that keeps up.
    assert_eq!(db.ask_words(&["PUBLISH", "c", &"y".repeat(3 << 20)]).integer(), 1);
    assert_eq!(reader.read().unwrap().texts()[2].len(), 3 << 20);
    server.signal(Signal::TERM);
    assert!(server.wait().1.contains("over 1 MiB of messages wait for it (--max-backlog)"));
}

#[test]
fn a_transaction_publishes_once_and_only_if_it_runs() {
    let server = start(&[]);
    let (mut subscriber, mut db) = (Connection::to(server.addr()), Connection::to(server.addr()));
    subscriber.ask("SUBSCRIBE c");
    // The pattern makes the worker undo it, and leave it to the blocking pool.
    let replies = db.ask_all(["MULTI", "PUBLISH c once", "KEYS *?????????????????", "EXEC"]);
    assert_eq!(replies[3].to_string(), "[:1, []]");
    db.ask_all(["WATCH k", "SET k 1", "MULTI", "PUBLISH c never", "EXEC"]);
    db.check("MULTI => OK\n SUBSCRIBE c => -ERR Command not allowed inside a transaction");
    assert_eq!(subscriber.next_reply(), "[message, c, once]");
    subscriber.check("PING => [pong, ]");
}

#[test]
fn subscriptions_end_with_a_reset_a_kill_or_a_close() {
    let server = start(&[]);
    let [mut reset, killed, closed] = ["a", "b", "c"].map(|name| {
        let mut subscriber = Connection::to(server.addr());
        subscriber.ask_all([format!("SUBSCRIBE {name}"), format!("PSUBSCRIBE {name}*")]);
        subscriber
    });
    let mut db = Connection::to(server.addr());
    db.check("PUBSUB CHANNELS => [a, b, c]\n PUBSUB NUMPAT => :3");
    let listed = db.ask("CLIENT LIST TYPE pubsub").to_string();
    assert_eq!(listed.matches("flags=P db=0 sub=1 psub=1 ").count(), listed.lines().count());
    reset.check("RESET => RESET\n DBSIZE => :0");
    drop(closed);
    eventually(|| db.ask("PUBSUB CHANNELS").to_string() == "[b]");
    db.check("CLIENT KILL TYPE pubsub => :1");
    eventually(|| db.ask("PUBSUB NUMPAT").integer() == 0);
    db.check("PUBSUB CHANNELS => []\n PUBLISH b x => :0");
    drop(killed);
}

#[test]
fn a_subscriber_is_not_idle() {
    let server = start(&["--idle-timeout", "1"]);
    let mut subscriber = Connection::to(server.addr());
    subscriber.ask("SUBSCRIBE c");
    assert_eq!(Connection::to(server.addr()).read_to_end(), "");
    subscriber.check("PING => [pong, ]");
}

#[test]
fn names_and_their_number_are_bounded() {
    let server = start(&["--max-key-size", "64", "--max-request-size", "4KiB"]);
    let (mut db, long) = (Connection::to(server.addr()), "c".repeat(65));
    for request in [format!("SUBSCRIBE a {long}"), format!("PUBLISH {long} x")] {
        db.check(&format!(
            "{request} => -ERR a channel or pattern is larger than the limit of 64 bytes..."
        ));
    }
    let replies = db.ask_all((0..30).map(|n| format!("SUBSCRIBE {n}")));
    assert_eq!(replies[23].to_string(), "[subscribe, 23, :24]");
    assert!(replies[24].to_string().starts_with("-ERR the set of subscriptions is larger"));
}
