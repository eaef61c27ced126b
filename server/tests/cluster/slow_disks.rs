//! Members that are slow to sync or to apply. Requests wait for them, unless they get nowhere.

use std::time::Duration;

use skipkv_testkit::cluster::{Cluster, Link, Load, Syncs, has_code};
use skipkv_testkit::{eventually, pause};

const MIB: usize = 1 << 20;

fn slow_down(cluster: &Cluster, millis: u64) {
    for &id in &cluster.voters {
        cluster.set_syncs(id, Syncs::Slow(Duration::from_millis(millis)));
    }
}

#[test]
fn a_leader_is_elected_although_the_disks_have_just_turned_slow() {
    for (size, sync_millis) in [(3, 270), (5, 2000)] {
        let mut cluster = Cluster::start(size, &[]);
        let old = cluster.settle();
        let term = cluster.term(old);
        slow_down(&cluster, sync_millis);
        cluster.kill(&[old]);
        let new = cluster.successor(old);
        // A vote may be split now and then, but members that gave up too soon would split every one.
        assert!(cluster.term(new) <= term + 4);
    }
}

#[test]
fn slow_syncs_make_writes_and_a_handover_slow_and_nothing_fail() {
    let cluster = Cluster::start(3, &[]);
    slow_down(&cluster, 1500);
    // A busy machine can cause one election.
    assert!((0..3).any(|_| {
        let [leader, follower, _] = cluster.roles();
        let is_ok = |id, request: &str| cluster.connect(id).ask(request).to_string() == "OK";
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
        writer.next_reply() == "OK" && reader.next_reply() == "here"
    }));
}

#[test]
fn a_write_does_not_wait_for_ever_on_disks_that_have_hung() {
    let cluster = Cluster::start(3, &["--election-timeout", "300ms"]);
    let [leader, followers @ ..] = cluster.roles();
    followers.iter().for_each(|&id| cluster.set_syncs(id, Syncs::Held));
    let reply = cluster.try_ask(leader, "SET a 1").expect("there is a reply");
    assert!(has_code(&reply, &["UNCERTAIN", "CLUSTERDOWN", "READONLY"]), "{reply}");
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
        pause(200);
        cluster.write(&["SET locked 2"]);
        cluster.connect(follower).ask("GET other").to_string() == "here"
    }));
}

#[test]
fn a_distant_follower_needs_one_snapshot_although_the_leader_saves_another_meanwhile() {
    let mut cluster = Cluster::start(3, &["--history-size", "1MiB"]);
    let [leader, helper, behind] = cluster.roles();
    let outgrow_the_log = |cluster: &Cluster| {
        (0..20).for_each(|_| cluster.fill(1, "ballast", MIB));
        [leader, helper].into_iter().for_each(|id| drop(cluster.read(id, "SAVE")));
    };
    cluster.cut_off(&[behind], Link::Reset);
    outgrow_the_log(&cluster);

    // The transfer is held up at its last sync.
    cluster.set_syncs(behind, Syncs::Held);
    cluster.revive();
    eventually(|| cluster[behind].file_sizes("snapshot-").iter().any(|&size| size >= MIB as u64));
    outgrow_the_log(&cluster);
    cluster.delay_links(Duration::from_millis(60));
    let load = Load::start(&cluster);
    cluster.set_syncs(behind, Syncs::Normal);
    load.finish(&cluster);
    assert_eq!(cluster[behind].log().matches("from the leader's snapshot").count(), 1);
}
