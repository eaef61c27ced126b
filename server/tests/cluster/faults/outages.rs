//! Members that die, freeze, are cut off or are replaced.

use std::time::Duration;

use rand::RngExt;
use rand::seq::SliceRandom;
use skipkv_testkit::cluster::{Id, Link, Syncs};

use super::FLAGS;
use super::stage::Stage;

fn slow(millis: u64) -> Link {
    Link::Slow(Duration::from_millis(millis))
}

pub fn kill_leader(stage: &mut Stage, leader: Id) {
    // One follower is then ahead of the others.
    let behind = stage.any_but(&[leader]);
    stage.set_link(leader, behind, slow(30));
    stage.rest(30..100);
    let victims = stage.minority_with(leader);
    stage.cluster.kill(&victims);
    if stage.toss() {
        stage.cluster.successor(leader);
        stage.rest(50..200);
    }
}

pub fn kill_all(stage: &mut Stage, leader: Id) {
    stage.cluster.kill(&stage.cluster.voters.clone());
    if stage.toss() {
        // The others must have every acknowledged write without it.
        stage.cluster.run(&stage.cluster.others(&[leader]));
        stage.cluster.successor(leader);
        stage.rest(50..200);
    }
}

pub fn stop_cleanly(stage: &mut Stage, leader: Id) {
    let follower = stage.any_but(&[leader]);
    for id in [leader, follower] {
        stage.cluster.stop(id);
        stage.rest(0..150);
        stage.cluster.run(&[id]);
    }
}

pub fn freeze_leader(stage: &mut Stage, leader: Id) {
    let lines = stage.lines_to(leader);
    stage.cluster.freeze(leader);
    stage.stray_write(leader);
    stage.tempt(leader, lines);
    stage.rest(0..200);
    stage.cluster.thaw(leader);
}

/// With no write in flight, nothing but asking a majority keeps it from a stale answer.
pub fn freeze_idle_leader(stage: &mut Stage, leader: Id) {
    stage.set_quiet(true);
    stage.rest(80..120);
    let lines = stage.lines_to(leader);
    stage.cluster.freeze(leader);
    stage.cluster.cut_off(&[leader], Link::Silent);
    stage.tempt(leader, lines);
    stage.cluster.thaw(leader);
    stage.rest(100..200);
}

pub fn cut_off_leader(stage: &mut Stage, leader: Id) {
    let (side, link) = (stage.minority_with(leader), stage.any_cut());
    let lines = stage.lines_to(leader);
    stage.cluster.cut_off(&side, link);
    stage.pester_until_deposed(leader);
    stage.tempt(leader, lines);
    stage.rest(100..500);
}

pub fn cut_off_idle_leader(stage: &mut Stage, leader: Id) {
    stage.set_quiet(true);
    stage.rest(80..120);
    let (side, link) = (stage.minority_with(leader), stage.any_cut());
    let lines = stage.lines_to(leader);
    stage.cluster.cut_off(&side, link);
    stage.tempt(leader, lines);
    stage.rest(100..200);
}

/// Members that restart forget the leader's lease, so they elect another before it has any doubt.
pub fn cut_off_and_restart_the_rest(stage: &mut Stage, leader: Id) {
    stage.set_quiet(true);
    stage.rest(80..120);
    let (others, lines) = (stage.cluster.others(&[leader]), stage.lines_to(leader));
    stage.cluster.cut_off(&[leader], Link::Silent);
    stage.cluster.kill(&others);
    stage.cluster.run(&others);
    stage.tempt(leader, lines);
    stage.rest(100..200);
}

/// The leader goes on, and the followers' readers must not see the past.
pub fn lose_followers(stage: &mut Stage, leader: Id) {
    let first = stage.any_but(&[leader]);
    for id in stage.minority_with(first).into_iter().filter(|&id| id != leader) {
        stage.set_link(leader, id, slow(40));
        stage.rest(150..250);
        let link = stage.any_cut();
        match stage.random.random_range(0..4) {
            0 => stage.cluster.kill(&[id]),
            1 => stage.cluster.freeze(id),
            // It can still reach the others, and tries to win them over.
            2 => stage.cluster.proxy.part(&[leader], &[id], link),
            _ => stage.cluster.cut_off(&[id], link),
        }
    }
    stage.rest(300..900);
}

/// A member can be heard and not hear, or the reverse.
pub fn cut_one_way(stage: &mut Stage, leader: Id) {
    let id = if stage.random.random_ratio(3, 4) { leader } else { stage.any_but(&[leader]) };
    let (is_mute, link) = (stage.toss(), stage.any_cut());
    for other in stage.cluster.others(&[id]) {
        let (from, to) = if is_mute { (id, other) } else { (other, id) };
        stage.set_link(from, to, link);
    }
    // Its lease lapses among these, so it takes some and refuses others in one term.
    for _ in 0..stage.random.random_range(5..15) {
        stage.stray_write(leader);
        stage.rest(60..100);
    }
}

/// Ends the leader's term with writes in flight, and lets no one else lead before it does again.
pub fn re_elect(stage: &mut Stage, leader: Id) {
    let (term, others) = (stage.cluster.term(leader), stage.cluster.others(&[leader]));
    let is_late = stage.toss();
    stage.set_quiet(is_late);
    stage.rest(50..80);
    stage.cluster.cut_off(&[leader], Link::Silent);
    // Slow enough to catch a candidate before it has its votes.
    stage.cluster.proxy.part(&others, &others, slow(40));
    if is_late {
        // Its lease lapses, so Raft refuses even its first proposal, and it tries that again.
        stage.rest(500..600);
    }
    stage.pester_until(leader, |cluster| others.iter().find(|&&id| cluster.term(id) > term));
    stage.cluster.proxy.part(&others, &others, Link::Silent);
    stage.cluster.cut_off(&[leader], Link::Open);
    for _ in 0..12 {
        if stage.cluster.term(leader) > term && stage.cluster.leads(leader) {
            return stage.round.tally.add("leaders re-elected at once", 1);
        }
        stage.stray_write(leader);
        stage.rest(100..150);
    }
}

