//! Faults of distance, disks and clocks, through which the cluster must go on serving.

use std::time::{Duration, Instant, SystemTime};

use rand::RngExt;
use skipkv_testkit::cluster::{Id, LARGE_PACKET, Link, Syncs, has_code};
use skipkv_testkit::{effort, until};

use super::stage::Stage;

const HOUR_MILLIS: i64 = 3_600_000;
/// How far the cluster's time may be off. It allows for a busy machine, and is far below any step.
const CLOCK_SLACK_MILLIS: i64 = 30_000;

pub fn distance(stage: &mut Stage, leader: Id) {
    let round_trip = Duration::from_millis(stage.random.random_range(20..=200));
    stage.cluster.delay_links(round_trip);
    stage.rest(200..400);
    serve_with_or_without(stage, leader);
}

pub fn slow_syncs(stage: &mut Stage, leader: Id) {
    let slowest = if effort() > 1 && stage.random.random_ratio(1, 4) { 2000 } else { 300 };
    let delay = Duration::from_millis(stage.random.random_range(50..=slowest));
    let spared = if stage.toss() { vec![stage.any_but(&[])] } else { Vec::new() };
    for id in stage.cluster.others(&spared) {
        stage.cluster.set_syncs(id, Syncs::Slow(delay));
    }
    stage.rest(200..400);
    serve_with_or_without(stage, leader);
}

/// Perhaps kills the leader. A write, and a read on each member, must then succeed.
fn serve_with_or_without(stage: &mut Stage, leader: Id) {
    if stage.toss() {
        stage.cluster.kill(&[leader]);
    }
    stage.cluster.write(&[format!("SET {}served 1", stage.round.prefix)]);
    stage.cluster.settle();
}

/// No majority can sync, so no write may be acknowledged.
pub fn hold_syncs(stage: &mut Stage, leader: Id) {
    let spared = stage.any_but(&[]);
    let spared = stage.minority_with(spared);
    for id in stage.cluster.others(&spared) {
        stage.cluster.set_syncs(id, Syncs::Held);
    }
    let mut client = stage.cluster.connect(leader);
    let wait = Duration::from_millis(stage.random.random_range(300..1300));
    client.socket().set_read_timeout(Some(wait)).unwrap();
    if let Ok(replies) = client.try_ask_all([format!("SET {}held 1", stage.round.prefix)]) {
        let is_error = has_code(&replies[0], &["READONLY", "CLUSTERDOWN", "UNCERTAIN"]);
        assert!(is_error, "a write that no majority had synced gave {}", replies[0]);
    }
}

/// A member whose sync fails must exit, and lose nothing that it has acknowledged.
pub fn fail_syncs(stage: &mut Stage, leader: Id) {
    let first = stage.any_but(&[]);
    let victims =
        if stage.toss() { stage.cluster.voters.clone() } else { stage.minority_with(first) };
    for &id in &victims {
        stage.cluster.set_syncs(id, Syncs::Failing);
    }
    stage.stray_write(leader);
    until("a member whose sync has failed exits", || {
        victims.iter().any(|&id| stage.cluster[id].has_exited()).then_some(())
    });
    // The others may be about to exit, or may have nothing more to sync.
    stage.rest(0..200);
    for &id in &victims {
        stage.cluster[id].kill();
    }
}

/// Heartbeats get through, and entries do not.
pub fn drop_large_packets(stage: &mut Stage, leader: Id) {
    if stage.random.random_ratio(3, 4) {
        stage.cluster.drop_large_packets_from(leader);
    } else {
        let follower = stage.any_but(&[leader]);
        stage.set_link(leader, follower, Link::DropsLarge);
    }
    stage.cluster.fill(0, &format!("{}large", stage.round.prefix), 2 * LARGE_PACKET);
    stage.rest(100..300);
}

/// One member's clock is hours wrong while it leads, and is then corrected.
pub fn step_clock(stage: &mut Stage, leader: Id) {
    let (lock, locked_at) = (format!("{}lock", stage.round.prefix), Instant::now());
    stage.cluster.write(&[format!("SET {lock} 1 PX {HOUR_MILLIS}")]);
    let id = if stage.toss() { leader } else { stage.any_but(&[leader]) };
    let hours = stage.random.random_range(2..100) * if stage.toss() { 1 } else { -1 };
    stage.cluster.set_clock(id, hours * HOUR_MILLIS);
    if stage.toss() {
        stage.cluster.kill(&[id]);
        stage.cluster.run(&[id]);
    }
    stage.cluster.hand_over(id);
    for _ in 0..2 {
        stage.rest(250..450);
        check_time(stage, &lock, locked_at);
        stage.cluster.set_clock(id, 0);
    }
}

/// Each member must have the true time, and the true time to live of a lock of an hour.
fn check_time(stage: &Stage, lock: &str, locked_at: Instant) {
    let true_millis = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    for &id in &stage.cluster.voters {
        let earliest = true_millis() - CLOCK_SLACK_MILLIS;
        let replies = stage.cluster.read_all(id, &[&format!("PTTL {lock}"), "TIME"]);
        let least = HOUR_MILLIS - locked_at.elapsed().as_millis() as i64 - CLOCK_SLACK_MILLIS;
        let left = replies[0].integer();
        assert!(
            (least..HOUR_MILLIS + CLOCK_SLACK_MILLIS).contains(&left),
            "a lock of an hour has {left} ms left on member {id}"
        );
        let time = 1000 * replies[1].items()[0].to_string().parse::<i64>().unwrap();
        assert!(
            (earliest..true_millis() + CLOCK_SLACK_MILLIS).contains(&time),
            "the time on member {id} is {} ms off",
            time - true_millis()
        );
    }
}
