//! The directories that no member may start on again. Their data can still be salvaged.

use std::io::{self, Read};

use super::RaftLog;
use super::index::Index;
use super::rescue::RESCUED;
use crate::commit::record::Position;
use crate::disk::device::{Disk, if_present};
use crate::disk::error::{During, Error};
use crate::disk::format::FileId;
use crate::disk::reader::Stream;

/// A member whose data differs from the majority's leaves the reason in this file.
const DIVERGED: &str = "diverged.txt";

impl RaftLog {
    /// Keeps the directory from being opened again. It blocks.
    pub fn record_divergence(&self, verdict: &str) -> io::Result<()> {
        let file = self.0.disk.create(DIVERGED)?;
        file.write(format!("{verdict}\n").as_bytes(), 0)?;
        file.sync()?;
        self.0.disk.sync()
    }
}

/// Fails if the member has left a file to say that it must not start again.
pub(super) fn refuse_marked(disk: &dyn Disk, member: u64) -> Result<(), Error> {
    const LONGEST_VERDICT: u64 = 4 << 10;
    let find = |name| if_present(disk.open_to_read(name)).during("open", disk.path().join(name));
    if find(RESCUED)?.is_some() {
        return Err(Error::Rescued { file: disk.path().join(RESCUED), member });
    }
    let Some(found) = find(DIVERGED)? else { return Ok(()) };
    let (file, mut verdict) = (disk.path().join(DIVERGED), Vec::new());
    let mut text = Stream { file: &*found, offset: 0 }.take(LONGEST_VERDICT);
    text.read_to_end(&mut verdict).during("read", &file)?;
    let verdict = String::from_utf8_lossy(&verdict).trim_end().replace(char::is_control, " ");
    Err(Error::Diverged { file, verdict })
}

/// Fails if the snapshot is of another cluster than the log.
pub(super) fn refuse_foreign_snapshot(
    disk: &dyn Disk,
    index: &Index,
    (id, position): (FileId, Position),
) -> Result<(), Error> {
    if index.identity.cluster.zip(position.history).is_none_or(|(own, its)| own == its) {
        return Ok(());
    }
    let fault = "it belongs to another cluster than the log beside it";
    Err(Error::Damaged { path: disk.path().join(id.name()), offset: 0, fault })
}

/// Fails if another member has told this one of a mark that its log has not reached.
pub(super) fn refuse_older_copy(disk: &dyn Disk, index: &Index) -> Result<(), Error> {
    let member = index.identity.member;
    match index.high_waters.get(&member).is_some_and(|&mark| mark > index.high_water()) {
        true => Err(Error::OlderCopy { path: disk.path().into(), member }),
        false => Ok(()),
    }
}
