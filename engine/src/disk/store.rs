//! An open data directory: loads it into the keyspace, and keeps it up to date from then on.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Instant;

use parking_lot::Mutex;

use super::device::Disk;
use super::directory::Directory;
use super::error::{During, Error};
use super::format::{FIRST_GENERATION, FileId, Kind, Place, VERSION};
use super::inventory::Inventory;
use super::log::{Fsync, Log};
use super::origin::{refuse_unrelated_files, refuse_unrestored_data};
use super::reader::Ending;
use super::replay::{Contents, Findings};
use super::snapshot::thread::Saver;
use super::snapshot::{Outcome, Policy, SnapshotSchedule, SnapshotStatus};
use super::writer::{Frame, Writer};
use super::{history, record};
use crate::commit::record::{Checkpoint, Record};
use crate::feed::Feed;
use crate::txn::keyspace::Keyspace;

const GATHERED_BYTES: usize = 64 << 10;

pub struct Store {
    log: Arc<Log>,
    snapshots: Arc<SnapshotSchedule>,
    /// The two threads own the directory, so its lock ends with them.
    log_thread: Mutex<Option<JoinHandle<()>>>,
    snapshot_thread: Mutex<Option<JoinHandle<()>>>,
}

/// The state of the log and the snapshots. Counts run from the server's start.
#[derive(Clone, Debug)]
pub struct Status {
    /// The size of the logs since the newest snapshot.
    pub log_bytes: u64,
    pub log_writes: u64,
    pub log_syncs: u64,
    pub log_failures: u64,
    /// Why writes are being refused, if they are.
    pub log_failure: Option<String>,
    pub snapshots: SnapshotStatus,
}

impl Store {
    /// Loads the directory into an empty keyspace, and becomes its journal. Creates it if need be.
    pub fn open(path: &Path, fsync: Fsync, keyspace: &Arc<Keyspace>) -> Result<Self, Error> {
        Self::open_on(Arc::new(Directory::claim(path)?), fsync, Policy::default(), keyspace)
    }

    pub fn open_on(
        disk: Arc<dyn Disk>,
        fsync: Fsync,
        policy: Policy,
        keyspace: &Arc<Keyspace>,
    ) -> Result<Self, Error> {
        let path = disk.path().to_owned();
        if Contents::list(&*disk)?.is_of_member {
            return Err(Error::OfMember(path));
        }
        let mut inventory = Inventory::new(disk.clone())?;
        inventory.finish_erasing()?;
        let files = load(&*disk, keyspace)?;
        let mut writer = reopen(&*disk, &files, &mut inventory)?;
        let is_old = files.last().is_some_and(|log| log.version < VERSION);
        let upgraded = if is_old { upgrade(&*disk, &mut writer, keyspace.feed()) } else { Ok(()) };
        if let Some(old) = files.last().filter(|_| is_old) {
            inventory.adopt(old.id)?;
            inventory.adopt(FileId::log(old.id.generation + 1))?;
        }
        inventory.adopt_live(&writer).during("read", &path)?;
        let position = files.last().map(|file| file.position).unwrap_or_default();
        let checkpoint =
            Checkpoint::start(position.history, position.revision, keyspace.intended_order());
        history::begin_run(keyspace, checkpoint);
        let size_of = |kind| {
            files.iter().filter(|file| file.id.kind == kind).map(|file| file.good_size).sum::<u64>()
        };
        let log_bytes = size_of(Kind::Log).max(writer.end.offset);
        let store = Self {
            log: Arc::new(Log::new(writer, checkpoint, fsync, log_bytes, keyspace)),
            snapshots: Arc::new(SnapshotSchedule::new(policy, size_of(Kind::Snapshot))),
            log_thread: Mutex::default(),
            snapshot_thread: Mutex::default(),
        };
        if let Err(cause) = upgraded {
            store.log.fail_at_start(&cause);
        }
        inventory.measure_room(&store.log);
        keyspace.set_journal(store.log.clone());

        let spawn = |name: &str, work: Box<dyn FnOnce() + Send>| {
            keyspace.threads().spawn(name, work).map(Some).during("start a thread for", &path)
        };
        let saver = Arc::new(Saver {
            keyspace: keyspace.clone(),
            log: store.log.clone(),
            schedule: store.snapshots.clone(),
            files: Mutex::new(inventory),
        });
        let eraser = saver.clone();
        let run_log = move || eraser.log.run(&eraser.keyspace, || eraser.erase());
        *store.log_thread.lock() = spawn("log", Box::new(run_log))?;
        *store.snapshot_thread.lock() = spawn("snapshot", Box::new(move || saver.run()))?;
        Ok(store)
    }

    pub fn log(&self) -> &Arc<Log> {
        &self.log
    }

