//! Members that are slow to sync or to apply. Requests wait for them, unless they get nowhere.

use std::io::ErrorKind::{TimedOut, WouldBlock};
use std::time::Duration;

use skipkv_testkit::cluster::{Cluster, Link, Load, Syncs, has_code};
use skipkv_testkit::{Reply, assert_says, eventually, pause};

const MIB: usize = 1 << 20;

fn slow_down(cluster: &Cluster, millis: u64) {
    for &id in &cluster.voters {
        cluster.set_syncs(id, Syncs::Slow(Duration::from_millis(millis)));
    }
}

/// An election closes the connection, and then there is no reply.
fn says(reply: Option<Reply>, expected: &str) -> bool {
    reply.is_some_and(|reply| reply.to_string() == expected)
}

#[test]
fn a_leader_is_elected_although_the_disks_have_just_turned_slow() {
    for (size, sync_millis) in [(3, 270), (5, 2000)] {
        // A vote may be split now and then, but members that gave up too soon would split every one.
        assert!((0..2).any(|_| {
            let mut cluster = Cluster::start(size, &[]);
            let old = cluster.settle();
            let term = cluster.term(old);
            slow_down(&cluster, sync_millis);
            cluster.kill(&[old]);
            cluster.term(cluster.successor(old)) <= term + 4
        }));
    }
}

#[test]
fn slow_syncs_make_writes_and_a_handover_slow_and_nothing_fail() {
    let cluster = Cluster::start(3, &[]);
    slow_down(&cluster, 1500);
    // A busy machine can cause one election.
    assert!((0..3).any(|_| {
        let [leader, follower, _] = cluster.roles();
        let is_ok = |id, request: &str| says(cluster.try_ask(id, request), "OK");
        is_ok(leader, "SET a 1")
            && is_ok(leader, &format!("MEMBER LEAD {follower}"))
            && is_ok(follower, "SET a 2")
    }));
}

#[test]
fn a_write_and_a_followers_read_wait_out_one_long_sync_on_both_followers() {
    let cluster = Cluster::start(3, &[]);
    cluster.write(&["SET other here"]);
    assert!((0..3).any(|_| {
        let [leader, followers @ ..] = cluster.roles();
        let (mut writer, mut reader) = (cluster.connect(leader), cluster.connect(followers[0]));
        let earlier = cluster[followers[0]].faulty_syncs();
        followers.iter().for_each(|&id| cluster.set_syncs(id, Syncs::Held));
        writer.send("SET a 1");
        eventually(|| cluster[followers[0]].faulty_syncs() > earlier);
        reader.send("GET other");
        // This is longer than any time-out on quick disks.
        pause(5500);
        followers.iter().for_each(|&id| cluster.set_syncs(id, Syncs::Normal));
        says(writer.read().ok(), "OK") && says(reader.read().ok(), "here")
    }));
}

#[test]
fn a_write_does_not_wait_for_ever_on_disks_that_have_hung() {
    let cluster = Cluster::start(3, &["--election-timeout", "300ms"]);
    let [leader, followers @ ..] = cluster.roles();
    followers.iter().for_each(|&id| cluster.set_syncs(id, Syncs::Held));
    let mut writer = cluster.connect(leader);
    writer.send("SET a 1");
    match writer.read() {
        Ok(reply) => {
            assert!(has_code(&reply, &["UNCERTAIN", "CLUSTERDOWN", "READONLY"]), "{reply}")
        }
        Err(cause) => {
            assert!(![WouldBlock, TimedOut].contains(&cause.kind()), "it was left waiting")
        }
    }
    followers.iter().for_each(|&id| cluster.set_syncs(id, Syncs::Normal));
    cluster.write(&["SET a 2"]);
}

