//! What operators do to members' directories. No acknowledged write may be lost by it.

use std::fs;

use skipkv_testkit::cluster::Id;
use skipkv_testkit::{Reply, assert_says, until};

use super::FLAGS;
use super::stage::Stage;

/// The member must stop, unless the copy lacks nothing that the others have counted on.
pub fn put_back_older_copy(stage: &mut Stage, _: Id) {
    let id = stage.any_but(&[]);
    let copy = stage.cluster.copy_directory(id);
    stage.cluster.write(&[format!("SET {}newer 1", stage.round.prefix)]);
    let leader = stage.cluster.settle();
    let term = stage.cluster.term(leader);
    // A leader that has seen this entry acknowledged knows any copy without it.
    let newer = stage.cluster.number(leader, "raft_applied");
    stage.rest(0..700);
    let applied = stage.cluster.number(leader, "raft_applied");
    let lag = stage.cluster.member_list(leader).and_then(|list| list[&id]["lag"].parse().ok());
    let acknowledged = applied.zip(lag).map(|(applied, lag)| applied.saturating_sub(lag));
    let is_witnessed = id != leader && newer.is_some() && acknowledged >= newer;
    stage.cluster.kill(&[id]);
    stage.cluster.put_back(id, &copy);
    stage.cluster[id].spawn();
    let has_stopped = until("an older copy stops or catches up", || {
        if stage.cluster[id].has_exited() {
            return Some(true);
        }
        matches!(stage.cluster.try_ask(id, "EXISTS nothing")?, Reply::Integer(_)).then_some(false)
    });
    let has_same_leader = stage.cluster.number(leader, "raft_term") == Some(term);
    assert!(has_stopped || !(is_witnessed && has_same_leader), "an older copy went unnoticed");
    if has_stopped {
        stage.round.tally.add("older copies that stopped", 1);
        replace_as_told(stage, id);
    }
}

pub fn wipe(stage: &mut Stage, _: Id) {
    let id = stage.any_but(&[]);
    stage.cluster.kill(&[id]);
    stage.cluster.wipe(id);
    stage.cluster[id].spawn();
    stage.cluster.await_failure(id);
    replace_as_told(stage, id);
}

fn replace_as_told(stage: &mut Stage, old: Id) {
    assert_says(stage.cluster[old].log(), &[&format!("MEMBER REMOVE {old}")]);
    stage.cluster.remove(old);
    let new = stage.cluster.joiner(FLAGS);
    stage.cluster.add(new);
}

/// A majority starts with empty directories while the rest are down, as if their volumes had not been
/// mounted. They must found no cluster. Then the volumes come back.
pub fn wipe_majority(stage: &mut Stage, _: Id) {
    let first = stage.any_but(&[]);
    let spared = stage.minority_with(first);
    let wiped = stage.cluster.others(&spared);
    stage.cluster.kill(&stage.cluster.voters.clone());
    let copies = Vec::from_iter(wiped.iter().map(|&id| stage.cluster.copy_directory(id)));
    for &id in &wiped {
        stage.cluster.wipe(id);
    }
    // A member that has joined since would never found a cluster, so all get a founder's flags.
    let (voters, flags) =
        (stage.cluster.voters.clone(), wiped.iter().map(|&id| stage.cluster[id].flags.clone()));
    let flags = Vec::from_iter(flags);
    wiped.iter().for_each(|&id| stage.cluster.configure(id, &voters, FLAGS));
    stage.cluster.run(&wiped);
    stage.rest(1000..1500);
    assert_eq!(stage.cluster.find_leader(&[]), None, "empty members have founded a cluster");
    stage.cluster.kill(&wiped);
    for ((&id, copy), flags) in wiped.iter().zip(&copies).zip(flags) {
        stage.cluster[id].flags = flags;
        stage.cluster.put_back(id, copy);
    }
}

/// Running members must put their files back, and have every write after a restart on them.
pub fn delete_files(stage: &mut Stage, _: Id) {
    let victims =
        if stage.toss() { stage.cluster.voters.clone() } else { vec![stage.any_but(&[])] };
    let start = if stage.toss() { "raft-" } else { "" };
    let before = Vec::from_iter(victims.iter().map(|&id| newest_files(stage, id)));
    for &id in &victims {
        assert!(stage.cluster.delete_files(id, start) > 0);
    }
    for (&id, before) in victims.iter().zip(before) {
        until("a member puts its files back", || {
            stage.cluster[id].assert_alive();
            let now = newest_files(stage, id);
            now.iter().zip(&before).all(|(now, before)| now >= before).then_some(())
        });
    }
    stage.rest(50..200);
    stage.cluster.kill(&victims);
}

/// The names of a member's newest log file and snapshot.
fn newest_files(stage: &Stage, id: Id) -> [Option<String>; 2] {
    ["raft-", "snapshot-"].map(|start| {
        let files = fs::read_dir(&stage.cluster[id].data).into_iter().flatten().flatten();
        let names = files.map(|file| file.file_name().into_string().unwrap());
        names.filter(|name| name.starts_with(start) && name.ends_with(".skv")).max()
    })
}
