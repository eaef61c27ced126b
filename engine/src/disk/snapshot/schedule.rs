//! When a snapshot is taken: when one is asked for, and when the directory has outgrown the data.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use crate::store::clock::unix_millis;
use crate::txn::keyspace::Keyspace;

/// About what a snapshot adds to a key and its value: its kind, database, expiry time and lengths.
const BYTES_PER_KEY: u64 = 12;

const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(60);

pub(super) const STOPPING: &str = "the server is stopping";

/// When snapshots are taken unasked.
#[derive(Clone, Copy)]
pub struct Policy {
    /// How far the directory may grow beyond twice the data.
    pub slack: u64,
    /// The wait after a failure, which doubles with each further one.
    pub retry_delay: Duration,
}

impl Default for Policy {
    fn default() -> Self {
        Self { slack: 64 << 20, retry_delay: Duration::from_secs(2) }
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

pub struct SnapshotSchedule {
    policy: Policy,
    state: Mutex<ScheduleState>,
    /// Notified of a request, and on closing.
    work: Condvar,
    is_closed: AtomicBool,
}

struct ScheduleState {
    status: SnapshotStatus,
    /// Oldest first, with those that the snapshot under way is for.
    requests: Vec<oneshot::Sender<Outcome>>,
    /// No snapshot is taken unasked before this time.
    quiet_until: Instant,
    /// How long that is after the next failure.
    retry_delay: Duration,
    /// Why no snapshot will ever be taken again.
    death: Option<&'static str>,
}

/// A snapshot that is under way.
#[must_use]
pub struct Attempt {
    started: Instant,
    /// How many requests came before its instant.
    requests: usize,
}

impl SnapshotSchedule {
    /// `bytes` is the size of the snapshot that the directory has now.
    pub fn new(policy: Policy, bytes: u64) -> Self {
        let status = SnapshotStatus {
            in_progress: false,
            bytes,
            completed: 0,
            failed: 0,
            last_saved: unix_millis() / 1000,
            last_duration: None,
            last_failure: None,
        };
        let state = ScheduleState {
            status,
            requests: Vec::new(),
            quiet_until: Instant::now(),
            retry_delay: policy.retry_delay,
            death: None,
        };
        Self { policy, state: state.into(), work: Condvar::new(), is_closed: false.into() }
    }

    pub fn status(&self) -> SnapshotStatus {
        self.state.lock().status.clone()
    }

    /// Asks for a snapshot, after any that is under way. It is taken whether or not the result, which
    /// gives the cause of a failure, is awaited.
    pub fn request(&self) -> impl Future<Output = Outcome> + use<> {
        let (sender, outcome) = oneshot::channel();
        let mut state = self.state.lock();
        if let Some(death) = state.death {
            let _ = sender.send(Err(death.into()));
        } else if !self.is_closed() {
            state.requests.push(sender);
            state.status.in_progress = true;
            self.work.notify_one();
        }
        async { outcome.await.unwrap_or_else(|_| Err(STOPPING.into())) }
    }

    /// Whether a directory of this size calls for a snapshot.
    pub fn is_outgrown(&self, directory_bytes: u64, keyspace: &Keyspace) -> bool {
        let data_bytes = keyspace.data_bytes()
            + BYTES_PER_KEY * keyspace.totals().keys
            + keyspace.feed().bytes() as u64;
        directory_bytes > 2 * data_bytes + self.policy.slack
    }

    /// Begins an attempt if one has been asked for, or if one `is_needed` and none has failed lately.
    pub fn begin(&self, is_needed: bool) -> Option<Attempt> {
        let state = &mut *self.state.lock();
        let attempt = Attempt { started: Instant::now(), requests: state.requests.len() };
        let is_due = attempt.requests > 0 || is_needed && attempt.started >= state.quiet_until;
        state.status.in_progress = is_due;
        is_due.then_some(attempt)
    }

    /// Logs the size of the snapshot or the cause of the failure, and answers the requests for it.
    pub fn finish(&self, Attempt { started, requests }: Attempt, saved: io::Result<u64>) {
        let duration = started.elapsed();
        match &saved {
            Ok(bytes) => tracing::info!("saved {} in {duration:.2?}", ByteSize(*bytes)),
            Err(cause) => tracing::warn!("no snapshot was saved: {cause}"),
        }
        let saved = saved.map_err(|cause| cause.to_string());
        let state = &mut *self.state.lock();
        for request in state.requests.drain(..requests.min(state.requests.len())) {
            let _ = request.send(saved.clone().map(drop));
        }
        let status = &mut state.status;
        status.in_progress = !state.requests.is_empty();
        status.last_duration = Some(duration);
        status.last_failure = saved.clone().err();
        if let Ok(bytes) = saved {
            status.bytes = bytes;
            status.completed += 1;
            status.last_saved = unix_millis() / 1000;
            state.quiet_until = started;
            state.retry_delay = self.policy.retry_delay;
        } else {
            status.failed += 1;
            state.quiet_until = Instant::now() + state.retry_delay;
            let doubled = (2 * state.retry_delay).min(LONGEST_RETRY_DELAY);
            state.retry_delay = doubled.max(self.policy.retry_delay);
        }
    }

    /// Takes no snapshot unasked for a while, as after a failed one.
    pub(super) fn postpone(&self) {
        let state = &mut *self.state.lock();
        state.quiet_until = Instant::now() + state.retry_delay;
    }

    /// Lets a snapshot that is needed begin at once, whatever has failed before.
    pub(super) fn forget_failures(&self) {
        let state = &mut *self.state.lock();
        state.quiet_until = Instant::now();
        state.retry_delay = self.policy.retry_delay;
    }

    pub(super) fn set_bytes(&self, bytes: u64) {
        self.state.lock().status.bytes = bytes;
    }

    /// Blocks until there is a request or the schedule is closed, for `longest` at most.
    pub(super) fn wait_for_request(&self, longest: Duration) {
        let is_idle = |state: &mut ScheduleState| state.requests.is_empty() && !self.is_closed();
        self.work.wait_while_for(&mut self.state.lock(), is_idle, longest);
    }

    /// Fails every request, now and later, since whoever took the snapshots has died.
    pub(super) fn give_up(&self, death: &'static str) {
        self.state.lock().death = Some(death);
        let all = Attempt { started: Instant::now(), requests: usize::MAX };
        self.finish(all, Err(io::Error::other(death)));
    }

    /// Takes no more requests, and drops those that wait.
    pub fn close(&self) {
        let mut state = self.state.lock();
        self.is_closed.store(true, SeqCst);
        state.requests.clear();
        self.work.notify_one();
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }
}
