//! A group of revisions as Raft entries.
//!
//! A *batch* is the records of one group commit. It is one entry, unless it is so large that sending
//! it would hold up heartbeats. Then it is several *pieces*, and takes effect with the last of them.

use std::fmt;

use bytes::Bytes;
use openraft::EntryPayload;

use super::{Entry, GROUP, term_of};
use crate::disk::record::{Checkpoint, Position, Record};
use crate::key::Db;
use crate::key::order::KeyOrder;
use crate::txn::keyspace::Keyspace;

const PIECE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Piece {
    /// The term in which its commands ran.
    pub term: u64,
    /// The revision that its batch follows.
    pub after: u64,
    /// Its place in the batch, and the batch's length.
    pub offset: u64,
    pub total: u64,
    pub bytes: Bytes,
}

impl fmt::Display for Piece {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} bytes after revision {}", self.bytes.len(), self.after)
    }
}

impl Piece {
    pub fn split(term: u64, after: u64, batch: Bytes) -> impl Iterator<Item = Piece> {
        let total = batch.len();
        (0..total).step_by(PIECE_BYTES).map(move |offset| {
            // The log keeps the last pieces for a while, which must not keep all of a large batch.
            let bytes = match &batch[offset..total.min(offset + PIECE_BYTES)] {
                whole if whole.len() == total => batch.clone(),
                part => Bytes::copy_from_slice(part),
            };
            Piece { term, after, offset: offset as u64, total: total as u64, bytes }
        })
    }

    /// It changes no data, and drops a batch that is unfinished.
    pub fn barrier(term: u64) -> Piece {
        Piece { term, ..Piece::default() }
    }
}

/// The records of a batch that is being filled.
#[derive(Default)]
pub struct Batch(pub Vec<u8>);

impl Batch {
    #[inline(always)]
    pub fn push_revision(&mut self, number: u64, effects: &[u8]) {
        Record::Revision(number, effects).encode(&mut self.0);
    }

    /// Ends a batch, so that its revisions keep their age over a restart.
    pub fn push_time(&mut self, time: u64) {
        Record::Time(time).encode(&mut self.0);
    }

    /// Gives a new cluster its identity.
    pub fn push_identity(&mut self, cluster: u128, revision: u64, order: KeyOrder) {
        Record::Checkpoint(checkpoint(cluster, revision, order)).encode(&mut self.0);
    }
}

/// A cluster has one run, since it shows no revision that could be taken back.
pub(super) fn checkpoint(cluster: u128, revision: u64, order: KeyOrder) -> Checkpoint<'static> {
    Checkpoint { run: 0, group: GROUP, ..Checkpoint::start(Some(cluster), revision, order) }
}

/// Puts batches together. Every member gives it the same entries, so all of them skip the same.
#[derive(Default)]
pub struct Assembler {
    term: u64,
    pieces: Vec<Bytes>,
    len: u64,
}

impl Assembler {
    /// Takes the next committed entry while the data is at `revision`. Gives the pieces of the batch
    /// that it completes, if any.
    pub fn add(&mut self, entry: &Entry, revision: u64) -> Option<Vec<Bytes>> {
        let term = term_of(&entry.log_id);
        let piece =
            if let EntryPayload::Normal(piece) = &entry.payload { Some(piece) } else { None };
        if term != self.term || piece.is_some_and(|piece| piece.total == 0) {
            *self = Assembler { term, ..Assembler::default() };
        }
        // Anything else was computed from other data, is a repeat, or would leave a gap.
        let is_next = |piece: &&Piece| {
            (piece.term, piece.after, piece.offset) == (term, revision, self.len) && piece.total > 0
        };
        let piece = piece.filter(is_next)?;
        self.pieces.push(piece.bytes.clone());
        self.len += piece.bytes.len() as u64;
        (self.len >= piece.total).then(|| {
            self.len = 0;
            std::mem::take(&mut self.pieces)
        })
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }
}

/// Applies a batch that another member made, and moves `position` past it.
pub fn apply_batch(
    keyspace: &Keyspace,
    position: &mut Position,
    pieces: Vec<Bytes>,
) -> Result<(), String> {
    let batch = match <[Bytes; 1]>::try_from(pieces) {
        Ok([only]) => only,
        Err(pieces) => pieces.concat().into(),
    };
    position.advance(&batch).map_err(|fault| format!("a committed entry is unusable: {fault}"))?;
    let mut time = None;
    let revisions = Record::decode(&batch).filter_map(|record| match record {
        Record::Revision(number, effects) => Some((number, effects)),
        Record::Checkpoint(checkpoint) => {
            crate::disk::history::begin_run(keyspace, checkpoint);
            None
        }
        Record::Time(made) => {
            time = Some(made);
            None
        }
        _ => None,
    });
    keyspace.replicate(revisions).map_err(too_few_databases)?;
    if let Some(time) = time {
        keyspace.feed().stamp(time);
    }
    Ok(())
}

pub(super) fn too_few_databases(db: Db) -> String {
    format!("the cluster uses database {db}; start with --databases {} or more", u32::from(db) + 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::raft::LogId;

    fn entry(term: u64, piece: &Piece) -> Entry {
        Entry {
            log_id: LogId::new_term_index(term, 0),
            payload: EntryPayload::Normal(piece.clone()),
        }
    }

    #[test]
    fn only_the_next_piece_of_the_same_term_counts() {
        let batch = Bytes::from_iter((0..2 * PIECE_BYTES + 5).map(|at| (at % 251) as u8));
        let [first, second, third] = &Vec::from_iter(Piece::split(3, 7, batch.clone()))[..] else {
            panic!("three pieces were expected");
        };
        let outcome = |entries: &[(u64, &Piece)], revision| {
            let mut assembler = Assembler::default();
            let whole = |&(term, piece)| assembler.add(&entry(term, piece), revision);
            entries.iter().filter_map(whole).map(|pieces| pieces.concat()).collect::<Vec<_>>()
        };
        let (whole, barrier) = ([batch.to_vec()], &Piece::barrier(3));
        assert!(outcome(&[(3, first), (3, second), (3, third)], 7) == whole);
        assert!(
            outcome(&[(3, first), (3, third), (3, first), (3, second), (3, third)], 7) == whole
        );
        assert!(outcome(&[(3, first), (3, second), (3, third)], 8).is_empty());
        assert!(outcome(&[(4, first), (4, second), (4, third)], 7).is_empty());
        assert!(outcome(&[(3, first), (3, second), (4, third)], 7).is_empty());
        assert!(outcome(&[(3, first), (3, barrier), (3, second), (3, third)], 7).is_empty());
    }
}
