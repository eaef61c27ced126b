//! The files that the server has in its directory, and noticing when something else changes them.
//!
//! Memory has all the data, so a file that is gone only calls for a new snapshot. A file that the
//! server did not write may be someone's only backup: it is never changed, and nothing is written
//! while it is there.
//!
//! - [`erase`]: dropping every file at once, on a disk with no room for a snapshot

mod erase;

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::device::{Disk, DiskFile, if_present, is_shortage};
use super::error::{During, Error};
use super::fingerprint::{CHECK_INTERVAL, Fingerprint, Found};
use super::format::{FIRST_GENERATION, FileId};
use super::log::{LiveFile, Log};
use super::writer::Writer;
use crate::txn::keyspace::Keyspace;

/// The disk counts as full once the files take this many times the room that is left.
const FULL_RATIO: u64 = 16;

#[derive(Clone, PartialEq)]
pub(super) enum Condition {
    Sound,
    /// A restart would not find all the data. A snapshot mends that.
    Incomplete,
    /// Nothing may be written, for this reason.
    Blocked(String),
}

pub(super) struct Inventory {
    disk: Arc<dyn Disk>,
    files: BTreeMap<FileId, Fingerprint>,
    /// A restart needs this file, and every log from there to the live one.
    first: FileId,
    /// An erasure has begun, and its marker is to become this file.
    erasing: Option<FileId>,
    condition: Condition,
    next_check: Instant,
}

impl Inventory {
    /// Takes the files that are there now as the server's own.
    pub fn new(disk: Arc<dyn Disk>) -> Result<Self, Error> {
        let names = disk.names().during("list", disk.path())?;
        let mut inventory = Self {
            disk,
            files: BTreeMap::new(),
            first: FileId::log(FIRST_GENERATION),
            erasing: names.iter().find_map(|name| FileId::parse_marker(name)),
            condition: Condition::Sound,
            next_check: Instant::now(),
        };
        for id in names.iter().filter_map(|name| FileId::parse(name)) {
            inventory.adopt(id)?;
        }
        Ok(inventory)
    }

    /// Takes a file as it is now, if it is there.
    pub fn adopt(&mut self, id: FileId) -> Result<(), Error> {
        let path = self.disk.path().join(id.name());
        if let Some(file) = self.open(id).during("open", &path)? {
            self.files.insert(id, Fingerprint::whole(&*file).during("read", &path)?);
        }
        Ok(())
    }

    pub fn adopt_live(&mut self, log: &Writer) -> io::Result<()> {
        let id = FileId::log(log.end.generation);
        self.files.insert(id, Fingerprint::of(log, id)?);
        Ok(())
    }

    fn open(&self, id: FileId) -> io::Result<Option<Arc<dyn DiskFile>>> {
        if_present(self.disk.open_to_read(&id.name()))
    }

    /// [`Writer::create`], for a file that joins the inventory.
    pub fn create(
        &mut self,
        id: FileId,
        fill: impl FnOnce(&mut Self, &mut Writer) -> io::Result<()>,
    ) -> io::Result<Writer> {
        let mut written = None;
        let created = Writer::create(&*self.disk.clone(), id, |writer| {
            fill(self, writer)?;
            written = Some(Fingerprint::of(writer, id)?);
            Ok(())
        });
        // The file has its name in spite of an error, if only the directory's sync failed.
        let is_there =
            |new: &Fingerprint| created.is_ok() || self.find(id, new) == Some(Found::Same);
        if let Some(fingerprint) = written.filter(is_there) {
            self.files.insert(id, fingerprint);
        }
        created
    }

    /// Gives nothing if the file is missing. One that cannot be opened may be anyone's.
    fn find(&self, id: FileId, fingerprint: &Fingerprint) -> Option<Found> {
        let Ok(file) = self.open(id).transpose()? else { return Some(Found::Other) };
        Some(fingerprint.compare(&*file).unwrap_or(Found::Emptied))
    }

    pub fn older_than(&self, first: FileId) -> impl Iterator<Item = FileId> {
        self.files.range(..first).map(|(&id, _)| id)
    }

    /// The data now starts with `first`, so drafts and older files go. What cannot be removed does
    /// no harm, and is tried again after the next snapshot.
    pub fn start_from(&mut self, first: FileId) {
        (self.first, self.condition) = (first, Condition::Sound);
        let older: Vec<_> = self.older_than(first).map(|id| id.name()).collect();
        let mut drafts = self.disk.names().unwrap_or_default();
        drafts.retain(|name| FileId::is_draft_name(name));
        for name in older.iter().chain(&drafts) {
            let removed = match FileId::parse(name) {
                Some(id) => self.remove(id),
                None => self.disk.remove(name),
            };
            if let Err(cause) = removed {
                tracing::warn!("cannot remove {:?}: {cause}", self.disk.path().join(name));
            }
        }
    }

