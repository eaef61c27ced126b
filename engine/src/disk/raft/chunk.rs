//! A batch of revisions as Raft entries.
//!
//! A batch is one entry, unless it is so large that one message should not carry it. Then it is
//! several chunks, and takes effect with the last of them.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::commit::batch::RevisionBatch;

pub(super) const CHUNK_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct BatchChunk {
    /// The term in which its commands ran.
    pub term: u64,
    /// The revision that its batch follows.
    pub after: u64,
    /// Its place in the batch, and the batch's length.
    pub offset: u64,
    pub total: u64,
    pub bytes: Bytes,
}

impl fmt::Display for BatchChunk {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} bytes after revision {}", self.bytes.len(), self.after)
    }
}

impl BatchChunk {
    /// The chunks of a batch. Each is copied out of it only when it is asked for.
    pub fn split(term: u64, batch: Arc<RevisionBatch>) -> impl Iterator<Item = BatchChunk> {
        let total = batch.records.len();
        (0..total).step_by(CHUNK_BYTES).map(move |offset| {
            let range = offset..total.min(offset + CHUNK_BYTES);
            let mut bytes = Vec::with_capacity(range.len());
            batch.records.copy_into(range, &mut bytes);
            let (offset, total) = (offset as u64, total as u64);
            BatchChunk { term, after: batch.after, offset, total, bytes: bytes.into() }
        })
    }

    /// A chunk that changes no data, and drops a batch that is unfinished.
    pub fn barrier(term: u64) -> BatchChunk {
        BatchChunk { term, ..BatchChunk::default() }
    }
}
