//! Reading and changing one key.

use std::cell::Cell;
use std::mem;

use skipkv_collections::record::{self, Edit, Edited, Loaded, Record, Saved};
use skipkv_collections::{EntryRef, Guard, Probe, pin};

use super::access::{Access, Busy, Caller, Mode};
use super::changes::{Delta, Found, Kind};
use super::clock::Clock;
use super::lock_set::LockSet;
use super::transaction::Undoable;
use super::undo::Step;

type Decide<'d, 'e> = &'d mut dyn FnMut(Option<Record>) -> Edit<'e>;

/// What the last answer of a reported edit found and asked for.
#[derive(Clone, Copy, Default)]
struct Report {
    found: Found,
    kind: Kind,
    /// The caller's own edit changes the key.
    is_edited: bool,
}

impl<'a> Access<'a> {
    /// Shows `read` what a key holds. An expired key is removed first.
    #[inline]
    pub fn get<T>(
        &mut self,
        key: &Probe,
        read: impl FnOnce(Option<Record>) -> T,
    ) -> Result<T, Busy> {
        let guard = pin();
        let (locks, is_free) = (&self.space.locks, matches!(self.mode, Mode::Free));
        if !is_free || self.journal.is_none() && locks.is_idle(&self.view) {
            let loaded = self.load(key, &guard);
            let record = loaded.as_ref().map(Loaded::record);
            if (!is_free || locks.is_idle(&self.view))
                && !record.is_some_and(|record| self.clock.has_expired(&record))
            {
                return Ok(read(record));
            }
        } else if let Some(loaded) = self.load_in_slot(key, &guard) {
            return Ok(read(loaded.as_ref().map(Loaded::record)));
        }
        drop(guard);
        let saved = self.get_slowly(key)?;
        Ok(read(saved.as_ref().and_then(Saved::load).as_ref().map(Loaded::record)))
    }

    pub fn contains(&mut self, key: &Probe) -> Result<bool, Busy> {
        self.get(key, |record| record.is_some())
    }

