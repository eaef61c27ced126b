//! A member's snapshot files. They are a single server's, with Raft's state in the first frame.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::assembly::{checkpoint, too_few_databases};
use super::codec::Codec;
use super::{RaftLog, SnapshotMeta, term_of};
use crate::commit::record::{Checkpoint, Position, Record};
use crate::commit::sink::SnapshotCut;
use crate::disk::device::{Disk, DiskFile};
use crate::disk::format::{FILE_HEADER_LEN, FileId, Place};
use crate::disk::reader::{Ending, Reader};
use crate::disk::snapshot::file::{CutSnapshot, SnapshotFile};
use crate::disk::writer::{Frame, Writer};
use crate::disk::{history, record};
use crate::feed::Lineage;
use crate::txn::keyspace::Keyspace;

/// Syncing often keeps the log's syncs from queueing behind this file.
const SYNC_EVERY: u64 = 8 << 20;

/// A place in the log between two batches, and the data's place in its history there.
#[derive(Clone, Debug, Default)]
pub struct Point {
    pub meta: SnapshotMeta,
    pub position: Position,
}

/// A whole snapshot file. It can still be read once a newer one has replaced it.
#[derive(Clone)]
pub struct SnapshotData {
    file: Arc<dyn DiskFile>,
    id: FileId,
    pub bytes: u64,
    /// Set if it has been received, and does not have its name yet.
    draft: Option<Arc<Unnamed>>,
}

/// Removes a draft that is not wanted after all.
struct Unnamed(Arc<dyn Disk>, FileId);

impl Drop for Unnamed {
    fn drop(&mut self) {
        let _ = self.0.remove(&self.1.draft_name());
    }
}

/// A snapshot that is being written or received.
pub struct Draft {
    writer: Writer,
    name: Unnamed,
    position: Position,
}

pub struct SnapshotFiles {
    disk: Arc<dyn Disk>,
    log: RaftLog,
    last_generation: AtomicU64,
    current: Mutex<Option<(SnapshotMeta, SnapshotData)>>,
    /// Held while one snapshot takes the place of another.
    publishing: Mutex<()>,
}

impl SnapshotData {
    pub(super) fn open(disk: &dyn Disk, id: FileId) -> io::Result<SnapshotData> {
        let file = disk.open_to_read(&id.name())?;
        Ok(SnapshotData { bytes: file.size()?, file, id, draft: None })
    }

    /// Shows `visit` each frame's payload, once its checksum has passed.
    pub fn read(&self, mut visit: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let start = Place { generation: self.id.generation, offset: FILE_HEADER_LEN as u64 };
        let mut reader = Reader::new(&*self.file, start, self.bytes);
        loop {
            match reader.next_frame()? {
                Ok(payload) => visit(payload)?,
                Err(Ending::Sealed) => return Ok(()),
                Err(_) => {
                    let cause = format!("{} is damaged at offset {}", self.id, reader.offset());
                    return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
                }
            }
        }
    }

    /// Puts its keys in the place of all that the keyspace has.
    pub fn load(&self, keyspace: &Keyspace) -> io::Result<Position> {
        let mut position = Position::default();
        keyspace.replace(|load| {
            self.read(|payload| {
                position.advance(payload).map_err(io::Error::other)?;
                load_history(keyspace, payload);
                load(&mut record::effects(payload))
                    .map_err(|db| io::Error::other(too_few_databases(db)))
            })
        })?;
        Ok(founded(position))
    }
}

/// The position with no history in place of 0, which a snapshot stores until the cluster has an id.
pub(super) fn founded(position: Position) -> Position {
    Position { history: position.history.filter(|&id| id != 0), ..position }
}

/// Gives the feed its share of a snapshot's payload. The feed keeps what it has, if the snapshot's
/// history goes on from there. The keyspace also gets the cluster's rules and its last time.
pub(super) fn load_history(keyspace: &Keyspace, payload: &[u8]) {
    let mut start = None;
    for record in Record::decode(payload) {
        match (record, start) {
            (Record::Checkpoint(checkpoint), _) => start = Some(checkpoint),
            (
                Record::History(floor, runs),
                Some(Checkpoint { history, group, run, revision, .. }),
            ) => {
                let lineage = Lineage::new(history, group, run, history::decode_runs(runs));
                keyspace.feed().adopt(lineage, floor, revision);
            }
            (Record::Rules(rules), _) => keyspace.adopt_rules(rules),
            (Record::Time(time), _) => keyspace.clock().note_recorded(time),
            _ => {}
        }
    }
    history::load(keyspace, payload);
}

