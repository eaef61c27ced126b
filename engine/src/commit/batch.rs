//! A run of revisions, as a sink gets it.

use super::chunked::ChunkedBytes;

/// The records of the revisions in `after + 1..=last`. A sink stores all of them or none.
#[derive(Default)]
pub struct RevisionBatch {
    pub after: u64,
    pub last: u64,
    pub records: ChunkedBytes,
}
