//! A directory in memory that knows what has been synced, and can fail or lose power at any step.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::{Range, RangeInclusive};
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rand::RngExt;
use rand::rngs::SmallRng;
use skipkv_engine::disk::device::{Disk, DiskFile};
use skipkv_engine::disk::format::{SECTOR, is_blank};

/// The files of a directory, by name.
pub type Image = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Read,
    Create,
    Write,
    Truncate,
    Sync,
    Rename,
    Remove,
    SyncFolder,
}

/// What becomes of the bytes that were not synced.
#[derive(Clone, Copy, Debug)]
pub enum Cut {
    Dropped,
    /// They arrived up to some point, which is any byte if the file grew.
    Partial,
    /// The file has its new size, but past some sector nothing arrived.
    ZeroTail,
    /// The file has its new size, but any of the sectors may not have arrived.
    Holes,
}

pub const CUTS: [Cut; 4] = [Cut::Dropped, Cut::Partial, Cut::ZeroTail, Cut::Holes];

/// Runs before each step, and fails it by returning an error.
type Hook = dyn Fn(&Simulated, Step) -> io::Result<()> + Send + Sync;

#[derive(Clone, Default)]
pub struct Simulated {
    state: Arc<Mutex<State>>,
    hook: Arc<RwLock<Option<Arc<Hook>>>>,
    open: Arc<Mutex<OpenFiles>>,
}

#[derive(Default)]
struct OpenFiles {
    now: Vec<usize>,
    most: usize,
}

/// The unit in which files take up room.
pub const BLOCK: usize = 4096;

#[derive(Clone, Copy)]
pub struct Room {
    pub blocks: usize,
    pub inodes: usize,
}

#[derive(Clone, Default)]
pub struct State {
    files: Vec<Content>,
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    unsynced_changes: Vec<NameChange>,
    capacity: Option<Room>,
}

#[derive(Clone, Default)]
struct Content {
    bytes: Vec<u8>,
    synced: Vec<u8>,
    /// Where a cut may fall: the part written since the last sync, less any padding.
    changed: Option<RangeInclusive<usize>>,
    /// What a failed sync has left in the cache alone. As on Linux, no later sync writes it.
    only_cached: Range<usize>,
}

#[derive(Clone)]
struct NameChange {
    unlink: Option<String>,
    link: Option<(String, usize)>,
}

impl NameChange {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        if let Some(name) = &self.unlink {
            names.remove(name);
        }
        names.extend(self.link.clone());
    }
}

impl State {
    /// What a process that starts after this one was killed would see.
    pub fn image(&self) -> Image {
        let files = self.names.iter();
        files.map(|(name, &file)| (name.clone(), self.files[file].bytes.clone())).collect()
    }

    /// What may be there after a power cut. Any of the unsynced changes of name may survive.
    pub fn after_power_cut(&self, cut: Cut, random: &mut SmallRng) -> Image {
        let mut names = self.synced_names.clone();
        for change in &self.unsynced_changes {
            if random.random() {
                change.apply(&mut names);
            }
        }
        let files = names.into_iter();
        files.map(|(name, file)| (name, self.files[file].after_power_cut(cut, random))).collect()
    }

    /// What each kind of cut may leave. An image that several kinds leave comes only with the first.
    pub fn after_each_cut(&self, random: &mut SmallRng) -> Vec<(Cut, Image)> {
        let mut images: Vec<(Cut, Image)> = Vec::new();
        for cut in CUTS {
            let image = self.after_power_cut(cut, random);
            if images.iter().all(|(_, earlier)| *earlier != image) {
                images.push((cut, image));
            }
        }
        images
    }

    fn change(&mut self, unlink: Option<&str>, link: Option<(&str, usize)>) {
        let link = link.map(|(name, file)| (name.into(), file));
        let change = NameChange { unlink: unlink.map(Into::into), link };
        change.apply(&mut self.names);
        self.unsynced_changes.push(change);
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }
}

