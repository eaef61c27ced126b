//! The thread that writes the Raft log: all that is queued goes out as one frame, with one sync. Between
//! two frames it checks, once a second, that the member's files are still in place.
//!
//! After a failure it writes nothing more. The member then stops, and the others go on without it.

use std::io;
use std::mem;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::codec::Codec;
use super::high_water::HighWater;
use super::log::{PendingFrame, RaftLog, RaftLogState, weight};
use super::record::Record;
use super::segments;
use crate::disk::device::Disk;
use crate::disk::error::how_to_replace;
use crate::disk::fingerprint::CHECK_INTERVAL;
use crate::disk::on_panic::OnPanic;
use crate::disk::writer::Writer;

/// Nobody waits for the commit index and the high-water marks. Such notes get a write of their own
/// only once the log has been idle for as long as this many syncs take, so they seldom delay an entry.
const SYNCS_BETWEEN_NOTES: u32 = 10;
const COMMIT_LOOK_INTERVAL: Duration = Duration::from_millis(2);

/// The log's end stays in memory once it is written, up to this many entries or half a file.
const RECENT_ENTRIES: usize = 1024;

const CLOSED: &str = "the log is closed";

impl RaftLog {
    /// The thread, until [`close`](Self::close) or a failure.
    pub(super) fn run(&self, file: Writer) {
        let _guard = OnPanic(|| self.fail("the log's thread has died".into()));
        let Err(cause) = self.keep_writing(file) else { return };
        self.fail(match self.0.disk.is_damaged() {
            true => {
                let remedy = how_to_replace(self.with_identity(|own| own.member));
                format!("{cause}; to replace this member, {remedy}")
            }
            false => self.explain(&cause),
        });
    }

    fn keep_writing(&self, mut file: Writer) -> io::Result<()> {
        let (disk, timer) = (&*self.0.disk, &self.0.sync_timer);
        let mut taken = PendingFrame::default();
        // The last purge, and the first file that it leaves while older ones are still there.
        let (mut last_purge, mut first_needed) = (None, None);
        let mut written_commit = self.0.state.lock().index.committed;
        let mut notes_due_at = Instant::now();
        let mut check_at = notes_due_at + CHECK_INTERVAL;
        let is_idle =
            |state: &mut RaftLogState| state.pending.waiting.is_empty() && state.end.is_none();
        loop {
            // Files go one at a time, so that entries never wait for many syncs.
            if let Some(generation) = first_needed
                && !timer.measure(|| segments::remove_one_before(disk, generation))?
            {
                first_needed = None;
            }
            let mut state = self.0.state.lock();
            if first_needed.is_none() {
                // Without the commit index, a restart could not tell that acknowledged entries are
                // being replaced. Nobody wakes this thread for it, since that would slow every commit.
                let (now, awaits_commit) = (Instant::now(), written_commit != state.index.last());
                let look_at = match awaits_commit && now < notes_due_at + CHECK_INTERVAL {
                    true => check_at.min(notes_due_at.max(now + COMMIT_LOOK_INTERVAL)),
                    false => check_at,
                };
                self.0.work.wait_while_until(&mut state, is_idle, look_at);
            }
            let is_last = state.end.is_some();
            if is_last || Instant::now() >= check_at {
                MutexGuard::unlocked(&mut state, || disk.check(&mut file))?;
                check_at = Instant::now() + CHECK_INTERVAL;
            }
            let has_notes =
                !state.pending.frame.is_empty() || state.index.committed != written_commit;
            let started = Instant::now();
            if is_idle(&mut state) && (!has_notes || started < notes_due_at) {
                continue;
            }

            mem::swap(&mut state.pending, &mut taken);
            let index = &state.index;
            written_commit = index.committed;
            if let Some(id) = written_commit {
                Record::Commit(id).put(taken.frame.buffer());
            }
            let size = file.end.offset + taken.frame.payload().len() as u64;
            let summary =
                (size >= segments::full_size(disk, index)).then(|| segments::summary_frame(index));
            let (purged, high_water) = (index.purged, index.high_water());
            drop(state);

            let written = timer.measure(|| self.write_frame(&mut file, &mut taken, high_water));
            taken.finish(
                &written.as_ref().copied().map_err(|cause| io::Error::other(self.explain(cause))),
            );
            written?;
            notes_due_at = Instant::now() + SYNCS_BETWEEN_NOTES * started.elapsed();
            if let Some(mut summary) = summary {
                // The next file cannot be made in a directory that has been deleted.
                disk.check(&mut file)?;
                timer.measure(|| segments::roll(disk, &mut file, &mut summary))?;
            }
            if let Some(purged) = purged.filter(|&id| last_purge.replace(id) != Some(id)) {
                let needed = self.0.state.lock().index.forget(purged);
                first_needed = needed.or(Some(file.end.generation));
            }
            if is_last {
                while segments::remove_one_before(disk, first_needed.unwrap_or(0))? {}
                // Padding that stays does no harm.
                let _ = file.trim();
                return Ok(());
            }
        }
    }

    /// `high_water` is the member's mark once the frame is on disk.
    fn write_frame(
        &self,
        file: &mut Writer,
        taken: &mut PendingFrame,
        high_water: HighWater,
    ) -> io::Result<()> {
        let start = file.end;
        file.write_synced(|file| {
            file.write(&mut taken.frame)?;
            file.pad_after(taken.frame.payload().len());
            Ok(())
        })?;
        self.0.syncs.fetch_add(1, Relaxed);
        let state = &mut *self.0.state.lock();
        state.synced_high_water = high_water;
        state.index.add_frame(start, file.end.offset - start.offset, taken.first_entry);
        let most_bytes = self.0.disk.segment_bytes() as usize / 2;
        while (state.recent_bytes > most_bytes || state.recent.len() > RECENT_ENTRIES)
            && state.recent.len() > state.pending.entries
            && let Some(oldest) = state.recent.pop_front()
        {
            state.recent_bytes -= weight(&oldest);
        }
        Ok(())
    }

    fn explain(&self, cause: &io::Error) -> String {
        format!("cannot write the log in {:?}: {cause}", self.0.disk.path())
    }

    fn fail(&self, cause: String) {
        let mut state = self.0.state.lock();
        state.pending.finish(&Err(io::Error::other(cause.clone())));
        state.end = Some(cause);
    }

    /// Has the thread write what is left, and end.
    pub fn close(&self) {
        self.0.state.lock().end.get_or_insert_with(|| CLOSED.into());
        self.0.work.notify_one();
    }

    /// Why the log could not be written, if that is so.
    pub fn failure(&self) -> Option<String> {
        self.0.state.lock().end.clone().filter(|cause| cause != CLOSED)
    }
}
