//! The way back from revisions that the journal may yet lose.

use std::mem;
use std::sync::Arc;

use skipkv_collections::record::{self, Loaded, Record, Saved};

use crate::key::Db;
use crate::limits::WORKER_BYTES;
use crate::store::lazy_free::LazyFree;
use crate::store::step::Step;
use crate::value::effect::{Cause, Effect, Op};

/// More steps than this are not freed by a worker.
pub(crate) const MANY_STEPS: usize = 1024;
/// An old value up to this length is copied. That is cheaper than sharing its entry, which the
/// journal's thread would then have to free.
const LONGEST_COPIED: usize = 256;

/// A transaction's steps, oldest first.
pub(crate) struct Steps {
    pub steps: Vec<Step>,
    /// Set only if the steps take long to free. Cloning it writes a count that all threads share.
    lazy_free: Option<LazyFree>,
}

impl Steps {
    pub fn new(steps: Vec<Step>, lazy_free: &LazyFree) -> Steps {
        let has_large_value = |step: &Step| match step {
            Step::Key(_, old) => {
                old.load().is_some_and(|old| old.record().value.len() > WORKER_BYTES)
            }
            Step::Table(..) => false,
        };
        let is_large = steps.len() > MANY_STEPS || steps.iter().any(has_large_value);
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
pub struct Undo<'a> {
    /// An effect that restores one key, which is still encoded.
    copy: &'a [u8],
    shared: Option<Shared>,
}

/// Old states that are kept alive.
enum Shared {
    One(Step),
    Many(Arc<Steps>),
}

/// Where a write to one key puts the key's old state.
#[derive(Default)]
pub(crate) struct OldState {
    copy: Vec<u8>,
    shared: Option<Step>,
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
            Some(old) => self.shared = Some(Step::Key(db, old.save())),
            None => {
                Effect { db, op: Op::Remove { key, cause: Cause::Deleted } }.encode(&mut self.copy);
            }
        }
    }

    #[inline]
    pub fn take(&mut self) -> Undo<'_> {
        Undo { copy: &self.copy, shared: self.shared.take().map(Shared::One) }
    }
}

impl Undo<'_> {
    pub(crate) fn of_transaction(steps: Option<Arc<Steps>>) -> Self {
        Undo { copy: &[], shared: steps.map(Shared::Many) }
    }
}

/// The ways back from a run of revisions.
#[derive(Default)]
pub struct UndoLog {
    copies: Vec<u8>,
    /// Each with the length that `copies` had then.
    shared: Vec<(usize, Shared)>,
}

impl UndoLog {
    #[inline]
    pub fn push(&mut self, undo: Undo) {
        self.copies.extend_from_slice(undo.copy);
        if let Some(shared) = undo.shared {
            self.shared.push((self.copies.len(), shared));
        }
    }

    pub fn prepend(&mut self, earlier: UndoLog) {
        let (start, later) = (earlier.copies.len(), mem::replace(self, earlier));
        self.copies.extend(later.copies);
        self.shared.extend(later.shared.into_iter().map(|(at, shared)| (start + at, shared)));
    }

    /// Lets go of the old values, and of more room than is usually needed.
    pub fn clear(&mut self) {
        self.copies.clear();
        self.copies.shrink_to(1 << 20);
        self.shared.clear();
        self.shared.shrink_to(16 << 10);
    }

    /// Shows runs of steps, from the newest run back. Within a run the oldest step is first.
    pub(crate) fn visit_backwards(&self, mut visit: impl FnMut(&[Step])) {
        let mut copies = &self.copies[..];
        for (at, shared) in self.shared.iter().rev() {
            visit(&restoring(&copies[*at..]));
            copies = &copies[..*at];
            match shared {
                Shared::One(step) => visit(std::slice::from_ref(step)),
                Shared::Many(many) => visit(&many.steps),
            }
        }
        visit(&restoring(copies));
    }
}

fn restoring(copies: &[u8]) -> Vec<Step> {
    let step = |Effect { db, op }| match op {
        Op::Set { key, value, expires } => {
            Step::Key(db, Loaded::new(record::entry(key, value, expires).view()).record().save())
        }
        _ => Step::Key(db, Saved::absent(op.key().expect("a copy is of one key"))),
    };
    Effect::decode(copies).map(step).collect()
}
