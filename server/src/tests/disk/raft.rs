//! A member's directory: power cuts before every step, failing disks, and damage.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::{BasicNode, EntryPayload, LogIdOptionExt, RaftLogReader};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use skipkv_engine::disk::Error;
use skipkv_engine::disk::raft::{
    BatchChunk, Entry, LogId, Membership, Opened, Point, Vote, open_on,
};
use skipkv_engine::{Keyspace, SnapshotCut};

use super::simulated::{CUTS, Image, Simulated, Step};
use super::{Connection, ONLY_WHEN_ASKED, bare_keyspace, read, serve};

/// What a log holds.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Model {
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    pub entries: Vec<Entry>,
}

pub struct Member {
    opened: Option<Opened>,
    keyspace: Arc<Keyspace>,
}

impl Member {
    pub fn open(disk: &Simulated, founders: Option<&Membership>) -> Result<Member, Error> {
        let keyspace = bare_keyspace(16);
        let opened = open_on(Arc::new(disk.clone()), 1, founders, &keyspace)?;
        Ok(Member { opened: Some(opened), keyspace })
    }

    pub fn parts(&self) -> &Opened {
        self.opened.as_ref().unwrap()
    }

    pub async fn contents(&self) -> Model {
        let mut log = self.parts().log.clone();
        let purged = log.get_log_state().await.unwrap().last_purged_log_id;
        let entries = log.try_get_log_entries(..).await.unwrap();
        Model { vote: log.read_vote().await.unwrap(), purged, entries }
    }

    /// Makes a change, and waits until it is on disk.
    pub async fn change(&self, from: &Model, to: &Model) -> io::Result<()> {
        let mut log = self.parts().log.clone();
        let last = |model: &Model| model.entries.last().map(|entry| entry.log_id).or(model.purged);
        if to.purged != from.purged {
            let mut point = Point::default();
            point.meta.last_log_id = to.purged;
            let cut = || (SnapshotCut { revision: 0, time: 0, history: None }, || Ok(point));
            self.parts().snapshots.take(&self.keyspace, cut, || Ok(()))?;
            log.purge(to.purged.unwrap()).await?;
        } else if to.entries.len() < from.entries.len() {
            log.truncate_after(last(to)).await?;
        } else if to.entries.len() > from.entries.len() {
            let new = to.entries[from.entries.len()..].to_vec();
            return log.blocking_append(new).await.map_err(io::Error::other);
        }
        log.save_vote(&to.vote.unwrap()).await
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let Opened { log, log_thread, .. } = self.opened.take().unwrap();
        log.close();
        log_thread.join().unwrap();
    }
}

/// A log's states, each one change after the last. They fill several files.
pub fn life(seed: u64, steps: usize) -> Vec<Model> {
    let (mut random, mut term) = (SmallRng::seed_from_u64(seed), 1);
    let mut states =
        vec![Model::default(), Model { vote: Some(Vote::new(1, 1)), ..Model::default() }];
    for _ in 0..steps {
        let mut model = states[states.len() - 1].clone();
        let next = model.purged.next_index() + model.entries.len() as u64;
        match random.random_range(0..12) {
            0 if model.entries.len() > 1 => {
                model.entries.truncate(random.random_range(0..model.entries.len()));
                term += 1;
            }
            1 if !model.entries.is_empty() => {
                let gone = model.entries.drain(..=random.random_range(0..model.entries.len()));
                model.purged = gone.last().map(|entry| entry.log_id);
            }
            2 => {
                term += 1;
                model.vote = Some(Vote::new_committed(term, 2));
            }
            _ => model.entries.extend((next..next + random.random_range(1..4)).map(|index| {
                let bytes = Bytes::from(vec![random.random(); random.random_range(0..2000)]);
                let payload = EntryPayload::Normal(BatchChunk { bytes, ..BatchChunk::default() });
                Entry { log_id: LogId::new_term_index(term, index), payload }
            })),
        }
        states.push(model);
    }
    states
}

/// The directory after such a life.
pub async fn lived(states: &[Model]) -> Image {
    let disk = Simulated::default();
    let member = Member::open(&disk, None).unwrap();
    for pair in states.windows(2) {
        member.change(&pair[0], &pair[1]).await.unwrap();
        assert!(member.contents().await == pair[1]);
    }
    drop(member);
    disk.image()
}

