//! Applying effects: those of a data directory at the start, and a leader's while commands read.
//!
//! This never looks at the clock, since a later effect may extend a key's life.

use std::ops::ControlFlow::Continue;
use std::sync::Arc;

use skipkv_collections::record::{self, Edit, Record};
use skipkv_collections::{Direction, Guard, Probe, pin};

use super::editor::save;
use super::keyspace::Keyspace;
use crate::blocking::Woken;
use crate::key::Db;
use crate::key::interval::Interval;
use crate::key::order::Key;
use crate::key::selection::Selection;
use crate::key::set::LockSet;
use crate::limits::{LOCATED_AT_ONCE, WORKER_KEYS};
use crate::store::database::Database;
use crate::store::scan::Scan;
use crate::store::step::Step;
use crate::value::effect::{Effect, Op};

/// Revisions share a lock until they have this many effects.
const LOCKED_AT_ONCE: usize = 256;

/// Applies effects in order. It fails with a database that there is not.
pub type Load<'a> = &'a mut dyn FnMut(&mut dyn Iterator<Item = Effect>) -> Result<(), Db>;

/// Applies effects to keys that nobody else is using, and tells the scans and watchers.
struct Applier<'a> {
    space: &'a Keyspace,
    scans: &'a [Arc<Scan>],
}

impl Keyspace {
    /// Applies effects in order, before the keyspace is served. Fails with a database that there is not.
    pub fn load<'e>(&self, effects: impl Iterator<Item = Effect<'e>>) -> Result<(), Db> {
        Applier { space: self, scans: &[] }.apply(effects)
    }

    /// Applies a leader's numbered revisions, each as one step, and gives them to the feed.
    pub fn replicate<'e>(
        &self,
        revisions: impl Iterator<Item = (u64, &'e [u8])>,
    ) -> Result<(), Db> {
        let (mut revisions, mut room, mut chunk) = (revisions.peekable(), Key::new(), Vec::new());
        while revisions.peek().is_some() {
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
        let mut everything = LockSet::default();
        everything.add_everything();
        self.while_locked(everything, true, |applier| {
            let in_use = self.databases.in_use().clone();
            in_use.into_iter().for_each(|db| applier.flush(self.databases.get(db)));
            fill(&mut |effects| applier.apply(effects))
        })
    }

    fn while_locked<T>(&self, set: LockSet, is_long: bool, work: impl FnOnce(Applier) -> T) -> T {
        let Ok((_holding, view)) = self.locks.acquire(set, is_long, true) else {
            unreachable!("a caller that may block gets its lock")
        };
        work(Applier { space: self, scans: &view.lists.scans })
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
        let database = self.space.databases.get(db);
        for (key, &op) in keys.iter().zip(ops) {
            self.edit(database, key, guard, || match op {
                Op::Set { value, expires, .. } => {
                    Edit::Put(record::entry(key.key(), value, expires))
                }
                Op::Patch { offset, bytes, .. } => Edit::Patch(offset, bytes),
                Op::Expire { expires, .. } => Edit::Expire(expires),
                Op::Remove { .. } | Op::RemoveRange(_) | Op::Flush => Edit::Remove,
            });
        }
    }

    #[inline(always)]
    fn edit<'e>(
        &self,
        database: &Database,
        key: &Probe,
        guard: &Guard,
        edit: impl Fn() -> Edit<'e>,
    ) {
        let (db, table) = (database.number, database.table(guard));
        let decide = |stored: Option<Record>| {
            for scan in self.scans {
                scan.tell(db, table, key.key(), || save(key.key(), stored));
            }
            edit()
        };
        self.space.databases.edit(table, key, guard, decide, |_| ());
        self.space.watchers.touch(db, key.key());
    }

    fn remove_range(&self, database: &Database, selection: Selection) {
        let order = self.space.order;
        let (intervals, mut selects) = (selection.intervals(order), selection.filter(order));
        _ = database.for_each_key::<()>(
            &intervals,
            Direction::Forward,
            usize::MAX,
            |key, guard| {
                if selects(key.key()) {
                    self.edit(database, key, guard, || Edit::Remove);
                }
                Continue(())
            },
        );
    }

    fn flush(&self, database: &Database) {
        let (db, databases, guard) = (database.number, &self.space.databases, &pin());
        let old = database.share_table(guard);
        self.scans.iter().filter(|scan| scan.db == db).for_each(|scan| scan.preserve_table(&old));
        databases.swap(database, databases.empty_table(db), guard);
        self.space.tell_watchers(&[Step::Table(db, old)]);
    }
}
