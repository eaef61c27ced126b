//! Takes snapshots, when asked and when the folder has outgrown the data.

use std::io;
use std::ops::ControlFlow;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::disk::Disk;
use super::format::{FILE_HEADER_LEN, FileId};
use super::log::{Cut, Log};
use super::record::Record;
use super::replay::is_leftover;
use super::writer::{Frame, Writer};
use crate::keyspace::{Keyspace, unix_millis};

/// Syncing along the way keeps the log's syncs from queueing behind gigabytes.
const SYNC_EVERY: u64 = 64 << 20;

/// About what a snapshot adds to a key and its value: its kind, database, expiry time and lengths.
const BYTES_PER_KEY: u64 = 12;

const LOOK_INTERVAL: Duration = Duration::from_millis(200);
const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(60);

/// When snapshots are taken unasked.
#[derive(Clone, Copy)]
pub(super) struct Policy {
    /// How far the folder may grow beyond twice the data.
    pub slack: u64,
    /// The wait after a failure; it doubles with each further one.
    pub retry_delay: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self { slack: 64 << 20, retry_delay: Duration::from_secs(2) }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct SnapshotStatus {
    /// One is being written, or has been asked for.
    pub in_progress: bool,
    /// The size of the newest one.
    pub bytes: u64,
    pub completed: u64,
    pub failed: u64,
    /// The Unix time in seconds when the last one was finished, or else when the server started.
    pub last_saved: u64,
    pub last_duration: Option<Duration>,
    /// Why the last attempt failed, if it did.
    pub last_failure: Option<String>,
}

pub(crate) type Outcome = Result<(), String>;

pub(super) struct Snapshots {
    state: Mutex<State>,
    work: Condvar,
    closing: AtomicBool,
}

struct State {
    status: SnapshotStatus,
    requests: Vec<oneshot::Sender<Outcome>>,
}

impl Snapshots {
    /// `bytes` is the size of the snapshot that the folder has now.
    pub fn new(bytes: u64) -> Self {
        let status = SnapshotStatus {
            in_progress: false,
            bytes,
            completed: 0,
            failed: 0,
            last_saved: unix_millis() / 1000,
            last_duration: None,
            last_failure: None,
        };
        let state = Mutex::new(State { status, requests: Vec::new() });
        Self { state, work: Condvar::new(), closing: AtomicBool::new(false) }
    }

    pub fn status(&self) -> SnapshotStatus {
        self.state.lock().status.clone()
    }

    /// Asks for a snapshot of an instant that is still to come.
    pub fn request(&self) -> oneshot::Receiver<Outcome> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.state.lock();
        if !self.closing.load(Relaxed) {
            state.requests.push(sender);
            state.status.in_progress = true;
            self.work.notify_one();
        }
        receiver
    }

    /// Ends the thread, giving up any snapshot under way: the log has all of it.
    pub fn close(&self) {
        let mut state = self.state.lock();
        self.closing.store(true, Relaxed);
        state.requests.clear();
        self.work.notify_one();
    }

    /// The snapshot thread, until [`Snapshots::close`].
    pub fn run(&self, keyspace: &Keyspace, log: &Log, disk: &dyn Disk, policy: Policy) {
        let mut delay = policy.retry_delay;
        let mut quiet_until = Instant::now();
        let mut log_was_failed = false;
        let mut state = self.state.lock();
        while !self.closing.load(Relaxed) {
            let log_is_failed = log.is_failed();
            if log_is_failed && !log_was_failed {
                quiet_until = Instant::now() + delay;
            }
            log_was_failed = log_is_failed;
            let folder_bytes = state.status.bytes + log.counters.bytes.load(Relaxed);
            let data_bytes = keyspace.data_bytes() + BYTES_PER_KEY * keyspace.totals().keys;
            let is_due = log_is_failed || folder_bytes > 2 * data_bytes + policy.slack;
            if state.requests.is_empty() && !(is_due && Instant::now() >= quiet_until) {
                self.work.wait_for(&mut state, LOOK_INTERVAL);
                continue;
            }

            let requests = std::mem::take(&mut state.requests);
            state.status.in_progress = true;
            drop(state);
            let started = Instant::now();
            let taken = self.take(keyspace, log, disk).map_err(|cause| cause.to_string());
            match &taken {
                Ok(bytes) => {
                    tracing::info!("saved {} in {:.2?}", ByteSize(*bytes), started.elapsed());
                    (quiet_until, delay) = (started, policy.retry_delay);
                    log_was_failed = false;
                }
                Err(cause) => {
                    tracing::warn!("no snapshot was saved: {cause}");
                    quiet_until = Instant::now() + delay;
                    delay = (2 * delay).min(LONGEST_RETRY_DELAY).max(policy.retry_delay);
                }
            }
            state = self.state.lock();
            state.note(&taken, started.elapsed());
            for request in requests {
                let _ = request.send(taken.clone().map(drop));
            }
        }
    }