/// Raft's state, if this payload has it.
pub(super) fn find_meta(payload: &[u8]) -> Option<SnapshotMeta> {
    Record::decode(payload).find_map(|record| match record {
        Record::Members(meta) => SnapshotMeta::from_bytes(meta),
        _ => None,
    })
}

impl Draft {
    /// Adds a frame of another member's snapshot.
    pub fn copy(&mut self, payload: &[u8]) -> io::Result<()> {
        self.position.advance(payload).map_err(io::Error::other)?;
        let mut frame = Frame::default();
        frame.extend(payload);
        self.file().write(&mut frame)
    }

    fn file(&mut self) -> SnapshotFile<'_> {
        SnapshotFile { writer: &mut self.writer, sync_every: SYNC_EVERY }
    }

    pub fn finish(mut self) -> io::Result<SnapshotData> {
        self.writer.seal()?;
        self.writer.file.sync()?;
        let (file, id, bytes) = (self.writer.file, self.name.1, self.writer.end.offset);
        Ok(SnapshotData { file, id, bytes, draft: Some(Arc::new(self.name)) })
    }
}

impl SnapshotFiles {
    /// New files are numbered from after `last_generation`.
    pub(super) fn new(
        log: RaftLog,
        last_generation: u64,
        current: Option<(SnapshotMeta, SnapshotData)>,
    ) -> SnapshotFiles {
        let (last_generation, current) = (last_generation.into(), current.into());
        let disk = log.0.disk.clone();
        SnapshotFiles { disk, log, last_generation, current, publishing: Mutex::default() }
    }

    pub fn current(&self) -> Option<(SnapshotMeta, SnapshotData)> {
        self.current.lock().clone()
    }

    pub fn draft(&self) -> io::Result<Draft> {
        let id = FileId::snapshot(self.last_generation.fetch_add(1, Relaxed) + 1);
        let name = Unnamed(Arc::clone(&self.disk), id);
        let writer = Writer::begin(self.disk.create(&id.draft_name())?, id)?;
        Ok(Draft { writer, name, position: Position::default() })
    }

    /// Saves the keyspace while commands go on, and gives the file's size.
    ///
    /// `cut` runs at the snapshot's instant. It also gives a way to wait until the cut's revision is
    /// committed, and to learn where in the log that was. `go_on` can end the work early.
    pub fn take<W: FnOnce() -> io::Result<Point>>(
        &self,
        keyspace: &Keyspace,
        cut: impl FnOnce() -> (SnapshotCut, W),
        go_on: impl Fn() -> io::Result<()>,
    ) -> io::Result<u64> {
        let mut draft = self.draft()?;
        let (snapshot, committed) =
            CutSnapshot::begin(keyspace, || Some(cut())).expect("it was cut");
        let Point { meta, position } = committed()?;
        let (term, index) = meta.last_log_id.map_or((0, 0), |id| (term_of(&id), id.index));
        let (snapshot, cluster) = (snapshot?, position.history.unwrap_or(0));
        let start =
            checkpoint(cluster, snapshot.run(), position.revision, keyspace.intended_order());
        let start = Checkpoint { term, index, ..start };
        snapshot.write(draft.file(), start, Some(&meta.to_bytes()), go_on)?;
        self.publish(meta, draft.finish()?).map(|data| data.bytes)
    }

    /// Makes a snapshot the current one, unless that is further on. Older files are then removed.
    pub fn publish(&self, meta: SnapshotMeta, mut data: SnapshotData) -> io::Result<SnapshotData> {
        if data.draft.is_none() {
            let mut copy = self.draft()?;
            data.read(|payload| copy.copy(payload))?;
            data = copy.finish()?;
        }
        let _only_one = self.publishing.lock();
        if self.current().is_some_and(|(current, _)| current.last_log_id > meta.last_log_id) {
            return Ok(data);
        }
        self.disk.rename(&data.id.draft_name(), &data.id.name())?;
        self.disk.sync()?;
        data.draft = None;
        let last = meta.last_log_id;
        // Freeing a large file takes long, so the old one is dropped outside the lock.
        let _old = self.current.lock().replace((meta, data.clone()));
        remove_all_but(&*self.disk, Some(data.id))?;
        // Only now is a start sure to load this snapshot, so only now may it raise the member's mark.
        self.log.note_snapshot(last);
        Ok(data)
    }
}

/// Removes the other snapshots, and a single server's logs. A start takes the snapshot with the
/// highest number, which an older one may have, so this is synced before the log is purged.
pub(super) fn remove_all_but(disk: &dyn Disk, kept: Option<FileId>) -> io::Result<()> {
    let mut others = disk.names()?;
    others.retain(|name| FileId::parse(name).is_some_and(|id| Some(id) != kept));
    others.iter().try_for_each(|name| disk.remove(name))?;
    disk.sync()
}
