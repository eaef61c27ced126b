//! What a member's log remembers and notices: marks, landmarks, contradictions, and changed files.

use openraft::EntryPayload;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use skipkv_engine::KeyOrder;
use skipkv_engine::disk::device::Disk;
use skipkv_engine::disk::raft::{BatchChunk, Entry, HighWater, LogId, Vote};
use skipkv_engine::disk::record::{Checkpoint, Record};

use super::raft::{Member, Model, life, lived};
use super::simulated::Simulated;

fn id(term: u64, index: u64) -> LogId {
    LogId::new_term_index(term, index)
}

fn blank(term: u64, index: u64) -> Entry {
    Entry { log_id: id(term, index), payload: EntryPayload::Blank }
}

#[tokio::test]
async fn a_current_leader_must_have_every_committed_entry() {
    let member = Member::open(&Simulated::default(), None).unwrap();
    let mut log = member.parts().log.clone();
    log.save_vote(&Vote::new_committed(4, 2)).await.unwrap();
    log.blocking_append([blank(1, 0), blank(1, 1), blank(3, 2), blank(3, 3), blank(4, 4)])
        .await
        .unwrap();
    log.save_committed(Some(id(3, 3))).await.unwrap();
    for (term, entries, contradiction) in [
        (5, &[id(1, 1), id(3, 2), id(3, 3), id(5, 4)][..], None),
        (5, &[id(1, 1), id(5, 2)], Some(2)),
        (5, &[id(3, 2), id(5, 3)], Some(3)),
        (5, &[id(2, 9)], Some(9)),
        (2, &[id(1, 1), id(2, 2)], None),
    ] {
        let found = log.first_contradiction(Vote::new_committed(term, 3), entries.iter().copied());
        assert_eq!(found, contradiction, "{entries:?}");
    }
}

#[tokio::test]
async fn marks_and_landmarks_outlast_the_files_that_they_were_written_to() {
    let disk = Simulated::default();
    let member = Member::open(&disk, None).unwrap();
    let mut log = member.parts().log.clone();
    let mark = HighWater { term: 7, index: 9 };
    log.note_high_water(2, mark);
    log.note_high_water(2, HighWater { term: 6, index: 99 });
    let chunk = |index, chunk| Entry { log_id: id(1, index), payload: EntryPayload::Normal(chunk) };
    let mut start = Vec::new();
    Record::Checkpoint(Checkpoint::start(None, 0, KeyOrder::Numeric)).encode(&mut start);
    let start = BatchChunk { bytes: start.into(), ..BatchChunk::default() };
    log.blocking_append([blank(1, 0), chunk(1, start)]).await.unwrap();
    let landmarks = log.outline().landmarks;
    assert_eq!(landmarks.len(), 2);
    for index in 2..12 {
        let large =
            BatchChunk { total: 9000, bytes: vec![1; 9000].into(), ..BatchChunk::default() };
        log.blocking_append([chunk(index, large)]).await.unwrap();
    }
    log.blocking_append([blank(2, 12)]).await.unwrap();
    log.truncate_after(Some(id(1, 11))).await.unwrap();
    let vote = Some(Vote::new(2, 2));
    member
        .change(&Model::default(), &Model { vote, purged: Some(id(1, 10)), entries: vec![] })
        .await
        .unwrap();
    drop(member);
    assert!(!disk.image().contains_key("raft-00000001.skv"));

    let member = Member::open(&disk, None).unwrap();
    assert_eq!(member.parts().log.high_water_of(2), mark);
    assert_eq!(member.parts().log.outline().landmarks, landmarks);
}

#[tokio::test]
async fn deleted_files_are_put_back_while_the_log_goes_on() {
    let states = life(3, 200);
    let (earlier, later) = states.split_at(100);
    let disk = Simulated::holding(&lived(earlier).await);
    let member = Member::open(&disk, None).unwrap();
    for (step, (from, to)) in states[99..].iter().zip(later).enumerate() {
        if step % 9 == 0 {
            // Only the log's thread changes names meanwhile, so a file may be gone already.
            let names = disk.names().unwrap().into_iter().filter(|name| name.ends_with(".skv"));
            names.for_each(|name| drop(disk.remove(&name)));
        }
        member.change(from, to).await.unwrap();
        assert!(member.contents().await == *to);
    }
    drop(member);
    let reopened = Member::open(&Simulated::holding(&disk.image()), None).unwrap();
    assert!(reopened.contents().await == states[states.len() - 1]);
}
