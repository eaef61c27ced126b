//! Cursors, and how to tell whether one belongs to this server's history.
//!
//! A power cut or a restored copy can take revisions back, and their numbers are then used again. So a
//! cursor also names the *run* that made its revision: one start of a single server, or one tenure of a
//! cluster's leader.

use std::fmt;

use crate::value::codec::random_number;

/// A place in a stream of changes: just after one revision.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cursor {
    history: u64,
    group: u64,
    run: u64,
    revision: u64,
}

impl Cursor {
    pub fn revision(self) -> u64 {
        self.revision
    }

    pub fn parse(text: &[u8]) -> Option<Cursor> {
        let mut parts = str::from_utf8(text).ok()?.split('-');
        let mut next = |radix| u64::from_str_radix(parts.next()?, radix).ok();
        let cursor =
            Cursor { history: next(16)?, group: next(10)?, run: next(16)?, revision: next(10)? };
        parts.next().is_none().then_some(cursor)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Cursor { history, group, run, revision } = self;
        write!(f, "{history:016x}-{group}-{run:016x}-{revision}")
    }
}

/// Why the changes after a cursor cannot be given.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Compacted {
    TooOld,
    OtherHistory,
    /// The cursor is later than the last revision that this server has of the cursor's run.
    TakenBack,
    /// A range was deleted under the other key order, and has no bounds in this one.
    OtherOrder,
    /// A flush has taken out a value that was asked for.
    Flushed,
}

/// A run that has ended, and the last of its revisions that was kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub id: u64,
    pub last: u64,
}

/// The runs that have led to this one.
pub(crate) struct Lineage {
    history: u64,
    group: u64,
    pub run: u64,
    /// The runs that have ended, oldest first.
    pub earlier: Vec<Run>,
}

impl Lineage {
    pub fn random() -> Lineage {
        Lineage { history: rand::random(), group: 0, run: random_number(), earlier: Vec::new() }
    }

    pub fn new(history: u128, group: u64, run: u64, earlier: Vec<Run>) -> Lineage {
        Lineage { history: history as u64, group, run, earlier }
    }

    /// Notes who makes the revisions after `revision`.
    pub fn go_on(&mut self, history: u128, group: u64, run: u64, revision: u64) {
        let history = history as u64;
        if (history, group) != (self.history, self.group) {
            *self = Lineage { history, group, run, earlier: Vec::new() };
        } else if run != self.run {
            self.earlier.push(Run { id: std::mem::replace(&mut self.run, run), last: revision });
        }
    }

    /// The earlier runs that a cursor at `revision` or later may name.
    pub fn since(&self, revision: u64) -> &[Run] {
        &self.earlier[self.earlier.partition_point(|run| run.last < revision)..]
    }

    /// The cursor after a revision. It names the run that made the revision and not the current one,
    /// since a run that writes nothing leaves no trace on disk.
    pub fn cursor(&self, revision: u64) -> Cursor {
        let run = self.since(revision).first().map_or(self.run, |run| run.id);
        Cursor { history: self.history, group: self.group, run, revision }
    }

    /// A cursor's revision, if it is within `floor..=last` of this history.
    pub fn revision(&self, cursor: Cursor, floor: u64, last: u64) -> Result<u64, Compacted> {
        let Cursor { history, group, run, revision } = cursor;
        if (history, group) != (self.history, self.group) {
            Err(Compacted::OtherHistory)
        } else if revision < floor {
            Err(Compacted::TooOld)
        } else if revision > last
            || run != self.run && !self.since(revision).iter().any(|earlier| earlier.id == run)
        {
            Err(Compacted::TakenBack)
        } else {
            Ok(revision)
        }
    }
}
