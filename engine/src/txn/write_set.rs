//! What a transaction has changed: enough to undo it, and to give its effects.
//!
//! For each key it keeps the first old state and a summary of what happened since. It never keeps a
//! state in between. At the commit, each key's effects are worked out from its last state.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashTable;
use skipkv_collections::record::{self, Edit, Loaded, Saved};
use skipkv_collections::{Entry, EntryRef};
use smallvec::SmallVec;

use crate::commit::chunked::ChunkedBytes;
use crate::commit::undo::{MANY_STEPS, Steps};
use crate::key::Db;
use crate::key::order::KeyText;
use crate::store::database::Table;
use crate::store::lazy_free::LazyFree;
use crate::store::step::UndoStep;
use crate::value::effect::{Cause, Effect, Op};

/// The kind of an edit that changed a key.
#[derive(Clone, Copy, Default)]
pub(crate) enum EditKind {
    /// Set to a value of this length.
    Whole(usize),
    #[default]
    Removal,
    Eviction,
    Expiry,
    /// The start and the end of the bytes written.
    Patch(usize, usize),
}

impl EditKind {
    #[inline]
    pub fn of(edit: &Edit, cause: Cause) -> EditKind {
        match *edit {
            Edit::Expire(_) => EditKind::Expiry,
            Edit::Patch(offset, bytes) => EditKind::Patch(offset, offset + bytes.len()),
            Edit::Put(ref entry) => EditKind::Whole(record::len(entry.view())),
            Edit::Remove if cause == Cause::Evicted => EditKind::Eviction,
            Edit::Keep | Edit::Remove => EditKind::Removal,
        }
    }

    /// The length of the value, if it sets one.
    #[inline]
    pub fn bytes_set(self) -> usize {
        if let EditKind::Whole(len) = self { len } else { 0 }
    }

    /// [`Delta::encode`] for this edit alone.
    #[inline(always)]
    pub fn encode(
        self,
        found: Found,
        db: Db,
        key: &[u8],
        latest: Option<EntryRef>,
        out: &mut ChunkedBytes,
    ) {
        if let (EditKind::Whole(len), Found::Nothing | Found::Live, Some(latest)) =
            (self, found, latest)
        {
            let (latest, mut text) = (Loaded::new(latest), KeyText::default());
            return out.push_set(db, text.decode(key), latest.record(), len);
        }
        self.encode_any(found, db, key, latest, out);
    }

    #[inline(never)]
    fn encode_any(
        self,
        found: Found,
        db: Db,
        key: &[u8],
        latest: Option<EntryRef>,
        out: &mut ChunkedBytes,
    ) {
        Delta::new(found, self).encode(db, key, latest, out);
    }
}

/// What an edit found under its key.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Found {
    #[default]
    Nothing,
    Expired,
    Live,
}

/// How a key differs from what it was.
#[derive(Default)]
pub(crate) struct Delta {
    /// What the stream of changes has for the key so far.
    base: Found,
    /// The key was set anew, to a value of this length. The patches apply to that.
    set_len: Option<usize>,
    new_expiry: bool,
    is_evicted: bool,
    patches: SmallVec<[Range<usize>; 1]>,
}

impl Delta {
    #[inline]
    pub fn new(found: Found, kind: EditKind) -> Delta {
        let mut delta = Delta { base: found, ..Delta::default() };
        delta.add(found, kind);
        delta
    }

    #[inline]
    fn add(&mut self, found: Found, kind: EditKind) {
        let anew = |len| Delta { base: self.base, set_len: Some(len), ..Delta::default() };
        match kind {
            EditKind::Patch(start, end) => {
                if found != Found::Live {
                    *self = anew(0);
                }
                match self.patches.last_mut() {
                    Some(last) if last.end == start => last.end = end,
                    _ => self.patches.push(start..end),
                }
            }
            EditKind::Whole(len) => *self = anew(len),
            EditKind::Expiry => self.new_expiry = true,
            EditKind::Eviction => self.is_evicted = true,
            EditKind::Removal => {}
        }
    }

    /// Encodes the removal of what the key held, if that has gone. It does so only once.
    #[inline]
    fn encode_removal(&mut self, db: Db, key: &[u8], is_there: bool, out: &mut Vec<u8>) {
        let cause = match mem::take(&mut self.base) {
            Found::Expired => Cause::Expired,
            Found::Live if !is_there && self.is_evicted => Cause::Evicted,
            Found::Live if !is_there => Cause::Deleted,
            _ => return,
        };
        Effect { db, op: Op::Remove { key, cause } }.encode(out);
    }

