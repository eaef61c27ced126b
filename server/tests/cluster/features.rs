//! What a single server offers holds on every member, and across a failover.

use std::io::ErrorKind;
use std::iter;

use skipkv_testkit::cluster::{Cluster, Id};
use skipkv_testkit::{Connection, Page, Reply, pause, until};

fn await_blocked(cluster: &Cluster, id: Id) {
    until("a client blocks", || (cluster.connect(id).info("blocked_clients") == "1").then_some(()));
}

#[test]
fn databases_stay_apart() {
    let mut cluster = Cluster::start(3, &[]);
    cluster.connect(cluster.settle()).check(
        "MSET a 0 moved 0 => OK
         MOVE moved 15 => :1
         COPY a copied DB 1 => :1
         SELECT 2 => OK
         SET flushed 2 => OK
         FLUSHDB => OK
         SET a 2 => OK",
    );
    cluster.kill(&[cluster.leader()]);
    let expected = [(0, "a", "0"), (1, "copied", "0"), (2, "a", "2"), (15, "moved", "0")];
    let expected = expected.map(|(db, key, value)| ((db, key.into()), value.into()));
    assert_eq!(cluster.same_data(), expected.into());
    cluster.write(&["FLUSHALL"]);
    cluster.revive();
    assert_eq!(cluster.same_data(), [].into());
}

#[test]
fn no_member_shows_a_key_after_its_time() {
    let cluster = Cluster::start(3, &[]);
    for _ in 0..5 {
        for &id in &cluster.voters {
            cluster.write(&["SET brief 1 PX 10"]);
            // Too soon for the leader's own sweep to be sure to have found it.
            pause(12);
            let replies = cluster.read_all(id, &["GET brief", "RANGE - +", "DBSIZE"]);
            assert_eq!(Reply::Array(replies).to_string(), "[nil, [], :0]", "on member {id}");
        }
    }
}

#[test]
fn a_new_leader_expires_the_old_ones_keys() {
    let mut cluster = Cluster::start(3, &[]);
    let old = cluster.settle();
    let cursor = Page::of(&cluster.read(old, "CHANGES - +")).cursor;
    cluster.write(&["SET lease 1 PXAT 32503680000000", "SET brief 1 PX 1000"]);
    cluster.kill(&[old]);
    for id in cluster.others(&[old]) {
        // These reads do not prompt the leader, so it has to find the key by itself.
        let size = || cluster.read_all(id, &["READONLY", "DBSIZE"])[1].integer();
        cluster.read(id, "GET lease");
        until("the key expires", || (size() == 1).then_some(()));
    }
    cluster.revive();
    for &id in &cluster.voters {
        assert_eq!(cluster.read(id, "PEXPIRETIME lease").integer(), 32_503_680_000_000);
        let changes = Page::of(&cluster.read(id, &format!("CHANGES - + AFTER {cursor}"))).text();
        assert!(changes.ends_with("set brief; expired brief"), "{changes}");
    }
}

#[test]
fn all_members_evict_the_same_keys() {
    let mut cluster = Cluster::start(3, &["--max-memory", "1MiB", "--evict", "all"]);
    let value = "v".repeat(4000);
    for round in 0..2 {
        cluster.write(&Vec::from_iter((0..400).map(|key| format!("SET {round}:{key} {value}"))));
        let data = cluster.same_data();
        assert!((100..270).contains(&data.len()), "{} keys", data.len());
        assert!(data.contains_key(&(0, format!("{round}:399"))));
        cluster.revive();
        cluster.kill(&[cluster.settle()]);
    }
    cluster.revive();
    assert!(cluster.same_data().len() < 270);
}

#[test]
fn a_blocked_pop_ends_with_its_leader_and_takes_nothing() {
    let cluster = Cluster::start(3, &[]);
    let [old, new, _] = cluster.roles();
    let mut workers = Vec::new();
    for id in [old, new] {
        cluster.hand_over(id);
        let mut worker = cluster.connect(cluster.settle());
        worker.send_all(["POP [job: (job; BLOCK 0"]).unwrap();
        await_blocked(&cluster, id);
        workers.push(worker);
    }
    cluster.write(&["MSET job:1 x job:2 x"]);
    assert_eq!(workers[1].next_reply(), "[job:1]");
    assert!(!workers[0].read_to_end().contains("job:"));
    assert_eq!(Vec::from_iter(cluster.same_data().into_keys()), [(0, "job:2".into())]);
}

