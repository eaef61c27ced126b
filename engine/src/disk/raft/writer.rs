//! The thread that writes the Raft log: all that is queued goes out as one frame, with one sync.
//!
//! After a failure it writes nothing more. The member then stops, and the others go on without it.

use std::io;
use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use super::codec::Codec;
use super::log::{PendingFrame, RaftLog, RaftLogState, weight};
use super::record::Record;
use super::segments;
use crate::disk::on_panic::OnPanic;
use crate::disk::writer::Writer;

/// The log's end stays in memory once it is written, up to this many entries or half a file.
const RECENT_ENTRIES: usize = 1024;

const CLOSED: &str = "the log is closed";

impl RaftLog {
    /// The thread, until [`close`](Self::close) or a failure.
    pub(super) fn run(&self, mut file: Writer) {
        let _guard = OnPanic(|| self.fail(io::Error::other("the log's thread has died")));
        let mut taken = PendingFrame::default();
        let mut removed_up_to = None;
        loop {
            let mut state = self.0.state.lock();
            let is_idle =
                |state: &mut RaftLogState| state.pending.waiting.is_empty() && state.end.is_none();
            self.0.work.wait_while(&mut state, is_idle);
            mem::swap(&mut state.pending, &mut taken);
            let (index, is_last) = (&state.index, state.end.is_some());
            index.committed.into_iter().for_each(|id| Record::Commit(id).put(taken.frame.buffer()));
            let size = file.end.offset + taken.frame.payload().len() as u64;
            let is_full = size >= self.0.disk.segment_bytes();
            let summary = is_full.then(|| segments::summary_frame(index));
            let purged = index.purged;
            drop(state);

            let written = self.write_frame(&mut file, &mut taken);
            taken.finish(&written);
            let tidied = written.and_then(|()| {
                let disk = &*self.0.disk;
                summary
                    .map_or(Ok(()), |mut summary| segments::roll(disk, &mut file, &mut summary))?;
                if let Some(purged) = purged.filter(|&id| removed_up_to.replace(id) != Some(id)) {
                    let needed = self.0.state.lock().index.forget(purged);
                    segments::remove_before(disk, needed.unwrap_or(file.end.generation))?;
                }
                Ok(())
            });
            match tidied {
                Err(cause) => return self.fail(cause),
                // Padding that stays does no harm.
                Ok(()) if is_last => return drop(file.trim()),
                Ok(()) => {}
            }
        }
    }

    fn write_frame(&self, file: &mut Writer, taken: &mut PendingFrame) -> io::Result<()> {
        let start = file.end;
        file.write(&mut taken.frame)?;
        file.pad_after(taken.frame.payload().len());
        file.file.sync()?;
        self.0.syncs.fetch_add(1, Relaxed);
        let state = &mut *self.0.state.lock();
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

    fn fail(&self, cause: io::Error) {
        let cause = format!("cannot write the log in {:?}: {cause}", self.0.disk.path());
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