    /// Encodes the effects that take an encoded key from what it was to `latest`.
    pub fn encode(&mut self, db: Db, key: &[u8], latest: Option<EntryRef>, out: &mut ChunkedBytes) {
        let mut text = KeyText::default();
        let key = text.decode(key);
        self.encode_removal(db, key, latest.is_some(), out.tail());
        let Some(latest) = latest.map(Loaded::new) else { return };
        let record = latest.record();
        if self.patches.len() > 1 {
            self.merge_patches();
        }
        let mut patches = self.patches.iter().cloned().peekable();
        if let Some(mut len) = self.set_len {
            // A patch past a gap stays a patch, so that the gap's zeros are not logged.
            while let Some(patch) = patches.next_if(|patch| patch.start <= len) {
                len = len.max(patch.end);
            }
            out.push_set(db, key, record, len);
        } else if self.new_expiry {
            Effect { db, op: Op::Expire { key, expires: record.expires } }.encode(out.tail());
        }
        patches.for_each(|range| out.push_patch(db, key, record, range));
    }

    /// Sorts the patches, and joins those that touch.
    fn merge_patches(&mut self) {
        self.patches.sort_unstable_by_key(|range| range.start);
        self.patches.dedup_by(|next, kept| {
            let overlaps = next.start <= kept.end;
            kept.end = if overlaps { kept.end.max(next.end) } else { kept.end };
            overlaps
        });
    }
}

/// A key that a transaction has changed by name.
pub(crate) struct Changed {
    /// Where its old state is in the steps.
    step: usize,
    /// It is kept only if effects are wanted.
    delta: Delta,
    /// The entry with its last state, if it is there and effects are wanted.
    latest: Option<Entry>,
    /// How often its database had been flushed when it last changed.
    flushes: usize,
}

/// Comparing this many keys is quicker than hashing one.
const FEW_KEYS: usize = 4;

#[derive(Default)]
pub(crate) struct WriteSet {
    steps: Vec<UndoStep>,
    changed: Vec<Changed>,
    /// The hashes and places of the keys in `changed`, once those are more than [`FEW_KEYS`].
    index: HashTable<(u64, usize)>,
    hasher: foldhash::fast::RandomState,
    /// How often each database has been flushed.
    flushes: BTreeMap<Db, usize>,
    /// The range deletes and flushes so far. The keys' last states will follow them.
    pub effects: ChunkedBytes,
}

/// A key's hash, if there is an index, and if it has been changed before, its place.
#[derive(Clone, Copy)]
pub(crate) struct WriteSetPlace(u64, Option<usize>);

impl WriteSetPlace {
    pub fn is_new(self) -> bool {
        self.1.is_none()
    }
}

impl WriteSet {
    #[inline]
    pub fn find(&self, db: Db, key: &[u8]) -> WriteSetPlace {
        let is_key = |at: usize| key_of(&self.steps[self.changed[at].step]) == (db, key);
        if self.index.is_empty() {
            return WriteSetPlace(0, (0..self.changed.len()).find(|&at| is_key(at)));
        }
        let hash = self.hasher.hash_one((db, key));
        let found = self.index.find(hash, |&(other, at)| other == hash && is_key(at));
        WriteSetPlace(hash, found.map(|&(_, at)| at))
    }

    /// Keeps a key's old state as this step, in place of what an earlier attempt at its edit has kept.
    #[inline(always)]
    pub fn keep_old(&mut self, step: usize, db: Db, old: Saved) {
        self.truncate_steps(step);
        self.steps.push(UndoStep::Key(db, old));
    }

    #[inline(always)]
    pub fn truncate_steps(&mut self, len: usize) {
        self.steps.truncate(len);
    }

    /// Notes that a key has changed. If that is its first change, the last step must have its old state.
    #[inline]
    pub fn note_change(&mut self, WriteSetPlace(hash, at): WriteSetPlace) -> &mut Changed {
        if let Some(at) = at {
            self.notice_flush(at);
            return &mut self.changed[at];
        }
        let (step, at) = (self.steps.len() - 1, self.changed.len());
        let flushes = self.flushes.get(&key_of(&self.steps[step]).0).copied().unwrap_or(0);
        self.changed.push(Changed { step, delta: Delta::default(), latest: None, flushes });
        if at > FEW_KEYS {
            self.index.insert_unique(hash, (hash, at), |&(hash, _)| hash);
        } else if at == FEW_KEYS {
            self.build_index();
        }
        &mut self.changed[at]
    }

