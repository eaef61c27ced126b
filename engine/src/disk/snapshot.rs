//! Takes snapshots, when asked and when the directory has outgrown the data.

use std::io;
use std::ops::ControlFlow;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::format::{FILE_HEADER_LEN, FileId};
use super::history;
use super::inventory::{Condition, Inventory};
use super::log::{Cut, Log, OnPanic};
use super::record::Record;
use super::writer::{Frame, Writer};
use crate::store::clock::unix_millis;
use crate::txn::keyspace::Keyspace;

/// Syncing along the way keeps the log's syncs from queueing behind gigabytes.
const SYNC_EVERY: u64 = 64 << 20;

/// About what a snapshot adds to a key and its value: its kind, database, expiry time and lengths.
const BYTES_PER_KEY: u64 = 12;

const LOOK_INTERVAL: Duration = Duration::from_millis(200);
const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(60);

const DEATH: &str = "the snapshot thread has died";

/// When snapshots are taken unasked.
#[derive(Clone, Copy)]
pub struct Policy {
    /// How far the directory may grow beyond twice the data.
    pub slack: u64,
    /// The wait after a failure; it doubles with each further one.
    pub retry_delay: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self { slack: 64 << 20, retry_delay: Duration::from_secs(2) }
    }
}

impl Policy {
    /// Whether a directory of this size calls for a snapshot.
    pub fn is_outgrown(self, directory_bytes: u64, keyspace: &Keyspace) -> bool {
        let data_bytes = keyspace.data_bytes()
            + BYTES_PER_KEY * keyspace.totals().keys
            + keyspace.feed().bytes() as u64;
        directory_bytes > 2 * data_bytes + self.slack
    }

    pub fn delay_after(self, delay: Duration) -> Duration {
        (2 * delay).min(LONGEST_RETRY_DELAY).max(self.retry_delay)
    }
}

#[derive(Clone, Debug)]
pub struct SnapshotStatus {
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

pub type Outcome = Result<(), String>;

pub struct Snapshots {
    state: Mutex<State>,
    work: Condvar,
    closing: AtomicBool,
}

struct State {
    status: SnapshotStatus,
    /// Oldest first, with those that the snapshot under way is for.
    requests: Vec<oneshot::Sender<Outcome>>,
    is_dead: bool,
}

impl Snapshots {
    /// `bytes` is the size of the snapshot that the directory has now.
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
        let state = Mutex::new(State { status, requests: Vec::new(), is_dead: false });
        Self { state, work: Condvar::new(), closing: AtomicBool::new(false) }
    }

    pub fn status(&self) -> SnapshotStatus {
        self.state.lock().status.clone()
    }

