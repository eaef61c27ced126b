//! Putting a batch together from its chunks, and applying it.

use bytes::Bytes;
use openraft::EntryPayload;

use super::codec::{Codec, struct_codec};
use super::{BatchChunk, Entry, GROUP, term_of};
use crate::commit::batch::RevisionBatch;
use crate::commit::record::{Checkpoint, Position, Record};
use crate::disk::history;
use crate::key::Db;
use crate::key::order::KeyOrder;
use crate::txn::digest::DigestScan;
use crate::txn::keyspace::Keyspace;
use crate::value::codec::random_number;

/// Has the next batch begin a run, which also gives a new cluster its id. Every reply from now on
/// waits for that batch.
///
/// Each tenure is a run with a random id. Its term would not do, since older copies of the members'
/// directories use terms and revisions again.
pub fn begin_tenures_run(keyspace: &Keyspace, cluster: u128) {
    let run = random_number();
    keyspace.pipeline().insert_records(|last, records| {
        Record::Checkpoint(checkpoint(cluster, run, last, keyspace.intended_order()))
            .encode(records);
        keyspace.feed().begin_run(cluster, GROUP, run, last);
    });
    // Members tell batches apart by the revisions that they follow, so each needs one of its own.
    keyspace.pipeline().push_empty_revision();
}

pub(super) fn checkpoint(
    cluster: u128,
    run: u64,
    revision: u64,
    order: KeyOrder,
) -> Checkpoint<'static> {
    Checkpoint { run, group: GROUP, ..Checkpoint::start(Some(cluster), revision, order) }
}

/// The revision that a member's data has once it has applied this many entries.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct AppliedRevision {
    pub entries: u64,
    pub revision: u64,
}

struct_codec!(AppliedRevision { entries, revision });

impl AppliedRevision {
    /// Whether one of the two members has skipped a batch that the other has applied.
    pub fn contradicts(self, other: AppliedRevision) -> bool {
        let lags =
            |one: Self, other: Self| one.entries >= other.entries && one.revision < other.revision;
        lags(self, other) || lags(other, self)
    }
}

/// Puts batches together. Every member gives it the same entries, so all of them skip the same.
#[derive(Default)]
pub struct Assembler {
    term: u64,
    /// The chunks of the unfinished batch, unless they have been released.
    chunks: Vec<Bytes>,
    /// How much of that batch has been committed.
    len: u64,
}

