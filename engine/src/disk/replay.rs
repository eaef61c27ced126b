//! Reads a directory's newest snapshot and the logs after it. Nothing here changes the directory.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::device::{Disk, DiskFile};
use super::error::{During, Error};
use super::format::{
    FILE_HEADER_LEN, FIRST_GENERATION, FileId, HeaderFault, Kind, Place, frame_len,
};
use super::reader::{Ending, Reader, Stream};
use super::{record, version1};
use crate::commit::record::{MALFORMED, Position};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// The files that hold a directory's data, in the order they are read, and their sizes.
pub struct Contents {
    files: Vec<(FileId, u64)>,
    /// A snapshot with no log after it is whole.
    pub is_backup: bool,
    /// The directory has an erasure's marker, so none of its files count.
    pub is_erased: bool,
    /// It has a Raft log.
    pub is_of_member: bool,
}

/// What was found in one file.
pub struct Findings {
    pub id: FileId,
    pub size: u64,
    /// The end of its last good frame.
    pub good_size: u64,
    pub effects: u64,
    pub ending: Ending,
    /// Its format version, or 0 if its header is damaged.
    pub version: u32,
    /// Where the history stands after its last good frame.
    pub position: Position,
    /// The first time that its first frame gives, in Unix milliseconds.
    pub time: Option<u64>,
}

impl Contents {
    pub fn list(disk: &dyn Disk) -> Result<Self, Error> {
        let names = disk.names().during("list", disk.path())?;
        let mut ids: Vec<_> = names.iter().filter_map(|name| FileId::parse(name)).collect();
        ids.sort_unstable();
        let is_of_member = names.iter().any(|name| FileId::parse_raft(name).is_some());
        if let Some(marker) = names.iter().find_map(|name| FileId::parse_marker(name)) {
            refuse_restored_files(disk, marker, &ids)?;
            return Ok(Self { files: Vec::new(), is_backup: false, is_erased: true, is_of_member });
        }
        let first = ids.iter().rposition(|id| id.kind == Kind::Snapshot).unwrap_or(0);
        let sized = ids[first..].iter().map(|&id| Ok((id, size_of(disk, id)?)));
        let files = sized.collect::<Result<_, Error>>()?;
        Ok(Self { files, is_backup: false, is_erased: false, is_of_member })
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && !self.is_erased && !self.is_of_member
    }

    /// The last of a single server's logs, unless a snapshot has replaced it.
    pub fn last_log(&self) -> Option<FileId> {
        self.files.last().map(|&(id, _)| id).filter(|id| id.kind == Kind::Log)
    }

    /// Gives `visit` the payload of each good frame, oldest first and in the current format, and
    /// notes each file it has been through in `findings`. On success the last of those is the log
    /// to go on with, if any.
    pub fn replay(
        &self,
        disk: &dyn Disk,
        findings: &mut Vec<Findings>,
        mut visit: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let missing = |id: FileId| Err(Error::Missing(disk.path().join(id.name())));
        let mut progress = Progress::new(self.files.iter().map(|(_, size)| size).sum());
        let mut expected = match self.files.first() {
            None if self.is_erased => return Ok(()),
            None => return Err(Error::NoData(disk.path().into())),
            Some((id, _)) if id.generation == FIRST_GENERATION => *id,
            Some((id, _)) => FileId::snapshot(id.generation),
        };
        for (index, &(id, size)) in self.files.iter().enumerate() {
            if id != expected {
                return missing(expected);
            }
            if id.kind == Kind::Log {
                drop_cache(disk, id)?;
            }
            let position = findings.last().map(|file| file.position).unwrap_or_default();
            let mut found = read_file(disk, (id, size), position, &mut progress, &mut visit)?;

            // The next log is made ahead of time, and stays empty until this one is sealed.
            let is_last = id.kind == Kind::Log
                && self.files[index + 1..].iter().all(|&(_, size)| size == FILE_HEADER_LEN as u64);
            if matches!(found.ending, Ending::Open | Ending::Torn) && !is_last {
                found.ending = Ending::Damaged("it breaks off before its closing frame");
            }
            let (ending, offset) = (found.ending, found.good_size);
            findings.push(found);
            match ending {
                Ending::Sealed => {
                    expected = FileId::log(id.generation + u64::from(id.kind == Kind::Log));
                }
                Ending::Open | Ending::Torn => return Ok(()),
                Ending::Damaged(fault) => {
                    return Err(Error::Damaged {
                        path: disk.path().join(id.name()),
                        offset,
                        fault,
                    });
                }
            }
        }
        match self.files[..] {
            [(only, _)] if self.is_backup && only.kind == Kind::Snapshot => Ok(()),
            _ => missing(expected),
        }
    }
}

pub(super) fn size_of(disk: &dyn Disk, id: FileId) -> Result<u64, Error> {
    let size = disk.open_to_read(&id.name()).and_then(|file| file.size());
    size.during("open", disk.path().join(id.name()))
}

/// For a log whose last sync may have failed. Building on a frame that is only in the system's cache
/// would leave a hole before acknowledged writes, once the machine restarts.
pub(super) fn drop_cache(disk: &dyn Disk, id: FileId) -> Result<(), Error> {
    let file = disk.open_to_read(&id.name());
    file.map(|file| file.drop_cache()).during("open", disk.path().join(id.name()))
}

