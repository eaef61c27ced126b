//! The cluster's time, when machines' clocks are wrong or are set.

use std::time::{Duration, SystemTime};

use skipkv_testkit::cluster::{Cluster, Id};
use skipkv_testkit::{Page, eventually, until};

const HOUR: i64 = 3_600_000;

/// Whether a member's `TIME` is within a second of the true time plus `offset`.
fn shows_time(cluster: &Cluster, id: Id, offset: i64) -> bool {
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64 + offset;
    let (before, time) = (now(), cluster.read(id, "TIME").texts());
    let shown = time[0].parse::<i64>().unwrap() * 1000 + time[1].parse::<i64>().unwrap() / 1000;
    (before - 1000..now() + 1000).contains(&shown)
}

#[track_caller]
fn assert_lock_holds(cluster: &Cluster, id: Id) {
    let left = cluster.read(id, "TTL lock").integer();
    assert!((3400..=3601).contains(&left), "{left} s are left on member {id}");
}

/// Sets a member's clock, and waits until it has logged these words once more.
fn set_clock(cluster: &Cluster, id: Id, offset: i64, words: &str) {
    let count = || cluster[id].log().matches(words).count();
    let before = count();
    cluster.set_clock(id, offset);
    until(words, || (count() > before).then_some(()));
}

#[test]
fn one_wrong_clock_changes_nothing_and_is_logged() {
    let mut cluster = Cluster::plan(3, &[]);
    // Only the median is right, whichever member leads first.
    cluster.set_clock(1, -2 * HOUR);
    cluster.set_clock(3, 2 * HOUR);
    cluster.revive();
    assert!(shows_time(&cluster, cluster.settle(), 0));
    eventually(|| cluster[3].log().contains("s ahead of the cluster's time"));
    set_clock(&cluster, 3, 0, "agrees with the cluster's time again");
    cluster.hand_over(1);
    cluster.write(&["SET lock held EX 3600"]);
    eventually(|| cluster[1].log().contains("s behind the cluster's time"));

    cluster.delay_links(Duration::from_millis(200));
    for (offset, words) in [(0, "agrees with"), (2 * HOUR, "s ahead of")] {
        set_clock(&cluster, 1, offset, words);
        for id in [1, 2] {
            assert_lock_holds(&cluster, id);
            assert!(shows_time(&cluster, id, 0));
        }
    }
    cluster.delay_links(Duration::ZERO);
    cluster.hand_over(2);
    assert_lock_holds(&cluster, 2);
}

#[test]
fn a_restart_of_all_members_does_not_take_the_time_from_a_wrong_clock() {
    let mut cluster = Cluster::start(2, &[]);
    cluster.write(&["SET lock held EX 3600"]);
    for offsets in [[2 * HOUR, 0], [0, -2 * HOUR]] {
        cluster.same_data();
        cluster.kill(&[1, 2]);
        cluster.set_clock(1, offsets[0]);
        cluster.set_clock(2, offsets[1]);
        cluster.revive();
        let leader = cluster.settle();
        assert_lock_holds(&cluster, leader);
        assert!(shows_time(&cluster, leader, 0));
    }
}

/// That is what the members see when their machines have been paused, and their clocks are then set.
#[test]
fn the_time_follows_a_majority_of_clocks_that_move_together() {
    let cluster = Cluster::start(3, &[]);
    let [_, first, second] = cluster.roles();
    cluster.write(&["SET lock held EX 3600", "SET lease held EX 36000"]);
    // The leader has to see the clocks agree first, which it does within a few probes.
    skipkv_testkit::pause(2000);
    for offset in [2 * HOUR, 0] {
        cluster.set_clock(first, offset);
        cluster.set_clock(second, offset);
        eventually(|| cluster.voters.iter().all(|&id| shows_time(&cluster, id, offset)));
        assert_eq!(cluster.read(first, "KEYS *").to_string(), "[lease]");
    }
    assert!((1..=3).any(|id| cluster[id].log().contains("moved the cluster's time by +")));
}

#[test]
fn a_lone_member_follows_its_clock_at_once_only_while_no_key_can_expire() {
    let cluster = Cluster::start(1, &[]);
    cluster.write(&["SET lock held EX 3600"]);
    set_clock(&cluster, 1, 2 * HOUR, "s ahead of the cluster's time");
    let offset = || cluster.info(1, "raft_clock_offset_ms").unwrap().parse::<i64>().unwrap();
    let first = offset();
    eventually(|| offset() > first + 2);
    assert_lock_holds(&cluster, 1);
    cluster.write(&["DEL lock"]);
    eventually(|| shows_time(&cluster, 1, 2 * HOUR));
}

#[test]
fn a_member_that_starts_with_a_fast_clock_keeps_the_feeds_history() {
    let mut cluster = Cluster::start(3, &[]);
    let [_, follower, _] = cluster.roles();
    let cursor = Page::of(&cluster.read(follower, "CHANGES - +")).cursor;
    cluster.write(&["SET a 1 NX"]);
    cluster.read_all(follower, &["GET a", "SAVE"]);
    cluster.stop(follower);
    cluster.set_clock(follower, 2 * HOUR);
    cluster.revive();
    let changes = cluster.read(follower, &format!("CHANGES - + AFTER {cursor}"));
    assert_eq!(Page::of(&changes).text(), "set a");
}