impl Content {
    fn after_power_cut(&self, cut: Cut, random: &mut SmallRng) -> Vec<u8> {
        let (mut bytes, sector) = (self.without_cache(), SECTOR as usize);
        let Some(changed) = self.changed.clone() else { return bytes };
        // What the disk has where a write did not arrive.
        let mut old = self.synced.clone();
        old.append(&mut vec![0; bytes.len().saturating_sub(old.len())]);
        let point = random.random_range(changed.clone()).min(bytes.len());
        match cut {
            Cut::Dropped => return self.synced.clone(),
            Cut::Partial if point >= self.synced.len() => bytes.truncate(point),
            Cut::Partial | Cut::ZeroTail => {
                bytes.truncate(point / sector * sector);
                bytes.extend_from_slice(&old[bytes.len()..]);
            }
            Cut::Holes => {
                let sectors = bytes.chunks_mut(sector).zip(old.chunks(sector));
                for (new, old) in sectors.filter(|_| random.random()) {
                    new.copy_from_slice(&old[..new.len()]);
                }
            }
        }
        bytes
    }

    fn without_cache(&self) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        for at in self.only_cached.clone() {
            bytes[at] = self.synced.get(at).copied().unwrap_or(0);
        }
        bytes
    }

    fn fail_sync(&mut self) {
        let Some((start, end)) = self.changed.clone().map(RangeInclusive::into_inner) else {
            return;
        };
        if self.only_cached.is_empty() {
            self.only_cached = start..start;
        }
        self.only_cached.end = self.only_cached.end.max(end).min(self.bytes.len());
    }

    fn note_change(&mut self, start: usize, end: usize) {
        let earlier = self.changed.take().unwrap_or(start..=end);
        self.changed = Some(start.min(*earlier.start())..=end.max(*earlier.end()));
    }
}

impl Simulated {
    pub fn holding(image: &Image) -> Self {
        let mut state = State::default();
        for (name, bytes) in image {
            state.names.insert(name.clone(), state.files.len());
            state.files.push(Content {
                bytes: bytes.clone(),
                synced: bytes.clone(),
                ..Content::default()
            });
        }
        state.synced_names = state.names.clone();
        Self::in_state(state)
    }

    pub fn in_state(state: State) -> Self {
        Self { state: Arc::new(Mutex::new(state)), ..Self::default() }
    }

    pub fn state(&self) -> State {
        self.state.lock().clone()
    }

    pub fn image(&self) -> Image {
        self.state.lock().image()
    }

    pub fn before_each_step(
        &self,
        hook: impl Fn(&Self, Step) -> io::Result<()> + Send + Sync + 'static,
    ) {
        *self.hook.write() = Some(Arc::new(hook));
    }

    fn step(&self, step: Step) -> io::Result<()> {
        let hook = self.hook.read().clone();
        hook.map_or(Ok(()), |hook| hook(self, step))
    }

    pub fn set_capacity(&self, capacity: Room) {
        self.state.lock().capacity = Some(capacity);
    }

    /// A removed file keeps its room while it is open.
    pub fn used(&self) -> Room {
        let state = self.state.lock();
        let files: BTreeSet<_> =
            state.names.values().chain(&self.open.lock().now).copied().collect();
        let blocks = files.iter().map(|&file| state.files[file].bytes.len().div_ceil(BLOCK));
        Room { blocks: blocks.sum(), inodes: files.len() }
    }

    fn free(&self) -> Option<Room> {
        let capacity = self.state.lock().capacity?;
        let used = self.used();
        let blocks = capacity.blocks.saturating_sub(used.blocks);
        Some(Room { blocks, inodes: capacity.inodes.saturating_sub(used.inodes) })
    }

    pub fn most_open_files(&self) -> usize {
        self.open.lock().most
    }

    fn handle(&self, file: usize) -> Arc<dyn DiskFile> {
        let mut open = self.open.lock();
        open.now.push(file);
        open.most = open.most.max(open.now.len());
        Arc::new(Handle { disk: self.clone(), file })
    }
}

