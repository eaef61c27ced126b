//! What the records of the log add up to: which entries it has, and about where they are.
//!
//! It keeps nothing for each entry, so a long log of small ones takes little memory.

use std::collections::{BTreeMap, VecDeque};

use openraft::LogIdOptionExt;

use super::high_water::HighWater;
use super::outline::{Landmark, MOST_LANDMARKS};
use super::record::{Identity, Record};
use super::{LogId, Vote, term_of};
use crate::disk::format::Place;

/// Reading an old entry passes over about this much at most.
const BOOKMARK_EVERY: u64 = 32 << 10;

#[derive(Default)]
pub(super) struct Index {
    pub identity: Identity,
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    pub committed: Option<LogId>,
    /// The last entry that the snapshot covers. No record gives this.
    pub snapshot: Option<LogId>,
    /// The highest mark that each member is known to have had.
    pub high_waters: BTreeMap<u64, HighWater>,
    /// The latest landmarks of this log's history, oldest first. They outlast a purge.
    pub landmarks: Vec<Landmark>,
    /// The id of the member's latest start.
    pub start: Option<u64>,
    /// The last entry of each term, oldest first.
    terms: Vec<LogId>,
    /// Where the entries in `terms` begin.
    first: u64,
    bookmarks: VecDeque<Bookmark>,
    /// The bytes of all frames so far, including those of files that have been removed.
    written: u64,
}

/// No entry from `index` on lies before `place`.
#[derive(Clone, Copy)]
struct Bookmark {
    index: u64,
    place: Place,
    written: u64,
}

impl Index {
    pub fn last(&self) -> Option<LogId> {
        self.terms.last().copied().or(self.purged)
    }

    /// The index of the first entry, if there is one.
    pub fn first(&self) -> u64 {
        self.first.max(self.purged.next_index())
    }

    /// Whether entries are missing between the snapshot's and those that it has.
    pub fn has_gap(&self) -> bool {
        !self.terms.is_empty() && self.purged.is_some() && self.first > self.purged.next_index()
    }

    /// The id of the entry at an index. The files may also hold truncated entries of that index.
    pub fn id_at(&self, index: u64) -> Option<LogId> {
        let last = self.terms.get(self.terms.partition_point(|last| last.index < index))?;
        (index >= self.first()).then_some(LogId { index, ..*last })
    }

    pub fn high_water(&self) -> HighWater {
        let term = self.vote.map_or(0, |vote| vote.leader_id.term);
        HighWater::of(term, self.last().max(self.snapshot))
    }

    /// The last entry of this log that is known to be committed.
    pub fn last_committed(&self) -> Option<LogId> {
        self.committed.filter(|&id| self.id_at(id.index) == Some(id)).max(self.purged)
    }

    pub fn apply(&mut self, record: &Record) {
        match record {
            Record::Identity(identity) => self.identity = identity.clone(),
            Record::Vote(vote) => self.vote = Some(*vote),
            Record::Entry(entry) => {
                self.push(entry.log_id);
                self.landmarks.extend(Landmark::of(entry));
                if self.landmarks.len() > MOST_LANDMARKS {
                    self.landmarks.remove(0);
                }
            }
            Record::Truncate(last) => self.truncate(last.next_index()),
            Record::Purge(last) => {
                // The leader's snapshot takes the place of the whole log, which may have gone another way.
                if last.index >= self.last().next_index() {
                    self.landmarks.clear();
                }
                self.purged = Some(*last);
                self.terms.retain(|end| end.index > last.index);
            }
            Record::Commit(last) => self.committed = Some(*last),
            Record::HighWater(member, mark) => drop(self.high_waters.insert(*member, *mark)),
            Record::Landmarks(landmarks) => self.landmarks.clone_from(landmarks),
            Record::Start(id) => self.start = Some(*id),
        }
    }

    fn push(&mut self, id: LogId) {
        self.truncate(id.index);
        // The files that held the entries before it have been removed.
        if self.terms.last().is_none_or(|last| last.index + 1 < id.index) {
            (self.terms, self.first) = (Vec::new(), id.index);
        }
        self.terms.pop_if(|last| term_of(last) == term_of(&id));
        self.terms.push(id);
    }

    fn truncate(&mut self, from: u64) {
        while self.landmarks.pop_if(|landmark| landmark.id.index >= from).is_some() {}
        if self.terms.last().is_some_and(|last| last.index >= from) {
            let last = from.checked_sub(1).and_then(|index| self.id_at(index));
            self.terms.retain(|end| end.index + 1 < from);
            self.terms.extend(last);
        }
    }

    /// Notes a frame that has been written, and its first entry.
    pub fn add_frame(&mut self, place: Place, len: u64, first_entry: Option<u64>) {
        if let Some(index) = first_entry {
            while self.bookmarks.pop_back_if(|mark| mark.index >= index).is_some() {}
            let is_near = |mark: &Bookmark| {
                mark.place.generation == place.generation
                    && self.written < mark.written + BOOKMARK_EVERY
            };
            if !self.bookmarks.back().is_some_and(is_near) {
                self.bookmarks.push_back(Bookmark { index, place, written: self.written });
            }
        }
        self.written += len;
    }

    fn bookmark_before(&self, index: u64) -> Option<&Bookmark> {
        self.bookmarks
            .get(self.bookmarks.partition_point(|mark| mark.index <= index).saturating_sub(1))
    }

    /// Where to start reading for an entry.
    pub fn place_before(&self, index: u64) -> Option<Place> {
        self.bookmark_before(index).map(|mark| mark.place)
    }

    /// About how much has been written from an entry on.
    pub fn bytes_since(&self, index: u64) -> u64 {
        let is_there = self.last().next_index() > index;
        self.bookmark_before(index)
            .filter(|_| is_there)
            .map_or(0, |mark| self.written - mark.written)
    }

    /// The last entry that is at least `bytes` before the one at `index`.
    pub fn index_before(&self, index: u64, bytes: u64) -> Option<u64> {
        let limit = self.bookmark_before(index)?.written.checked_sub(bytes)?;
        let after = self.bookmarks.partition_point(|mark| mark.written <= limit);
        self.bookmarks.get(after.checked_sub(1)?)?.index.checked_sub(1)
    }

    /// Forgets where the entries up to `purged` are, and gives the first file that has later ones.
    pub fn forget(&mut self, purged: LogId) -> Option<u64> {
        while self.bookmarks.get(1).is_some_and(|next| next.index <= purged.index + 1) {
            self.bookmarks.pop_front();
        }
        self.bookmarks.front().map(|mark| mark.place.generation)
    }

    /// The records that open a file, so that earlier files are needed only for their entries.
    pub fn summary(&self) -> Vec<Record> {
        let mut records = vec![Record::Identity(self.identity.clone())];
        records.extend(self.vote.map(Record::Vote));
        records.extend(self.purged.map(Record::Purge));
        records.extend(self.high_waters.iter().map(|(&id, &mark)| Record::HighWater(id, mark)));
        records.push(Record::Landmarks(self.landmarks.clone()));
        records.extend(self.start.map(Record::Start));
        records
    }
}