    #[inline(always)]
    fn load<'g>(&self, key: &Probe, guard: &'g Guard) -> Option<Loaded<'g>>
    where
        'a: 'g,
    {
        self.database.table(guard).map().get_at(key, guard).map(Loaded::new)
    }

    /// Reads beside transactions and scans. `None` if the key is locked or has expired.
    #[inline(never)]
    fn load_in_slot<'g>(&mut self, key: &Probe, guard: &'g Guard) -> Option<Option<Loaded<'g>>>
    where
        'a: 'g,
    {
        let (Caller::Worker(worker), locks) = (self.caller, &self.space.locks) else { return None };
        let _marked = locks.begin_read(worker);
        self.refresh_view();
        if self.view.is_locked(self.db(), key.key()) {
            return None;
        }
        // A write may be shown only once the journal has it.
        let _latch = self.journal.map(|_| locks.latch(key.key()));
        let loaded = self.load(key, guard);
        let is_gone =
            loaded.as_ref().is_some_and(|loaded| self.clock.has_expired(&loaded.record()));
        (!is_gone).then_some(loaded)
    }

    /// Reads as a writer would, which waits for a lock and removes an expired key.
    #[cold]
    fn get_slowly(&mut self, key: &Probe) -> Result<Option<Saved>, Busy> {
        let mut saved = None;
        if let Mode::Optimistic(writes) = &mut self.mode {
            *writes = None;
        } else {
            self.update_slowly(key, &mut |record| {
                saved = record.map(Record::save);
                Edit::Keep
            })?;
        }
        Ok(saved)
    }

    /// Reads and changes a key in one step, and says whether the edit changed it. An expired key
    /// looks absent, and goes. `decide` may run more than once; its last answer counts.
    #[inline]
    pub fn update<'e>(
        &mut self,
        key: &Probe,
        mut decide: impl FnMut(Option<Record>) -> Edit<'e>,
    ) -> Result<bool, Busy> {
        let space = self.space;
        if let (Mode::Free, Caller::Worker(worker), None) = (&self.mode, self.caller, self.journal)
            && let _marked = space.locks.begin_write(worker)
            && space.locks.is_idle(&self.view)
        {
            let (guard, mut outcome) = (&pin(), Default::default());
            let decide = |stored: Option<Record>| {
                let edit;
                (edit, outcome) = consult(&self.clock, key, stored, &mut decide);
                edit
            };
            let edited =
                space.databases.edit(self.database.table(guard), key, guard, decide, |_| ());
            let (found, is_edited) = outcome;
            if let Some(edited) = edited {
                space.watchers.touch(self.db(), key.key());
                self.tally(found, is_edited, edited);
            }
            return Ok(is_edited);
        }
        self.update_slowly(key, &mut decide)
    }

    pub fn remove(&mut self, key: &Probe) -> Result<bool, Busy> {
        self.update(key, |_| Edit::Remove)
    }

    #[inline(never)]
    pub(super) fn update_slowly(&mut self, key: &Probe, decide: Decide) -> Result<bool, Busy> {
        if self.is_locked() {
            return self.update_locked(key, decide);
        }
        let (locks, db) = (&self.space.locks, self.db());
        while let Caller::Worker(worker) = self.caller {
            let marked = locks.begin_write(worker);
            self.refresh_view();
            if self.view.is_locked(db, key.key()) {
                break;
            }
            let mut scans = self.view.lists.scans.iter();
            let Some(opening) = scans.find(|s| !s.is_open() && s.range.contains(db, key.key()))
            else {
                return self.update_in_slot(key, decide);
            };
            drop(marked);
            opening.wait_until_open();
        }
        self.lock(LockSet::of_keys(db, [key.key()]), Undoable::No)?;
        let outcome = self.update_locked(key, decide);
        self.commit();
        outcome
    }

    /// A revision of its own, by a worker whose slot is marked.
    fn update_in_slot(&mut self, key: &Probe, decide: Decide) -> Result<bool, Busy> {
        let (space, db, journal, guard) = (self.space, self.db(), self.journal, &pin());
        let _latch = journal.map(|_| space.locks.latch(key.key()));
        let (mut effects, mut old_state) =
            (mem::take(&mut self.scratch.changes.effects), mem::take(&mut self.scratch.old_state));
        let mut encode = |report: Report, latest: Option<EntryRef>| {
            effects.clear();
            if journal.is_some() {
                Delta::new(report.found, report.kind).encode(db, key.key(), latest, &mut effects);
            }
        };
        let keep_old = |old: Option<Record>| {
            if journal.is_some() {
                old_state.keep(db, key.key(), old);
            }
        };
        let written = |report, latest: EntryRef| encode(report, Some(latest));
        let outcome = self.edit_and_report(key, guard, decide, keep_old, written);
        if let Ok(Some((report, edited))) = outcome {
            if edited.after.bytes == 0 {
                encode(report, None);
            }
            space.watchers.touch(db, key.key());
            self.tally(report.found, report.is_edited, edited);
            let undo = old_state.take();
            self.scratch.revision =
                journal.and_then(|j| j.append(&effects, undo, report.is_edited));
        }
        (self.scratch.changes.effects, self.scratch.old_state) = (effects, old_state);
        self.scratch.changes.clear_effects();
        Ok(outcome?.is_some_and(|(report, _)| report.is_edited))
    }

    /// Part of the transaction under way.
    fn update_locked(&mut self, key: &Probe, decide: Decide) -> Result<bool, Busy> {
        let (db, has_journal, guard) = (self.db(), self.journal.is_some(), &pin());
        let place = self.is_tracked().then(|| self.scratch.changes.find(db, key.key()));
        let (mut old, mut latest) = (None, None);
        let keep_old = |stored: Option<Record>| {
            if place.is_some_and(|place| place.is_new()) {
                old = Some(save(key, stored));
            }
        };
        let written = |_, entry: EntryRef| latest = has_journal.then(|| record::share(entry));
        let Some((report, edited)) = self.edit_and_report(key, guard, decide, keep_old, written)?
        else {
            return Ok(false);
        };
        let (Report { found, kind, is_edited }, changes) = (report, &mut self.scratch.changes);
        let latest = latest.filter(|_| edited.after.bytes > 0);
        match (place, old) {
            (Some(place), Some(old)) => {
                changes.insert(place, Step::Key(db, old), Delta::new(found, kind), latest);
            }
            (Some(place), None) => changes.amend(place, found, kind, latest),
            (None, _) => self.space.watchers.touch(db, key.key()),
        }
        self.tally(found, is_edited, edited);
        Ok(is_edited)
    }

    /// Edits a key after handing its old state to the scans and to `keep_old`. `written` is shown
    /// the entry with its new state, if it has one. Only their last calls count. It gives up if
    /// the new value is more than this thread may log.
    #[inline(always)]
    fn edit_and_report(
        &mut self,
        key: &Probe,
        guard: &Guard,
        decide: Decide,
        mut keep_old: impl FnMut(Option<Record>),
        mut written: impl FnMut(Report, EntryRef),
    ) -> Result<Option<(Report, Edited)>, Busy> {
        let (table, report, mut logged) = (self.database.table(guard), Cell::default(), 0);
        let allowance = self.allowance();
        let decide = |stored: Option<Record>| {
            // The caller's own, which `consult` may turn into another.
            let mut kind = Kind::default();
            let (edit, (found, is_edited)) = consult(&self.clock, key, stored, |record| {
                let edit = decide(record);
                kind = Kind::of(&edit);
                edit
            });
            report.set(Report { found, kind, is_edited });
            logged = match (kind, self.journal) {
                (Kind::Whole(len), Some(_)) => len,
                _ => 0,
            };
            if logged > allowance {
                return Edit::Keep;
            }
            if is_edited || found == Found::Expired {
                self.tell_scans(table, key.key(), || save(key, stored));
                keep_old(stored);
            }
            edit
        };
        let written = |entry: EntryRef| written(report.get(), entry);
        let edited = self.space.databases.edit(table, key, guard, decide, written);
        if logged > allowance {
            return Err(Busy);
        }
        self.spent += logged;
        Ok(edited.map(|edited| (report.get(), edited)))
    }

    #[inline]
    fn tally(&mut self, found: Found, is_edited: bool, edited: Edited) {
        self.scratch.sweep_debt += usize::from(edited.after.expires.is_some());
        self.count_write(is_edited, i64::from(found == Found::Expired));
    }
}

#[inline]
fn save(key: &Probe, stored: Option<Record>) -> Saved {
    stored.map_or_else(|| Saved::absent(key.key()), Record::save)
}

/// Asks `decide`, to which an expired key looks absent. Gives the edit to make, what was found, and
/// whether the caller's own edit changes anything.
#[inline(always)]
fn consult<'e>(
    clock: &Clock,
    key: &Probe,
    stored: Option<Record>,
    mut decide: impl FnMut(Option<Record>) -> Edit<'e>,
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