impl Disk for Simulated {
    /// Small, so that a short test fills several files.
    fn segment_bytes(&self) -> u64 {
        16 << 10
    }

    fn path(&self) -> &Path {
        Path::new("simulated")
    }

    fn reclaim(&self) -> io::Result<bool> {
        Ok(false)
    }

    fn free_bytes(&self) -> Option<u64> {
        self.free().map(|free| (free.blocks * BLOCK) as u64)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        Ok(self.state.lock().names.keys().cloned().collect())
    }

    fn open_to_read(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self.handle(self.state.lock().find(name)?))
    }

    fn open_to_write(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.open_to_read(name)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        self.step(Step::Create)?;
        let is_new = self.state.lock().find(name).is_err();
        if is_new && self.free().is_some_and(|free| free.inodes == 0) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let mut state = self.state.lock();
        let file = state.files.len();
        state.files.push(Content::default());
        state.change(None, Some((name, file)));
        Ok(self.handle(file))
    }

    fn make_private(&self, name: &str) -> io::Result<()> {
        self.state.lock().find(name).map(drop)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.step(Step::Rename)?;
        let mut state = self.state.lock();
        let file = state.find(from)?;
        state.change(Some(from), Some((to, file)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.step(Step::Remove)?;
        let mut state = self.state.lock();
        state.find(name)?;
        state.change(Some(name), None);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.step(Step::SyncFolder)?;
        let mut state = self.state.lock();
        state.synced_names = state.names.clone();
        state.unsynced_changes.clear();
        Ok(())
    }
}

struct Handle {
    disk: Simulated,
    file: usize,
}

impl Handle {
    fn with<T>(&self, work: impl FnOnce(&mut Content) -> T) -> T {
        work(&mut self.disk.state.lock().files[self.file])
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let open = &mut self.disk.open.lock().now;
        open.swap_remove(open.iter().position(|&file| file == self.file).unwrap());
    }
}

impl DiskFile for Handle {
    /// Small, so that a short test runs out of it.
    fn padding(&self) -> usize {
        8 << 10
    }

    fn identity(&self) -> io::Result<(u64, u64)> {
        Ok((0, self.file as u64))
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.with(|content| content.bytes.len() as u64))
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.disk.step(Step::Read)?;
        self.with(|content| {
            io::Read::read(&mut content.bytes.get(offset as usize..).unwrap_or_default(), buffer)
        })
    }

    /// A write that fails leaves half of its bytes, or as many as fit.
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut outcome = self.disk.step(Step::Write);
        let mut len = if outcome.is_ok() { bytes.len() } else { bytes.len() / 2 };
        if let Some(free) = self.disk.free() {
            let blocks = (self.size()? as usize).div_ceil(BLOCK) + free.blocks;
            let room = blocks * BLOCK - offset as usize;
            if room < len {
                (outcome, len) = (Err(io::ErrorKind::StorageFull.into()), room);
            }
        }
        self.with(|content| {
            let (start, end) = (offset as usize, offset as usize + len);
            let overlap = len.min(content.bytes.len() - start);
            let overwritten = &mut content.bytes[start..start + overlap];
            assert!(is_blank(overwritten), "only padding is ever overwritten");
            overwritten.copy_from_slice(&bytes[..overlap]);
            content.bytes.extend_from_slice(&bytes[overlap..len]);
            content.note_change(start, if bytes[0] == 0 { start } else { end });
        });
        outcome
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.disk.step(Step::Truncate)?;
        self.with(|content| {
            content.bytes.truncate(size as usize);
            content.only_cached.end = content.only_cached.end.min(size as usize);
            content.note_change(size as usize, size as usize);
        });
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.step(Step::Sync).inspect_err(|_| self.with(Content::fail_sync))?;
        self.with(|content| (content.synced, content.changed) = (content.without_cache(), None));
        Ok(())
    }

    fn drop_cache(&self) {
        self.with(|content| (content.bytes, content.only_cached) = (content.without_cache(), 0..0));
    }
}
