//! The keys and ranges that have been added to a lock.
//!
//! While the lock is in the stripes, only a wide lock or a scan asks about its keys, so a plain list
//! will do. Once it is wide every operation asks, and its keys move to ordered maps.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use crate::key::Db;
use crate::key::set::LockSet;

/// Spans that do not overlap: each one's first key, and the key that it ends before.
type Spans = BTreeMap<Box<[u8]>, Box<[u8]>>;

#[derive(Default)]
pub struct GrowingSet {
    /// It is only ever walked, since searching it would sort it.
    listed: LockSet,
    databases: BTreeMap<Db, Spans>,
    everything: bool,
}

impl GrowingSet {
    #[inline]
    pub fn add_key(&mut self, db: Db, key: &[u8]) {
        self.listed.add_key(db, key);
    }

    /// Makes the keys from [`add_key`](Self::add_key) known to `contains` and `covers`.
    pub fn index_keys(&mut self) {
        let listed = std::mem::take(&mut self.listed);
        self.add(&listed);
    }

    pub fn add(&mut self, set: &LockSet) {
        self.everything |= set.is_everything();
        for (db, start, end) in set.spans() {
            let spans = self.databases.entry(db).or_default();
            let (mut start, mut end) = (Box::<[u8]>::from(start), Box::<[u8]>::from(end));
            while let Some((first, _)) = last_before(spans, &end).filter(|met| *met.1 > *start) {
                let Some(met) = spans.remove_entry(&Box::<[u8]>::from(first)) else { break };
                (start, end) = (start.min(met.0), end.max(met.1));
            }
            spans.insert(start, end);
        }
    }

    pub fn contains(&self, db: Db, key: &[u8]) -> bool {
        self.everything || self.end_of_span_from(db, key).is_some_and(|end| end > key)
    }

    /// Whether one of its spans holds all of this one.
    pub fn covers(&self, db: Db, start: &[u8], end: &[u8]) -> bool {
        self.everything || self.end_of_span_from(db, start).is_some_and(|own| own >= end)
    }

    pub fn is_everything(&self) -> bool {
        self.everything
    }

    /// A key that `set` has too.
    pub fn common_key<'a>(&'a self, set: &'a LockSet) -> Option<(Db, &'a [u8])> {
        if self.everything {
            return set.any_key();
        }
        let in_maps = || {
            if set.is_everything() {
                let (&db, spans) = self.databases.first_key_value()?;
                return spans.first_key_value().map(|(start, _)| (db, &**start));
            }
            set.spans().find_map(|(db, start, end)| {
                let (own_start, own_end) = last_before(self.databases.get(&db)?, end)?;
                (own_end > start).then(|| (db, own_start.max(start)))
            })
        };
        self.listed.spans().find_map(|span| set.key_within(span)).or_else(in_maps)
    }

    pub fn add_to(&self, set: &mut LockSet) {
        set.add_all(&self.listed);
        if self.everything {
            set.add_everything();
        }
        for (&db, spans) in &self.databases {
            for (start, end) in spans {
                set.add_span(db, start, end);
            }
        }
    }

    /// The end of the last span that starts at or before a key.
    fn end_of_span_from(&self, db: Db, key: &[u8]) -> Option<&[u8]> {
        let mut earlier = self.databases.get(&db)?.range::<[u8], _>((Unbounded, Included(key)));
        earlier.next_back().map(|(_, end)| &**end)
    }
}

/// The last span that starts before a key.
fn last_before<'s>(spans: &'s Spans, key: &[u8]) -> Option<(&'s [u8], &'s [u8])> {
    let last = spans.range::<[u8], _>((Unbounded, Excluded(key))).next_back();
    last.map(|(start, end)| (&**start, &**end))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::key::order::tests::seeded;
    use crate::key::set::tests::{build, parts};

    proptest! {
        #![proptest_config(ProptestConfig { cases: 300, ..seeded() })]

        #[test]
        fn it_holds_just_what_was_added(
            added in [parts(), parts(), parts()], listed in parts(), other in parts(),
        ) {
            let (mut grown, mut keys) = (GrowingSet::default(), BTreeSet::new());
            for (set, its_keys) in added.iter().map(|parts| build(parts)) {
                grown.add(&set);
                keys.extend(its_keys);
                prop_assert!(set.spans().all(|(db, start, end)| grown.covers(db, start, end)));
            }
            for &(db, key, _) in &listed {
                grown.add_key(db, &[key]);
                keys.insert((db, key));
            }
            let ((other, other_keys), mut copy) = (build(&other), LockSet::default());
            let common = grown.common_key(&other).map(|(db, key)| (db, key[0]));
            prop_assert_eq!(common.is_some(), !keys.is_disjoint(&other_keys));
            prop_assert!(common.is_none_or(|key| keys.contains(&key) && other_keys.contains(&key)));
            grown.add_to(&mut copy);
            grown.index_keys();
            for (db, key) in (0..2).flat_map(|db| (0..210).map(move |key| (db, key))) {
                let is_in = keys.contains(&(db, key));
                prop_assert_eq!(grown.contains(db, &[key]), is_in);
                prop_assert_eq!(copy.contains(db, &[key]), is_in);
                prop_assert_eq!(grown.covers(db, &[key], &[key, 0]), is_in);
                prop_assert_eq!(copy.covers(db, &[key], &[key, 0]), is_in);
            }
        }
    }
}
