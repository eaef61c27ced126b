//! Slow work on subscriptions stops no other client, even of the same worker.

use skipkv_testkit::{Connection, eventually, start};

/// Sends one request with many names, and reads the confirmation of each.
fn subscribe(subscriber: &mut Connection, command: &str, names: impl Iterator<Item = String>) {
    let words = Vec::from_iter([command.to_owned()].into_iter().chain(names));
    subscriber.send_words(&words);
    for name in &words[1..] {
        assert_eq!(subscriber.read().unwrap().items()[1].bytes(), name.as_bytes());
    }
}

#[test]
fn clients_subscribe_and_publish_while_a_message_is_being_matched() {
    // Either a few long patterns or many shorter ones, which would take seconds in all.
    for (channel_len, patterns) in [(4000, 300), (400, 10_000)] {
        let server = start(&["--threads", "1"]);
        let [mut subscriber, mut publisher, mut other, mut last] =
            [(); 4].map(|()| Connection::to(server.addr()));
        let slow = (0..patterns).map(|n| format!("*{}b{n}", "a".repeat(channel_len / 2)));
        subscribe(&mut subscriber, "PSUBSCRIBE", slow);
        // These sort before and after the slow patterns.
        subscriber.check(&format!("PSUBSCRIBE * => [psubscribe, *, :{}]", patterns + 1));
        last.check("PSUBSCRIBE ?* => [psubscribe, ?*, :1]");
        publisher.send_words(&["PUBLISH", &"a".repeat(channel_len), "hello"]);
        assert_eq!(subscriber.read().unwrap().texts()[1], "*");

        other.check(
            "SUBSCRIBE news => [subscribe, news, :1]
             PSUBSCRIBE n* => [psubscribe, n*, :2]
             RESET => RESET",
        );
        last.check("PUNSUBSCRIBE ?* => [punsubscribe, ?*, :0]");
        drop(subscriber);
        assert_eq!(publisher.next_reply(), ":1", "it reached the last pattern before that went");
    }
}

#[test]
fn matching_in_steps_reaches_each_pattern_once() {
    let server = start(&[]);
    let [mut subscriber, mut db] = [(); 2].map(|()| Connection::to(server.addr()));
    let channel = "a".repeat(300);
    let pattern =
        |n: usize| format!("{}*{}[{}{n}]", &channel[..n % 3], "?".repeat(99), ["a", "b"][n % 2]);
    subscribe(&mut subscriber, "PSUBSCRIBE", (0..100).map(pattern));
    db.check(&format!("PUBLISH {channel} x => :50"));
    let mut reached = Vec::from_iter((0..50).map(|_| subscriber.read().unwrap().texts().remove(1)));
    let mut matching = Vec::from_iter((0..100).step_by(2).map(pattern));
    reached.sort();
    matching.sort();
    assert_eq!(reached, matching);
    subscriber.check("PING => [pong, ]");
}

#[test]
fn clients_are_served_while_many_subscriptions_end() {
    const NAMES: usize = 10_000;
    let server = start(&["--threads", "1"]);
    let mut db = Connection::to(server.addr());
    for (command, field) in [("SUBSCRIBE", "pubsub_channels"), ("PSUBSCRIBE", "pubsub_patterns")] {
        for resets in [false, true] {
            // A busy machine may not run this thread until they are all gone, so it tries again.
            eventually(|| {
                let mut subscriber = Connection::to(server.addr());
                subscribe(&mut subscriber, command, (0..NAMES).map(|n| format!("name:{n}")));
                let mut open = resets.then_some(subscriber);
                open.iter_mut().for_each(|subscriber| subscriber.send("RESET"));
                let (mut left, mut was_served) = (NAMES, false);
                while left > 0 {
                    was_served |= left < NAMES;
                    left = db.info(field).parse().unwrap();
                }
                was_served
            });
        }
    }
    eventually(|| db.info("used_memory_clients") == "0");
}

#[test]
fn a_reset_has_ended_every_subscription_when_it_replies() {
    let server = start(&[]);
    let mut db = Connection::to(server.addr());
    subscribe(&mut db, "PSUBSCRIBE", (0..3000).map(|n| format!("name:{n}")));
    assert_eq!(db.ask_all(["RESET", "PUBSUB NUMPAT"])[1].integer(), 0);
}
