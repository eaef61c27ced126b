//! Reading and changing one key.

use skipkv_collections::record::{self, Edit, Edited, Loaded, Record, Saved};
use skipkv_collections::{EntryRef, Guard, Probe, pin};

use super::access::{Access, Busy, Caller, Mode, Scratch, TRACKING_BYTES};
use super::editor::{EditReport, Editor, save};
use super::transaction::Undoable;
use super::write_set::Found;
use crate::key::set::LockSet;
use crate::store::cache::sampler::Want;

type Decide<'d, 'e> = &'d mut dyn FnMut(Option<Record>) -> Edit<'e>;

impl<'a> Access<'a> {
    /// Shows `read` what a key holds. An expired key is removed first.
    #[inline]
    pub fn get<T>(
        &mut self,
        key: &Probe,
        read: impl FnOnce(Option<Record>) -> T,
    ) -> Result<T, Busy> {
        let guard = pin();
        let (registry, is_free) = (&self.space.locks.registry, matches!(self.mode, Mode::Free));
        if !is_free || self.journal.is_none() && registry.is_idle(&self.view) {
            let loaded = self.load(key, &guard);
            let record = loaded.as_ref().map(Loaded::record);
            if (!is_free || registry.is_idle(&self.view))
                && !record.is_some_and(|record| self.clock.has_expired(&record))
            {
                return Ok(read(record));
            }
        } else if let Some(loaded) = self.load_beside_others(key, &guard) {
            return Ok(read(loaded.as_ref().map(Loaded::record)));
        }
        drop(guard);
        let saved = self.get_slowly(key)?;
        Ok(read(saved.as_ref().and_then(Saved::load).as_ref().map(Loaded::record)))
    }

    /// [`get`](Self::get) for a client that wants the value, which makes the key worth keeping.
    #[inline(always)]
    pub fn fetch<T>(
        &mut self,
        key: &Probe,
        read: impl FnOnce(Option<Record>) -> T,
    ) -> Result<T, Busy> {
        let (space, db) = (self.space, self.db());
        self.get(
            key,
            #[inline(always)]
            |record| {
                space.note_read(db, key, record.map(Record::entry));
                read(record)
            },
        )
    }

    pub fn contains(&mut self, key: &Probe) -> Result<bool, Busy> {
        self.want(key, Want::Presence);
        self.get(key, |record| record.is_some())
    }

