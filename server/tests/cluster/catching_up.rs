//! Snapshots for members that are far behind, the size of the log, and large values.

use skipkv_testkit::cluster::{Cluster, Load};
use skipkv_testkit::{Page, Reply, until};

const MIB: usize = 1 << 20;

#[test]
fn the_log_stays_bounded_while_a_member_is_down_and_a_snapshot_brings_it_back() {
    // The feed's history counts as data, so the usual one would put the snapshot off.
    let mut cluster = Cluster::start(3, &["--history-size", "1MiB"]);
    cluster.write(&["MSET gone 1 kept 1", "SELECT 3", "SET lease 1 PXAT 32503680000000"]);
    let [_, behind, _] = cluster.roles();
    assert_eq!(cluster.read(behind, "GET gone").to_string(), "1");
    cluster.kill(&[behind]);
    cluster.write(&["DEL gone"]);
    for number in 0..100 {
        cluster.fill(0, &format!("large:{}", number % 4), MIB);
    }
    for id in cluster.others(&[behind]) {
        let log_size = || cluster[id].file_sizes("raft-").iter().sum::<u64>() as usize;
        until("the log is cut by itself", || (log_size() < 80 * MIB).then_some(()));
        assert_eq!(cluster.read(id, "SAVE").to_string(), "OK");
        until("SAVE cuts the log", || (log_size() < 40 * MIB).then_some(()));
    }

    let load = Load::start(&cluster);
    assert_eq!(cluster[behind].file_sizes("snapshot-").iter().find(|&&size| size > 1000), None);
    cluster.revive();
    load.finish(&cluster);
    assert!(cluster[behind].file_sizes("snapshot-").iter().any(|&size| size > 4 * MIB as u64));

    // What it was sent is on its disk, and is enough to lead with.
    let data = cluster.same_data();
    cluster.kill(&[behind]);
    cluster.revive();
    cluster.hand_over(behind);
    assert!(cluster.same_data() == data && !data.contains_key(&(0, "gone".into())));
    cluster.connect(behind).check("SELECT 3 => OK\nPEXPIRETIME lease => :32503680000000");
}

#[test]
fn a_new_member_gets_a_snapshot_that_honours_earlier_cursors() {
    let mut cluster = Cluster::start(3, &[]);
    let cursor = Page::of(&cluster.read(cluster.leader(), "CHANGES - +")).cursor;
    cluster.write(&["SET a 1"]);
    (0..24).for_each(|_| cluster.fill(1, "ballast", MIB));
    for &id in &cluster.voters {
        assert_eq!(cluster.read(id, "SAVE").to_string(), "OK");
    }
    cluster.write(&["SET b 2"]);

    let new = cluster.joiner(&[]);
    cluster.add(new);
    assert_eq!(cluster.same_data().len(), 3);
    assert!(cluster[new].file_sizes("snapshot-").iter().any(|&size| size > MIB as u64));
    let request = format!("CHANGES - + AFTER {cursor}");
    let [theirs, its] = [1, new].map(|id| Page::of(&cluster.read(id, &request)));
    assert!(its.changes == theirs.changes && its.text().ends_with("set a; set b"), "{its:?}");
}

#[test]
fn a_value_of_tens_of_mib_reaches_every_member_whole() {
    let mut cluster = Cluster::start(3, &[]);
    // Its period is prime, so pieces that are out of order would show.
    let value = Vec::from_iter(0..251).repeat(40 * MIB / 251);
    let [.., behind] = cluster.roles();
    cluster.kill(&[behind]);
    // A busy disk can take so long to sync this that the leader changes.
    let leader = until("a leader stores the value", || {
        let leader = cluster.leader();
        let reply =
            cluster.connect(leader).ask_words(&[&b"MSET"[..], b"large", &value, b"small", b"1"]);
        (reply.to_string() == "OK").then_some(leader)
    });
    let follower = cluster.others(&[leader, behind])[0];

    cluster.kill(&[leader]);
    cluster.run(&[behind]);
    let expected = Reply::Array(vec![Reply::Bulk(value), Reply::Bulk(b"1".into())]);
    for id in [follower, behind] {
        assert!(cluster.read(id, "MGET large small") == expected);
    }
}
