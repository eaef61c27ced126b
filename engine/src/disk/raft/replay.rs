//! Reads a member's directory, and changes nothing.

use std::ops::ControlFlow;

use openraft::LogIdOptionExt;

use super::index::Index;
use super::retirement::{refuse_foreign_snapshot, refuse_marked, refuse_older_copy};
use super::snapshots::{find_meta, founded};
use super::{Assembler, Point, segments};
use crate::commit::record::Position;
use crate::disk::device::Disk;
use crate::disk::error::{During, Error};
use crate::disk::format::{FileId, Kind};
use crate::disk::reader::Ending;
use crate::disk::replay::{Findings, Progress, read_file, size_of};

pub(super) fn newest_snapshot(disk: &dyn Disk) -> Result<Option<FileId>, Error> {
    let names = disk.names().during("list", disk.path())?;
    let ids = names.iter().filter_map(|name| FileId::parse(name));
    Ok(ids.filter(|id| id.kind == Kind::Snapshot).max())
}

pub(super) fn read_snapshot(
    disk: &dyn Disk,
    id: FileId,
    findings: &mut Vec<Findings>,
    mut visit: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<Point, Error> {
    let (size, mut meta) = (size_of(disk, id)?, None);
    let mut found =
        read_file(disk, (id, size), Position::default(), &mut Progress::new(size), |payload| {
            meta = meta.take().or_else(|| find_meta(payload));
            visit(payload)
        })?;
    let point = match (found.ending, meta) {
        (Ending::Sealed, Some(meta)) => Ok(Point { meta, position: founded(found.position) }),
        (Ending::Sealed, None) => Err("it is a single server's, and not a member's"),
        (Ending::Damaged(fault), _) => Err(fault),
        _ => Err("it breaks off before its closing frame"),
    };
    found.ending = point.as_ref().map_or_else(|&fault| Ending::Damaged(fault), |_| Ending::Sealed);
    let (path, offset) = (disk.path().join(id.name()), found.good_size);
    findings.push(found);
    point.map_err(|fault| Error::Damaged { path, offset, fault })
}

/// Gives `visit` the snapshot's frames, and then every whole batch of the log. The last few may never
/// have been committed, but this member alone cannot tell them from those that were acknowledged.
pub fn replay(
    disk: &dyn Disk,
    findings: &mut Vec<Findings>,
    mut visit: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    let newest = newest_snapshot(disk)?;
    let Point { meta, mut position } = match newest {
        Some(id) => read_snapshot(disk, id, findings, &mut visit)?,
        None => Point::default(),
    };
    let mut index = Index::default();
    let scanned = segments::scan(disk, &mut index, findings);
    if index.purged > meta.last_log_id {
        return Err(Error::Missing(disk.path().join("snapshot-*.skv")));
    }
    newest.map_or(Ok(()), |id| refuse_foreign_snapshot(disk, &index, (id, position)))?;
    index.snapshot = meta.last_log_id;
    let scanned = scanned
        .and_then(|()| refuse_marked(disk, index.identity.member))
        .and_then(|()| refuse_older_copy(disk, &index));
    let (next, mut assembler, mut outcome) =
        (meta.last_log_id.next_index(), Assembler::default(), Ok(()));
    let Some(place) = index.place_before(next) else { return scanned };
    let apply = |generation, entry, _| {
        if let Some(batch) = assembler.add(&entry, position.revision).map(|chunks| chunks.concat())
        {
            let id = FileId::raft(generation);
            let damaged =
                |fault| Error::Damaged { path: disk.path().join(id.name()), offset: 0, fault };
            outcome = position.advance(&batch).map_err(damaged).and_then(|effects| {
                let file = findings.iter_mut().filter(|file| file.id == id);
                file.for_each(|file| file.effects += effects);
                visit(&batch)
            });
        }
        if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    segments::read(disk, place, next, |at| index.id_at(at), apply).during("read", disk.path())?;
    outcome.and(scanned)
}
