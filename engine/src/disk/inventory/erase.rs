//! Storing an empty keyspace on a full disk, where not even an empty snapshot fits.
//!
//! A rename needs no room. So the live log is renamed to a *marker*, and a directory with a marker
//! holds no data, whatever else is in it. The other files are then removed, and the marker is
//! rewritten and renamed as the first file of the new data. A start that finds a marker does the same.

use std::io;

use super::Inventory;
use crate::commit::record::{Checkpoint, Record};
use crate::disk::device::if_present;
use crate::disk::error::{During, Error};
use crate::disk::fingerprint::Fingerprint;
use crate::disk::format::{FIRST_GENERATION, FileId, Kind};
use crate::disk::log::Log;
use crate::disk::replay::Contents;
use crate::disk::writer::{Frame, Writer};
use crate::key::order::KeyOrder;
use crate::txn::keyspace::Keyspace;

impl Inventory {
    /// Whether the way out of the log's failure is to erase the files, rather than a snapshot.
    pub fn is_to_erase(&self, keyspace: &Keyspace, log: &Log) -> bool {
        self.erasing.is_some() || log.may_erase(keyspace)
    }

    /// Gives the size of the new snapshot. Unless the marker is made, the writes that have emptied
    /// the keyspace are undone.
    pub fn erase(&mut self, keyspace: &Keyspace, log: &Log) -> io::Result<u64> {
        let writable = self.check_writable(keyspace, log);
        let live = FileId::log(log.live_file().end.generation);
        log.erase(keyspace, |checkpoint| {
            writable?;
            let first = self.erasing.map_or_else(|| self.mark(live), Ok)?;
            Ok(self.rebuild(first, checkpoint).inspect(|_| self.measure_room(log)))
        })?;
        tracing::info!("emptied {:?}", self.disk.path());
        let snapshot = self.files.get(&self.first).filter(|_| self.first.kind == Kind::Snapshot);
        Ok(snapshot.map_or(0, |snapshot| snapshot.len))
    }

    /// Finishes an erasure that a crash has interrupted, if there is one. That starts a new history.
    pub fn finish_erasing(&mut self) -> Result<(), Error> {
        let Some(first) = self.erasing else { return Ok(()) };
        // It fails if the marker stands beside files that the erasure cannot have left.
        Contents::list(&*self.disk)?;
        let names: Vec<_> = self.files.keys().map(|id| id.name()).collect();
        tracing::warn!("finishing a FLUSHALL in {:?}, which removes {names:?}", self.disk.path());
        let checkpoint = Record::Checkpoint(Checkpoint::start(None, 0, KeyOrder::Numeric));
        // After a killed process, the marker may not be on disk yet.
        let rebuilt = self.disk.sync().and_then(|()| self.rebuild(first, checkpoint));
        rebuilt.map(drop).during("finish a FLUSHALL in", self.disk.path())
    }

    /// Makes the marker, and gives the file that it is to become.
    fn mark(&mut self, live: FileId) -> io::Result<FileId> {
        // Numbers go on growing, since the highest counts among backups. But a lone first log may
        // free just one inode, which is too few for a snapshot and a log.
        let is_lone = live.generation == FIRST_GENERATION;
        let first = if is_lone { live } else { FileId::snapshot(live.generation + 1) };
        let (disk, marker) = (&self.disk, first.marker_name());
        if if_present(disk.rename(&live.name(), &marker))?.is_some() {
            disk.sync().inspect_err(|_| drop(disk.rename(&marker, &live.name())))?;
        } else {
            // Someone has removed the log.
            disk.create(&marker)?;
            disk.sync().inspect_err(|_| drop(disk.remove(&marker)))?;
        }
        self.files.remove(&live);
        self.erasing = Some(first);
        Ok(first)
    }

    /// Gives the new log. It can be repeated after a failure at any step.
    fn rebuild(&mut self, first: FileId, checkpoint: Record) -> io::Result<Writer> {
        let (disk, marker) = (self.disk.clone(), first.marker_name());
        let file = match if_present(disk.open_to_write(&marker))? {
            Some(file) => file,
            None => disk.create(&marker).and_then(|file| disk.sync().map(|()| file))?,
        };
        while let Some(&id) = self.files.keys().next() {
            self.remove(id)?;
        }
        // In this order, so that a start can tell a leftover from a file that was put there later.
        disk.sync().and_then(|()| file.truncate(0))?;
        // Some file systems hand out freed blocks only after a sync.
        file.sync()?;

        let (mut writer, mut frame) = (Writer::begin(file, first)?, Frame::default());
        frame.push(checkpoint);
        writer.write(&mut frame)?;
        let next = match first.kind {
            Kind::Log | Kind::Raft => None,
            Kind::Snapshot => {
                writer.seal()?;
                Some(self.create(FileId::log(first.generation), |_, _| Ok(()))?)
            }
        };
        let fingerprint = Fingerprint::of(&writer, first)?;
        writer.publish(&*disk, &marker, first)?;
        self.files.insert(first, fingerprint);
        self.erasing = None;
        self.start_from(first);
        Ok(next.unwrap_or(writer))
    }
}
