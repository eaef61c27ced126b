//! Opens a member's data directory. A single server's becomes the first member of a new cluster.

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use super::assembly::checkpoint;
use super::codec::Codec;
use super::index::Index;
use super::record::Identity;
use super::replay::{newest_snapshot, read_snapshot};
use super::retirement::{refuse_foreign_snapshot, refuse_marked, refuse_older_copy};
use super::snapshots::{load_history, remove_all_but};
use super::watched::{COPY_DRAFT, WatchedDisk};
use super::{
    LogId, Membership, Point, RaftLog, SnapshotData, SnapshotFiles, SnapshotMeta, StoredMembership,
    segments,
};
use crate::commit::record::Position;
use crate::commit::sink::SnapshotCut;
use crate::disk::device::Disk;
use crate::disk::directory::Directory;
use crate::disk::error::{During, Error};
use crate::disk::format::{FIRST_GENERATION, FileId, VERSION};
use crate::disk::inventory::Inventory;
use crate::disk::origin::refuse_unrestored_data;
use crate::disk::replay::Contents;
use crate::disk::{history, record, store};
use crate::txn::keyspace::Keyspace;

pub struct Opened {
    pub log: RaftLog,
    /// It ends once the log is [closed](RaftLog::close).
    pub log_thread: JoinHandle<()>,
    pub snapshots: SnapshotFiles,
    /// How far the keyspace has been loaded. The entries after that are for Raft to apply.
    pub loaded: Point,
    /// An earlier release wrote it last.
    pub is_upgraded: bool,
}

impl Identity {
    pub fn founders_of(members: &Membership) -> u64 {
        crc32fast::hash(&members.to_bytes()).into()
    }
}

/// Loads the newest snapshot into an empty keyspace. `founders` are the members to form a new cluster
/// with, unless this one is to join another.
pub fn open(
    path: &Path,
    member: u64,
    founders: Option<&Membership>,
    keyspace: &Keyspace,
) -> Result<Opened, Error> {
    open_on(Arc::new(Directory::claim(path)?), member, founders, keyspace)
}

pub fn open_on(
    disk: Arc<dyn Disk>,
    member: u64,
    founders: Option<&Membership>,
    keyspace: &Keyspace,
) -> Result<Opened, Error> {
    let path = disk.path().to_owned();
    refuse_marked(&*disk, member)?;
    keyspace.clock().expect_origin();
    Inventory::new(disk.clone())?.finish_erasing()?;
    let is_new = segments::list(&*disk).during("list", &path)?.is_empty();
    let (mut index, mut found) = (Index::default(), Vec::new());
    if is_new {
        if Contents::list(&*disk)?.is_empty() {
            refuse_unrestored_data(&*disk)?;
        }
        index.identity = Identity::new(member);
    } else {
        segments::scan(&*disk, &mut index, &mut found)?;
    }
    if index.identity.member != member {
        return Err(Error::OtherMember { path, member: index.identity.member });
    }

    let newest = newest_snapshot(&*disk)?;
    let (mut loaded, mut current, mut seed) = (Point::default(), None, None);
    let last_single_log = Contents::list(&*disk)?.last_log();
    if last_single_log.is_some() {
        let alone = founders.filter(|all| all.nodes().count() == 1 && index.last().is_none());
        let alone = alone.ok_or_else(|| Error::OfSingleServer(path.clone()))?;
        index.identity.founders = Some(Identity::founders_of(alone));
        seed = Some(load_single(&*disk, alone, keyspace)?);
    } else if is_new && newest.is_some() {
        return Err(Error::Missing(path.join(FileId::raft(FIRST_GENERATION).name())));
    } else {
        keyspace.feed().start(0, None);
        if let Some(id) = newest {
            loaded = load_snapshot(&*disk, id, keyspace)?;
            refuse_foreign_snapshot(&*disk, &index, (id, loaded.position))?;
            let data = SnapshotData::open(&*disk, id).during("open", path.join(id.name()))?;
            current = Some((loaded.meta.clone(), data));
        }
        if index.purged > loaded.meta.last_log_id {
            return Err(Error::Missing(path.join("snapshot-*.skv")));
        }
    }

    index.snapshot = loaded.meta.last_log_id;
    refuse_older_copy(&*disk, &index)?;

    let file = match found.last() {
        Some(last) => segments::reopen(&*disk, last),
        None => segments::create_first(&*disk, &index),
    };
    let mut file = file.during("write to", &path)?;
    // An earlier skipkv must meet a newer file header before it meets a record that it lacks.
    let is_upgraded = found.last().is_some_and(|last| last.version < VERSION);
    if is_upgraded {
        let rolled = segments::roll(&*disk, &mut file, &mut segments::summary_frame(&index));
        rolled.during("write to", &path)?;
        tracing::info!("upgraded {path:?} to format version {VERSION}");
    }
    let mut drafts = disk.names().during("list", &path)?;
    drafts.retain(|name| FileId::is_draft_name(name) || name == COPY_DRAFT);
    drafts.iter().try_for_each(|name| disk.remove(name)).during("write to", &path)?;
    let last_generation = last_single_log.max(newest).map_or(FIRST_GENERATION, |id| id.generation);
    let disk = Arc::new(WatchedDisk::new(disk).during("read", &path)?);
    let log = RaftLog::new(disk.clone(), index);
    let snapshots = SnapshotFiles::new(log.clone(), last_generation, current);
    if let Some(point) = seed {
        // Until this has its name, the next start does the same again.
        let cut =
            || (SnapshotCut::after(point.position.revision, keyspace.feed()), || Ok(point.clone()));
        snapshots.take(keyspace, cut, || Ok(())).during("write a snapshot to", &path)?;
        tracing::info!("{path:?} is now the first member of a new cluster");
        loaded = point;
    } else {
        remove_all_but(&*disk, newest).during("write to", &path)?;
    }

    let writer = log.clone();
    let log_thread = keyspace.threads().spawn("log", move || writer.run(file));
    Ok(Opened {
        log,
        log_thread: log_thread.during("start a thread for", &path)?,
        snapshots,
        loaded,
        is_upgraded,
    })
}

/// Loads a single server's files as if they were a new cluster's first entry.
fn load_single(disk: &dyn Disk, alone: &Membership, keyspace: &Keyspace) -> Result<Point, Error> {
    let revision = store::load(disk, keyspace)?.last().map_or(0, |file| file.position.revision);
    // Two copies of a directory must make two clusters.
    let cluster = rand::random();
    keyspace.feed().start(revision, None);
    keyspace.feed().compact(revision);
    history::begin_run(keyspace, checkpoint(cluster, 0, revision, keyspace.intended_order()));
    let first = Some(LogId::new_term_index(0, 0));
    let last_membership = StoredMembership::new(first, alone.clone());
    let meta = SnapshotMeta { last_log_id: first, last_membership };
    Ok(Point { meta, position: Position { history: Some(cluster), revision } })
}

fn load_snapshot(disk: &dyn Disk, id: FileId, keyspace: &Keyspace) -> Result<Point, Error> {
    let started = Instant::now();
    let point = read_snapshot(disk, id, &mut Vec::new(), |payload| {
        load_history(keyspace, payload);
        let too_few = |db| Error::TooFewDatabases { path: disk.path().into(), db };
        keyspace.load(record::effects(payload)).map_err(too_few)
    })?;
    let (keys, path) = (keyspace.totals().keys, disk.path());
    tracing::info!("loaded {keys} keys from {id} in {path:?} in {:.2?}", started.elapsed());
    Ok(point)
}
