//! A few entries of a log, by which two members can tell that their histories have forked.
//!
//! Raft takes two entries with the same term and index to be the same. Once an older copy of a member
//! has voted, that no longer holds: a committed entry can be replaced, and a term can be used twice.

use openraft::EntryPayload;

use super::codec::{Codec, struct_codec};
use super::{Entry, LogId, term_of};
use crate::commit::record::Record;

/// A term usually has two. An outline must stay small, since it is part of a handshake.
pub(super) const MOST_LANDMARKS: usize = 24;

/// The blank entry that opens a term, or the first entry of a tenure's run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Landmark {
    pub id: LogId,
    /// The run's random id.
    pub run: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct LogOutline {
    pub committed: Option<LogId>,
    /// The latest ones of the log, oldest first.
    pub landmarks: Vec<Landmark>,
}

struct_codec!(Landmark { id, run });
struct_codec!(LogOutline { committed, landmarks });

impl Landmark {
    pub(super) fn of(entry: &Entry) -> Option<Landmark> {
        let run = match &entry.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(chunk) if chunk.offset == 0 => {
                let Record::Checkpoint(start) = Record::decode(&chunk.bytes).next()? else {
                    return None;
                };
                Some(start.run)
            }
            _ => return None,
        };
        Some(Landmark { id: entry.log_id, run })
    }

    /// Whether two different leaders made these in one term.
    fn is_rival_of(&self, other: &Landmark) -> bool {
        let both_open_it = self.run.is_none() && other.run.is_none();
        term_of(&self.id) == term_of(&other.id)
            && (both_open_it || self.id == other.id)
            && self != other
    }
}

/// Whether one log could have both entries. Terms never fall along a log.
pub(super) fn fit_one_log(one: LogId, other: LogId) -> bool {
    one.index.cmp(&other.index) == one.cmp(&other)
}

impl LogOutline {
    fn committed_ids(&self) -> impl Iterator<Item = LogId> {
        let is_committed = |id: &LogId| self.committed.is_some_and(|last| id.index <= last.index);
        self.landmarks.iter().map(|landmark| landmark.id).filter(is_committed).chain(self.committed)
    }

    /// Whether this log has another entry under a landmark's id. A log has every landmark from its
    /// oldest one on.
    fn passes_over(&self, landmark: &Landmark) -> bool {
        let ids = || self.landmarks.iter().map(|own| own.id);
        let is_of_its_term = |id: &LogId| term_of(id) == term_of(&landmark.id);
        ids().filter(is_of_its_term).any(|id| id < landmark.id)
            && ids().chain(self.committed).filter(is_of_its_term).any(|id| id >= landmark.id)
            && !self.landmarks.contains(landmark)
    }

    /// An index by which the two logs have forked, if their outlines prove that.
    pub fn fork_from(&self, other: &LogOutline) -> Option<u64> {
        let rivals = self.landmarks.iter().flat_map(|own| {
            let rivals = other.landmarks.iter().filter(|theirs| own.is_rival_of(theirs));
            rivals.map(|theirs| own.id.index.min(theirs.id.index))
        });
        let misfits = self.committed_ids().flat_map(|own| {
            let misfits = other.committed_ids().filter(move |&theirs| !fit_one_log(own, theirs));
            misfits.map(move |theirs| own.index.min(theirs.index))
        });
        let passed = [(self, other), (other, self)].into_iter().flat_map(|(one, other)| {
            let passed = one.landmarks.iter().filter(|landmark| other.passes_over(landmark));
            passed.map(|landmark| landmark.id.index)
        });
        rivals.chain(misfits).chain(passed).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each leader is a term, the index of its blank entry, and the run that begins after that.
    fn outline(leaders: &[(u64, u64, u64)], (term, index): (u64, u64)) -> LogOutline {
        let landmarks = leaders.iter().flat_map(|&(term, index, run)| {
            let at = |index, run| Landmark { id: LogId::new_term_index(term, index), run };
            [at(index, None), at(index + 1, Some(run))]
        });
        let committed = Some(LogId::new_term_index(term, index));
        LogOutline { committed, landmarks: landmarks.collect() }
    }

    #[test]
    fn only_a_replaced_commit_or_a_term_with_two_leaders_is_a_fork() {
        let own = outline(&[(1, 1, 7), (3, 10, 8)], (3, 20));
        let mut late_run = outline(&[(1, 1, 7), (3, 10, 9)], (3, 10));
        late_run.landmarks[3].id.index = 13;
        for (other, fork) in [
            (late_run, Some(11)),
            (LogOutline::default(), None),
            (outline(&[(1, 1, 7)], (1, 9)), None),
            (outline(&[(3, 10, 8), (4, 21, 9)], (4, 30)), None),
            // The leader of term 2 committed nothing.
            (outline(&[(1, 1, 7), (2, 5, 9)], (1, 4)), None),
            (outline(&[(1, 1, 7)], (1, 10)), Some(10)),
            (outline(&[(3, 10, 8), (4, 20, 9)], (4, 30)), Some(20)),
            (outline(&[(1, 1, 7), (3, 8, 9)], (1, 4)), Some(8)),
            (outline(&[(1, 1, 7), (3, 10, 9)], (3, 20)), Some(11)),
        ] {
            assert_eq!([own.fork_from(&other), other.fork_from(&own)], [fork; 2], "{other:?}");
        }
    }
}