#[tokio::test]
async fn a_power_cut_leaves_the_log_as_it_was_before_or_after_the_change_under_way() {
    let (states, disk, mut random) =
        (life(1, 70), Simulated::default(), SmallRng::seed_from_u64(1));
    let (moments, done) = (Arc::new(Mutex::new(Vec::new())), Arc::new(Mutex::new(0)));
    let seen = (moments.clone(), done.clone());
    disk.before_each_step(move |disk, step| {
        if step != Step::Read {
            let done = seen.1.lock();
            seen.0.lock().push((*done, disk.state()));
        }
        Ok(())
    });
    let member = Member::open(&disk, None).unwrap();
    for pair in states.windows(2) {
        member.change(&pair[0], &pair[1]).await.unwrap();
        *done.lock() += 1;
    }
    drop(member);
    assert!(!disk.image().contains_key("raft-00000001.skv"));

    let moments = std::mem::take(&mut *moments.lock());
    for (moment, (done, state)) in moments.into_iter().enumerate() {
        for (cut, image) in state.after_each_cut(&mut random) {
            let disk = Simulated::holding(&image);
            let member =
                Member::open(&disk, None).unwrap_or_else(|cause| panic!("{moment}: {cause}"));
            let found = member.contents().await;
            assert!(states[done..].iter().take(2).any(|state| *state == found), "{moment} {cut:?}");
            let later = Model { vote: Some(Vote::new(1000, 3)), ..found.clone() };
            member.change(&found, &later).await.unwrap();
            drop(member);
            assert!(Member::open(&disk, None).unwrap().contents().await == later);
        }
    }
}

#[tokio::test]
async fn a_log_reads_back_as_it_was_written() {
    for seed in 2..8 {
        let states = life(seed, 150);
        let member = Member::open(&Simulated::holding(&lived(&states).await), None).unwrap();
        assert!(member.contents().await == states[states.len() - 1], "seed {seed}");
    }
}

#[tokio::test]
async fn a_missing_or_damaged_file_is_named_and_nothing_is_changed() {
    let mut states = life(3, 300);
    let is_long = |state: &Model| state.purged.is_some() && state.entries.len() > 40;
    states.truncate(states.iter().position(is_long).unwrap() + 1);
    let whole = lived(&states).await;
    assert!(whole.len() > 3);
    for name in whole.keys() {
        let (mut missing, mut damaged) = (whole.clone(), whole.clone());
        missing.remove(name);
        damaged.get_mut(name).unwrap()[50] ^= 1;
        for (image, cause) in [(missing, "is missing"), (damaged, "is damaged")] {
            let disk = Simulated::holding(&image);
            match Member::open(&disk, None) {
                Err(error) => assert!(error.to_string().contains(cause), "{name}: {error}"),
                // The oldest file may hold only entries that have been purged.
                Ok(member) => {
                    assert!(!image.contains_key(name));
                    assert!(member.contents().await == states[states.len() - 1], "{name}");
                    continue;
                }
            }
            assert!(disk.image() == image && read(&image).is_err());
        }
    }
}

#[tokio::test]
async fn after_a_failed_sync_nothing_more_is_acknowledged() {
    let (disk, states) = (Simulated::default(), life(4, 5));
    let member = Member::open(&disk, None).unwrap();
    member.change(&states[0], &states[1]).await.unwrap();
    disk.before_each_step(|_, step| match step {
        Step::Sync => Err(io::Error::other("the disk is on fire")),
        _ => Ok(()),
    });
    assert!(member.change(&states[1], &states[2]).await.is_err());
    disk.before_each_step(|_, _| Ok(()));
    let error = member.change(&states[2], &states[2]).await.unwrap_err();
    assert!(error.to_string().contains("on fire"), "{error}");
}

#[test]
fn a_single_servers_data_is_whole_whenever_the_power_fails_as_it_becomes_a_member() {
    let (disk, mut random) = (Simulated::default(), SmallRng::seed_from_u64(5));
    let server = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
    Connection::to(server.addr())
        .check("MSET a 1 b 2 => OK\nSAVE => OK\nAPPEND a 0 => :2\nMOVE b 3 => :1");
    drop(server);
    let data = read(&disk.image()).unwrap();

    let moments = Arc::new(Mutex::new(Vec::new()));
    let seen = moments.clone();
    disk.before_each_step(move |disk, _| {
        seen.lock().push(disk.state());
        Ok(())
    });
    let nodes = std::collections::BTreeMap::from([(1, BasicNode::new("localhost:1"))]);
    let alone = Membership::new(vec![[1].into()], nodes).unwrap();
    drop(Member::open(&disk, Some(&alone)).unwrap());
    let moments = std::mem::take(&mut *moments.lock());
    for (state, cut) in moments.iter().flat_map(|state| CUTS.map(|cut| (state, cut))) {
        let image = state.after_power_cut(cut, &mut random);
        assert_eq!(read(&image).unwrap(), data);
        let disk = Simulated::holding(&image);
        let member = Member::open(&disk, Some(&alone)).unwrap();
        assert_eq!(member.keyspace.totals().keys, 2);
        assert_eq!(member.parts().loaded.meta.last_membership.membership(), &alone);
        drop(member);
        assert_eq!(read(&disk.image()).unwrap(), data);
    }
}