    /// Starts a snapshot, after any that is under way. It goes on whether or not the result,
    /// which gives the cause of a failure, is awaited.
    pub fn save(&self) -> impl Future<Output = Outcome> + use<> {
        self.snapshots.request()
    }

    pub fn status(&self) -> Status {
        let counters = &self.log.counters;
        Status {
            log_bytes: counters.bytes.load(Relaxed),
            log_writes: counters.writes.load(Relaxed),
            log_syncs: counters.syncs.load(Relaxed),
            log_failures: self.log.failure_count(),
            log_failure: self.log.failure(),
            snapshots: self.snapshots.status(),
        }
    }

    /// Puts all the data on disk, and lets go of the directory. No command may run after this.
    pub fn close(&self) {
        self.snapshots.close();
        join(&self.snapshot_thread);
        self.log.close();
        join(&self.log_thread);
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.close();
    }
}

fn join(thread: &Mutex<Option<JoinHandle<()>>>) {
    if let Some(thread) = thread.lock().take() {
        // A panic has been reported already, where it happened.
        let _ = thread.join();
    }
}

pub(super) fn load(disk: &dyn Disk, keyspace: &Keyspace) -> Result<Vec<Findings>, Error> {
    let started = Instant::now();
    let contents = Contents::list(disk)?;
    let mut files = Vec::new();
    if contents.is_empty() {
        refuse_unrestored_data(disk)?;
        tracing::info!("starting a new data directory in {:?}", disk.path());
        return Ok(files);
    }
    if !contents.is_erased {
        refuse_unrelated_files(disk, false)?;
    }
    let apply = |records: &[u8]| {
        let too_few = |db| Error::TooFewDatabases { path: disk.path().into(), db };
        keyspace.load(record::effects(records)).map_err(too_few)
    };
    // Small frames are gathered first, to make full batches.
    let mut gathered = Vec::new();
    contents.replay(disk, &mut files, |payload| {
        history::load(keyspace, payload);
        if gathered.len() + payload.len() > GATHERED_BYTES {
            apply(&gathered)?;
            gathered.clear();
        }
        if payload.len() > GATHERED_BYTES {
            return apply(payload);
        }
        gathered.extend_from_slice(payload);
        Ok(())
    })?;
    apply(&gathered)?;
    let (keys, path) = (keyspace.totals().keys, disk.path());
    tracing::info!("loaded {keys} keys from {path:?} in {:.2?}", started.elapsed());
    Ok(files)
}

/// Closes a log of an older format, and goes on in a new one. The old files stay as they are until
/// the next snapshot. The steps are those of any change of log, so a crash between them is harmless.
fn upgrade(disk: &dyn Disk, log: &mut Writer, feed: &Feed) -> io::Result<()> {
    let (next, end) = (Writer::create_log(disk, log.end.generation + 1)?, log.end);
    log.seal().and_then(|()| log.file.sync()).inspect_err(|_| log.end = end)?;
    tracing::info!("upgraded {:?} to format version {VERSION}", disk.path());
    *log = next;
    // The old files do not say when their revisions were made, so those age from now.
    let mut frame = Frame::default();
    if feed.is_recording() {
        frame.push(Record::Time(feed.now()));
    }
    log.write(&mut frame)
}

/// Readies a directory that has been read without fault for more writes.
fn reopen(disk: &dyn Disk, files: &[Findings], inventory: &mut Inventory) -> Result<Writer, Error> {
    let (Some(first), Some(last)) = (files.first(), files.last()) else {
        return Writer::create_log(disk, FIRST_GENERATION).during("write to", disk.path());
    };
    let mut public = None;
    // After a killed process, some of what was just loaded may not be on disk yet. It has to
    // be before a reply shows it, a later log builds on it or an older file is removed.
    for file in files {
        let name = file.id.name();
        let path = disk.path().join(&name);
        disk.open_to_read(&name).and_then(|file| file.sync()).during("sync", &path)?;
        public = disk.make_private(&name).err().or(public);
    }
    if let Some(cause) = public {
        tracing::warn!(
            "cannot make the files in {:?} private to their owner: {cause}",
            disk.path()
        );
    }
    disk.sync().during("sync", disk.path())?;
    for id in inventory.older_than(first.id) {
        tracing::warn!("removing {id} from {:?}, since {} is newer", disk.path(), first.id);
    }
    inventory.start_from(first.id);

    let path = disk.path().join(last.id.name());
    let file = disk.open_to_write(&last.id.name()).during("write to", &path)?;
    let offset = last.good_size;
    if offset < last.size {
        file.truncate(offset).and_then(|()| file.sync()).during("cut the tail off", &path)?;
    }
    if last.ending == Ending::Torn {
        let len = last.size - offset;
        tracing::warn!("cut a torn tail of {len} bytes off {path:?} at offset {offset}");
    }
    Ok(Writer::new(file, Place { generation: last.id.generation, offset }))
}
