//! The cluster goes on without its leader, and is not upset by a member that returns.

use skipkv_testkit::cluster::{Cluster, Id, Link, Load};
use skipkv_testkit::pause;

#[test]
fn writes_go_on_when_the_leader_is_killed_frozen_or_cut_off() {
    let mut cluster = Cluster::start(3, &[]);
    let load = Load::start(&cluster);
    let faults: [fn(&mut Cluster, Id); 4] = [
        |cluster, id| cluster.kill(&[id]),
        |cluster, id| cluster.freeze(id),
        |cluster, id| cluster.cut_off(&[id], Link::Silent),
        // It is heard, so its heartbeats would keep the others from an election.
        |cluster, id| {
            let others = cluster.others(&[id]);
            others.into_iter().for_each(|other| cluster.proxy.set(other, id, Link::Silent));
        },
    ];
    for (number, fault) in faults.into_iter().enumerate() {
        let old = cluster.settle();
        fault(&mut cluster, old);
        cluster.successor(old);
        cluster.write(&[format!("SET after {number}")]);
        cluster.revive();
        assert_eq!(cluster.read(old, "GET after").to_string(), number.to_string());
        load.await_progress();
    }
    load.finish(&cluster);
}

#[test]
fn five_members_go_on_without_two_and_not_without_three() {
    let mut cluster = Cluster::start(5, &[]);
    for number in 0..2 {
        cluster.write(&[format!("SET {number} x")]);
        cluster.kill(&[cluster.leader()]);
    }
    cluster.write(&["SET 2 x"]);
    cluster.kill(&[cluster.leader()]);
    let survivor = *cluster.voters.iter().find(|&&id| cluster[id].is_running()).unwrap();
    cluster.connect(survivor).check("GET 0 => -CLUSTERDOWN...");
    cluster.revive();
    assert_eq!(cluster.same_data().len(), 3);
}

#[test]
fn a_member_that_returns_does_not_depose_the_leader() {
    let mut cluster = Cluster::start(3, &[]);
    let absences: [fn(&mut Cluster, Id); 3] = [
        |cluster, id| cluster.cut_off(&[id], Link::Reset),
        |cluster, id| cluster.freeze(id),
        |cluster, id| cluster.kill(&[id]),
    ];
    for absence in absences {
        // A busy machine can cause one election. A member that deposes would cause one each time.
        let keeps_its_term = (0..3).any(|_| {
            let [leader, follower, _] = cluster.roles();
            let term = cluster.term(leader);
            absence(&mut cluster, follower);
            // Longer than its election time-out. With no writes, its log is as good as any.
            pause(1100);
            cluster.revive();
            cluster.settle() == leader && cluster.term(follower) == term
        });
        assert!(keeps_its_term);
    }
}

#[test]
fn a_leader_that_is_stopped_hands_over_and_leaves_no_write_uncertain() {
    let mut cluster = Cluster::start(3, &["--election-timeout", "3s"]);
    let load = Load::start(&cluster);
    for _ in 0..3 {
        let old = cluster.settle();
        let term = cluster.term(old);
        cluster.stop(old);
        // Otherwise the others would still be waiting for their time-outs.
        assert!(cluster.others(&[old]).into_iter().any(|id| cluster.term(id) > term));
        load.await_progress();
        cluster.revive();
    }
    assert_eq!(load.finish(&cluster), 0);
}

#[test]
fn the_lead_is_handed_to_each_member_in_turn_and_leaves_no_write_uncertain() {
    let cluster = Cluster::start(3, &["--election-timeout", "3s"]);
    let load = Load::start(&cluster);
    for id in [1, 2, 3, 1] {
        cluster.hand_over(id);
        assert_eq!(cluster.settle(), id);
        load.await_progress();
    }
    assert_eq!(load.finish(&cluster), 0);
}

#[test]
fn a_member_alone_forms_nothing_and_still_stops_cleanly() {
    let mut cluster = Cluster::plan(3, &[]);
    cluster.run(&[1]);
    cluster.connect(1).check("SET a 1 => -CLUSTERDOWN...\nROLE => [slave, ?, :0, connect, ...");
    cluster.stop(1);
    cluster.revive();
    assert_eq!(cluster.same_data(), [].into());
}
