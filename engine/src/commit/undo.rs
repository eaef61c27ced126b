//! The way back from revisions that are not yet durable.

use std::sync::Arc;
use std::{mem, slice};

use skipkv_collections::record::{self, Loaded, Record, Saved};

use crate::key::Db;
use crate::limits::WORKER_BYTES;
use crate::store::lazy_free::LazyFree;
use crate::store::step::UndoStep;
use crate::value::effect::{Cause, Effect, Op};

/// More steps than this are not freed by a worker.
pub(crate) const MANY_STEPS: usize = 1024;
/// An old value up to this length is copied. That is cheaper than sharing its entry, which the
/// sink's thread would then have to free.
const LONGEST_COPIED: usize = 256;

/// A transaction's steps, oldest first.
pub(crate) struct Steps {
    pub steps: Vec<UndoStep>,
    /// Set only if the steps take long to free. Cloning it writes a count that all threads share.
    lazy_free: Option<LazyFree>,
}

impl Steps {
    pub fn new(steps: Vec<UndoStep>, lazy_free: &LazyFree) -> Steps {
        let value_len = |step: &UndoStep| match step {
            UndoStep::Key(_, old) => old.load().map_or(0, |old| old.record().value.len()),
            UndoStep::Table(..) => 0,
        };
        let is_large =
            steps.len() > MANY_STEPS || steps.iter().map(value_len).sum::<usize>() > WORKER_BYTES;
        Steps { steps, lazy_free: is_large.then(|| lazy_free.clone()) }
    }
}

impl Drop for Steps {
    fn drop(&mut self) {
        if let Some(lazy_free) = &self.lazy_free {
            lazy_free.free(mem::take(&mut self.steps));
        }
    }
}

/// The way back from one revision.
#[derive(Default)]
pub struct Undo<'a> {
    /// An effect that restores one key, which is still encoded. It is empty if `shared` is set.
    copy: &'a [u8],
    shared: Option<SharedSteps>,
}

/// Old states that are kept alive instead of being copied.
enum SharedSteps {
    One(UndoStep),
    Many(Arc<Steps>),
}

/// Where a write to one key puts the key's old state.
#[derive(Default)]
pub(crate) struct OldState {
    copy: Vec<u8>,
    shared: Option<UndoStep>,
}

impl OldState {
    #[inline(always)]
    pub fn keep(&mut self, db: Db, key: &[u8], old: Option<Record>) {
        self.copy.clear();
        self.shared = None;
        match old {
            Some(Record { value, expires, .. }) if value.len() <= LONGEST_COPIED => {
                Effect::encode_set(db, key, value, value.len(), expires, &mut self.copy);
            }
            Some(old) => self.shared = Some(UndoStep::Key(db, old.save())),
            None => {
                Effect { db, op: Op::Remove { key, cause: Cause::Deleted } }.encode(&mut self.copy);
            }
        }
    }

    #[inline]
    pub fn take(&mut self) -> Undo<'_> {
        Undo { copy: &self.copy, shared: self.shared.take().map(SharedSteps::One) }
    }
}

impl Undo<'_> {
    pub(crate) fn of_transaction(steps: Option<Arc<Steps>>) -> Self {
        Undo { copy: &[], shared: steps.map(SharedSteps::Many) }
    }
}

/// The undo records of some revisions, in any order. Each is kept with its revision's number.
#[derive(Default)]
pub struct UndoLog {
    /// One effect for each of `copy_numbers`.
    copies: Vec<u8>,
    copy_numbers: Vec<u64>,
    shared: Vec<(u64, SharedSteps)>,
}

impl UndoLog {
    #[inline(always)]
    pub fn push(&mut self, number: u64, undo: Undo) {
        if let Some(shared) = undo.shared {
            self.shared.push((number, shared));
        } else if !undo.copy.is_empty() {
            self.copies.extend_from_slice(undo.copy);
            self.copy_numbers.push(number);
        }
    }

    /// Moves all of `other`'s records here.
    pub fn append(&mut self, other: &mut UndoLog) {
        if self.copy_numbers.is_empty() && self.shared.is_empty() {
            mem::swap(self, other);
        } else {
            self.copies.append(&mut other.copies);
            self.copy_numbers.append(&mut other.copy_numbers);
            self.shared.append(&mut other.shared);
        }
        other.clear();
    }

    /// Releases the old values, and any more capacity than is usually needed.
    pub fn clear(&mut self) {
        const KEPT_RECORDS: usize = 4 << 10;
        self.copies.clear();
        self.copies.shrink_to(64 * KEPT_RECORDS);
        self.copy_numbers.clear();
        self.copy_numbers.shrink_to(KEPT_RECORDS);
        self.shared.clear();
        self.shared.shrink_to(KEPT_RECORDS);
    }

    /// Shows each revision's steps, from the newest revision back. Its oldest step is first.
    pub(crate) fn visit_backwards(&self, mut visit: impl FnMut(&[UndoStep])) {
        let copied: Vec<UndoStep> = Effect::decode(&self.copies).map(restoring).collect();
        assert_eq!(copied.len(), self.copy_numbers.len(), "each copy is one effect");
        let copied = self.copy_numbers.iter().zip(copied.iter().map(slice::from_ref));
        let shared = self.shared.iter().map(|(number, shared)| match shared {
            SharedSteps::One(step) => (number, slice::from_ref(step)),
            SharedSteps::Many(many) => (number, &many.steps[..]),
        });
        let mut revisions: Vec<_> = copied.chain(shared).collect();
        revisions.sort_by_key(|&(&number, _)| number);
        for (_, steps) in revisions.into_iter().rev() {
            visit(steps);
        }
    }
}

fn restoring(Effect { db, op }: Effect) -> UndoStep {
    match op {
        Op::Set { key, value, expires } => UndoStep::Key(
            db,
            Loaded::new(record::entry(key, value, expires).view()).record().save(),
        ),
        _ => UndoStep::Key(db, Saved::absent(op.key().expect("a copy is of one key"))),
    }
}