    #[inline(always)]
    fn load<'g>(&self, key: &Probe, guard: &'g Guard) -> Option<Loaded<'g>>
    where
        'a: 'g,
    {
        self.database.table(guard).map().get_at(key, guard).map(Loaded::new)
    }

    /// Reads beside transactions, scans and the journal. `None` if the key is locked or has expired.
    #[inline(never)]
    fn load_beside_others<'g>(
        &mut self,
        key: &Probe,
        guard: &'g Guard,
    ) -> Option<Option<Loaded<'g>>>
    where
        'a: 'g,
    {
        self.refresh_view();
        let place = (self.db(), key.key());
        let loaded = self.space.locks.read_unlatched(&self.view, place, || self.load(key, guard));
        let loaded = loaded.or_else(|| self.load_latched(key, guard))?;
        let is_gone =
            loaded.as_ref().is_some_and(|loaded| self.clock.has_expired(&loaded.record()));
        (!is_gone).then_some(loaded)
    }

    /// Reads when something else has been going on in the key's stripe. `None` if the key is locked.
    #[cold]
    fn load_latched<'g>(&mut self, key: &Probe, guard: &'g Guard) -> Option<Option<Loaded<'g>>>
    where
        'a: 'g,
    {
        let (Caller::Worker(worker), locks) = (self.caller, &self.space.locks) else { return None };
        let _marked = locks.slots.begin_read(worker);
        self.refresh_view();
        if self.view.wide_lock_on(self.db(), key.key()).is_some() {
            return None;
        }
        let _latched = locks.stripes.latch(locks.stripes.hash(self.db(), key.key()))?;
        Some(self.load(key, guard))
    }

    /// Reads as a writer would, which waits for a lock and removes an expired key.
    #[cold]
    fn get_slowly(&mut self, key: &Probe) -> Result<Option<Saved>, Busy> {
        let mut saved = None;
        if let Mode::Optimistic { is_spoiled } = &mut self.mode {
            *is_spoiled = true;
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
        let (space, place, has_journal) =
            (self.space, (self.db(), key.key()), self.journal.is_some());
        let (mut _write, mut is_direct) = (None, self.mode.is_latched_and_untracked());
        if let (Mode::Free, Caller::Worker(worker)) = (&self.mode, self.caller) {
            _write = space.locks.begin_plain_write(worker, &self.view, place, has_journal);
            is_direct = _write.is_some();
        }
        if is_direct {
            if has_journal {
                return self.update_in_slot(key, decide);
            }
            let editor =
                Editor { clock: Some(&self.clock), ..Editor::new(space, self.database, &[]) };
            let outcome = editor.edit(key, &pin(), &mut decide, |_| (), |_, _| ())?;
            return Ok(outcome.is_some_and(|(report, edited)| self.tally(report, edited)));
        }
        self.update_slowly(key, &mut decide)
    }

    pub fn remove(&mut self, key: &Probe) -> Result<bool, Busy> {
        self.want(key, Want::Last);
        self.update(key, |_| Edit::Remove)
    }

    #[inline(never)]
    pub(crate) fn update_slowly(&mut self, key: &Probe, decide: Decide) -> Result<bool, Busy> {
        if self.is_locked() {
            return self.update_locked(key, decide);
        }
        let (locks, db) = (&self.space.locks, self.db());
        while let Caller::Worker(worker) = self.caller {
            let marked = locks.slots.begin_write(worker);
            self.refresh_view();
            if self.view.wide_lock_on(db, key.key()).is_some() {
                break;
            }
            let mut scans = self.view.scans.iter();
            let Some(opening) = scans.find(|s| !s.is_open() && s.range.contains(db, key.key()))
            else {
                let (place, has_journal) = ((db, key.key()), self.journal.is_some());
                let Some(_latched) = locks.latch_if_needed(&self.view, place, has_journal) else {
                    break;
                };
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

    /// A revision of its own, by a worker that has marked its slot and has whatever latch it needs.
    #[inline(never)]
    fn update_in_slot<'e>(
        &mut self,
        key: &Probe,
        decide: impl FnMut(Option<Record>) -> Edit<'e>,
    ) -> Result<bool, Busy> {
        let (space, db, journal, guard) = (self.space, self.db(), self.journal, &pin());
        let (editor, Scratch { write_set, old_state, .. }) = self.editor();
        let mut encode = |report: EditReport, latest: Option<EntryRef>| {
            if journal.is_some() {
                write_set.effects.clear();
                report.kind.encode(report.found, db, key.key(), latest, &mut write_set.effects);
            }
        };
        let keep_old = |old: Option<Record>| {
            if space.has_log() {
                old_state.keep(db, key.key(), old);
            }
        };
        let outcome = editor.edit(
            key,
            guard,
            decide,
            keep_old,
            #[inline(always)]
            |report, latest| encode(report, Some(latest)),
        );
        let Ok(Some((report, edited))) = outcome else {
            // An attempt that did not count may have left these.
            drop(old_state.take());
            write_set.clear_effects();
            return outcome.map(|_| false);
        };
        if edited.after.bytes == 0 {
            encode(report, None);
        }
        if let Some(journal) = journal {
            let revision =
                journal.append(&mut write_set.effects, old_state.take(), report.is_edited);
            write_set.clear_effects();
            self.scratch.revision = revision;
            self.spent += report.kind.bytes_set();
        }
        Ok(self.tally(report, edited))
    }

    /// Part of the transaction under way.
    fn update_locked(&mut self, key: &Probe, decide: Decide) -> Result<bool, Busy> {
        let (db, has_journal, guard) = (self.db(), self.journal.is_some(), &pin());
        let place = self.is_tracked().then(|| self.scratch.write_set.find(db, key.key()));
        let (is_first_change, mut latest) = (place.is_some_and(|place| place.is_new()), None);
        let (editor, Scratch { write_set, .. }) = self.editor();
        let steps_before = write_set.steps().len();
        let keep_old = |stored: Option<Record>| {
            if is_first_change {
                write_set.keep_old(steps_before, db, save(key.key(), stored));
            }
        };
        let written = |_, entry: EntryRef| latest = has_journal.then(|| record::share(entry));
        let outcome = editor.edit(key, guard, decide, keep_old, written);
        let Ok(Some((report, edited))) = outcome else {
            write_set.truncate_steps(steps_before);
            return outcome.map(|_| false);
        };
        let (EditReport { found, kind, .. }, latest) =
            (report, latest.filter(|_| edited.after.bytes > 0));
        if let Some(place) = place {
            let changed = write_set.note_change(place);
            if has_journal {
                changed.add(is_first_change, found, kind, latest);
            }
        }
        if let Mode::Locked(transaction) = &mut self.mode {
            transaction.bytes_added += edited.after.bytes as i64 - edited.before.bytes as i64;
            if is_first_change {
                transaction.bookkeeping += key.key().len() + TRACKING_BYTES;
            }
        }
        if self.space.budget().evicts() {
            self.count_claim(key, is_first_change, edited);
        }
        self.spent += if has_journal { kind.bytes_set() } else { 0 };
        Ok(self.tally(report, edited))
    }

    /// The editor for this command's changes to the selected database.
    #[inline(always)]
    pub(crate) fn editor(&mut self) -> (Editor<'_>, &mut Scratch) {
        let editor = Editor {
            clock: Some(&self.clock),
            is_tentative: self.is_tracked(),
            // Only the journal has to copy a value.
            longest: if self.journal.is_some() { self.allowance() } else { usize::MAX },
            removal_cause: self.removal_cause,
            ..Editor::new(self.space, self.database, &self.view.scans)
        };
        (editor, self.scratch)
    }

    /// Counts an edit that has changed the map, and says whether the caller's own edit did.
    #[inline]
    fn tally(&mut self, report: EditReport, edited: Edited) -> bool {
        self.scratch.sweep_debt += usize::from(edited.after.expires.is_some());
        self.count_write(report.is_edited, i64::from(report.found == Found::Expired));
        report.is_edited
    }
}
