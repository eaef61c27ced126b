//! The end of the log's current file.

use std::sync::Arc;

use crate::commit::batch::RevisionBatch;
use crate::disk::writer::{Frame, Writer};

/// Whoever holds this is the log's one writer.
pub(super) struct Tail {
    pub writer: Writer,
    /// A buffer for the next frame.
    pub frame: Frame,
    /// A batch that a worker has taken from the pipeline, and has left for the log's thread.
    pub delegated: Option<Arc<RevisionBatch>>,
    /// The file has this run's checkpoint.
    pub has_checkpoint: bool,
    pub is_unsynced: bool,
    /// A write to this file or a sync of it has failed.
    pub has_failed: bool,
    /// The file may hold part of a failed write.
    pub needs_cut: bool,
    /// A failure has yet to be rolled back.
    pub needs_rollback: bool,
}

impl Tail {
    pub fn new(writer: Writer) -> Tail {
        Tail {
            writer,
            frame: Frame::default(),
            delegated: None,
            has_checkpoint: false,
            is_unsynced: false,
            has_failed: false,
            needs_cut: false,
            needs_rollback: false,
        }
    }

    /// Keeps refused writes from coming back at the next start.
    pub fn cut_failed_write(&mut self) {
        let file = &self.writer.file;
        if self.needs_cut {
            match file.truncate(self.writer.end.offset).and_then(|()| file.sync()) {
                Ok(()) => self.needs_cut = false,
                Err(cause) => tracing::error!("cannot cut refused writes off the log: {cause}"),
            }
        }
    }
}
