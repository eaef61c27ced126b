//! Members that answer but do not help, and requests that must not wait for ever.

use std::fs;
use std::time::Duration;

use skipkv_testkit::cluster::{Cluster, Link, has_code};
use skipkv_testkit::{assert_says, pause, until};

const MIB: usize = 1 << 20;

#[test]
fn a_request_that_is_too_large_for_a_worker_waits_for_the_leader_like_any_other() {
    let cluster = Cluster::start(3, &[]);
    cluster.write(&["SET 4999 here"]);
    let [_, follower, _] = cluster.roles();
    let keys = String::from_iter((0..5000).map(|key| format!(" {key}")));
    assert_eq!(cluster.read(follower, &format!("EXISTS{keys}")).integer(), 1);
    cluster.cut_off(&[follower], Link::Reset);
    until("a large write is refused", || {
        has_code(&cluster.try_ask(follower, &format!("DEL{keys}"))?, &["CLUSTERDOWN"]).then_some(())
    });
}

#[test]
fn a_leader_whose_majority_stores_nothing_gives_up() {
    let mut cluster = Cluster::start(3, &[]);
    let [leader, helper, broken] = cluster.roles();
    cluster.kill(&[broken]);
    (0..36).for_each(|_| cluster.fill(0, "ballast", MIB));
    for id in [leader, helper] {
        cluster.read_all(id, &["EXISTS ballast", "SAVE"]);
        cluster.await_purge(id, 1);
    }

    // Directories in the way of its drafts keep it from storing a snapshot.
    cluster.cut_off(&[broken], Link::Reset);
    cluster.run(&[broken]);
    for number in 1..2000 {
        fs::create_dir(cluster[broken].data.join(format!("snapshot-{number:08}.skv.tmp"))).unwrap();
    }
    cluster.revive();
    until("it fails to store one", || cluster[broken].log().contains("cannot store").then_some(()));
    let leader = cluster.leader();
    cluster.kill(&cluster.others(&[leader, broken]));
    let reply = cluster.connect(leader).ask("SET a 1");
    assert!(has_code(&reply, &["UNCERTAIN", "CLUSTERDOWN"]), "{reply}");
    assert_says(cluster.connect(leader).ask("GET a"), &["CLUSTERDOWN"]);
}

#[test]
fn a_slow_follower_does_not_hold_the_log_back() {
    let mut cluster = Cluster::start(3, &["--history-size", "1MiB"]);
    let [leader, slow, _] = cluster.roles();
    cluster.proxy.set(slow, leader, Link::Slow(Duration::from_millis(1500)));
    for _ in 0..2 {
        (0..30).for_each(|_| cluster.fill(0, "ballast", MIB));
        assert_eq!(cluster.read(leader, "SAVE").to_string(), "OK");
    }
    let log_size = || cluster[leader].file_sizes("raft-").iter().sum::<u64>() as usize;
    until("the log is cut", || (log_size() < 40 * MIB).then_some(()));
    cluster.revive();
    assert_eq!(cluster.same_data().len(), 1);
}

#[test]
fn a_script_that_has_published_is_never_said_not_to_have_run() {
    let cluster = Cluster::start(3, &["--election-timeout", "2s"]);
    let leader = cluster.settle();
    let mut client = cluster.connect(leader);
    cluster.cut_off(&[leader], Link::Silent);
    client.check(r#"EVAL "return redis.call('PUBLISH', 'news', 1)" 0 => -UNCERTAIN..."#);
}

#[test]
fn a_script_that_a_follower_refuses_publishes_nothing() {
    let cluster = Cluster::start(3, &[]);
    let [_, follower, _] = cluster.roles();
    let mut subscriber = cluster.connect(follower);
    subscriber.ask("SUBSCRIBE news");
    let script = r#"EVAL "redis.call('PUBLISH', 'news', 1) redis.call('SET', 'a', 1)" 0"#;
    let mut client = cluster.connect(follower);
    assert!(has_code(&client.ask(script), &["READONLY", "CLUSTERDOWN"]));
    client.check("PUBLISH news 2 => :1");
    assert_eq!(subscriber.next_reply(), "[message, news, 2]");
}

#[test]
fn a_pause_of_all_members_costs_no_election() {
    let mut cluster = Cluster::start(3, &[]);
    // A busy machine can wake one member much later than the others.
    assert!((0..3).any(|_| {
        let leader = cluster.settle();
        let (term, mut client) = (cluster.term(leader), cluster.connect(leader));
        (1..=3).for_each(|id| cluster.freeze(id));
        pause(2000);
        cluster.revive();
        pause(300);
        client.try_ask_all(["SET a 1"]).is_ok_and(|replies| replies[0].to_string() == "OK")
            && cluster.term(leader) == term
    }));
}
