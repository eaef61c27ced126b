//! Where a file comes from: its history, its place in that, and its time.

use std::fmt;
use std::path::Path;

use jiff::Timestamp;

use super::device::Disk;
use super::error::{During, Error};
use super::format::{FILE_HEADER_LEN, FIRST_GENERATION, FileId, Kind};
use super::record;
use super::replay::{Findings, read_frames, size_of};
use crate::commit::record::Record;

/// What a file's first frame says. Files of format version 1 say nothing.
#[derive(Default)]
struct Origin {
    history: Option<u128>,
    revision: u64,
    time: Option<u64>,
}

impl Origin {
    /// `None` if the file has no sound first frame.
    fn read(disk: &dyn Disk, id: FileId) -> Result<Option<Origin>, Error> {
        let mut first = None;
        read_frames(disk, (id, size_of(disk, id)?), |found, payload| {
            let origin = first.insert(Origin::default());
            if found.version > 1 {
                origin.time = record::first_time(payload);
                if let Some(Record::Checkpoint(at)) = Record::decode(payload).next() {
                    (origin.history, origin.revision) = (Some(at.history), at.revision);
                }
            }
            Ok(Err("the rest is not needed"))
        })?;
        Ok(first)
    }
}

/// The snapshot with the highest number replaces every file with a lower one. Numbers start again
/// after a restore, and each member has its own, so this refuses files that it does not follow from.
///
/// A clock can be set back, so times count only for a `backup`, where a refusal stops no server.
pub(super) fn refuse_unrelated_files(disk: &dyn Disk, is_backup: bool) -> Result<(), Error> {
    let names = disk.names().during("list", disk.path())?;
    let mut ids = Vec::from_iter(names.iter().filter_map(|name| FileId::parse(name)));
    ids.sort_unstable();
    let Some(place @ 1..) = ids.iter().rposition(|id| id.kind == Kind::Snapshot) else {
        return Ok(());
    };
    let Some(newest) = Origin::read(disk, ids[place])? else { return Ok(()) };
    for &id in &ids[..place] {
        let Some(other) = Origin::read(disk, id)? else { continue };
        let relation = if other.history.is_some_and(|its| Some(its) != newest.history) {
            "is of another history than"
        } else if other.revision > newest.revision || is_backup && other.time > newest.time {
            "has a lower number but newer data than"
        } else {
            continue;
        };
        let [lower, highest] = [id, ids[place]].map(FileId::name);
        return Err(Error::Unrelated { path: disk.path().into(), lower, relation, highest });
    }
    Ok(())
}

/// Refuses a directory that has no data but holds a backup under another name. Starting empty there
/// would look like a restore that worked.
pub(super) fn refuse_unrestored_data(disk: &dyn Disk) -> Result<(), Error> {
    let first_log = FileId::log(FIRST_GENERATION).draft_name();
    for name in disk.names().during("list", disk.path())? {
        // Other files are left alone, so one that cannot be read is no fault.
        let mut start = [0; FILE_HEADER_LEN + 1];
        let Ok(len) = disk.open_to_read(&name).and_then(|file| file.read(&mut start, 0)) else {
            continue;
        };
        let id = start.first_chunk().and_then(FileId::of_header).filter(|_| len == start.len());
        if id.is_some() && name == first_log {
            return Err(Error::Unfinished(disk.path().into()));
        } else if id.is_some_and(|id| id.kind == Kind::Snapshot) && !FileId::is_draft_name(&name) {
            return Err(Error::Unrestored(disk.path().join(name)));
        }
    }
    Ok(())
}

/// The end of a line about a file, which says when it was made or else last modified.
pub(super) struct FileTime(&'static str, Option<Timestamp>);

impl FileTime {
    pub fn of(found: &Findings, path: &Path) -> FileTime {
        match found.time.filter(|_| found.id.kind == Kind::Snapshot) {
            Some(time) => FileTime("made", Timestamp::from_millisecond(time as i64).ok()),
            None => {
                let modified = path.metadata().and_then(|file| file.modified());
                FileTime("modified", modified.ok().and_then(|time| time.try_into().ok()))
            }
        }
    }
}

impl fmt::Display for FileTime {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.1.map_or(Ok(()), |time| write!(out, ", {} {time:.0}", self.0))
    }
}
