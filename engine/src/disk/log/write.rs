//! Writing the pipeline's batches to the current file, and syncing it.

use std::io;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::sink::{Fsync, Log};
use super::tail::Tail;
use crate::commit::batch::RevisionBatch;
use crate::commit::record::Record;
use crate::disk::writer::Writer;

impl Log {
    /// Makes every revision so far durable, or fails the log.
    pub(super) fn flush(&self, tail: &mut Tail) {
        if !self.is_failed()
            && let Err(cause) = self.write_batches(tail)
        {
            self.fail_write(tail, &cause);
        }
    }

    fn write_batches(&self, tail: &mut Tail) -> io::Result<()> {
        let end = self.pipeline.last_revision();
        while let Some(batch) = tail.delegated.take().or_else(|| self.pipeline.next_batch()) {
            self.switch_if_due(tail)?;
            self.write_batch(tail, batch)?;
            if self.watermark.is_settled(end) {
                break;
            }
        }
        self.switch_if_due(tail)
    }

    /// Writes a batch as one frame, and reports it as durable.
    pub(super) fn write_batch(&self, tail: &mut Tail, batch: Arc<RevisionBatch>) -> io::Result<()> {
        let RevisionBatch { after, last, ref records } = *batch;
        assert!(!self.is_failed(), "nothing is written to a failed log");
        assert!(self.watermark.is_settled(after), "the file has every revision before the batch");
        // The checkpoint waits for the first batch, because the server must be able to start on a full disk.
        if !mem::replace(&mut tail.has_checkpoint, true) {
            tail.frame.push(Record::Checkpoint(self.checkpoint_at(after)));
        }
        let syncs = self.fsync == Fsync::Always;
        let written = self.extend_file(&mut tail.writer, syncs, |writer| {
            writer.write_with(&mut tail.frame, records)?;
            if syncs {
                writer.pad_after(records.len());
            }
            Ok(())
        });
        tail.frame.clear();
        written?;
        tail.is_unsynced = !syncs;
        drop(batch);
        self.pipeline.report_durable(last);
        Ok(())
    }

    /// Seals the file and goes on in the next, if the file has every revision up to a snapshot's cut.
    fn switch_if_due(&self, tail: &mut Tail) -> io::Result<()> {
        let due = |(last, _): &mut (u64, Writer)| self.watermark.is_settled(*last);
        let Some((last, next)) = self.agenda.lock().switch.take_if(due) else { return Ok(()) };
        assert!(!self.watermark.is_settled(last + 1), "a file ends at its snapshot's cut");
        // Each step is synced by itself, since only the very last frame may be found torn, and
        // nothing may be found after the seal.
        self.extend_file(&mut tail.writer, true, Writer::trim)?;
        self.extend_file(&mut tail.writer, true, Writer::seal)?;
        self.counters.bytes.fetch_add(next.end.offset, Relaxed);
        tail.writer = next;
        tail.has_checkpoint = false;
        tail.is_unsynced = false;
        Ok(())
    }

    /// Moves the writer's end only if all of `write`, and the sync, succeed.
    fn extend_file(
        &self,
        writer: &mut Writer,
        syncs: bool,
        write: impl FnOnce(&mut Writer) -> io::Result<()>,
    ) -> io::Result<()> {
        let start = writer.end;
        write(writer)
            .and_then(|()| if syncs { writer.file.sync() } else { Ok(()) })
            .inspect_err(|_| writer.end = start)?;
        self.counters.bytes.fetch_add(writer.end.offset - start.offset, Relaxed);
        self.counters.writes.fetch_add(1, Relaxed);
        self.counters.syncs.fetch_add(syncs.into(), Relaxed);
        Ok(())
    }

    /// Syncs what has been written, while further writes go on.
    ///
    /// A failed sync is never tried again: the system may have dropped the pages, and would then
    /// report success.
    pub(in crate::disk) fn sync(&self) {
        let unsynced = self
            .with_tail(|tail| mem::take(&mut tail.is_unsynced).then(|| tail.writer.file.clone()));
        let Some(file) = unsynced else { return };
        self.counters.syncs.fetch_add(1, Relaxed);
        if let Err(cause) = file.sync() {
            self.with_tail(|tail| {
                tail.has_failed = true;
                self.fail(tail, &cause);
            });
        }
    }
}
