//! Removing many keys at once. All of it happens in a transaction that has locked them.

use std::ops::ControlFlow::{self, Break, Continue};

use skipkv_collections::record::{Edit, Record};
use skipkv_collections::{Direction, Guard, Probe, pin};
use smallvec::SmallVec;

use super::access::{Access, Busy};
use crate::key::interval::{Interval, in_order};
use crate::key::selection::Selection;
use crate::limits::LOCATED_AT_ONCE;
use crate::store::database::Database;
use crate::value::effect::{Effect, Op};

impl Database {
    /// Visits the keys of the intervals, with no lock of the map's held, so `visit` may remove them.
    /// It unpins after every few. `wanted` is about how many it will take.
    pub(crate) fn for_each_key<B>(
        &self,
        intervals: &[Interval],
        direction: Direction,
        wanted: usize,
        mut visit: impl FnMut(&Probe, &Guard) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let at_once = wanted.min(LOCATED_AT_ONCE);
        for mut rest in in_order(intervals, direction).cloned() {
            loop {
                let guard = &pin();
                let mut keys = SmallVec::<[Probe; LOCATED_AT_ONCE]>::new();
                let map = self.table(guard).map();
                map.scan(rest.bounds(), direction, guard, &mut |entry| {
                    keys.push(Probe::new(entry.key()));
                    if keys.len() < at_once { Continue(()) } else { Break(()) }
                });
                map.locate(&mut keys, guard);
                keys.iter().try_for_each(|key| visit(key, guard))?;
                let Some(last) = keys.get(at_once - 1) else { break };
                rest.resume_past(last.key(), direction);
            }
        }
        Continue(())
    }
}

impl Access<'_> {
    /// Removes the first `count` keys of the intervals, which the caller has just walked.
    pub fn remove_first(
        &mut self,
        intervals: &[Interval],
        direction: Direction,
        count: usize,
    ) -> Result<(), Busy> {
        let (database, mut left) = (self.database, count);
        if count == 0 {
            return Ok(());
        }
        let flow = database.for_each_key(intervals, direction, count, |key, _| {
            match self.remove(key) {
                Ok(removed) => left -= usize::from(removed),
                Err(busy) => return Break(Err(busy)),
            }
            if left > 0 { Continue(()) } else { Break(Ok(())) }
        });
        flow.break_value().unwrap_or(Ok(()))
    }

    /// Removes the selected keys, as one effect, and says how many were live.
    pub fn remove_range(&mut self, selection: Selection) -> Result<usize, Busy> {
        let (space, database, db) = (self.space, self.database, self.db());
        let intervals = selection.intervals(space.order);
        // Counting first lets a worker give up on a large range before it has changed anything.
        if self.is_worker() {
            self.count(&intervals)?;
        }
        let (mut live, mut expired, mut freed) = (0, 0, 0);
        let (editor, scratch) = self.editor();
        let remove = |key: &Probe, guard: &Guard| {
            let mut old = None;
            let keep_old = |stored: Option<Record>| {
                old = stored.filter(|_| editor.is_tentative).map(Record::save);
            };
            let outcome = editor.edit(key, guard, |_| Edit::Remove, keep_old, |_, _| ());
            if let Ok(Some((report, edited))) = outcome {
                freed += space.databases.weight(edited.before.bytes) as u64;
                *if report.is_edited { &mut live } else { &mut expired } += 1;
                if let Some(old) = old {
                    scratch.write_set.removed_in_range(db, old);
                }
            }
            Continue::<()>(())
        };
        _ = database.for_each_key(&intervals, Direction::Forward, usize::MAX, remove);
        self.release_held(freed);
        if live + expired > 0 {
            self.note_wholesale(Op::RemoveRange(selection), expired as i64);
        }
        Ok(live)
    }

    /// Empties the selected database at once, and takes its values out of the feed's history. Its
    /// memory is freed afterwards, on another thread.
    pub fn flush(&mut self) {
        let is_in_history = || self.space.feed.databases_with_values().contains(&self.db());
        if self.database.table(&pin()).census().keys == 0 && !is_in_history() {
            return;
        }
        let freed = self.database.table(&pin()).bytes();
        self.release_held(freed.unsigned_abs());
        let (db, empty) = (self.db(), self.space.databases.empty_table(self.db()));
        let (editor, scratch) = self.editor();
        let old = editor.swap_table(empty);
        if editor.is_tentative {
            scratch.write_set.flushed(db, old);
        }
        self.note_wholesale(Op::Flush, 0);
    }

    /// Empties every database.
    pub fn flush_all(&mut self) {
        let (selected, databases) = (self.database, &self.space.databases);
        let mut all = self.space.feed.databases_with_values();
        all.extend_from_slice(&databases.in_use());
        all.retain(|&db| usize::from(db) < databases.count());
        all.sort_unstable();
        all.dedup();
        for db in all {
            self.select(db);
            self.flush();
        }
        self.database = selected;
    }

    fn note_wholesale(&mut self, op: Op, expired: i64) {
        if self.journal.is_some() {
            Effect { db: self.db(), op }.encode(self.scratch.write_set.effects.tail());
        }
        self.count_write(true, expired);
    }
}
