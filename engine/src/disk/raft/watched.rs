//! A member's directory, and noticing when something else changes its files.
//!
//! A deleted file lives on while it is open, so the member keeps its newest files open and copies them
//! back. Any other change cannot be mended, since Raft may still need the lost entries. A file that the
//! member did not write may be someone's only backup, and is never replaced or removed.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::disk::device::{Disk, DiskFile, if_present, is_shortage};
use crate::disk::fingerprint::{Fingerprint, Found};
use crate::disk::format::{FileId, Kind};
use crate::disk::log::LiveFile;
use crate::disk::reader::Stream;
use crate::disk::writer::Writer;

/// This many of the log's files are kept open. They take descriptors that are reserved from clients.
const MOST_OPEN_SEGMENTS: usize = 16;
const COPY_BYTES: u64 = 1 << 20;

/// The name of a copy until it is whole. Under a file's own draft name, a start could take it for that.
pub(super) const COPY_DRAFT: &str = "copy.skv.tmp";

/// A [`Disk`] that knows which files have been named through it.
pub(super) struct WatchedDisk {
    disk: Arc<dyn Disk>,
    /// Held while a name changes, so that a check never sees a change of the member's own.
    files: Mutex<BTreeMap<FileId, OwnFile>>,
    is_damaged: AtomicBool,
}

struct OwnFile {
    fingerprint: Fingerprint,
    open: Option<Arc<dyn DiskFile>>,
}

impl OwnFile {
    fn new(id: FileId, file: Arc<dyn DiskFile>) -> io::Result<OwnFile> {
        let fingerprint = match id.kind {
            Kind::Raft => Fingerprint::growing(&*file, file.size()?)?,
            Kind::Snapshot | Kind::Log => Fingerprint::whole(&*file)?,
        };
        Ok(OwnFile { fingerprint, open: (id.kind != Kind::Log).then_some(file) })
    }
}

fn add(files: &mut BTreeMap<FileId, OwnFile>, id: FileId, file: OwnFile) {
    files.insert(id, file);
    let segments = files.iter_mut().rev().filter(|(id, _)| id.kind == Kind::Raft);
    for (_, older) in segments.skip(MOST_OPEN_SEGMENTS) {
        older.open = None;
    }
}

impl WatchedDisk {
    /// Takes the files that are there now as the member's own. The last log must end with a frame.
    pub fn new(disk: Arc<dyn Disk>) -> io::Result<WatchedDisk> {
        let mut files = BTreeMap::new();
        for id in disk.names()?.iter().filter_map(|name| FileId::parse_any(name)) {
            add(&mut files, id, OwnFile::new(id, disk.open_to_read(&id.name())?)?);
        }
        Ok(WatchedDisk { disk, files: files.into(), is_damaged: false.into() })
    }

    /// Whether a check has found a change that cannot be mended.
    pub fn is_damaged(&self) -> bool {
        self.is_damaged.load(SeqCst)
    }

    /// Puts deleted files back, and fails if a restart would still not find what was written. `live`
    /// is the log's writer, which may go on in a copy of its file.
    pub fn check(&self, live: &mut Writer) -> io::Result<()> {
        match self.mend(live) {
            Err(cause) if is_shortage(&cause) => Ok(()),
            // The system's own errors, such as a refused permission, may pass and leave the files sound.
            Err(cause) if cause.raw_os_error().is_some() => Err(cause),
            mended => mended.inspect_err(|_| self.is_damaged.store(true, SeqCst)),
        }
    }

