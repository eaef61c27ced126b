//! The steps before a write to one key: mark the slot, check the registry, latch the stripe.
//! Invariant 2 of the [table](super::table) depends on that order.

use super::registry::View;
use super::slots::Marked;
use super::stripes::Latched;
use super::table::LockTable;
use crate::key::Db;

/// While it is held, no lock on the key runs and no scan opens.
pub struct PlainWrite<'a> {
    _latched: Option<Latched<'a>>,
    _marked: Marked<'a>,
}

impl LockTable {
    /// `None` if the key is claimed, there is any wide lock or scan, or `view` is out of date.
    #[inline(always)]
    pub fn begin_plain_write(
        &self,
        worker: usize,
        view: &View,
        place: (Db, &[u8]),
        has_journal: bool,
    ) -> Option<PlainWrite<'_>> {
        if !view.is_clear() {
            return None;
        }
        let marked = self.slots.begin_write(worker);
        if !self.registry.is_unchanged(view) {
            return None;
        }
        let latched = self.latch_if_needed(view, place, has_journal)?;
        Some(PlainWrite { _latched: latched, _marked: marked })
    }

    /// Latches a key's stripe for a write, if it has to be. `None` if a transaction has claimed the key.
    #[inline(always)]
    pub fn latch_if_needed(
        &self,
        view: &View,
        (db, key): (Db, &[u8]),
        has_journal: bool,
    ) -> Option<Option<Latched<'_>>> {
        if !has_journal && !view.is_latching() {
            return Some(None);
        }
        self.stripes.latch_for_write(self.stripes.hash(db, key)).map(Some)
    }
}