/// Deposes the leader with writes in flight, and hands it the lead as soon as it is back.
pub fn reinstate(stage: &mut Stage, leader: Id) {
    let link = stage.any_cut();
    stage.cluster.cut_off(&[leader], link);
    stage.pester_until_deposed(leader);
    stage.cluster.revive();
    stage.cluster.hand_over(leader);
}

/// An old proposal would then follow on without a gap, so only its term gives it away.
pub fn reinstate_with_no_writes_between(stage: &mut Stage, leader: Id) {
    stage.set_quiet(true);
    stage.rest(80..120);
    reinstate(stage, leader);
    stage.rest(250..350);
}

pub fn hand_over_and_back(stage: &mut Stage, leader: Id) {
    let link = slow(stage.random.random_range(0..15));
    stage.cluster.cut_off(&[leader], link);
    for _ in 0..3 {
        let other = stage.any_but(&[leader]);
        stage.order(leader, &format!("MEMBER LEAD {other}"));
        for _ in 0..4 {
            stage.stray_write(leader);
            stage.rest(0..15);
        }
        stage.cluster.hand_over(other);
        stage.cluster.hand_over(leader);
        stage.rest(0..80);
    }
}

/// The leader's snapshot begins while it holds writes that will never commit.
pub fn save(stage: &mut Stage, leader: Id) {
    for id in stage.cluster.voters.clone() {
        stage.order(id, "SAVE");
    }
    stage.rest(50..150);
    stage.cluster.cut_off(&[leader], Link::Silent);
    stage.stray_write(leader);
    stage.rest(10..30);
    stage.order(leader, "SAVE");
    stage.pester_until_deposed(leader);
    if stage.toss() {
        stage.cluster.kill(&[leader]);
    }
}

/// A member misses more than the others keep of their logs, and so needs a snapshot.
pub fn leave_behind(stage: &mut Stage, leader: Id) {
    let id = if stage.toss() { leader } else { stage.any_but(&[leader]) };
    stage.cluster.cut_off(&[id], Link::Reset);
    stage.stray_write(id);
    stage.rest(10..30);
    let is_killed = stage.toss();
    if is_killed {
        stage.cluster.kill(&[id]);
    } else {
        stage.cluster.freeze(id);
    }
    // The feed's reader has to keep up, since the history is smaller than all this.
    let mut feed = stage.feed.lock();
    for _ in 0..20 {
        stage.cluster.fill(1, "ballast", 1 << 20);
        feed.move_mark(stage.cluster);
    }
    drop(feed);
    stage.cluster.write(&["SELECT 1", "DEL ballast"]);
    for other in stage.cluster.others(&[id]) {
        stage.cluster.read(other, "SAVE");
    }

    let loads = |stage: &Stage| stage.cluster[id].whole_log().matches("leader's snapshot").count();
    let before = loads(stage);
    stage.cluster.revive();
    stage.cluster.settle();
    stage.round.tally.add("snapshots loaded from a leader", loads(stage) - before);
}

/// The removed member runs until the round ends, and its reader goes on asking it.
pub fn replace(stage: &mut Stage, leader: Id) {
    let old = if stage.toss() { leader } else { stage.any_but(&[leader]) };
    let (new, removes_first) = (stage.cluster.joiner(FLAGS), stage.toss());
    if removes_first {
        stage.cluster.remove(old);
    }
    if stage.toss() {
        let leader = stage.cluster.settle();
        stage.order(leader, &stage.cluster.add_request(new));
        stage.rest(0..60);
        stage.cluster.kill(&[leader]);
        stage.cluster.run(&[leader]);
    }
    stage.cluster.add(new);
    if !removes_first {
        stage.cluster.remove(old);
    }
}

/// Faults on top of each other, with no regard for a majority.
pub fn storm(stage: &mut Stage, _: Id) {
    for _ in 0..10 {
        let mut ids = stage.cluster.voters.clone();
        ids.shuffle(&mut stage.random);
        let (id, other, link) = (ids[0], ids[1], stage.any_cut());
        let leader = stage.cluster.find_leader(&[]).unwrap_or(id);
        match stage.random.random_range(0..11) {
            _ if !stage.cluster[id].is_running() => stage.cluster.run(&[id]),
            _ if !stage.cluster[id].is_awake() => stage.cluster.thaw(id),
            0 => stage.cluster.kill(&[id]),
            1 => stage.cluster.freeze(id),
            2 => stage.cluster.cut_off(&[leader], link),
            3 => stage.set_link(id, other, link),
            4 => stage.set_link(id, other, slow(60)),
            5 => stage.order(leader, &format!("MEMBER LEAD {other}")),
            6 => stage.order(id, "SAVE"),
            7 => stage.cluster.delay_links(Duration::from_millis(80)),
            8 => stage.cluster.set_syncs(id, Syncs::Slow(Duration::from_millis(80))),
            9 => stage.set_link(leader, other, Link::DropsLarge),
            _ => stage.cluster.revive(),
        }
        stage.stray_write(leader);
        stage.rest(20..250);
    }
}
