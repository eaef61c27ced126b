//! Older copies of members' directories that are put back.

use std::fs;

use skipkv_engine::disk::format::{FILE_HEADER_LEN, FRAME_HEADER_LEN, FrameHeader, Place};
use skipkv_engine::disk::writer::Frame;
use skipkv_testkit::cluster::{Cluster, Id, Link};
use skipkv_testkit::{Page, assert_says, until};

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
fn so_does_one_that_skips_a_batch() {
    let mut cluster = started();
    let [_, odd, _] = cluster.roles();
    cluster.write(&["SET skipped 2"]);
    cluster.read(odd, "GET skipped");
    let [term, index] =
        ["raft_term", "raft_applied"].map(|it| cluster.number(odd, it).unwrap() as u8);
    cluster.stop(odd);
    // The entry keeps its id, but its chunk names another term.
    let path = cluster[odd].data.join("raft-00000001.skv");
    let mut log = fs::read(&path).unwrap();
    let at = log.windows(5).rposition(|bytes| bytes == [3, term, index, 1, term]).unwrap();
    log[at + 4] += 1;
    fs::write(&path, with_sound_checksums(&log)).unwrap();
    assert_stops(&mut cluster, odd, "differs from the majority's");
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
    cluster.write(&["SET a 1", "SET b 2"]);
    let between = cursor(&cluster);
    cluster.hand_over(cluster.others(&[cluster.settle()])[0]);
    cluster.write(&["SET c 3"]);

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
