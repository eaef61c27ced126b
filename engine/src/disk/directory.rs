//! A data directory on a real file system.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Once};

use parking_lot::RwLock;
use rustix::fs::{self, AtFlags, Dir, Mode, OFlags};
use rustix::io::Errno;

use super::device::{Disk, DiskFile, if_present};
use super::error::{During, Error};
use super::format::FileId;

const PRIVATE_FILE: Mode = Mode::RUSR.union(Mode::WUSR);
const PRIVATE_DIRECTORY: u32 = 0o700;

/// A directory that is locked for as long as this lives. The lock is on the directory itself, so it needs no file
/// and ends with the process. Files are reached through the locked handle and not by their paths,
/// so nothing is written to a directory that has taken this one's place.
pub(super) struct Directory {
    path: PathBuf,
    /// The path as it was meant at the start, whatever happens to the working directory.
    absolute: PathBuf,
    handle: RwLock<File>,
}

impl Directory {
    /// Creates the directory if need be, and keeps every other process out.
    pub fn claim(path: &Path) -> Result<Self, Error> {
        create_durably(path).during("create the directory", path)?;
        Self::open(path)?.lock(File::try_lock)
    }

    /// Keeps servers out while the directory is read.
    pub fn inspect(path: &Path) -> Result<Self, Error> {
        Self::open(path)?.lock(File::try_lock_shared)
    }

    fn open(path: &Path) -> Result<Self, Error> {
        let handle = open_directory(path).during("open the directory", path)?;
        let absolute = make_absolute(path).during("open the directory", path)?;
        Ok(Self { path: path.into(), absolute, handle: handle.into() })
    }

    fn lock(self, lock: fn(&File) -> Result<(), TryLockError>) -> Result<Self, Error> {
        let (path, locked) = (&self.path, lock(&self.handle.read()));
        match locked {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(Error::InUse(path.into())),
            Err(TryLockError::Error(cause)) if is_unsupported(&cause) => {
                tracing::warn!("cannot lock {path:?}: {cause}; nothing keeps a second server out");
            }
            Err(TryLockError::Error(cause)) => {
                return Err(cause).during("lock the directory", path);
            }
        }
        Ok(self)
    }

    fn open_file(&self, name: &str, flags: OFlags) -> io::Result<Arc<dyn DiskFile>> {
        // Without NONBLOCK, opening a named pipe would wait for its other end.
        let flags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK;
        Ok(Arc::new(File::from(fs::openat(&*self.handle.read(), name, flags, PRIVATE_FILE)?)))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // Closing is not enough while a child, between fork and exec, shares the handle.
        let _ = self.handle.get_mut().unlock();
    }
}

fn open_directory(path: &Path) -> io::Result<File> {
    // The trailing dot makes anything but a directory fail to open.
    File::open(path.join("."))
}

/// Leading `..`s are resolved, so that the path does not lead through the working directory.
fn make_absolute(path: &Path) -> io::Result<PathBuf> {
    let is_dots = |part: &Component| matches!(part, Component::CurDir | Component::ParentDir);
    let dots: PathBuf = path.components().take_while(is_dots).collect();
    let start = if path.is_absolute() { dots } else { Path::new(".").join(dots).canonicalize()? };
    Ok(start.components().chain(path.components().skip_while(is_dots)).collect())
}

/// Where a directory must be made for `path` to lead to it.
fn follow_broken_links(path: &Path) -> PathBuf {
    const MOST_LINKS: usize = 40;
    let follow = |path: &PathBuf| {
        path.ancestors().take_while(|part| !part.exists()).find_map(|link| {
            let target = link.parent()?.join(link.read_link().ok()?);
            Some(target.components().chain(path.strip_prefix(link).ok()?.components()).collect())
        })
    };
    let steps = std::iter::successors(Some(path.to_owned()), follow);
    steps.take(MOST_LINKS).last().unwrap_or_default()
}

/// Each new directory's name must be synced too, or a power cut takes it with all it holds.
fn create_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|directory| !directory.exists()).count();
    if missing > 0 {
        DirBuilder::new().recursive(true).mode(PRIVATE_DIRECTORY).create(&path)?;
    }
    let mut parents = path.ancestors().skip(1).take(missing);
    parents.try_for_each(|parent| sync_directory(&File::open(parent)?, parent))
}

fn sync_directory(handle: &File, path: &Path) -> io::Result<()> {
    static WARNING: Once = Once::new();
    match handle.sync_all() {
        Err(cause) if is_unsupported(&cause) => {
            WARNING.call_once(|| {
                tracing::warn!(
                    "the file system cannot sync the directory {path:?}: {cause}; a power cut may \
                     lose a new log or snapshot"
                );
            });
            Ok(())
        }
        synced => synced,
    }
}

