//! Saves the data of a member whose files something else has damaged. The same may have happened to
//! every member, and then the data is in their memory alone.

use std::io;
use std::ops::ControlFlow::{Break, Continue};
use std::path::PathBuf;

use super::RaftLog;
use crate::disk::backup::BackupEncoder;
use crate::disk::device::{Disk, DiskFile};
use crate::disk::directory::Directory;
use crate::disk::error::Error;
use crate::txn::keyspace::Keyspace;

/// No member starts beside this file, since a shortened log could pass for one with a torn tail.
pub(super) const RESCUED: &str = "rescued.skv";
const DRAFT: &str = "rescued.skv.tmp";

impl RaftLog {
    /// Whether the log has stopped because of what was done to the member's files.
    pub fn has_damaged_files(&self) -> bool {
        self.0.disk.is_damaged()
    }

    /// Writes a backup into the directory, and gives its path. If other files have taken the directory's
    /// place, it goes beside those, which also keeps the member from starting on them.
    pub fn rescue(&self, keyspace: &Keyspace) -> io::Result<PathBuf> {
        let (own, path) = (&*self.0.disk, self.0.disk.path());
        let is_replaced =
            own.reclaim().is_err_and(|cause| matches!(cause.downcast(), Ok(Error::Replaced(_))));
        let successor = is_replaced.then(|| Directory::claim(path).ok()).flatten();
        let successor = successor.filter(|directory| directory.open_to_read(RESCUED).is_err());
        if is_replaced && successor.is_none() {
            tracing::warn!("{path:?} has been replaced, so the data goes into the old directory");
        }
        let disk = successor.as_ref().map_or(own as &dyn Disk, |directory| directory);
        let written = write_backup(&*disk.create(DRAFT)?, keyspace);
        written.inspect_err(|_| drop(disk.remove(DRAFT)))?;
        disk.rename(DRAFT, RESCUED)?;
        disk.sync().map(|()| disk.path().join(RESCUED))
    }
}

fn write_backup(file: &dyn DiskFile, keyspace: &Keyspace) -> io::Result<()> {
    let mut offset = 0;
    let mut append =
        |bytes: &[u8]| file.write(bytes, offset).map(|()| offset += bytes.len() as u64);
    let keys = keyspace.begin_backup();
    let (mut encoder, start) = BackupEncoder::begin(keys.time, keyspace.intended_order());
    append(&start)?;
    let mut written = Ok(());
    _ = keys.write(|effects| {
        written = append(encoder.keys(effects));
        if written.is_ok() { Continue(()) } else { Break(()) }
    });
    written?;
    append(encoder.seal())?;
    file.sync()
}
