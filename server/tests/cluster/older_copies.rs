//! Older copies of members' directories that are put back.

use std::fs;

use skipkv_engine::disk::format::{FILE_HEADER_LEN, FRAME_HEADER_LEN, FrameHeader, Place};
use skipkv_engine::disk::writer::Frame;
use skipkv_testkit::cluster::{Cluster, Id, Link, has_code};
use skipkv_testkit::{Folder, Page, assert_says, eventually, pause, run, until};

/// A cluster whose members all have the key `first`.
fn started() -> Cluster {
    let cluster = Cluster::start(3, &[]);
    cluster.write(&["SET first 1"]);
    cluster.same_data();
    cluster
}

#[track_caller]
fn assert_stops(cluster: &mut Cluster, id: Id, cause: &str) {
    cluster[id].spawn();
    assert_says(cluster.await_failure(id), &[cause, &format!("MEMBER REMOVE {id}")]);
}

#[track_caller]
pub fn assert_check_refuses(cluster: &Cluster, id: Id, cause: &str) {
    let (data, salvaged) = (cluster[id].data.to_str().unwrap(), Folder::new());
    let (code, report) = run(&["check", data]);
    assert_eq!(code, 1, "{report}");
    assert_says(report, &["not ok", cause]);
    let (code, report) = run(&["check", data, "--salvage", &salvaged.path]);
    assert_eq!(code, 0, "{report}");
}

fn keys(cluster: &Cluster) -> Vec<String> {
    cluster.same_data().into_keys().map(|(_, key)| key).collect()
}

#[test]
fn the_leader_knows_a_copy_that_lacks_one_acknowledged_write() {
    let mut cluster = started();
    let [leader, copied, other] = cluster.roles();
    cluster.cut_off(&[other], Link::Reset);
    let copy = cluster.copy_directory(copied);
    cluster.write(&["SET second 2"]);
    cluster.kill(&[copied]);
    cluster.put_back(copied, &copy);
    assert_stops(&mut cluster, copied, "runs on an older copy");
    cluster.await_log(leader, "runs on an older copy");

    // With no witness in reach, it could win the vote of the member that lacks that write too.
    cluster.kill(&[leader]);
    cluster.proxy.mend();
    assert_stops(&mut cluster, copied, "is an older copy");
    assert_check_refuses(&cluster, copied, "is an older copy");

    cluster.run(&[leader]);
    cluster.remove(copied);
    let new = cluster.joiner(&[]);
    cluster.add(new);
    assert_eq!(keys(&cluster), ["first", "second"]);
}

#[test]
fn a_follower_knows_an_older_copy_too_even_after_a_restart() {
    let mut cluster = started();
    let [_, copied, _] = cluster.roles();
    cluster.stop(copied);
    let copy = cluster.copy_directory(copied);
    // A copy that lacks nothing is as good as the directory.
    cluster.put_back(copied, &copy);
    cluster.run(&[copied]);
    let leader = cluster.settle();
    let witness = cluster.others(&[copied]).into_iter().rfind(|&id| id != leader).unwrap();
    for _ in 0..2 {
        cluster.write(&["SET second 2"]);
        cluster.read(witness, "GET second");
        until("the witness has seen it catch up", || {
            (cluster.member_list(witness)?[&copied]["lag"] == "0").then_some(())
        });
        // What it has applied is on its disk a moment later.
        pause(300);
    }
    cluster.kill(&cluster.others(&[witness]));
    cluster.stop(witness);
    cluster.put_back(copied, &copy);
    cluster.run(&[witness]);
    assert_stops(&mut cluster, copied, "runs on an older copy");
}

#[test]
fn a_member_whose_commits_the_majority_has_replaced_stops() {
    let mut cluster = started();
    let [leader, copied, absent] = cluster.roles();
    cluster.stop(absent);
    let copy = cluster.copy_directory(copied);
    for _ in 0..20 {
        cluster.write(&["SET lost 2"]);
    }
    // This hands over, so the next term is used twice as well.
    cluster.stop(leader);
    cluster.stop(copied);
    cluster.put_back(copied, &copy);
    cluster.run(&[copied, absent]);
    cluster.write(&["SET later 3"]);
    assert_stops(&mut cluster, leader, "differs from the majority's");
    assert_eq!(keys(&cluster), ["first", "later"]);
}

#[test]
fn so_does_one_that_was_killed_with_no_write_after_its_last_commit() {
    let mut cluster = started();
    let [leader, copied, absent] = cluster.roles();
    cluster.stop(absent);
    let copy = cluster.copy_directory(copied);
    cluster.write(&["SET lost 2"]);
    let log = cluster[leader].data.join("raft-00000001.skv");
    eventually(|| {
        let index = cluster.number(leader, "raft_applied").unwrap() as u8;
        let commit = [6, cluster.term(leader) as u8, index];
        fs::read(&log).unwrap().windows(3).any(|bytes| bytes == commit)
    });
    cluster.kill(&[leader, copied]);
    cluster.put_back(copied, &copy);
    cluster.run(&[copied, absent]);
    cluster.write(&["SET later 3"]);
    assert_stops(&mut cluster, leader, "differs from the majority's");
}

#[test]
fn so_does_one_whose_log_has_the_same_terms_and_indexes_with_other_writes() {
    let mut cluster = started();
    cluster.kill(&[1, 2, 3]);
    let copies = [1, 2].map(|id| cluster.copy_directory(id));
    cluster.revive();
    cluster.write(&["SET lost 2"]);
    cluster.same_data();
    cluster.kill(&[1, 2]);
    cluster.stop(3);
    cluster.put_back(1, &copies[0]);
    cluster.put_back(2, &copies[1]);
    cluster.run(&[1, 2]);
    cluster.write(&["SET later 3"]);
    assert_stops(&mut cluster, 3, "differs from the majority's");
    assert_eq!(keys(&cluster), ["first", "later"]);
}

