//! One edit of one key, as the keyspace sees it: an expired key is absent, and others are told.

use std::cell::Cell;
use std::sync::Arc;

use skipkv_collections::record::{self, Edit, Edited, Record, Saved};
use skipkv_collections::{EntryRef, Guard, Probe};

use super::access::Busy;
use super::write_set::{Found, Kind};
use crate::store::clock::Clock;
use crate::store::database::{Database, Databases};
use crate::store::scan::Scan;
use crate::value::effect::Cause;

/// What the last answer of an edit found and asked for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Report {
    pub found: Found,
    pub kind: Kind,
    /// The caller's own edit changes the key.
    pub is_edited: bool,
}

/// Makes an edit that scans, a transaction or the journal must hear of.
pub(crate) struct Editor<'a> {
    pub databases: &'a Databases,
    pub database: &'a Database,
    pub clock: &'a Clock<'a>,
    pub scans: &'a [Arc<Scan>],
    /// It gives up rather than set a longer value.
    pub longest: usize,
    pub removal_cause: Cause,
}

impl Editor<'_> {
    /// Edits a key after handing its old state to the scans and to `keep_old`. `written` is shown
    /// the entry with its new state, if it has one. Only their last calls count.
    #[inline(always)]
    pub fn edit<'e>(
        &self,
        key: &Probe,
        guard: &Guard,
        mut decide: impl FnMut(Option<Record>) -> Edit<'e>,
        mut keep_old: impl FnMut(Option<Record>),
        mut written: impl FnMut(Report, EntryRef),
    ) -> Result<Option<(Report, Edited)>, Busy> {
        let (table, report) = (self.database.table(guard), Cell::<Report>::default());
        let decide = |stored: Option<Record>| {
            // The caller's own, which `consult` may turn into another.
            let mut kind = Kind::default();
            let (edit, (found, is_edited)) = consult(self.clock, key, stored, &mut |record| {
                let edit = decide(record);
                kind = Kind::of(&edit, self.removal_cause);
                edit
            });
            report.set(Report { found, kind, is_edited });
            if kind.bytes_set() > self.longest {
                return Edit::Keep;
            }
            if is_edited || found == Found::Expired {
                for scan in self.scans {
                    scan.tell(self.database.number, table, key.key(), || save(key.key(), stored));
                }
                keep_old(stored);
            }
            edit
        };
        let edited = self.databases.edit(
            table,
            key,
            guard,
            decide,
            #[inline(always)]
            |entry| written(report.get(), entry),
        );
        if report.get().kind.bytes_set() > self.longest {
            return Err(Busy);
        }
        Ok(edited.map(|edited| (report.get(), edited)))
    }
}

#[inline]
pub(crate) fn save(key: &[u8], stored: Option<Record>) -> Saved {
    stored.map_or_else(|| Saved::absent(key), Record::save)
}

/// Asks `decide`, to which an expired key looks absent. Gives the edit to make, what was found, and
/// whether the caller's own edit changes anything.
#[inline(always)]
pub(crate) fn consult<'e>(
    clock: &Clock,
    key: &Probe,
    stored: Option<Record>,
    decide: &mut impl FnMut(Option<Record>) -> Edit<'e>,
) -> (Edit<'e>, (Found, bool)) {
    let found = match &stored {
        None => Found::Nothing,
        Some(record) if clock.has_expired(record) => Found::Expired,
        Some(_) => Found::Live,
    };
    let edit = decide(stored.filter(|_| found == Found::Live));
    let is_edited = match edit {
        Edit::Keep => false,
        Edit::Expire(_) | Edit::Remove => found == Found::Live,
        Edit::Put(_) | Edit::Patch(..) => true,
    };
    let edit = match edit {
        _ if found != Found::Expired => edit,
        Edit::Put(_) => edit,
        Edit::Patch(offset, bytes) => {
            Edit::Put(record::patched(key.key(), b"", None, offset, bytes))
        }
        Edit::Keep | Edit::Expire(_) | Edit::Remove => Edit::Remove,
    };
    (edit, (found, is_edited))
}
