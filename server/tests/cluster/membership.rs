//! Adding, removing and replacing members.

use skipkv_testkit::cluster::{Cluster, Id, Link, Load, has_code};
use skipkv_testkit::{assert_says, until};

/// Waits until every voter lists the voters and no others.
#[track_caller]
fn assert_listed(cluster: &Cluster) {
    let is_right = |&id: &Id| {
        cluster.member_list(id).is_some_and(|list| {
            list.keys().eq(&cluster.voters) && list.values().all(|row| row["role"] != "learner")
        })
    };
    until("all list the voters", || cluster.voters.iter().all(is_right).then_some(()));
}

#[test]
fn a_cluster_grows_to_five_and_shrinks_to_one_under_load() {
    let mut cluster = Cluster::start(3, &[]);
    let load = Load::start(&cluster);
    for _ in 0..2 {
        let new = cluster.joiner(&[]);
        cluster.add(new);
        assert_listed(&cluster);
        load.await_progress();
    }
    // The new members vote: without them, one of the first three would be alone.
    cluster.kill(&[1, 2]);
    load.await_progress();
    cluster.revive();
    while cluster.voters.len() > 1 {
        let leader = cluster.settle();
        cluster.remove(leader);
        assert_listed(&cluster);
        load.await_progress();
    }
    load.finish(&cluster);
}

#[test]
fn a_dead_member_is_replaced_under_load_and_the_stored_membership_counts() {
    let mut cluster = Cluster::start(3, &[]);
    let load = Load::start(&cluster);
    let dead = cluster.settle();
    cluster.kill(&[dead]);
    cluster.remove(dead);
    let new = cluster.joiner(&[]);
    cluster.add(new);
    cluster.write(&[cluster.add_request(new)]);
    load.await_progress();

    // Their flags still name the dead member, and not the new one, which is needed for a majority.
    cluster.kill(&cluster.voters.clone());
    cluster.run(&[cluster.voters[0], new]);
    load.await_progress();
    cluster.revive();
    assert_listed(&cluster);
    load.finish(&cluster);
}

#[test]
fn a_member_removed_in_its_absence_neither_serves_nor_disturbs() {
    let mut cluster = Cluster::start(3, &[]);
    let [_, removed, _] = cluster.roles();
    cluster.write(&["SET a old"]);
    cluster.cut_off(&[removed], Link::Reset);
    cluster.remove(removed);
    cluster.write(&["SET a new"]);
    cluster.proxy.mend();
    // A busy machine can cause one election. A member that deposes would cause one each time.
    let keeps_its_term = (0..3).any(|_| {
        let term = cluster.term(cluster.settle());
        let reply = cluster.try_ask(removed, "GET a").unwrap();
        assert!(has_code(&reply, &["CLUSTERDOWN"]), "{reply}");
        cluster.term(cluster.settle()) == term
    });
    assert!(keeps_its_term);
    assert_listed(&cluster);
}

#[test]
fn changes_that_make_no_sense_are_refused() {
    let mut cluster = Cluster::start(3, &[]);
    let absent = cluster.joiner(&[]);
    cluster.connect(absent).check("GET a => -CLUSTERDOWN...");
    cluster.kill(&[absent]);
    let [leader, follower, other] = cluster.roles();
    for request in [&cluster.add_request(absent), "MEMBER REMOVE 1", "MEMBER LEAD 1"] {
        let reply = cluster.connect(follower).ask(request);
        assert_says(reply, &["-READONLY", &cluster[leader].addr().to_string()]);
    }
    for request in [
        "MEMBER",
        "MEMBER ADD 9",
        "MEMBER ADD 9 no-port",
        "MEMBER ADD 9 127.0.0.1:0",
        "MEMBER REMOVE x",
        "MEMBER LEAD -1",
        "MEMBER LEAD 9",
        &format!("MEMBER ADD 0 {}", cluster[absent].raft_addr()),
        &format!("MEMBER ADD 9 {}", cluster[other].raft_addr()),
        &cluster.add_request(absent),
    ] {
        let reply = cluster.connect(cluster.leader()).ask(request);
        assert!(has_code(&reply, &["ERR"]), "{request} gave {reply}");
    }
    assert_listed(&cluster);

    cluster.remove(follower);
    cluster.remove(other);
    cluster.connect(cluster.settle()).check(&format!("MEMBER REMOVE {leader} => -ERR..."));
    cluster.write(&["SET a 1"]);
}

#[test]
fn a_member_that_has_lost_its_data_must_come_back_under_a_new_id() {
    let mut cluster = Cluster::start(3, &[]);
    cluster.write(&["SET a 1"]);
    let [_, lost, _] = cluster.roles();
    cluster.kill(&[lost]);
    std::fs::remove_dir_all(&cluster[lost].data).unwrap();
    // A supervisor would start it again, on whatever the first try left in the directory.
    for _ in 0..2 {
        cluster[lost].spawn();
        assert!(!cluster[lost].await_exit().success());
        assert_says(cluster[lost].log(), &["has lost its data"]);
    }

    cluster.remove(lost);
    let new = cluster.joiner(&[]);
    cluster.add(new);
    assert_eq!(cluster.same_data().len(), 1);
}
