//! Members that are far apart, and links that lose some of what is sent.

use std::fs;
use std::io::ErrorKind::{TimedOut, WouldBlock};
use std::time::{Duration, Instant};

use skipkv_testkit::cluster::{Cluster, Id, Link};
use skipkv_testkit::{assert_says, eventually, holds, pause};

/// Whether every member serves every read for a few election time-outs, under one leader.
fn serves_steadily(cluster: &Cluster) -> bool {
    let leader = cluster.settle();
    let (term, began) = (cluster.term(leader), Instant::now());
    let serves = |&id: &Id| cluster.try_ask(id, "GET a").is_some_and(|a| a.to_string() == "1");
    while began.elapsed() < Duration::from_secs(3) {
        if !cluster.voters.iter().all(serves) {
            return false;
        }
    }
    cluster.term(leader) == term
}

#[test]
fn members_200_ms_apart_form_a_cluster_serve_reads_and_fail_over() {
    let mut cluster = Cluster::plan(3, &[]);
    cluster.delay_links(Duration::from_millis(200));
    cluster.revive();
    cluster.write(&["SET a 1"]);
    // A busy machine can cause one election.
    assert!((0..3).any(|_| serves_steadily(&cluster)));
    cluster.kill(&[cluster.leader()]);
    cluster.write(&["SET b 2"]);
    assert_eq!(cluster.same_data().len(), 2);
}

#[test]
fn a_longer_election_timeout_lets_members_be_further_apart() {
    let cluster = Cluster::start(3, &["--election-timeout", "3s"]);
    cluster.delay_links(Duration::from_millis(900));
    cluster.write(&["SET a 1"]);
    assert!((0..3).any(|_| serves_steadily(&cluster)));
}

#[test]
fn entries_are_sent_while_earlier_ones_are_unanswered() {
    let cluster = Cluster::start(3, &["--election-timeout", "8s"]);
    cluster.write(&["SET a 1"]);
    let [leader, follower, other] = cluster.roles();
    assert_eq!(cluster.same_data().len(), 1);
    let log = cluster[follower].data.join("raft-00000001.skv");
    for id in [follower, other] {
        cluster.proxy.set(id, leader, Link::Silent);
    }
    let writers = ["first-batch", "second-batch", "third-batch"].map(|value| {
        let mut writer = cluster.connect(leader);
        writer.send(&format!("SET {value} {value}"));
        eventually(|| holds(&fs::read(&log).unwrap(), value));
        writer
    });
    cluster.proxy.mend();
    for mut writer in writers {
        assert_eq!(writer.next_reply(), "OK");
    }
}

#[test]
fn a_leader_and_one_follower_of_five_serve_no_read() {
    let cluster = Cluster::start(5, &[]);
    cluster.write(&["SET a 1"]);
    let leader = cluster.settle();
    let minority = [leader, cluster.others(&[leader])[0]];
    let mut readers = minority.map(|id| cluster.connect(id));
    cluster.cut_off(&minority, Link::Silent);
    for reader in &mut readers {
        reader.send("GET a");
    }
    for reader in &mut readers {
        assert_says(reader.next_reply(), &["-CLUSTERDOWN"]);
    }
    cluster.successor(leader);
}

#[test]
fn a_leader_whose_large_packets_are_dropped_gives_way() {
    let cluster = Cluster::start(3, &[]);
    let (old, write) = (cluster.settle(), format!("SET large {}", "x".repeat(5000)));
    cluster.drop_large_packets_from(old);
    assert_says(cluster.connect(old).ask(&write), &["-UNCERTAIN"]);
    cluster.successor(old);
    cluster.write(&[write]);
    assert_eq!(cluster.same_data().len(), 1);
}

#[test]
fn a_minority_that_still_stores_its_entries_does_not_keep_a_leader() {
    let cluster = Cluster::start(5, &["--election-timeout", "1500ms"]);
    let old = cluster.settle();
    for &id in &cluster.others(&[old])[1..] {
        cluster.proxy.set(old, id, Link::DropsLarge);
    }
    let mut writers = Vec::new();
    while cluster.leads(old) {
        assert!(writers.len() < 100, "it has gone on leading for as long as writes came");
        writers.extend(cluster.try_connect(old).ok());
        let _ = writers.last_mut().unwrap().send_all([format!("SET large {}", "x".repeat(5000))]);
        pause(300);
    }
    assert_says(cluster[old].log(), &["so another member may lead"]);
}

#[test]
fn a_leader_whose_heartbeats_are_answered_too_late_leaves_no_write_waiting() {
    let cluster = Cluster::start(3, &[]);
    // A busy machine can end the tenure for another reason.
    assert!((0..3).any(|_| {
        cluster.delay_links(Duration::ZERO);
        let leader = cluster.settle();
        let warnings = || cluster[leader].log().matches("so another member may lead").count();
        let (before, mut writer) = (warnings(), cluster.connect(leader));
        // The time-outs have to grow first, or the leader merely counts as isolated.
        for (round_trip, wait) in [(200, 2500), (360, 3500), (770, 2000)] {
            cluster.delay_links(Duration::from_millis(round_trip));
            pause(wait);
        }
        if let Err(cause) = writer.try_ask_all(["SET a 1"]) {
            assert!(![WouldBlock, TimedOut].contains(&cause.kind()), "it was left waiting");
        }
        warnings() > before
    }));
    cluster.delay_links(Duration::ZERO);
    cluster.write(&["SET a 2"]);
}

#[test]
fn a_leader_that_has_given_way_to_nobody_resumes_when_its_entries_get_through() {
    let mut cluster = Cluster::start(3, &[]);
    let [leader, _, dead] = cluster.roles();
    cluster.kill(&[dead]);
    cluster.drop_large_packets_from(leader);
    let write = format!("SET large {}", "x".repeat(5000));
    assert_says(cluster.connect(leader).ask(&write), &["-UNCERTAIN"]);
    cluster.proxy.mend();
    cluster.write(&["SET small 1"]);
    assert_eq!(cluster.same_data().len(), 2);
}

#[test]
fn a_follower_that_hears_heartbeats_but_gets_no_entries_fails_its_reads() {
    let cluster = Cluster::start(3, &[]);
    let [leader, follower, other] = cluster.roles();
    for id in [leader, other] {
        cluster.proxy.set(id, follower, Link::DropsLarge);
    }
    cluster.fill(0, "large", 5000);
    cluster.connect(follower).check("GET other => -CLUSTERDOWN...");
}
