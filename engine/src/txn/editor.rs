//! The one way to change a key, or a whole database. Commands, undoing, replay and replication all use it.

use std::cell::Cell;
use std::sync::Arc;

use skipkv_collections::record::{self, Edit, Edited, Record, Saved};
use skipkv_collections::{EntryRef, Guard, Probe, pin};

use super::access::Busy;
use super::keyspace::Keyspace;
use super::write_set::{EditKind, Found};
use crate::blocking::Range;
use crate::key::interval::Interval;
use crate::store::clock::Clock;
use crate::store::database::{Database, Table};
use crate::store::scan::Scan;
use crate::value::effect::Cause;

/// What the last answer of an edit found and asked for.
#[derive(Clone, Copy, Default)]
pub(crate) struct EditReport {
    pub found: Found,
    pub kind: EditKind,
    /// The caller's own edit changes the key.
    pub is_edited: bool,
}

/// Changes one database. Its user has locked the keys, or has marked its slot and found them unlocked.
#[derive(Clone, Copy)]
pub(crate) struct Editor<'a> {
    pub space: &'a Keyspace,
    pub database: &'a Database,
    /// The scans that come before these changes.
    pub scans: &'a [Arc<Scan>],
    /// A command has one, and finds expired keys absent. Without one, keys are taken as they are stored.
    pub clock: Option<&'a Clock<'a>>,
    /// The changes may yet be undone, so watchers hear of them only at the commit.
    pub is_tentative: bool,
    /// It gives up rather than set a longer value.
    pub longest: usize,
    pub removal_cause: Cause,
}

impl<'a> Editor<'a> {
    /// An editor for changes that are final, and that were decided elsewhere.
    #[inline(always)]
    pub fn new(space: &'a Keyspace, database: &'a Database, scans: &'a [Arc<Scan>]) -> Self {
        Editor {
            space,
            database,
            scans,
            clock: None,
            is_tentative: false,
            longest: usize::MAX,
            removal_cause: Cause::Deleted,
        }
    }

    /// Edits a key, and gives `None` if that left the map as it was. `decide` may be asked more than once.
    /// `keep_old` is shown the old state, and `written` the new entry. Only their last calls count.
    ///
    /// Before the change it hands the old state to the scans. Afterwards it updates the database's counts,
    /// touches the key's watchers, and tells blocked `POP`s and the cache's policy of a new key. The caller
    /// sees to the journal.
    #[inline(always)]
    pub fn edit<'e>(
        &self,
        key: &Probe,
        guard: &Guard,
        mut decide: impl FnMut(Option<Record>) -> Edit<'e>,
        mut keep_old: impl FnMut(Option<Record>),
        mut written: impl FnMut(EditReport, EntryRef),
    ) -> Result<Option<(EditReport, Edited)>, Busy> {
        let (space, db) = (self.space, self.database.number);
        let (table, report) = (self.database.table(guard), Cell::<EditReport>::default());
        let edited = space.databases.edit(
            table,
            key,
            guard,
            #[inline(always)]
            |stored| {
                let (edit, this) = self.consult(key, stored, &mut decide);
                report.set(this);
                if this.kind.bytes_set() > self.longest {
                    return Edit::Keep;
                }
                if this.is_edited || this.found == Found::Expired {
                    for scan in self.scans {
                        scan.tell(db, table, key.key(), || save(key.key(), stored));
                    }
                    keep_old(stored);
                }
                edit
            },
            #[inline(always)]
            |entry| written(report.get(), entry),
        );
        let report = report.get();
        if report.kind.bytes_set() > self.longest {
            return Err(Busy);
        }
        let Some(edited) = edited else { return Ok(None) };
        if !self.is_tentative {
            space.watchers.touch(db, key.key());
        }
        if report.found != Found::Live && report.is_edited {
            space.pops.key_added(db, key.key());
            if self.clock.is_some() && space.budget().evicts() {
                space.note_new_key(db, key.key(), edited.after.bytes);
            }
        }
        Ok(Some((report, edited)))
    }

    /// [`edit`](Self::edit) whatever the key holds.
    #[inline(always)]
    pub fn apply<'e>(&self, key: &Probe, guard: &Guard, edit: impl Fn() -> Edit<'e>) {
        let outcome = self.edit(key, guard, |_| edit(), |_| (), |_, _| ());
        assert!(outcome.is_ok(), "only a command has a longest value");
    }

    /// Gives the database another table, and returns the one it had. The scans keep the old table, and
    /// watchers and blocked `POP`s hear of it as they would of each key. All the database must be locked.
    pub fn swap_table(&self, new: Arc<Table>) -> Arc<Table> {
        let (space, db, guard) = (self.space, self.database.number, &pin());
        let (old, has_keys) = (self.database.share_table(guard), new.census().keys > 0);
        for scan in self.scans.iter().filter(|scan| scan.db == db) {
            scan.preserve_table(&old);
        }
        space.databases.swap(self.database, new, guard);
        if !self.is_tentative {
            space.watchers.touch_those(db, |key| old.map().contains(key, guard));
        }
        if has_keys {
            space.pops.offer_keys(&Range::new(db, &Interval::everything()));
        }
        old
    }

    /// Asks `decide`, to which an expired key looks absent. The edit that it gives removes such a key too.
    #[inline(always)]
    fn consult<'e>(
        &self,
        key: &Probe,
        stored: Option<Record>,
        decide: &mut impl FnMut(Option<Record>) -> Edit<'e>,
    ) -> (Edit<'e>, EditReport) {
        let found = match &stored {
            None => Found::Nothing,
            Some(record) if self.clock.is_some_and(|clock| clock.has_expired(record)) => {
                // A follower hides the key, and leaves its removal to the leader.
                let hides = self.clock.is_some_and(|clock| clock.is_replica);
                if hides { Found::Nothing } else { Found::Expired }
            }
            Some(_) => Found::Live,
        };
        let edit = decide(stored.filter(|_| found == Found::Live));
        let is_edited = match edit {
            Edit::Keep => false,
            Edit::Expire(_) | Edit::Remove => found == Found::Live,
            Edit::Put(_) | Edit::Patch(..) => true,
        };
        let report = EditReport { found, kind: EditKind::of(&edit, self.removal_cause), is_edited };
        let edit = match edit {
            _ if found != Found::Expired => edit,
            Edit::Put(_) => edit,
            Edit::Patch(offset, bytes) => {
                Edit::Put(record::patched(key.key(), b"", None, offset, bytes))
            }
            Edit::Keep | Edit::Expire(_) | Edit::Remove => Edit::Remove,
        };
        (edit, report)
    }
}

#[inline]
pub(crate) fn save(key: &[u8], stored: Option<Record>) -> Saved {
    stored.map_or_else(|| Saved::absent(key), Record::save)
}
