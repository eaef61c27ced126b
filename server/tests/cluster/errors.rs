//! What clients hear from a member that cannot serve them, and what each error promises.

use skipkv_testkit::cluster::{Cluster, Link, has_code};
use skipkv_testkit::{Page, assert_says, until};

#[test]
fn a_follower_serves_reads_and_names_the_leader_for_writes() {
    let cluster = Cluster::start(3, &[]);
    cluster.write(&["SET a 1"]);
    let [leader, follower, _] = cluster.roles();
    let mut client = cluster.connect(follower);
    let refusal = format!(
        "-READONLY You can't write against a read only replica. The leader is at {}",
        cluster[leader].addr()
    );
    for write in ["SET a 2", "SET a 2 NX", "DEL none", "POP - + BLOCK 0", "EXPIRE a 0", "FLUSHALL"]
    {
        assert_eq!(client.ask(write).to_string(), refusal, "{write}");
    }
    assert_says(client.ask(r#"EVAL "return redis.call('SET', 'a', 2)" 0"#), &[&refusal]);
    let replies = client.ask_all(["MULTI", "GET a", "SET a 2", "EXEC"]);
    assert!(has_code(&replies[3], &["EXECABORT"]), "{replies:?}");
    assert_says(format!("{replies:?}"), &[&refusal[1..]]);

    client.check(
        r#"GET a => 1
           RANGE - + WITHVALUES => [a, 1]
           EVAL "return redis.call('GET', 'a')" 0 => 1
           MULTI => OK
           GET a => QUEUED
           EXEC => [1]
           READONLY => OK
           SET a 2 => -READONLY..."#,
    );
    assert_eq!(cluster.same_data(), [((0, "a".into()), b"1".into())].into());
}

#[test]
fn a_follower_that_is_cut_off_serves_only_those_who_accept_old_data() {
    let mut cluster = Cluster::start(3, &[]);
    cluster.write(&["SET a old"]);
    let [_, follower, _] = cluster.roles();
    let mut client = cluster.connect(follower);
    client.check("GET a => old");
    cluster.cut_off(&[follower], Link::Silent);
    cluster.write(&["SET a new"]);
    client.check(
        "READONLY => OK
         GET a => old
         RANGE - + => [a]
         READWRITE => OK
         GET a => -CLUSTERDOWN...
         PING => PONG",
    );
    cluster.revive();
    cluster.settle();
    client.check("GET a => new");
}

#[test]
fn without_a_majority_no_request_waits_for_ever() {
    let mut cluster = Cluster::start(3, &[]);
    let [leader, follower, _] = cluster.roles();
    let cursor = Page::of(&cluster.read(leader, "CHANGES - +")).cursor;
    let changes = format!("CHANGES - + AFTER {cursor} BLOCK 0");
    let send = |id, request: &str| {
        let mut client = cluster.connect(id);
        client.send_all([request]).unwrap();
        client
    };
    let blocked =
        [send(leader, "POP - + BLOCK 0"), send(leader, &changes), send(follower, &changes)];
    for (id, count) in [(leader, "2"), (follower, "1")] {
        until("they block", || {
            (cluster.connect(id).info("blocked_clients") == count).then_some(())
        });
    }

    cluster.proxy.part(&cluster.voters, &cluster.voters, Link::Silent);
    for mut client in blocked {
        // A leader that gives up closes its clients' connections.
        match client.read() {
            Ok(reply) => assert!(has_code(&reply, &["CLUSTERDOWN"]), "{reply}"),
            Err(error) => assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock),
        }
    }
    until("the leader knows", || (!cluster.leads(leader)).then_some(()));
    let requests = ["GET a", "SET a 1", "RANGE - +", "POP - + BLOCK 0", &changes];
    let clients = [leader, follower].map(|id| requests.map(|request| (request, send(id, request))));
    for (request, mut client) in clients.into_iter().flatten() {
        assert_says(format!("{request}: {}", client.next_reply()), &[": -CLUSTERDOWN"]);
    }

    cluster.revive();
    cluster.settle();
    assert_eq!(cluster.same_data(), [].into());
}

#[test]
fn a_write_that_no_follower_got_is_uncertain_and_then_undone() {
    let mut cluster = Cluster::start(3, &[]);
    cluster.write(&["MSET kept 1 changed 1", "SET lease 1 EX 1000"]);
    let leader = cluster.settle();
    let [mut writer, mut watcher] = [leader; 2].map(|id| cluster.connect(id));
    watcher.check("WATCH changed => OK");
    let before = cluster.same_data();

    cluster.cut_off(&[leader], Link::Silent);
    let script = r#"EVAL "redis.call('APPEND', 'changed', 2) redis.call('DEL', 'kept')
                          redis.call('PERSIST', 'lease') redis.call('SET', 'new', 1)" 0"#;
    writer.send_all([script.replace('\n', " ")]).unwrap();
    cluster.successor(leader);
    assert_says(writer.next_reply(), &["-UNCERTAIN"]);
    assert_eq!(writer.read_to_end(), "");

    cluster.revive();
    cluster.settle();
    assert_eq!(watcher.read_to_end(), "");
    assert_eq!(cluster.same_data(), before);
    assert!(cluster.read(leader, "TTL lease").integer() > 0);
}