    /// Asks for a snapshot of an instant that is still to come.
    pub fn request(&self) -> oneshot::Receiver<Outcome> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.state.lock();
        if state.is_dead {
            let _ = sender.send(Err(DEATH.into()));
        } else if !self.closing.load(Relaxed) {
            state.requests.push(sender);
            state.status.in_progress = true;
            self.work.notify_one();
        }
        receiver
    }

    /// For a member, which has no snapshot thread: notes that one begins, if it `is_due` or has been
    /// asked for. Gives the number of requests that it will answer.
    pub fn begin(&self, is_due: bool) -> Option<usize> {
        let mut state = self.state.lock();
        state.status.in_progress |= is_due;
        state.status.in_progress.then_some(state.requests.len())
    }

    pub fn finish(&self, taken: &Result<u64, String>, duration: Duration, requests: usize) {
        self.state.lock().note(taken, duration, requests);
    }

    /// Ends the thread, giving up any snapshot under way if the files have all of it.
    pub fn close(&self) {
        let mut state = self.state.lock();
        self.closing.store(true, Relaxed);
        state.requests.clear();
        self.work.notify_one();
    }

    /// The snapshot thread, until [`Snapshots::close`].
    pub(super) fn run(
        &self,
        keyspace: &Keyspace,
        log: &Log,
        files: &Mutex<Inventory>,
        policy: Policy,
    ) {
        let _guard = OnPanic(|| {
            log.halt(DEATH);
            let mut state = self.state.lock();
            state.is_dead = true;
            state.note(&Err(DEATH.into()), Duration::ZERO, usize::MAX);
        });
        let mut delay = policy.retry_delay;
        let mut quiet_until = Instant::now();
        let (mut log_was_failed, mut last_condition) = (false, Condition::Sound);
        let mut state = self.state.lock();
        while !self.closing.load(Relaxed) {
            let condition = MutexGuard::unlocked(&mut state, || {
                let mut files = files.lock();
                files.check_if_due(keyspace, log);
                files.condition().clone()
            });
            let log_is_failed = log.is_failed();
            if condition != last_condition {
                // Some of the data may be in memory alone.
                (quiet_until, delay) = (Instant::now(), policy.retry_delay);
            } else if log_is_failed && !log_was_failed {
                quiet_until = Instant::now() + delay;
            }
            (log_was_failed, last_condition) = (log_is_failed, condition);
            let directory_bytes = state.status.bytes + log.counters.bytes.load(Relaxed);
            let is_due = (log_is_failed || policy.is_outgrown(directory_bytes, keyspace))
                && !matches!(last_condition, Condition::Blocked(_))
                && Instant::now() >= quiet_until;
            if state.requests.is_empty() && !is_due {
                let is_idle =
                    |state: &mut State| state.requests.is_empty() && !self.closing.load(Relaxed);
                self.work.wait_while_for(&mut state, is_idle, LOOK_INTERVAL);
                continue;
            }

            let requests = state.requests.len();
            state.status.in_progress = true;
            drop(state);
            let started = Instant::now();
            let taken = self.attempt(keyspace, log, &mut files.lock());
            if taken.is_ok() {
                (quiet_until, delay) = (started, policy.retry_delay);
                (log_was_failed, last_condition) = (false, Condition::Sound);
            } else {
                quiet_until = Instant::now() + delay;
                delay = policy.delay_after(delay);
            }
            state = self.state.lock();
            state.note(&taken, started.elapsed(), requests);
        }
        drop(state);

        let files = &mut files.lock();
        files.check(keyspace, log);
        if *files.condition() == Condition::Incomplete && self.attempt(keyspace, log, files).is_ok()
        {
            files.check(keyspace, log);
        }
    }

    /// For the log's thread: makes a `FLUSHALL` safe on a full disk, or has it undone.
    pub(super) fn erase(&self, keyspace: &Keyspace, log: &Log, files: &mut Inventory) {
        // A snapshot may have ended the failure while this thread waited for the inventory.
        if log.awaits_erasure(keyspace) {
            match files.erase(keyspace, log) {
                Ok(bytes) => self.state.lock().status.bytes = bytes,
                Err(cause) => tracing::warn!("cannot empty the data directory: {cause}"),
            }
        }
    }

    /// Logs how it went, and returns the snapshot's size.
    fn attempt(
        &self,
        keyspace: &Keyspace,
        log: &Log,
        files: &mut Inventory,
    ) -> Result<u64, String> {
        let started = Instant::now();
        self.take(keyspace, log, files)
            .inspect(|&bytes| {
                tracing::info!("saved {} in {:.2?}", ByteSize(bytes), started.elapsed())
            })
            .inspect_err(|cause| tracing::warn!("no snapshot was saved: {cause}"))
            .inspect_err(|cause| log.note_failed_snapshot(cause))
            .map_err(|cause| cause.to_string())
    }

    fn take(&self, keyspace: &Keyspace, log: &Log, files: &mut Inventory) -> io::Result<u64> {
        files.check_writable(keyspace, log)?;
        if files.is_to_erase(keyspace, log) {
            return files.erase(keyspace, log);
        }
        let id = FileId::snapshot(log.live_file().end.generation + 1);
        let mut cut = None;
        let snapshot = files.create(id, |files, snapshot| {
            let next_log = files.create(FileId::log(id.generation), |_, _| Ok(()))?;
            // Replies wait while the old log is finished, so leave little to sync then.
            log.sync();
            cut = Some(self.fill(snapshot, keyspace, log, next_log, files)?);
            snapshot.seal()
        })?;
        log.supersede(cut.expect("a snapshot that was created was filled"), keyspace);
        files.start_from(id);
        Ok(snapshot.end.offset)
    }

    fn fill(
        &self,
        snapshot: &mut Writer,
        keyspace: &Keyspace,
        log: &Log,
        next_log: Writer,
        files: &mut Inventory,
    ) -> io::Result<Cut> {
        let log_failed = || io::Error::other(log.failure().unwrap_or_default());
        let cut = std::cell::OnceCell::new();
        let mut frame = Frame::default();
        let mut next_sync = SYNC_EVERY;
        let mut write = |effects: &[u8]| {
            files.check_if_due(keyspace, log);
            if self.closing.load(Relaxed) && *files.condition() == Condition::Sound {
                return Err(io::Error::other("the server is stopping"));
            }
            let cut = cut.get().filter(|cut| !log.has_failed_since(cut)).ok_or_else(log_failed)?;
            if snapshot.end.offset == FILE_HEADER_LEN as u64 {
                frame.push(log.checkpoint_at(cut.revision));
                frame.push(Record::Time(cut.time));
            }
            let mut write_frame = |frame: &mut Frame| {
                snapshot.write(frame)?;
                frame.clear();
                if snapshot.end.offset >= next_sync {
                    next_sync = snapshot.end.offset + SYNC_EVERY;
                    snapshot.file.sync()?;
                }
                Ok(())
            };
            if let Some(history) = cut.history.take() {
                history::push_all(history, cut.time, &mut frame, &mut write_frame)?;
            }
            frame.push(Record::Keys(effects));
            write_frame(&mut frame)
        };

        let mut written = Ok(());
        keyspace.snapshot(
            || log.cut(next_log).map(|made| cut.get_or_init(|| made).revision),
            |effects| {
                written = write(effects);
                if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            },
        );
        // Renaming the snapshot would replace any file that has been given its name meanwhile.
        files.check(keyspace, log);
        // Even after a failure, so that the next attempt finds the switch done.
        let confirmed = cut.into_inner().filter(|cut| log.confirm(cut));
        written.and_then(|()| confirmed.ok_or_else(log_failed))
    }
}

impl State {
    /// Records an attempt, and answers the `requests` that came before it.
    fn note(&mut self, taken: &Result<u64, String>, duration: Duration, requests: usize) {
        for request in self.requests.drain(..requests.min(self.requests.len())) {
            let _ = request.send(taken.clone().map(drop));
        }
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