#[test]
fn a_followers_read_waits_while_a_write_takes_long_to_apply() {
    let cluster = Cluster::start(3, &["--script-timeout", "2500ms"]);
    cluster.write(&["MSET locked 1 other here"]);
    assert!((0..3).any(|_| {
        let [_, follower, _] = cluster.roles();
        // Until it times out, the script keeps the follower from applying a write to its key.
        let mut script = cluster.connect(follower);
        script.send(r#"EVAL "redis.call('GET', KEYS[1]) while true do end" 1 locked"#);
        eventually(|| cluster.read(follower, "CLIENT LIST").to_string().contains("cmd=eval "));
        pause(200);
        cluster.write(&["SET locked 2"]);
        says(cluster.try_ask(follower, "GET other"), "here")
    }));
}

#[test]
fn a_distant_follower_needs_one_snapshot_although_the_leader_saves_another_meanwhile() {
    let mut cluster = Cluster::start(3, &["--history-size", "1MiB", "--election-timeout", "5s"]);
    let [leader, _, behind] = cluster.roles();
    let outgrow_the_log = |cluster: &Cluster, mib| {
        (0..mib).for_each(|_| cluster.fill(1, "ballast", MIB));
        cluster.read(leader, "SAVE");
    };
    cluster.cut_off(&[behind], Link::Reset);
    outgrow_the_log(&cluster, 36);
    cluster.await_purge(leader, 1);

    // The transfer is held up at its last sync.
    cluster.set_syncs(behind, Syncs::Held);
    cluster.revive();
    eventually(|| cluster[behind].file_sizes("snapshot-").iter().any(|&size| size >= MIB as u64));
    outgrow_the_log(&cluster, 20);
    cluster.delay_links(Duration::from_millis(60));
    let load = Load::start(&cluster);
    cluster.set_syncs(behind, Syncs::Normal);
    load.finish(&cluster);
    assert_eq!(cluster[behind].log().matches("from the leader's snapshot").count(), 1);
}

#[test]
fn a_follower_that_is_two_snapshots_behind_does_not_hold_the_log_back() {
    let mut cluster = Cluster::start(3, &["--history-size", "1MiB", "--election-timeout", "5s"]);
    let [leader, stuck, _] = cluster.roles();
    cluster.set_syncs(stuck, Syncs::Held);
    for mib in [52, 2] {
        (0..mib).for_each(|_| cluster.fill(0, "ballast", MIB));
        cluster.read(leader, "SAVE");
    }
    cluster.await_purge(leader, 2);
    cluster.set_syncs(stuck, Syncs::Normal);
    cluster.revive();
    assert_eq!(cluster.same_data().len(), 1);
}

#[test]
fn a_leader_stays_while_slow_disks_start_a_new_file() {
    let cluster = Cluster::start(3, &["--election-timeout", "500ms"]);
    // A busy machine can cause one election.
    assert!((0..3).any(|_| {
        slow_down(&cluster, 0);
        let leader = cluster.settle();
        let (term, files) = (cluster.term(leader), || cluster[leader].file_sizes("raft-").len());
        let (before, ballast) = (files(), r#"EVAL "redis.call('SET', 'a', ('x'):rep(9e6))" 0"#);
        cluster.write(&[ballast]);
        slow_down(&cluster, 1000);
        says(cluster.try_ask(leader, ballast), "nil")
            && says(cluster.try_ask(leader, "SET b 1"), "OK")
            && files() > before
            && cluster.term(leader) == term
    }));
}

#[test]
fn members_that_all_start_on_slow_disks_elect_a_leader() {
    for size in [1, 3] {
        let mut cluster = Cluster::start(size, &[]);
        cluster.kill(&cluster.voters.clone());
        slow_down(&cluster, 400);
        cluster.revive();
        cluster.write(&["SET a 1"]);
    }
}

#[test]
fn a_leader_whose_own_disk_hangs_gives_way_and_names_its_successor() {
    let cluster = Cluster::start(3, &["--election-timeout", "2s"]);
    let old = cluster.settle();
    cluster.set_syncs(old, Syncs::Held);
    (0..24).for_each(|_| cluster.fill(0, "ballast", MIB));
    cluster.successor(old);
    assert_says(cluster[old].log(), &["this member's disk is much slower"]);
    eventually(|| cluster.number(old, "raft_leader").is_some_and(|id| id != 0 && id != old));
}

#[test]
fn a_long_pipeline_does_not_wait_for_a_commit_after_each_read() {
    let cluster = Cluster::start(3, &["--election-timeout", "3s"]);
    let [leader, followers @ ..] = cluster.roles();
    let requests = Vec::from_iter((0..20).map(|key| format!("APPEND {key} {}", "x".repeat(5000))));
    let bytes_read = || cluster.connect(leader).stat("bytes_in");
    // The server may find the socket empty for a moment, and then rightly waits.
    assert!((0..10).any(|_| {
        followers.iter().for_each(|&id| cluster.set_syncs(id, Syncs::Held));
        let (mut writer, before) = (cluster.connect(leader), bytes_read());
        writer.send_all(&requests).unwrap();
        pause(300);
        let has_read_all = bytes_read() - before > 100_000;
        followers.iter().for_each(|&id| cluster.set_syncs(id, Syncs::Normal));
        assert!((0..20).all(|_| writer.next_reply().ends_with("000")));
        has_read_all
    }));
}