/// A marker keeps the header of the log that it was until the older files are gone. So once it has
/// lost that, any data beside it was put there later, and may be a restored backup.
fn refuse_restored_files(disk: &dyn Disk, first: FileId, ids: &[FileId]) -> Result<(), Error> {
    let (marker, mut header) = (disk.path().join(first.marker_name()), [0; FILE_HEADER_LEN]);
    let file = disk.open_to_read(&first.marker_name()).during("open", &marker)?;
    file.read(&mut header, 0).during("read", &marker)?;
    let was = FileId::log(first.generation.saturating_sub(1));
    let is_intact = first.kind == Kind::Snapshot && was.check_header(&header).is_ok();
    for &id in ids {
        let is_erased = is_intact && id != was;
        if !is_erased && size_of(disk, id)? > FILE_HEADER_LEN as u64 {
            return Err(Error::BesideMarker { marker, file: id.name() });
        }
    }
    Ok(())
}

/// [`Source::read_records`] for a file of a directory.
pub(super) fn read_file(
    disk: &dyn Disk,
    file: (FileId, u64),
    position: Position,
    progress: &mut Progress,
    visit: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<Findings, Error> {
    with_source(disk, file, |source| source.read_records(position, progress, visit))
}

/// [`Source::read_frames`] for a file of a directory.
pub(super) fn read_frames(
    disk: &dyn Disk,
    file: (FileId, u64),
    visit: impl FnMut(&mut Findings, &[u8]) -> Result<Result<(), &'static str>, Error>,
) -> Result<Findings, Error> {
    with_source(disk, file, |source| source.read_frames(visit))
}

fn with_source(
    disk: &dyn Disk,
    (id, size): (FileId, u64),
    read: impl FnOnce(Source) -> Result<Findings, Error>,
) -> Result<Findings, Error> {
    let path = &disk.path().join(id.name());
    let file = &*disk.open_to_read(&id.name()).during("open", path)?;
    read(Source { file, path, id, size })
}

/// An open file, and which one it should be.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub file: &'a dyn DiskFile,
    pub path: &'a Path,
    pub id: FileId,
    pub size: u64,
}

impl Source<'_> {
    /// Gives `visit` each sound payload that goes on from `position`, in the current format.
    pub fn read_records(
        self,
        mut position: Position,
        progress: &mut Progress,
        mut visit: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<Findings, Error> {
        let found = self.read_frames(|found, stored| {
            progress.advance(stored.len());
            let payload = match found.version {
                1 => version1::upgrade(stored).map(Cow::Owned),
                _ => Some(Cow::Borrowed(stored)),
            };
            let Some(payload) = payload else { return Ok(Err(MALFORMED)) };
            match position.advance(&payload) {
                Ok(effects) => found.effects += effects,
                Err(fault) => return Ok(Err(fault)),
            }
            if found.good_size == FILE_HEADER_LEN as u64 {
                found.time = record::first_time(&payload);
            }
            visit(&payload).map(Ok)
        })?;
        Ok(Findings { position, ..found })
    }

    /// Gives `visit` each frame's payload, up to the end of the file, damage, or a fault that it names.
    fn read_frames(
        self,
        mut visit: impl FnMut(&mut Findings, &[u8]) -> Result<Result<(), &'static str>, Error>,
    ) -> Result<Findings, Error> {
        let Source { file, path, id, size } = self;
        let ending = Ending::Damaged("it is shorter than a file header");
        let (good_size, effects, version, position, time) = Default::default();
        let mut found = Findings { id, size, good_size, effects, ending, version, position, time };
        if size < FILE_HEADER_LEN as u64 {
            return Ok(found);
        }
        let mut header = [0; FILE_HEADER_LEN];
        Stream { file, offset: 0 }.read_exact(&mut header).during("read", path)?;
        let damaged = |found, fault| Ok(Findings { ending: Ending::Damaged(fault), ..found });
        found.version = match id.check_header(&header) {
            Ok(version) => version,
            Err(HeaderFault::Damaged(fault)) => return damaged(found, fault),
            Err(HeaderFault::Newer(version)) => {
                return Err(Error::Newer { path: path.into(), version });
            }
        };

        let start = Place { generation: id.generation, offset: FILE_HEADER_LEN as u64 };
        let mut reader = Reader::new(file, start, size);
        loop {
            found.good_size = reader.offset();
            let stored = match reader.next_frame().during("read", path)? {
                Ok(payload) => payload,
                Err(ending) => return Ok(Findings { good_size: reader.offset(), ending, ..found }),
            };
            if let Err(fault) = visit(&mut found, stored)? {
                return damaged(found, fault);
            }
        }
    }
}

/// Logs how far a long read has come.
pub(super) struct Progress {
    total: u64,
    done: u64,
    next_look: u64,
    last_report: Instant,
}

impl Progress {
    pub fn new(total: u64) -> Self {
        Self { total, done: 0, next_look: 0, last_report: Instant::now() }
    }

    fn advance(&mut self, payload_len: usize) {
        self.done += frame_len(payload_len as u64);
        if self.done < self.next_look {
            return;
        }
        self.next_look = self.done + (1 << 20);
        if self.last_report.elapsed() >= PROGRESS_INTERVAL {
            self.last_report = Instant::now();
            let (done, total) = (ByteSize(self.done), ByteSize(self.total));
            tracing::info!("reading data: {}% ({done} of {total})", self.done * 100 / self.total);
        }
    }
}
