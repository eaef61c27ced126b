//! A single server's snapshot thread. It also watches the directory, and a snapshot is how it mends a
//! failed log or a file that has gone.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::file::{CutSnapshot, SnapshotFile};
use super::schedule::{STOPPING, SnapshotSchedule};
use crate::disk::format::FileId;
use crate::disk::inventory::{Condition, Inventory};
use crate::disk::log::{Log, LogCut};
use crate::disk::on_panic::OnPanic;
use crate::disk::writer::Writer;
use crate::txn::keyspace::Keyspace;

const SYNC_EVERY: u64 = 64 << 20;
const LOOK_INTERVAL: Duration = Duration::from_millis(200);

const DEATH: &str = "the snapshot thread has died";

pub(in crate::disk) struct Saver {
    pub keyspace: Arc<Keyspace>,
    pub log: Arc<Log>,
    pub schedule: Arc<SnapshotSchedule>,
    pub files: Mutex<Inventory>,
}

impl Saver {
    /// The thread, until the schedule is closed. A snapshot under way is then given up, if the files
    /// have all the data.
    pub fn run(&self) {
        let Saver { keyspace, log, schedule, files } = self;
        let _guard = OnPanic(|| {
            log.halt(DEATH);
            schedule.give_up(DEATH);
        });
        let mut log_was_failed = false;
        let mut last_condition = Condition::Sound;
        while !schedule.is_closed() {
            let condition = {
                let mut files = files.lock();
                files.check_if_due(keyspace, log);
                files.condition().clone()
            };
            let log_is_failed = log.is_failed();
            if condition != last_condition {
                // Some of the data may be in memory alone.
                schedule.forget_failures();
            } else if log_is_failed && !log_was_failed {
                schedule.postpone();
            }
            let directory_bytes = schedule.status().bytes + log.counters.bytes.load(Relaxed);
            let is_needed = (log_is_failed || schedule.is_outgrown(directory_bytes, keyspace))
                && !matches!(condition, Condition::Blocked(_));
            log_was_failed = log_is_failed;
            last_condition = condition;
            if self.save_if_due(is_needed) {
                log_was_failed = false;
                last_condition = Condition::Sound;
            } else {
                schedule.wait_for_request(LOOK_INTERVAL);
            }
        }

        files.lock().check(keyspace, log);
        let is_incomplete = *files.lock().condition() == Condition::Incomplete;
        schedule.forget_failures();
        if self.save_if_due(is_incomplete) {
            files.lock().check(keyspace, log);
        }
    }

    /// For the log's thread: makes a `FLUSHALL` durable on a full disk, or has it undone.
    pub fn erase(&self) {
        let mut files = self.files.lock();
        // A snapshot may have ended the failure while this thread waited for the inventory.
        if self.log.awaits_erasure(&self.keyspace) {
            match files.erase(&self.keyspace, &self.log) {
                Ok(bytes) => self.schedule.set_bytes(bytes),
                Err(cause) => tracing::warn!("cannot empty the data directory: {cause}"),
            }
        }
    }

    /// Says whether it has saved a snapshot.
    fn save_if_due(&self, is_needed: bool) -> bool {
        let Some(attempt) = self.schedule.begin(is_needed) else { return false };
        let mut files = self.files.lock();
        let saved = self.save(&mut files).inspect_err(|cause| self.log.note_failed_snapshot(cause));
        drop(files);
        let is_saved = saved.is_ok();
        self.schedule.finish(attempt, saved);
        is_saved
    }

    /// Gives the snapshot's size.
    fn save(&self, files: &mut Inventory) -> io::Result<u64> {
        let Saver { keyspace, log, .. } = self;
        files.check_writable(keyspace, log)?;
        if files.is_to_erase(keyspace, log) {
            return files.erase(keyspace, log);
        }
        let id = FileId::snapshot(log.live_file().end.generation + 1);
        let mut cut = None;
        let snapshot = files.create(id, |files, snapshot| {
            let next_log = files.create(FileId::log(id.generation), |_, _| Ok(()))?;
            // Replies wait while the old log is finished, so this leaves little to sync then.
            log.sync();
            cut = Some(self.fill(snapshot, next_log, files)?);
            snapshot.seal()
        })?;
        log.supersede(cut.expect("a snapshot that was created was filled"), keyspace);
        files.start_from(id);
        Ok(snapshot.end.offset)
    }

    fn fill(
        &self,
        writer: &mut Writer,
        next_log: Writer,
        files: &mut Inventory,
    ) -> io::Result<LogCut> {
        let Saver { keyspace, log, schedule, .. } = self;
        let log_failed = || io::Error::other(log.failure().unwrap_or_default());
        let (snapshot, cut) =
            CutSnapshot::begin(keyspace, || log.cut(next_log)).ok_or_else(log_failed)?;
        let go_on = || {
            files.check_if_due(keyspace, log);
            if schedule.is_closed() && *files.condition() == Condition::Sound {
                return Err(io::Error::other(STOPPING));
            }
            if log.has_failed_since(&cut) { Err(log_failed()) } else { Ok(()) }
        };
        let written = snapshot.and_then(|snapshot| {
            let checkpoint = log.checkpoint_at(snapshot.revision());
            snapshot.write(SnapshotFile { writer, sync_every: SYNC_EVERY }, checkpoint, None, go_on)
        });
        // Renaming the snapshot would replace any file that has been given its name meanwhile.
        files.check(keyspace, log);
        // This is done even after a failure, so that the next attempt finds the switch done.
        let is_confirmed = log.confirm(&cut);
        written?;
        if is_confirmed { Ok(cut) } else { Err(log_failed()) }
    }
}
