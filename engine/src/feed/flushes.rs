//! Tracks which of a history's values a flush has redacted. No snapshot gets those values, and a reader
//! gets them only if it was already following the database.

use std::borrow::Cow;

use skipkv_collections::record::Value;

use crate::key::Db;
use crate::value::effect::{Effect, Op};

/// The revisions that matter for each database, by its number.
#[derive(Clone, Default)]
pub struct Flushes(Vec<FlushMarks>);

#[derive(Clone, Copy, Default)]
struct FlushMarks {
    /// The last flush. A revision's values follow its own flush, so only earlier ones are redacted.
    flush: u64,
    /// The values before this revision are empty, since they were loaded from a snapshot.
    redacted: u64,
    /// The last revision that has a value, or 0.
    value: u64,
}

impl Flushes {
    /// Notes a revision's flushes and values. Revisions must be given in order.
    #[inline]
    pub(super) fn note(&mut self, revision: u64, effects: &[u8]) {
        for Effect { db, op } in Effect::decode(effects) {
            match op {
                Op::Set { .. } | Op::Patch { .. } => self.marks(db).value = revision,
                Op::Flush => {
                    let marks = self.marks(db);
                    marks.flush = marks.flush.max(revision);
                }
                _ => {}
            }
        }
    }

    pub(super) fn note_redaction(&mut self, db: Db, revision: u64) {
        let marks = self.marks(db);
        marks.redacted = marks.redacted.max(revision);
        marks.flush = marks.flush.max(revision);
    }

    /// Forgets what [`note`](Self::note) was told, so that it can be told again.
    pub(super) fn reset(&mut self) {
        for marks in &mut self.0 {
            *marks = FlushMarks { flush: marks.redacted, value: 0, ..*marks };
        }
    }

    #[inline]
    fn marks(&mut self, db: Db) -> &mut FlushMarks {
        if self.0.len() <= db.into() {
            self.0.resize(usize::from(db) + 1, FlushMarks::default());
        }
        &mut self.0[usize::from(db)]
    }

    pub(super) fn last_flush(&self, db: Db) -> u64 {
        self.0.get(usize::from(db)).map_or(0, |marks| marks.flush)
    }

    /// The first revision whose values may be shown to a reader that knows of flushes up to `known`.
    pub(super) fn values_from(&self, db: Db, known: u64) -> u64 {
        self.0.get(usize::from(db)).map_or(0, |marks| marks.flush.min(known).max(marks.redacted))
    }

    /// The databases that have values in the revisions after `floor`.
    pub(super) fn with_values(&self, floor: u64) -> impl Iterator<Item = Db> {
        let has_values =
            move |marks: &FlushMarks| marks.value > floor && marks.value >= marks.flush;
        (0..=Db::MAX).zip(&self.0).filter(move |(_, marks)| has_values(marks)).map(|(db, _)| db)
    }

    /// Each database that was flushed after `floor`, and the last revision that did so.
    pub fn since(&self, floor: u64) -> impl Iterator<Item = (Db, u64)> {
        let all = (0..=Db::MAX).zip(&self.0).map(|(db, marks)| (db, marks.flush));
        all.filter(move |&(_, flush)| flush > floor)
    }

    /// A revision's effects, with an empty value in place of each that a flush has redacted.
    pub fn redact<'e>(&self, revision: u64, effects: &'e [u8]) -> Cow<'e, [u8]> {
        let is_redacted = |db| revision < self.last_flush(db);
        if !Effect::decode(effects).any(|effect| is_redacted(effect.db)) {
            return effects.into();
        }
        let mut redacted = Vec::new();
        for Effect { db, mut op } in Effect::decode(effects) {
            match &mut op {
                Op::Set { value, .. } if is_redacted(db) => *value = Value::Flat(&[]),
                Op::Patch { bytes, .. } if is_redacted(db) => *bytes = &[],
                _ => {}
            }
            Effect { db, op }.encode(&mut redacted);
        }
        redacted.into()
    }
}