/// Whether the file system lacks an operation. Network and FUSE ones say that in many ways.
fn is_unsupported(error: &io::Error) -> bool {
    let ways =
        [Errno::INVAL, Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOSYS, Errno::NOLCK, Errno::BADF];
    Errno::from_io_error(error).is_some_and(|errno| ways.contains(&errno))
}

/// Tells mounted volumes apart. Two bind mounts can share a device.
fn volume(directory: &File) -> io::Result<u64> {
    #[cfg(target_os = "linux")]
    if let Ok(status) = fs::statx(directory, "", AtFlags::EMPTY_PATH, fs::StatxFlags::MNT_ID)
        && status.stx_mask & fs::StatxFlags::MNT_ID.bits() != 0
    {
        return Ok(status.stx_mnt_id);
    }
    Ok(directory.metadata()?.dev())
}

impl Disk for Directory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn reclaim(&self) -> io::Result<bool> {
        let (path, handle) = (follow_broken_links(&self.absolute), &mut *self.handle.write());
        let find = |path| if_present(open_directory(path)).transpose();
        let nearest = match path.ancestors().find_map(find).ok_or(io::ErrorKind::NotFound)? {
            // Such an error says nothing of the files, which are checked through the handle.
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => return Ok(false),
            nearest => nearest?,
        };
        if nearest.identity()? == handle.identity()? {
            return Ok(false);
        }
        // What is written beneath a mount point is hidden once the volume is back.
        if volume(&nearest)? != volume(handle)? {
            let cause = format!("the volume of {path:?} was unmounted, or another hides it");
            return Err(io::Error::other(cause));
        }
        let unused = |directory: Self| {
            let names = directory.names().during("list", &path)?;
            let is_unused = names.iter().all(|name| FileId::parse_any(name).is_none());
            if is_unused { Ok(directory) } else { Err(Error::Replaced(path.clone())) }
        };
        create_durably(&path)?;
        // Looking before locking too leaves a restored directory free for the server it is meant for.
        let claimed = Self::open(&path).and_then(unused).and_then(|new| new.lock(File::try_lock));
        let mut new = claimed.and_then(unused).map_err(io::Error::other)?;
        std::mem::swap(handle, new.handle.get_mut());
        Ok(true)
    }

    fn free_bytes(&self) -> Option<u64> {
        let volume = fs::fstatvfs(&*self.handle.read()).ok()?;
        (volume.f_blocks > 0).then(|| volume.f_bavail.saturating_mul(volume.f_frsize))
    }

    fn names(&self) -> io::Result<Vec<String>> {
        let entries = Dir::read_from(&*self.handle.read())?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn open_to_read(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.open_file(name, OFlags::RDONLY)
    }

    fn open_to_write(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.open_file(name, OFlags::RDWR)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        // An old file would keep its mode, and a link would be followed.
        if_present(self.remove(name))?;
        self.open_file(name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)
    }

    fn make_private(&self, name: &str) -> io::Result<()> {
        Ok(fs::chmodat(&*self.handle.read(), name, PRIVATE_FILE, AtFlags::empty())?)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let handle = &*self.handle.read();
        Ok(fs::renameat(handle, from, handle, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(fs::unlinkat(&*self.handle.read(), name, AtFlags::empty())?)
    }

    fn sync(&self) -> io::Result<()> {
        sync_directory(&self.handle.read(), &self.path)
    }
}

impl DiskFile for File {
    fn identity(&self) -> io::Result<(u64, u64)> {
        self.metadata().map(|file| (file.dev(), file.ino()))
    }

    fn is_removed(&self) -> bool {
        self.metadata().is_ok_and(|file| file.nlink() == 0)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read_at(buffer, offset)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn write_parts(&self, parts: [&[u8]; 3], mut offset: u64) -> io::Result<()> {
        let mut slices = parts.map(io::IoSlice::new);
        let mut left = &mut slices[..];
        while !left.is_empty() {
            let written = rustix::io::retry_on_intr(|| rustix::io::pwritev(self, left, offset))?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            io::IoSlice::advance_slices(&mut left, written);
            offset += written as u64;
        }
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn drop_cache(&self) {
        // Pages that have yet to be written stay, and the sync that follows a load covers those.
        #[cfg(target_os = "linux")]
        let _ = fs::fadvise(self, 0, None, fs::Advice::DontNeed);
    }
}