#[test]
fn a_cursor_is_good_on_every_member_after_a_failover_and_a_restart() {
    let mut cluster = Cluster::start(3, &[]);
    let [leader, follower, _] = cluster.roles();
    let first = Page::of(&cluster.read(follower, "CHANGES - +")).cursor;
    let mut reader = cluster.connect(follower);
    reader.send_all([format!("CHANGES - + AFTER {first} BLOCK 0")]).unwrap();
    await_blocked(&cluster, follower);
    cluster.write(&["MSET a 1 b 1"]);
    let page = Page::of(&reader.read().unwrap());
    assert_eq!(page.text(), "set a, set b");

    cluster.kill(&[leader]);
    cluster.write(&["DEL a"]);
    for _ in 0..2 {
        cluster.revive();
        for &id in &cluster.voters {
            let after =
                |cursor| Page::of(&cluster.read(id, &format!("CHANGES - + AFTER {cursor}")));
            assert_eq!(after(&first).text(), "set a, set b; del a");
            assert_eq!(after(&page.cursor).text(), "del a");
        }
        cluster.kill(&[1, 2, 3]);
    }
}

/// Publishes three messages on each member, and checks that all members' subscribers get them in order.
/// It gives `None` if an election cuts it short, since that refuses requests and ends subscriptions.
fn publish_on_each(cluster: &Cluster, channel: &str) -> Option<()> {
    // The leader is first, so that its deposal is seen before a wait for a message that it dropped.
    let leader = cluster.settle();
    let followers = cluster.others(&[leader]).into_iter().filter(|&id| cluster[id].is_running());
    let ids = Vec::from_iter(iter::once(leader).chain(followers));
    let expect = |subscriber: &mut Connection, expected: &str| {
        match subscriber.read() {
            Ok(reply) => assert_eq!(reply.to_string(), expected),
            Err(cause) if cause.kind() == ErrorKind::WouldBlock => panic!("{expected} never came"),
            Err(_) => return None,
        }
        Some(())
    };
    let mut subscribers = Vec::from_iter(ids.iter().map(|&id| cluster.connect(id)));
    for subscriber in &mut subscribers {
        subscriber.send_all([format!("SUBSCRIBE {channel}")]).ok()?;
        expect(subscriber, &format!("[subscribe, {channel}, :1]"))?;
    }
    for id in ids {
        let requests = [
            &format!("PUBLISH {channel} {id}.0"),
            "MULTI",
            &format!("PUBLISH {channel} {id}.1"),
            "EXEC",
            &format!(r#"EVAL "return redis.call('PUBLISH', '{channel}', '{id}.2')" 0"#),
        ];
        let replies = cluster.connect(id).try_ask_all(requests).ok()?;
        let is_error = |reply: &&Reply| matches!(reply, Reply::Error(_));
        if let Some(Reply::Error(text)) = replies.iter().find(is_error) {
            assert!(text.contains("CLUSTERDOWN") || text.contains("UNCERTAIN"), "{replies:?}");
            return None;
        }
        for subscriber in &mut subscribers {
            for number in 0..3 {
                expect(subscriber, &format!("[message, {channel}, {id}.{number}]"))?;
            }
        }
    }
    // None came twice.
    subscribers.iter_mut().try_for_each(|subscriber| {
        subscriber.send_all(["PING"]).ok()?;
        expect(subscriber, "[pong, ]")
    })
}

#[test]
fn a_message_published_on_any_member_reaches_subscribers_on_all() {
    let mut cluster = Cluster::start(3, &[]);
    for round in 0..2 {
        // Each try has its own channel, since the messages of an earlier one may come late.
        let mut channels = (0..5).map(|attempt| format!("news.{round}.{attempt}"));
        channels.find_map(|channel| publish_on_each(&cluster, &channel)).expect("a whole try");
        cluster.kill(&[cluster.leader()]);
    }
}
