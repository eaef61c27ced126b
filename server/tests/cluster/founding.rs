//! What founds a cluster, and what never does.

use skipkv_testkit::cluster::{Cluster, Id, Link};
use skipkv_testkit::{assert_says, pause};

/// The write waits for a leader longer than an election takes.
#[track_caller]
fn assert_waits(cluster: &Cluster, id: Id) {
    cluster.await_log(id, "MEMBER FOUND");
    cluster.connect(id).check("SET a lost => -CLUSTERDOWN...");
    assert_eq!(cluster.info(id, "cluster_id").unwrap(), "");
}

#[test]
fn two_founders_of_three_need_the_command_and_the_third_may_come_later() {
    let mut cluster = Cluster::plan(3, &[]);
    cluster.run(&[1]);
    cluster.connect(1).check("MEMBER FOUND => -ERR members [2, 3] cannot be reached...");
    cluster.run(&[2]);
    cluster.await_log(2, "waiting for members [3]");
    assert_waits(&cluster, 2);
    cluster.connect(2).check("MEMBER FOUND => OK");
    cluster.write(&["SET a 1"]);
    cluster.revive();
    assert_eq!(cluster.read(3, "GET a").to_string(), "1");
    cluster.connect(3).check("MEMBER FOUND => -ERR this member is in a cluster already");

    let joiner = cluster.joiner(&[]);
    assert_says(cluster.connect(joiner).ask("MEMBER FOUND"), &["-ERR", "--join"]);
}

#[test]
fn two_wiped_founders_of_three_found_nothing_while_the_third_is_down() {
    let mut cluster = Cluster::start(3, &[]);
    for id in [1, 2] {
        cluster.await_log(3, &format!("member {id} at {} answers", cluster[id].raft_addr()));
    }
    cluster.write(&["SET a 1"]);
    cluster.same_data();
    cluster.kill(&[1, 2, 3]);
    cluster.wipe(1);
    cluster.wipe(2);
    cluster.run(&[1, 2]);
    assert_waits(&cluster, 1);
    cluster.run(&[3]);
    for id in [1, 2] {
        assert_says(cluster.await_failure(id), &["has lost its data"]);
    }
}

#[test]
fn a_wiped_lone_founder_waits_however_late_its_network_is() {
    let mut cluster = Cluster::plan(1, &[]);
    cluster.run(&[1]);
    cluster.connect(1).check("MEMBER FOUND => OK\nSET a 1 => OK");
    for _ in 0..2 {
        let new = cluster.joiner(&[]);
        cluster.add(new);
    }
    cluster.kill(&[1]);
    cluster.wipe(1);
    cluster.cut_off(&[1], Link::Reset);
    cluster.run(&[1]);
    assert_waits(&cluster, 1);
    cluster.proxy.mend();
    assert_says(cluster.await_failure(1), &["has lost its data", "MEMBER REMOVE 1"]);
    assert_eq!(cluster.same_data().len(), 1);
}

#[test]
fn founders_wait_for_one_with_other_flags_and_may_lose_their_directories_until_then() {
    let mut cluster = Cluster::plan(3, &[]);
    cluster.configure(3, &[1, 2, 3], &["--join"]);
    cluster.run(&[1, 2, 3]);
    cluster.await_log(1, "members [3] have --join or another --cluster");
    assert_waits(&cluster, 1);
    cluster.kill(&[3]);
    cluster.wipe(3);
    cluster.configure(3, &[1, 2, 3], &[]);
    cluster.run(&[3]);
    cluster.write(&["SET a 1"]);
    assert_eq!(cluster.same_data().len(), 1);
}

#[test]
fn wiped_founders_are_stopped_by_the_members_that_joined_them() {
    // A busy machine can keep those from looking in time.
    assert!((0..3).any(|_| {
        let mut cluster = Cluster::start(2, &[]);
        let new = cluster.joiner(&[]);
        cluster.add(new);
        cluster.write(&["SET a 1"]);
        for id in [1, 2] {
            cluster.await_log(new, &format!("member {id} at {} answers", cluster[id].raft_addr()));
        }
        cluster.kill(&[1, 2]);
        for id in [1, 2] {
            cluster.wipe(id);
            cluster[id].spawn();
        }
        let both_say = |words| [1, 2].map(|id| cluster[id].log().contains(words));
        let have_stopped = (0..100).any(|_| {
            pause(100);
            both_say("this member stops") == [true; 2]
        });
        have_stopped && both_say("leading in term") == [false; 2]
    }));
}
