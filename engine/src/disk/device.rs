//! The data directory, as the few operations that persistence needs.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;

/// One directory. A change to its names may be undone by a power cut until [`Disk::sync`].
pub trait Disk: Send + Sync {
    fn path(&self) -> &Path;
    /// If the path no longer leads to this directory, goes on in an unused one that it does lead
    /// to, and says so.
    fn reclaim(&self) -> io::Result<bool>;
    /// The room that is left, if the file system tells.
    fn free_bytes(&self) -> Option<u64>;
    fn names(&self) -> io::Result<Vec<String>>;
    fn open_to_read(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    fn open_to_write(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    /// A new empty file, in place of any of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    fn make_private(&self, name: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// The size at which a Raft log goes on in its next file. The log is removed a file at a time.
    fn segment_bytes(&self) -> u64 {
        16 << 20
    }
}

/// One file. A change to it may be undone by a power cut until [`DiskFile::sync`].
pub trait DiskFile: Send + Sync {
    /// Its device and inode. Two open files are the same one if these are equal.
    fn identity(&self) -> io::Result<(u64, u64)>;
    /// It has been removed, and takes up room only because it is open.
    fn is_removed(&self) -> bool {
        false
    }
    fn size(&self) -> io::Result<u64>;
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Writes a frame's header, payload and end mark as one run of bytes.
    fn write_parts(&self, parts: [&[u8]; 3], offset: u64) -> io::Result<()> {
        self.write(&parts.concat(), offset)
    }
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// A log is filled with at least this many zeros ahead of synced frames that are smaller.
    fn padding(&self) -> usize {
        128 << 10
    }
    fn sync(&self) -> io::Result<()>;
    /// Has later reads come from the disk. After a failed sync, Linux goes on showing the bytes that
    /// it could not write, and no later sync writes them.
    fn drop_cache(&self);
}

/// A lack of descriptors or memory says nothing about the files.
pub(super) fn is_shortage(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}

/// Gives `None` in place of the error that a file is not there.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