    #[inline(never)]
    fn build_index(&mut self) {
        for (at, changed) in self.changed.iter().enumerate() {
            let hash = self.hasher.hash_one(key_of(&self.steps[changed.step]));
            self.index.insert_unique(hash, (hash, at), |&(hash, _)| hash);
        }
    }

    /// Notes a key that a range delete has removed.
    pub fn removed_in_range(&mut self, db: Db, old: Saved) {
        match (!self.changed.is_empty()).then(|| self.find(db, old.key()).1).flatten() {
            Some(at) => self.changed[at].forget(),
            None => self.steps.push(UndoStep::Key(db, old)),
        }
    }

    /// Notes a flush. Only a database's first table is kept: later ones hold intermediate values.
    pub fn flushed(&mut self, db: Db, old: Arc<Table>) {
        let flushes = self.flushes.entry(db).or_default();
        self.steps.extend((*flushes == 0).then_some(UndoStep::Table(db, old)));
        *flushes += 1;
    }

    /// Forgets a key's changes if a flush has come since. The flush itself visits no key.
    #[inline]
    fn notice_flush(&mut self, at: usize) {
        let changed = &mut self.changed[at];
        if let Some(&flushes) = self.flushes.get(&key_of(&self.steps[changed.step]).0)
            && mem::replace(&mut changed.flushes, flushes) != flushes
        {
            changed.forget();
        }
    }

    /// Oldest first.
    pub fn steps(&self) -> &[UndoStep] {
        &self.steps
    }

    /// Adds each key's effects to `effects`.
    pub fn encode(&mut self) {
        (0..self.changed.len()).for_each(|at| self.notice_flush(at));
        // A key's removal comes before any range's, so that the key is still there to be removed.
        if !self.effects.is_empty() {
            let (mut removals, mut text) = (Vec::new(), KeyText::default());
            for Changed { step, delta, latest, .. } in &mut self.changed {
                let (db, key) = key_of(&self.steps[*step]);
                delta.encode_removal(db, text.decode(key), latest.is_some(), &mut removals);
            }
            self.effects.tail().splice(..0, removals);
        }
        for Changed { step, delta, latest, .. } in &mut self.changed {
            let (db, key) = key_of(&self.steps[*step]);
            delta.encode(db, key, latest.as_ref().map(Entry::view), &mut self.effects);
        }
    }

    pub fn take_steps(&mut self, lazy_free: &LazyFree) -> Arc<Steps> {
        let room = Vec::with_capacity(self.steps.len().min(MANY_STEPS));
        Arc::new(Steps::new(mem::replace(&mut self.steps, room), lazy_free))
    }

    /// Gets ready for the next transaction.
    #[inline]
    pub fn clear(&mut self) {
        if self.steps.capacity().max(self.changed.capacity()) > MANY_STEPS {
            *self = WriteSet::default();
        } else if !self.changed.is_empty() {
            self.changed.clear();
            self.index.clear();
        }
        if !self.flushes.is_empty() {
            self.flushes.clear();
        }
        self.steps.clear();
        self.clear_effects();
    }

    #[inline]
    pub fn clear_effects(&mut self) {
        const WORTH_KEEPING: usize = 64 << 10;
        self.effects.clear();
        self.effects.tail().shrink_to(WORTH_KEEPING);
    }
}

impl Changed {
    /// Adds an edit to what the key's effects will be worked out from.
    #[inline]
    pub fn add(&mut self, is_first: bool, found: Found, kind: EditKind, latest: Option<Entry>) {
        if is_first {
            self.delta.base = found;
        }
        self.delta.add(found, kind);
        self.latest = latest;
    }

    /// The key went with its range, whose own effect says so.
    fn forget(&mut self) {
        (self.delta, self.latest) = (Delta::default(), None);
    }
}

fn key_of(step: &UndoStep) -> (Db, &[u8]) {
    match step {
        UndoStep::Key(db, old) => (*db, old.key()),
        UndoStep::Table(db, _) => (*db, &[]),
    }
}
