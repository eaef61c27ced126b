//! The data directory, as the few operations that persistence needs.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::error::{During, Error};

const PRIVATE_FILE: u32 = 0o600;
const PRIVATE_FOLDER: u32 = 0o700;

/// One folder. A change to its names may be undone by a power cut until [`Disk::sync`].
pub(super) trait Disk: Send + Sync {
    fn path(&self) -> &Path;
    fn names(&self) -> io::Result<Vec<String>>;
    fn open_to_read(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    fn open_to_write(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    /// A new empty file, in place of any of that name.
    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    fn make_private(&self, name: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// One file. A change to it may be undone by a power cut until [`DiskFile::sync`].
pub(super) trait DiskFile: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// A real folder, locked for as long as this lives. The lock is on the folder itself, so it
/// needs no file and ends with the process.
pub(super) struct Folder {
    path: PathBuf,
    handle: File,
}

impl Folder {
    /// Creates the folder if need be, and keeps every other process out.
    pub fn claim(path: &Path) -> Result<Self, Error> {
        create_durably(path).during("create the folder", path)?;
        Self::lock(path, File::try_lock)
    }

    /// Keeps servers out while the folder is read.
    pub fn inspect(path: &Path) -> Result<Self, Error> {
        Self::lock(path, File::try_lock_shared)
    }

    fn lock(path: &Path, lock: fn(&File) -> Result<(), TryLockError>) -> Result<Self, Error> {
        // The trailing dot makes anything but a folder fail to open.
        let handle = File::open(path.join(".")).during("open the folder", path)?;
        match lock(&handle) {
            Ok(()) => Ok(Self { path: path.into(), handle }),
            Err(TryLockError::WouldBlock) => Err(Error::InUse(path.into())),
            Err(TryLockError::Error(cause)) => Err(cause).during("lock the folder", path),
        }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing is not enough while a child, between fork and exec, shares the handle.
        let _ = self.handle.unlock();
    }
}

/// Each new folder's name must be synced too, or a power cut takes it with all it holds.
fn create_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    if missing > 0 {
        DirBuilder::new().recursive(true).mode(PRIVATE_FOLDER).create(&path)?;
    }
    path.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}

impl Disk for Folder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(&self.path)?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn open_to_read(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(File::open(self.path.join(name))?))
    }

    fn open_to_write(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(OpenOptions::new().write(true).open(self.path.join(name))?))
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        // An old file would keep its mode, and a link would be followed.
        match self.remove(name) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let path = self.path.join(name);
        Ok(Arc::new(OpenOptions::new().write(true).create_new(true).mode(PRIVATE_FILE).open(path)?))
    }

    fn make_private(&self, name: &str) -> io::Result<()> {
        fs::set_permissions(self.path.join(name), Permissions::from_mode(PRIVATE_FILE))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.handle.sync_all()
    }
}

impl DiskFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read_at(buffer, offset)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