    fn remove(&mut self, id: FileId) -> io::Result<()> {
        match self.find(id, &self.files[&id]) {
            None => {}
            Some(Found::Same | Found::Emptied) => self.disk.remove(&id.name())?,
            Some(Found::Other) => return Err(self.foreign(&id.name())),
        }
        self.files.remove(&id);
        Ok(())
    }

    pub fn condition(&self) -> &Condition {
        &self.condition
    }

    pub fn check_if_due(&mut self, keyspace: &Keyspace, log: &Log) {
        if Instant::now() >= self.next_check {
            self.check(keyspace, log);
        }
    }

    /// Compares the directory with the inventory, and stops the log if it has changed for the worse.
    pub fn check(&mut self, keyspace: &Keyspace, log: &Log) {
        let (condition, cause) = match self.find_loss(log) {
            Ok(Some(loss)) => (Condition::Incomplete, Some(loss)),
            Ok(None) if self.condition == Condition::Sound => (Condition::Sound, None),
            Ok(None) => (Condition::Incomplete, None),
            Err(error) if is_shortage(&error) => (self.condition.clone(), None),
            Err(error) => (Condition::Blocked(error.to_string()), Some(error.to_string())),
        };
        if let Some(cause) = cause.filter(|_| condition != self.condition) {
            log.abandon_file(keyspace, &cause);
        }
        (self.condition, self.next_check) = (condition, Instant::now() + CHECK_INTERVAL);
        self.measure_room(log);
    }

    /// A [check](Self::check) that fails if nothing may be written.
    pub fn check_writable(&mut self, keyspace: &Keyspace, log: &Log) -> io::Result<()> {
        self.check(keyspace, log);
        match &self.condition {
            Condition::Blocked(cause) => Err(io::Error::other(cause.clone())),
            Condition::Sound | Condition::Incomplete => Ok(()),
        }
    }

    pub fn measure_room(&self, log: &Log) {
        let used: u64 = self.files.values().map(|file| file.len).sum();
        log.set_disk_full(self.disk.free_bytes().is_some_and(|free| free < used / FULL_RATIO));
    }

    /// Says what a restart would lack, if anything. It fails if nothing may be written.
    fn find_loss(&mut self, log: &Log) -> io::Result<Option<String>> {
        let path = self.disk.path().to_owned();
        let failed = |error: io::Error| match error.raw_os_error() {
            Some(_) if !is_shortage(&error) => {
                io::Error::other(format!("cannot look into {path:?}: {error}"))
            }
            _ => error,
        };
        if self.disk.reclaim().map_err(failed)? {
            self.files.clear();
            return Ok(Some(format!("{path:?} was removed, renamed or replaced")));
        }
        let names = self.disk.names().map_err(failed)?;
        if let Some(name) = names.iter().find(|name| self.is_foreign(name)) {
            return Err(self.foreign(name));
        }
        let (live, mut loss) = (log.live_file(), None);
        let logs = (self.first.generation..=live.end.generation).map(FileId::log);
        let needed: BTreeSet<_> = logs.chain([self.first]).collect();
        for &id in needed.union(&self.files.keys().copied().collect()) {
            let is_needed = self.erasing.is_none() && needed.contains(&id);
            if let Some(fate) = self.fate(id, &live, log).map_err(failed)?.filter(|_| is_needed) {
                loss.get_or_insert(format!("{:?} {fate}", path.join(id.name())));
            }
        }
        Ok(loss)
    }

    /// What has happened to a file, if anything.
    fn fate(&mut self, id: FileId, live: &LiveFile, log: &Log) -> io::Result<Option<String>> {
        let (Some(file), Some(fingerprint)) = (self.open(id)?, self.files.get_mut(&id)) else {
            return Ok(Some("was removed or renamed".into()));
        };
        let found = match id.cmp(&FileId::log(live.end.generation)) {
            Ordering::Less => fingerprint.finish(&*file),
            Ordering::Equal => fingerprint.follow(&*file, live, || {
                let now = log.live_file();
                now.has_failed || now.end != live.end
            }),
            Ordering::Greater => fingerprint.compare(&*file),
        };
        match found {
            Ok(Found::Same) => Ok(None),
            Ok(Found::Emptied) => Ok(Some("was emptied".into())),
            Ok(Found::Other) => Err(self.foreign(&id.name())),
            Err(cause) => Ok(Some(format!("cannot be read: {cause}"))),
        }
    }

    /// Whether a restart would look at this file, which the server did not write.
    fn is_foreign(&self, name: &str) -> bool {
        let is_erasure = |id: FileId| self.erasing.is_some_and(|e| e.generation == id.generation);
        FileId::parse(name).is_some_and(|id| !self.files.contains_key(&id) && !is_erasure(id))
            || FileId::parse_marker(name).is_some_and(|id| !is_erasure(id))
    }

    fn foreign(&self, name: &str) -> io::Error {
        let path = self.disk.path().join(name);
        io::Error::other(format!(
            "something else has written {path:?}; move it out of the directory to keep the data \
             that is in memory"
        ))
    }
}
