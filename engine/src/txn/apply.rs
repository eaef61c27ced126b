//! Applying effects: those of a data directory at the start, and a leader's while commands read.
//!
//! This never looks at the clock, since a later effect may extend a key's life.

use std::ops::ControlFlow::Continue;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use skipkv_collections::record::{self, Edit};
use skipkv_collections::{Direction, Probe, pin};

use super::editor::Editor;
use super::keyspace::Keyspace;
use crate::blocking::Woken;
use crate::key::Db;
use crate::key::interval::Interval;
use crate::key::order::Key;
use crate::key::selection::Selection;
use crate::key::set::LockSet;
use crate::limits::{LOCATED_AT_ONCE, WORKER_KEYS};
use crate::lock::acquire::{Patience, Requester};
use crate::store::database::Database;
use crate::store::scan::Scan;
use crate::value::effect::{Effect, Op};

/// Revisions share a lock until they have this many effects.
const LOCKED_AT_ONCE: usize = 128;

/// Applies effects in order. It fails with a database that there is not.
pub type Load<'a> = &'a mut dyn FnMut(&mut dyn Iterator<Item = Effect>) -> Result<(), Db>;

/// Applies effects to keys that nobody else is using.
struct Applier<'a> {
    space: &'a Keyspace,
    scans: &'a [Arc<Scan>],
}

impl Keyspace {
    /// Applies effects in order, before the keyspace is served. Fails with a database that there is not.
    pub fn load<'e>(&self, effects: impl Iterator<Item = Effect<'e>>) -> Result<(), Db> {
        Applier { space: self, scans: &[] }.apply(effects)
    }

    /// Applies a leader's numbered revisions, each as a whole, and gives them to the feed. `before_step`
    /// runs before each few of them, while no key is locked.
    pub fn replicate<'e>(
        &self,
        revisions: impl Iterator<Item = (u64, &'e [u8])>,
        mut before_step: impl FnMut(),
    ) -> Result<(), Db> {
        let (mut revisions, mut room, mut chunk) = (revisions.peekable(), Key::new(), Vec::new());
        self.replications.fetch_add(1, SeqCst);
        while revisions.peek().is_some() {
            before_step();
            let (mut set, mut is_long) = (LockSet::default(), false);
            while set.len() < LOCKED_AT_ONCE
                && let Some((number, effects)) = revisions.next()
            {
                for Effect { db, op } in Effect::decode(effects) {
                    match op {
                        Op::Flush => set.add_intervals(db, &[Interval::everything()]),
                        Op::RemoveRange(keys) => set.add_intervals(db, &keys.intervals(self.order)),
                        _ => set
                            .add_key(db, self.order.encode_in(op.key().unwrap_or(&[]), &mut room)),
                    }
                    is_long |= op.key().is_none();
                }
                chunk.push((number, effects));
            }
            let is_long = is_long || set.len() > WORKER_KEYS;
            // Readers are woken once the keys are unlocked.
            let mut woken = Woken::default();
            self.while_locked(set, is_long, |applier| {
                applier.apply(chunk.iter().flat_map(|(_, effects)| Effect::decode(effects)))?;
                chunk.drain(..).for_each(|(n, effects)| self.feed.push(n, effects, &mut woken));
                Ok::<(), Db>(())
            })?;
        }
        Ok(())
    }

    /// Puts what `fill` loads in the place of every key, as one step.
    pub fn replace<T>(&self, fill: impl FnOnce(Load) -> T) -> T {
        self.while_locked(LockSet::everything(), true, |applier| {
            self.resets.fetch_add(1, SeqCst);
            let in_use = self.databases.in_use().clone();
            for db in in_use {
                applier.flush(self.databases.get(db));
            }
            fill(&mut |effects| applier.apply(effects))
        })
    }

    fn while_locked<T>(&self, set: LockSet, is_slow: bool, work: impl FnOnce(Applier) -> T) -> T {
        let who = Requester { slot: None, is_slow, patience: Patience::Unlimited };
        let mut view = self.locks.registry.view();
        let Ok(_holding) = self.locks.acquire(set, who, &mut view, &mut None) else {
            unreachable!("a caller with unlimited patience gets its lock")
        };
        work(Applier { space: self, scans: &view.scans })
    }
}

impl Applier<'_> {
    fn apply<'e>(&self, effects: impl Iterator<Item = Effect<'e>>) -> Result<(), Db> {
        let databases = &self.space.databases;
        let (mut batch, mut batch_db) = (Vec::with_capacity(LOCATED_AT_ONCE), 0);
        for Effect { db, op } in effects {
            if usize::from(db) >= databases.count() {
                return Err(db);
            }
            if db != batch_db || batch.len() == LOCATED_AT_ONCE || op.key().is_none() {
                self.edit_keys(batch_db, &batch);
                batch.clear();
                batch_db = db;
            }
            match op {
                Op::Flush => self.flush(databases.get(db)),
                Op::RemoveRange(selection) => self.remove_range(databases.get(db), selection),
                _ => batch.push(op),
            }
        }
        self.edit_keys(batch_db, &batch);
        Ok(())
    }

    /// Looks for the keys together, so that their cache misses overlap.
    fn edit_keys(&self, db: Db, ops: &[Op]) {
        let (mut encoded, mut ends, guard) = (Vec::new(), vec![0], &pin());
        for key in ops.iter().filter_map(|op| op.key()) {
            self.space.order.encode_into(key, &mut encoded);
            ends.push(encoded.len());
        }
        let mut keys: Vec<_> =
            ends.windows(2).map(|at| Probe::new(&encoded[at[0]..at[1]])).collect();
        self.space.locate(db, &mut keys, guard);
        let editor = Editor::new(self.space, self.space.databases.get(db), self.scans);
        for (key, &op) in keys.iter().zip(ops) {
            editor.apply(key, guard, || match op {
                Op::Set { value, expires, .. } => {
                    Edit::Put(record::entry(key.key(), value, expires))
                }
                Op::Patch { offset, bytes, .. } => Edit::Patch(offset, bytes),
                Op::Expire { expires, .. } => Edit::Expire(expires),
                Op::Remove { .. } | Op::RemoveRange(_) | Op::Flush => Edit::Remove,
            });
        }
    }

    fn remove_range(&self, database: &Database, selection: Selection) {
        let (order, editor) = (self.space.order, Editor::new(self.space, database, self.scans));
        let (intervals, mut selects) = (selection.intervals(order), selection.filter(order));
        _ = database.for_each_key::<()>(
            &intervals,
            Direction::Forward,
            usize::MAX,
            |key, guard| {
                if selects(key.key()) {
                    editor.apply(key, guard, || Edit::Remove);
                }
                Continue(())
            },
        );
    }

    fn flush(&self, database: &Database) {
        let empty = self.space.databases.empty_table(database.number);
        Editor::new(self.space, database, self.scans).swap_table(empty);
    }
}