    /// Returns the snapshot's size.
    fn take(&self, keyspace: &Keyspace, log: &Log, disk: &dyn Disk) -> io::Result<u64> {
        let generation = log.generation() + 1;
        let mut cut = None;
        let snapshot = Writer::create(disk, FileId::snapshot(generation), |snapshot| {
            let next_log = Writer::create_log(disk, generation)?;
            // Replies wait while the old log is finished, so leave little to sync then.
            log.sync();
            cut = Some(self.fill(snapshot, keyspace, log, next_log)?);
            snapshot.seal()
        })?;
        log.supersede(cut.expect("a snapshot that was created was filled"));
        remove_leftovers(disk, generation);
        Ok(snapshot.end.offset)
    }

    fn fill(
        &self,
        snapshot: &mut Writer,
        keyspace: &Keyspace,
        log: &Log,
        next_log: Writer,
    ) -> io::Result<Cut> {
        let log_failed = || io::Error::other(log.failure().unwrap_or_default());
        let cut = std::cell::OnceCell::new();
        let mut frame = Frame::default();
        let mut next_sync = SYNC_EVERY;
        let mut write = |effects: &[u8]| {
            if self.closing.load(Relaxed) {
                return Err(io::Error::other("the server is stopping"));
            }
            let cut = cut.get().filter(|cut| !log.has_failed_since(cut)).ok_or_else(log_failed)?;
            if snapshot.end.offset == FILE_HEADER_LEN as u64 {
                frame.push(log.checkpoint_at(cut.revision));
            }
            frame.push(Record::Keys(effects));
            snapshot.write(&mut frame)?;
            frame.clear();
            if snapshot.end.offset >= next_sync {
                next_sync = snapshot.end.offset + SYNC_EVERY;
                snapshot.file.sync()?;
            }
            Ok(())
        };

        let mut written = Ok(());
        keyspace.snapshot(
            || log.cut(next_log).map(|made| cut.get_or_init(|| made).revision),
            |effects| {
                written = write(effects);
                if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            },
        );
        // Even after a failure, so that the next attempt finds the switch done.
        let confirmed = cut.into_inner().filter(|cut| log.confirm(cut));
        written.and_then(|()| confirmed.ok_or_else(log_failed))
    }
}

impl State {
    fn note(&mut self, taken: &Result<u64, String>, duration: Duration) {
        let status = &mut self.status;
        status.in_progress = !self.requests.is_empty();
        status.last_duration = Some(duration);
        status.last_failure = taken.clone().err();
        match *taken {
            Ok(bytes) => {
                status.bytes = bytes;
                status.completed += 1;
                status.last_saved = unix_millis() / 1000;
            }
            Err(_) => status.failed += 1,
        }
    }
}

/// What cannot be removed does no harm, and is tried again after the next snapshot.
pub(super) fn remove_leftovers(disk: &dyn Disk, newest_snapshot: u64) {
    let names = disk.names().unwrap_or_default();
    for name in names.iter().filter(|name| is_leftover(name, newest_snapshot)) {
        if let Err(cause) = disk.remove(name) {
            tracing::warn!("cannot remove {:?}: {cause}", disk.path().join(name));
        }
    }
}