#[test]
fn so_does_a_founder_on_a_copy_from_when_it_was_alone() {
    let mut cluster = Cluster::start(1, &[]);
    cluster.write(&["SET first 1"]);
    let copy = cluster.copy_directory(1);
    for _ in 0..2 {
        let new = cluster.joiner(&[]);
        cluster.add(new);
    }
    cluster.write(&["SET later 2"]);
    cluster.same_data();
    cluster.kill(&[1, 2, 3]);
    cluster.put_back(1, &copy);
    // It elects itself, and so has a leader when the others have none yet.
    cluster.run(&[1]);
    cluster.read(1, "GET first");
    cluster.run(&[2]);
    assert_says(cluster.await_failure(1), &["differs from the majority's", "MEMBER REMOVE 1"]);
    cluster.run(&[3]);
    assert_eq!(keys(&cluster), ["first", "later"]);
}

/// Stops a follower, and alters its log so that it will skip the write of the key `skipped`.
fn spoil_a_follower(cluster: &mut Cluster) -> Id {
    let [_, odd, _] = cluster.roles();
    cluster.write(&["SET skipped 2 NX"]);
    cluster.same_data();
    cluster.stop(odd);
    // The entry keeps its id, but its chunk names another term.
    let path = cluster[odd].data.join("raft-00000001.skv");
    let mut log = fs::read(&path).unwrap();
    let key_at = log.windows(7).position(|bytes| bytes == b"skipped").unwrap();
    let begins_entry = |bytes: &[u8]| matches!(*bytes, [3, term, _, 1, again] if term == again);
    let at = log[..key_at].windows(5).rposition(begins_entry).unwrap();
    log[at + 4] += 1;
    fs::write(&path, with_sound_checksums(&log)).unwrap();
    odd
}

#[test]
fn so_does_one_that_skips_a_batch() {
    let mut cluster = started();
    let odd = spoil_a_follower(&mut cluster);
    assert_stops(&mut cluster, odd, "differs from the majority's");
    assert_stops(&mut cluster, odd, "diverged.txt");
    assert_check_refuses(&cluster, odd, "differs from the majority's");
    assert_eq!(keys(&cluster), ["first", "skipped"]);
}

#[test]
fn of_two_that_have_applied_different_batches_neither_stops_or_serves_until_the_third_is_back() {
    let mut cluster = started();
    let odd = spoil_a_follower(&mut cluster);
    let sound = cluster.settle();
    let absent = cluster.others(&[odd, sound])[0];
    cluster.stop(absent);
    cluster.run(&[odd]);
    for id in [odd, sound] {
        cluster.await_log(id, "no longer work together");
    }
    pause(1200);
    for id in [odd, sound] {
        let reply = cluster.try_ask(id, "GET skipped");
        assert!(reply.is_none_or(|reply| has_code(&reply, &["CLUSTERDOWN"])));
    }
    // Members can compare themselves only at about the same entry, so the third must not move on first.
    cluster.proxy.part(&[sound], &[absent], Link::Reset);
    cluster.run(&[absent]);
    assert_says(cluster.await_failure(odd), &["differs from the majority's"]);
    cluster.proxy.mend();
    assert_eq!(keys(&cluster), ["first", "skipped"]);
}

fn with_sound_checksums(log: &[u8]) -> Vec<u8> {
    let mut sound = log[..FILE_HEADER_LEN].to_vec();
    while let Some(header) = log[sound.len()..].first_chunk() {
        let place = Place { generation: 1, offset: sound.len() as u64 };
        let len = FrameHeader::decode(header, place).unwrap().payload_len;
        let mut frame = Frame::default();
        frame.extend(&log[sound.len() + FRAME_HEADER_LEN..][..len as usize]);
        sound.extend(frame.close(place));
    }
    sound
}

#[test]
fn a_cursor_for_writes_that_all_members_have_lost_is_compacted() {
    let mut cluster = started();
    let cursor = |cluster: &Cluster| Page::of(&cluster.read(1, "CHANGES - +")).cursor;
    let kept = cursor(&cluster);
    cluster.kill(&[1, 2, 3]);
    let copies = [1, 2, 3].map(|id| (id, cluster.copy_directory(id)));
    cluster.revive();
    cluster.write(&["SET lost 2"]);
    let lost = cursor(&cluster);
    cluster.kill(&[1, 2, 3]);
    for (id, copy) in &copies {
        cluster.put_back(*id, copy);
    }
    cluster.revive();
    cluster.write(&["SET a 1 NX", "SET b 2 NX"]);
    let between = cursor(&cluster);
    cluster.hand_over(cluster.others(&[cluster.settle()])[0]);
    cluster.write(&["SET c 3 NX"]);

    // A snapshot has to keep the runs too.
    cluster.read_all(2, &["GET c", "SAVE"]);
    cluster.stop(2);
    cluster.revive();
    for id in [1, 2, 3] {
        let since = |cursor: &str| {
            let reply = cluster.read(id, &format!("CHANGES - + AFTER {cursor}"));
            Page::unless_compacted(&reply).map(|page| page.text())
        };
        assert_eq!(since(&lost), None);
        assert_eq!(since(&kept).unwrap(), "set a; set b; set c");
        assert_eq!(since(&between).unwrap(), "set c");
    }
}