    fn mend(&self, live: &mut Writer) -> io::Result<()> {
        let files = &mut *self.files.lock();
        self.disk.reclaim()?;
        let names = self.disk.names()?;
        let mut ids = names.iter().filter_map(|name| FileId::parse_any(name));
        if let Some(foreign) = ids.find(|id| !files.contains_key(id)) {
            return Err(self.changed(foreign, "written"));
        }
        let live_id = FileId::raft(live.end.generation);
        let mut deleted = Vec::new();
        for (&id, own) in files.iter_mut() {
            let named = if_present(self.disk.open_to_read(&id.name()))?;
            let is_deleted = named.is_none();
            let file = named.or_else(|| own.open.clone());
            let file = file.ok_or_else(|| self.changed(id, "removed or renamed"))?;
            let found = if id == live_id {
                let live = LiveFile { file: live.file.clone(), end: live.end, has_failed: false };
                own.fingerprint.follow(&*file, &live, || false)?
            } else {
                own.fingerprint.finish(&*file)?
            };
            match found {
                Found::Same if is_deleted => deleted.push((id, own, file)),
                Found::Same => {}
                Found::Emptied => return Err(self.changed(id, "emptied")),
                Found::Other => return Err(self.changed(id, "replaced or shortened")),
            }
        }
        // The oldest go first, so that a start after a crash in between misses the newest.
        for (id, own, file) in deleted {
            let copy = self.copy_back(id, &*file, own.fingerprint.len)?;
            if id == live_id {
                *live = Writer::new(copy.clone(), live.end);
            }
            own.open = Some(copy);
            self.disk.sync()?;
            tracing::warn!("{}; it has been put back", self.changed(id, "removed or renamed"));
        }
        Ok(())
    }

    fn copy_back(
        &self,
        id: FileId,
        file: &dyn DiskFile,
        len: u64,
    ) -> io::Result<Arc<dyn DiskFile>> {
        let fill = || {
            let copy = self.disk.create(COPY_DRAFT)?;
            for offset in (0..len).step_by(COPY_BYTES as usize) {
                let mut bytes = vec![0; (len - offset).min(COPY_BYTES) as usize];
                Stream { file, offset }.read_exact(&mut bytes)?;
                copy.write(&bytes, offset)?;
            }
            copy.sync()?;
            self.require_unused(id)?;
            self.disk.rename(COPY_DRAFT, &id.name()).map(|()| copy)
        };
        fill().map_err(|cause| {
            let _ = self.disk.remove(COPY_DRAFT);
            if is_shortage(&cause) {
                return cause;
            }
            let change = self.changed(id, "removed or renamed");
            io::Error::other(format!("{change}, and it cannot be put back: {cause}"))
        })
    }

    fn require_unused(&self, id: FileId) -> io::Result<()> {
        match if_present(self.disk.open_to_read(&id.name()))? {
            Some(_) => Err(self.changed(id, "written")),
            None => Ok(()),
        }
    }

    fn changed(&self, id: FileId, how: &str) -> io::Error {
        io::Error::other(format!("something else has {how} {:?}", self.path().join(id.name())))
    }
}

impl Disk for WatchedDisk {
    fn path(&self) -> &Path {
        self.disk.path()
    }

    fn reclaim(&self) -> io::Result<bool> {
        self.disk.reclaim()
    }

    fn free_bytes(&self) -> Option<u64> {
        self.disk.free_bytes()
    }

    fn segment_bytes(&self) -> u64 {
        self.disk.segment_bytes()
    }

    /// The member's own files. A deleted one is among them until the member has removed it too.
    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.files.lock().keys().map(|id| id.name()).collect())
    }

    fn open_to_read(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let open = FileId::parse_any(name).and_then(|id| self.files.lock().get(&id)?.open.clone());
        open.map_or_else(|| self.disk.open_to_read(name), Ok)
    }

    fn open_to_write(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.disk.open_to_write(name)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        assert!(FileId::parse_any(name).is_none(), "a file gets its name only once it is whole");
        self.disk.create(name)
    }

    fn make_private(&self, name: &str) -> io::Result<()> {
        self.disk.make_private(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let Some(id) = FileId::parse_any(to) else { return self.disk.rename(from, to) };
        let own = OwnFile::new(id, self.disk.open_to_read(from)?)?;
        let files = &mut *self.files.lock();
        self.require_unused(id)?;
        self.disk.rename(from, to)?;
        add(files, id, own);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let Some(id) = FileId::parse_any(name) else { return self.disk.remove(name) };
        let mut files = self.files.lock();
        let named = if_present(self.disk.open_to_read(name))?;
        if let Some(file) = &named {
            let found = files.get(&id).map(|own| own.fingerprint.compare(&**file)).transpose()?;
            if found.is_none_or(|found| found == Found::Other) {
                return Err(self.changed(id, "written"));
            }
            if_present(self.disk.remove(name))?;
        }
        let removed = files.remove(&id);
        // Closing a large file frees it, which takes long.
        drop(files);
        drop((named, removed));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.sync()
    }
}
