//! Saving everything as of one revision, and loading effects back.

use std::ops::ControlFlow::{self, Continue};
use std::sync::OnceLock;

use skipkv_collections::record::{self, Edit, Record};
use skipkv_collections::{Direction, Probe, pin};

use super::database::{Database, Db};
use super::effect::{Effect, Op};
use super::interval::Interval;
use super::lock_set::LockSet;
use super::order::KeyText;
use super::scan::Scan;
use super::selection::Selection;
use super::{Keyspace, LOCATED_AT_ONCE};

impl Keyspace {
    /// Gives `write` every key as encoded effects, a few at a time, while commands go on. Keys that
    /// have expired are among them until a revision has removed them.
    ///
    /// `cut` returns the journal's last revision, or `None` to give up. The snapshot shows just the
    /// revisions up to that one. Writers wait for `cut`, but `write` may take its time.
    pub fn snapshot(
        &self,
        cut: impl FnOnce() -> Option<u64>,
        mut write: impl FnMut(&[u8]) -> ControlFlow<()>,
    ) {
        const WORTH_WRITING: usize = 256 << 10;
        // A database that is made after the cut is empty at the cut.
        let (in_use, mut revision) = (self.databases.in_use(), None);
        let scans = in_use.iter().map(|&db| {
            let mut scan = Scan::new(db, &[Interval::everything()], Direction::Forward);
            scan.revision = Some(OnceLock::new());
            scan
        });
        let mut scanning = self.locks.start_scans(
            scans,
            || (),
            |scans| {
                revision = cut();
                for (cut, revision) in
                    scans.iter().filter_map(|s| s.revision.as_ref().zip(revision))
                {
                    cut.get_or_init(|| revision);
                }
            },
        );
        drop(in_use);
        let mut everything = LockSet::default();
        everything.add_everything();
        if revision.is_none() || scanning.wait_for_locks(&everything, true).is_err() {
            return;
        }

        let (mut effects, mut text) = (Vec::new(), KeyText::default());
        for scanning in scanning.into_each() {
            let scan = &scanning.scans[0];
            let (db, mut reader) = (scan.db, scan.reader(self.databases.get(scan.db)));
            loop {
                // Large values wait until the thread is unpinned, and go out one by one.
                let mut later = Vec::new();
                let mut encode = |record: Record, out: &mut Vec<u8>| {
                    let (key, Record { value, expires, .. }) = (text.decode(record.key()), record);
                    Effect { db, op: Op::Set { key, value, expires } }.encode(out);
                };
                let flow = reader.advance(|record| {
                    if later.is_empty() && effects.len() + record.value.len() < 2 * WORTH_WRITING {
                        encode(record, &mut effects);
                    } else {
                        later.push(record.save());
                    }
                    Continue(())
                });
                let mut later = later.into_iter();
                loop {
                    if effects.len() >= WORTH_WRITING {
                        if write(&effects).is_break() {
                            return;
                        }
                        effects.clear();
                    }
                    let Some(saved) = later.next() else { break };
                    saved.load().iter().for_each(|loaded| encode(loaded.record(), &mut effects));
                }
                if flow.is_break() {
                    break;
                }
            }
        }
        _ = write(&effects);
    }

    /// Applies effects in order, before the keyspace is served. It never looks at the clock, since
    /// a later effect may extend a key's life. Fails with a database that there is not.
    pub fn load<'e>(&self, effects: impl Iterator<Item = Effect<'e>>) -> Result<(), Db> {
        let (mut batch, mut batch_db) = (Vec::with_capacity(LOCATED_AT_ONCE), 0);
        for Effect { db, op } in effects {
            if usize::from(db) >= self.databases.count() {
                return Err(db);
            }
            if db != batch_db || batch.len() == LOCATED_AT_ONCE || op.key().is_none() {
                self.load_keys(batch_db, &batch);
                batch.clear();
                batch_db = db;
            }
            let database = self.databases.get(db);
            match op {
                Op::Flush => self.databases.swap(database, self.databases.empty_table(db), &pin()),
                Op::RemoveRange(selection) => self.load_range_removal(database, selection),
                _ => batch.push(op),
            }
        }
        self.load_keys(batch_db, &batch);
        Ok(())
    }

    /// Looks for the keys together, so that their cache misses overlap.
    fn load_keys(&self, db: Db, ops: &[Op]) {
        let (mut encoded, mut ends, guard) = (Vec::new(), vec![0], &pin());
        for key in ops.iter().filter_map(|op| op.key()) {
            self.order.encode_into(key, &mut encoded);
            ends.push(encoded.len());
        }
        let mut keys: Vec<_> =
            ends.windows(2).map(|at| Probe::new(&encoded[at[0]..at[1]])).collect();
        self.locate(db, &mut keys, guard);
        let table = self.databases.get(db).table(guard);
        for (key, &op) in keys.iter().zip(ops) {
            let decide = |_: Option<Record>| match op {
                Op::Set { value, expires, .. } => {
                    Edit::Put(record::entry(key.key(), value, expires))
                }
                Op::Patch { offset, bytes, .. } => Edit::Patch(offset, bytes),
                Op::Expire { expires, .. } => Edit::Expire(expires),
                Op::Remove { .. } | Op::RemoveRange(_) | Op::Flush => Edit::Remove,
            };
            self.databases.edit(table, key, guard, decide, |_| ());
        }
    }

    fn load_range_removal(&self, database: &Database, selection: Selection) {
        let (intervals, mut selects) =
            (selection.intervals(self.order), selection.filter(self.order));
        _ = database.for_each_key::<()>(
            &intervals,
            Direction::Forward,
            usize::MAX,
            |key, guard| {
                if selects(key.key()) {
                    self.databases.edit(
                        database.table(guard),
                        key,
                        guard,
                        |_| Edit::Remove,
                        |_| (),
                    );
                }
                Continue(())
            },
        );
    }
}