impl Assembler {
    /// Takes the next committed entry while the data is at `revision`. Gives the chunks of the batch
    /// that it completes, if any.
    pub fn add(&mut self, entry: &Entry, revision: u64) -> Option<Vec<Bytes>> {
        let term = term_of(&entry.log_id);
        let chunk =
            if let EntryPayload::Normal(chunk) = &entry.payload { Some(chunk) } else { None };
        if term != self.term || chunk.is_some_and(|chunk| chunk.total == 0) {
            *self = Assembler { term, ..Assembler::default() };
        }
        // Anything else was computed from other data, is a repeat, or would leave a gap.
        let is_next = |chunk: &&BatchChunk| {
            (chunk.term, chunk.after, chunk.offset) == (term, revision, self.len) && chunk.total > 0
        };
        let chunk = chunk.filter(is_next)?;
        self.chunks.push(chunk.bytes.clone());
        self.len += chunk.bytes.len() as u64;
        (self.len >= chunk.total).then(|| {
            self.len = 0;
            std::mem::take(&mut self.chunks)
        })
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// For the leader, whose pipeline has the unfinished batch anyway: frees the chunks so far.
    pub fn release_chunks(&mut self) {
        self.chunks.clear();
    }

    /// Gets the released chunks back from their batch. A leader that steps down needs them, since the
    /// rest of the batch may yet be committed.
    pub fn restore_chunks(&mut self, batch: &RevisionBatch) {
        assert!(self.chunks.is_empty(), "the chunks have been released");
        let mut bytes = Vec::with_capacity(self.len as usize);
        batch.records.copy_into(0..self.len as usize, &mut bytes);
        self.chunks.push(bytes.into());
    }
}

/// Applies a batch that another member made, and moves `position` past it. Gives the last digest that
/// the batch asks for, if any. `before_step` runs every few keys, while none is locked.
pub fn apply_batch(
    keyspace: &Keyspace,
    position: &mut Position,
    chunks: Vec<Bytes>,
    mut before_step: impl FnMut(),
) -> Result<Option<DigestScan>, String> {
    let batch = match <[Bytes; 1]>::try_from(chunks) {
        Ok([only]) => only,
        Err(chunks) => {
            // Each chunk is freed once it has been copied, so the batch is in memory only once.
            let mut whole = Vec::with_capacity(chunks.iter().map(Bytes::len).sum());
            for chunk in chunks {
                whole.extend_from_slice(&chunk);
            }
            whole.into()
        }
    };
    position.advance(&batch).map_err(|fault| format!("a committed entry is unusable: {fault}"))?;
    let (mut records, mut time, mut digest) = (Record::decode(&batch), None, None);
    loop {
        // These records take effect only once all the revisions before them have.
        let mut boundary = None;
        let before_boundary = records.by_ref().take_while(|&record| {
            boundary = matches!(record, Record::Digest(_) | Record::Rules(_)).then_some(record);
            boundary.is_none()
        });
        let revisions = before_boundary.filter_map(|record| match record {
            Record::Revision(number, effects) => Some((number, effects)),
            Record::Checkpoint(checkpoint) => {
                history::begin_run(keyspace, checkpoint);
                None
            }
            Record::Time(made) => {
                time = Some(made);
                None
            }
            _ => None,
        });
        keyspace.replicate(revisions, &mut before_step).map_err(too_few_databases)?;
        match boundary {
            Some(Record::Digest(revision)) => digest = Some(keyspace.begin_digest(revision)),
            Some(Record::Rules(rules)) => keyspace.adopt_rules(rules),
            _ => break,
        }
    }
    if let Some(time) = time {
        keyspace.clock().note_recorded(time);
        keyspace.feed().stamp(time);
    }
    Ok(digest)
}

pub(super) fn too_few_databases(db: Db) -> String {
    format!("the cluster uses database {db}; start with --databases {} or more", u32::from(db) + 1)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::raft::LogId;
    use crate::disk::raft::chunk::CHUNK_BYTES;

    fn entry(term: u64, chunk: &BatchChunk) -> Entry {
        Entry {
            log_id: LogId::new_term_index(term, 0),
            payload: EntryPayload::Normal(chunk.clone()),
        }
    }

    #[test]
    fn only_the_next_chunk_of_the_same_term_counts() {
        let batch = Bytes::from_iter((0..2 * CHUNK_BYTES + 5).map(|at| (at % 251) as u8));
        let mut revisions = RevisionBatch { after: 7, last: 8, ..RevisionBatch::default() };
        revisions.records.tail().extend_from_slice(&batch);
        let revisions = Arc::new(revisions);
        let [first, second, third] = &Vec::from_iter(BatchChunk::split(3, revisions.clone()))[..]
        else {
            panic!("three chunks were expected");
        };
        let outcome = |entries: &[(u64, &BatchChunk)], revision| {
            let mut assembler = Assembler::default();
            let whole = |&(term, chunk)| assembler.add(&entry(term, chunk), revision);
            entries.iter().filter_map(whole).map(|chunks| chunks.concat()).collect::<Vec<_>>()
        };
        let (whole, barrier) = ([batch.to_vec()], &BatchChunk::barrier(3));
        assert!(outcome(&[(3, first), (3, second), (3, third)], 7) == whole);
        assert!(
            outcome(&[(3, first), (3, third), (3, first), (3, second), (3, third)], 7) == whole
        );
        assert!(outcome(&[(3, first), (3, second), (3, third)], 8).is_empty());
        assert!(outcome(&[(4, first), (4, second), (4, third)], 7).is_empty());
        assert!(outcome(&[(3, first), (3, second), (4, third)], 7).is_empty());
        assert!(outcome(&[(3, first), (3, barrier), (3, second), (3, third)], 7).is_empty());

        // A leader steps down between two chunks of its own batch.
        let mut assembler = Assembler::default();
        assert!(assembler.add(&entry(3, first), 7).is_none());
        assembler.release_chunks();
        assembler.restore_chunks(&revisions);
        assert!(assembler.add(&entry(3, second), 7).is_none());
        assert!(assembler.add(&entry(3, third), 7).unwrap().concat() == batch);
    }
}
