//! The files of the Raft log.
//!
//! The next file is put on disk as a draft before the last one is sealed, and is named after that. So
//! a sealed file always has a successor, and the loss of the newest file does not go unnoticed.

use std::io;
use std::ops::ControlFlow;

use super::codec::Codec;
use super::index::Index;
use super::record::Record;
use super::{Entry, LogId};
use crate::commit::record::MALFORMED;
use crate::disk::device::{Disk, if_present};
use crate::disk::error::{During, Error};
use crate::disk::format::{FILE_HEADER_LEN, FIRST_GENERATION, FileId, Place, frame_len};
use crate::disk::reader::{Ending, Reader};
use crate::disk::replay::{Findings, drop_cache, read_frames, size_of};
use crate::disk::writer::{Frame, Writer};

/// Oldest first.
pub(super) fn list(disk: &dyn Disk) -> io::Result<Vec<FileId>> {
    let mut ids: Vec<_> =
        disk.names()?.iter().filter_map(|name| FileId::parse_raft(name)).collect();
    ids.sort_unstable();
    Ok(ids)
}

/// Reads every file into `index`, as far as the first damage, and changes nothing.
pub(super) fn scan(
    disk: &dyn Disk,
    index: &mut Index,
    findings: &mut Vec<Findings>,
) -> Result<(), Error> {
    let ids = list(disk).during("list", disk.path())?;
    let missing = |generation| Error::Missing(disk.path().join(FileId::raft(generation).name()));
    let first = ids.first().ok_or_else(|| missing(FIRST_GENERATION))?.generation;
    for (generation, &id) in (first..).zip(&ids) {
        if id.generation != generation {
            return Err(missing(generation));
        }
        let is_last = Some(&id) == ids.last();
        if is_last {
            drop_cache(disk, id)?;
        }
        let mut found = read_frames(disk, (id, size_of(disk, id)?), |found, payload| {
            let Some(records) = Record::decode(payload) else { return Ok(Err(MALFORMED)) };
            records.iter().for_each(|record| index.apply(record));
            let first_entry = entries(records).next().map(|entry| entry.log_id.index);
            let place = Place { generation, offset: found.good_size };
            index.add_frame(place, frame_len(payload.len() as u64), first_entry);
            Ok(Ok(()))
        })?;
        if matches!(found.ending, Ending::Open | Ending::Torn)
            && (!is_last || found.good_size == FILE_HEADER_LEN as u64)
        {
            found.ending = Ending::Damaged("it breaks off before its closing frame");
        }
        let (ending, offset) = (found.ending, found.good_size);
        findings.push(found);
        let draft = || disk.open_to_read(&FileId::raft(generation + 1).draft_name());
        match ending {
            Ending::Damaged(fault) => {
                return Err(Error::Damaged { path: disk.path().join(id.name()), offset, fault });
            }
            Ending::Sealed if is_last && draft().is_err() => return Err(missing(generation + 1)),
            _ => {}
        }
    }
    let lacks_start = index.purged.is_none() && first > FIRST_GENERATION;
    if index.has_gap() || lacks_start { Err(missing(first - 1)) } else { Ok(()) }
}

fn entries(records: Vec<Record>) -> impl Iterator<Item = Entry> {
    records.into_iter().filter_map(|record| match record {
        Record::Entry(entry) => Some(entry),
        _ => None,
    })
}

/// The size at which a member goes on in its next file. That takes several syncs, so each member has
/// its own size, and the others commit meanwhile.
pub(super) fn full_size(disk: &dyn Disk, index: &Index) -> u64 {
    let sixty_fourths = 64 - index.identity.member.saturating_sub(1) % 16;
    disk.segment_bytes() * sixty_fourths / 64
}

pub(super) fn summary_frame(index: &Index) -> Frame {
    let mut frame = Frame::default();
    index.summary().iter().for_each(|record| record.put(frame.buffer()));
    frame
}

pub(super) fn create_first(disk: &dyn Disk, index: &Index) -> io::Result<Writer> {
    let fill = |writer: &mut Writer| writer.write(&mut summary_frame(index));
    Writer::create(disk, FileId::raft(FIRST_GENERATION), fill)
}

/// Seals a file and goes on in the next.
pub(super) fn roll(disk: &dyn Disk, current: &mut Writer, summary: &mut Frame) -> io::Result<()> {
    let id = FileId::raft(current.end.generation + 1);
    let mut next = Writer::begin(disk.create(&id.draft_name())?, id)?;
    next.write(summary)?;
    next.file.sync()?;
    disk.sync()?;
    // A sealed file has nothing after its closing frame, whenever the power fails.
    current.trim()?;
    current.file.sync()?;
    current.write_synced(Writer::seal)?;
    disk.rename(&id.draft_name(), &id.name())?;
    disk.sync()?;
    *current = next;
    Ok(())
}

/// Goes on after the last file that [`scan`] found.
pub(super) fn reopen(disk: &dyn Disk, last: &Findings) -> io::Result<Writer> {
    let (mut id, mut offset) = (last.id, last.good_size);
    if last.ending == Ending::Sealed {
        disk.open_to_read(&id.name())?.sync()?;
        id = FileId::raft(id.generation + 1);
        disk.rename(&id.draft_name(), &id.name())?;
        offset = disk.open_to_read(&id.name())?.size()?;
    } else if last.ending == Ending::Torn {
        let (len, path) = (last.size - offset, disk.path().join(id.name()));
        tracing::warn!("cut a torn tail of {len} bytes off {path:?} at offset {offset}");
    }
    let file = disk.open_to_write(&id.name())?;
    // After a killed process, some of what was just read may not be on disk yet.
    file.truncate(offset)?;
    file.sync()?;
    disk.sync()?;
    Ok(Writer::new(file, Place { generation: id.generation, offset }))
}

/// Removes the oldest file if it is before this one, and says whether it was. Those left have no gap.
pub(super) fn remove_one_before(disk: &dyn Disk, generation: u64) -> io::Result<bool> {
    let Some(&oldest) = list(disk)?.first().filter(|id| id.generation < generation) else {
        return Ok(false);
    };
    disk.remove(&oldest.name())?;
    disk.sync().map(|()| true)
}

/// Shows `visit` the entries from `next` on, each with its file's number and whether it ends its
/// frame, until it breaks or the files end. `id_at` says which entry the log has at an index.
pub(super) fn read(
    disk: &dyn Disk,
    mut place: Place,
    mut next: u64,
    id_at: impl Fn(u64) -> Option<LogId>,
    mut visit: impl FnMut(u64, Entry, bool) -> ControlFlow<()>,
) -> io::Result<()> {
    while let Some(file) = if_present(disk.open_to_read(&FileId::raft(place.generation).name()))? {
        let mut reader = Reader::new(&*file, place, file.size()?);
        loop {
            let records = match reader.next_frame()? {
                Ok(payload) => Record::decode(payload).unwrap_or_default(),
                Err(Ending::Sealed) => break,
                Err(_) => return Ok(()),
            };
            let mut entries = entries(records).peekable();
            while let Some(entry) = entries.next() {
                if entry.log_id.index == next && id_at(next) == Some(entry.log_id) {
                    next += 1;
                    if visit(place.generation, entry, entries.peek().is_none()).is_break() {
                        return Ok(());
                    }
                }
            }
        }
        place = Place { generation: place.generation + 1, offset: FILE_HEADER_LEN as u64 };
    }
    Ok(())
}
