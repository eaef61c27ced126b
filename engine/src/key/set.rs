//! The keys and ranges that one command or transaction touches.

use std::ops::Range;
use std::sync::OnceLock;

use smallvec::SmallVec;

use super::Db;
use super::interval::Interval;

/// A set with no more spans than this is searched from end to end.
const FEW: usize = 8;
const QUICK_TO_SORT: usize = 512;

/// Encoded keys and intervals, in any databases. A key counts as the interval that holds only it.
#[derive(Clone, Default)]
pub struct LockSet {
    bytes: SmallVec<[u8; 128]>,
    spans: SmallVec<[Span; 2]>,
    has_ranges: bool,
    everything: bool,
    /// The spans in order, with those that overlap joined. Made when somebody first looks.
    sorted: OnceLock<Vec<Span>>,
}

/// The keys from `start` up to but not including `end`, which are places in `bytes`.
#[derive(Clone)]
struct Span {
    db: Db,
    start: Range<usize>,
    end: Range<usize>,
}

impl LockSet {
    pub fn of_keys<'k>(db: Db, keys: impl IntoIterator<Item = &'k [u8]>) -> LockSet {
        let mut set = LockSet::default();
        for key in keys {
            set.add_key(db, key);
        }
        set
    }

    /// Every key of every database.
    pub fn everything() -> LockSet {
        LockSet { everything: true, ..LockSet::default() }
    }

    pub fn of_intervals(db: Db, intervals: &[Interval]) -> LockSet {
        let mut set = LockSet::default();
        set.add_intervals(db, intervals);
        set
    }

    #[inline]
    pub fn add_key(&mut self, db: Db, key: &[u8]) {
        debug_assert!(self.sorted.get().is_none(), "a set is complete before it is searched");
        let start = self.store(key);
        self.bytes.push(0);
        self.spans.push(Span { db, end: start.start..start.end + 1, start });
    }

    pub fn add_intervals(&mut self, db: Db, intervals: &[Interval]) {
        for interval in intervals.iter().filter(|interval| !interval.is_empty()) {
            self.add_span(db, &interval.start, &interval.end);
        }
    }

    #[inline]
    pub(crate) fn add_span(&mut self, db: Db, start: &[u8], end: &[u8]) {
        let (start, end) = (self.store(start), self.store(end));
        self.spans.push(Span { db, start, end });
        self.has_ranges = true;
    }

    pub(crate) fn add_all(&mut self, other: &LockSet) {
        self.everything |= other.everything;
        for (db, start, end) in other.spans() {
            if other.has_ranges { self.add_span(db, start, end) } else { self.add_key(db, start) }
        }
    }

    /// Adds every key of every database.
    pub fn add_everything(&mut self) {
        self.everything = true;
    }

    #[inline]
    fn store(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    /// How many keys and intervals were added.
    pub(crate) fn len(&self) -> usize {
        self.spans.len()
    }

    /// Whether each span is one key, which is its start.
    #[inline]
    pub(crate) fn has_only_keys(&self) -> bool {
        !self.everything && !self.has_ranges
    }

    pub(crate) fn is_everything(&self) -> bool {
        self.everything
    }

    /// Each one's database, first key, and the key that it ends before.
    #[inline]
    pub(crate) fn spans(&self) -> impl Iterator<Item = (Db, &[u8], &[u8])> {
        self.spans.iter().map(|span| (span.db, self.start(span).1, self.end(span).1))
    }

    /// Does the sorting now, unless it is quick enough to fall to the first thread that looks. Often
    /// none does.
    pub(crate) fn prepare(&self) {
        if self.len() > QUICK_TO_SORT {
            self.sorted();
        }
    }

    pub(crate) fn contains(&self, db: Db, key: &[u8]) -> bool {
        self.everything || self.find_start((db, key), |start| start <= (db, key)).is_some()
    }

    pub(crate) fn overlaps(&self, other: &LockSet) -> bool {
        self.common_key(other).is_some()
    }

    /// A key that both sets have.
    pub(crate) fn common_key<'a>(&'a self, other: &'a LockSet) -> Option<(Db, &'a [u8])> {
        if self.everything || other.everything {
            return self.any_key().zip(other.any_key()).map(|(own, its)| own.max(its));
        }
        let (small, large) = if self.len() < other.len() { (self, other) } else { (other, self) };
        small.spans().find_map(|span| large.key_within(span))
    }

    /// As [`common_key`](Self::common_key), but it looks at all, so the order of adding hardly matters.
    pub(crate) fn lowest_common_key<'a>(&'a self, other: &'a LockSet) -> Option<(Db, &'a [u8])> {
        let (small, large) = if self.len() < other.len() { (self, other) } else { (other, self) };
        let (walked, searched) = if small.everything { (large, small) } else { (small, large) };
        walked.spans().filter_map(|span| searched.key_within(span)).min()
    }

    /// One range in each of its databases, from its lowest key there to its highest.
    pub(crate) fn covering_ranges(&self) -> LockSet {
        let mut covering = LockSet { everything: self.everything, ..LockSet::default() };
        for spans in self.sorted().chunk_by(|a, b| a.db == b.db) {
            let ((db, start), (_, end)) =
                (self.start(&spans[0]), self.end(&spans[spans.len() - 1]));
            covering.add_span(db, start, end);
        }
        covering
    }

    /// Roughly the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.spans[..])
    }

    /// A key that it has in this span.
    pub(crate) fn key_within<'a>(
        &'a self,
        (db, start, end): (Db, &'a [u8], &[u8]),
    ) -> Option<(Db, &'a [u8])> {
        if self.everything {
            return Some((db, start));
        }
        self.find_start((db, start), |own| own < (db, end)).map(|own| own.max((db, start)))
    }

    /// One of its keys. For everything, that is the lowest of all.
    pub(crate) fn any_key(&self) -> Option<(Db, &[u8])> {
        if self.everything { Some((0, &[])) } else { self.spans.first().map(|s| self.start(s)) }
    }

    /// Whether one span, or a run of spans that overlap, holds all of this one.
    #[inline]
    pub(crate) fn covers(&self, db: Db, start: &[u8], end: &[u8]) -> bool {
        let holds = |span: &Span| self.start(span) <= (db, start) && self.end(span) >= (db, end);
        if self.everything || self.len() <= FEW {
            return self.everything || self.spans.iter().any(holds);
        }
        let sorted = self.sorted();
        sorted.get(sorted.partition_point(|span| self.end(span) < (db, end))).is_some_and(holds)
    }

    /// The start of a span that ends after `point`, and whose start is early enough.
    fn find_start(
        &self,
        point: (Db, &[u8]),
        is_early: impl Fn((Db, &[u8])) -> bool,
    ) -> Option<(Db, &[u8])> {
        let span = if self.len() <= FEW {
            self.spans.iter().find(|span| self.end(span) > point && is_early(self.start(span)))
        } else {
            let sorted = self.sorted();
            let first = sorted.partition_point(|span| self.end(span) <= point);
            sorted.get(first).filter(|span| is_early(self.start(span)))
        };
        span.map(|span| self.start(span))
    }

    fn sorted(&self) -> &[Span] {
        self.sorted.get_or_init(|| {
            let mut spans = self.spans.to_vec();
            spans.sort_unstable_by_key(|span| self.start(span));
            spans.dedup_by(|next, kept| {
                let overlaps = self.start(next) < self.end(kept);
                if overlaps && self.end(next) > self.end(kept) {
                    kept.end = next.end.clone();
                }
                overlaps
            });
            spans
        })
    }

    fn start(&self, span: &Span) -> (Db, &[u8]) {
        (span.db, &self.bytes[span.start.clone()])
    }

    fn end(&self, span: &Span) -> (Db, &[u8]) {
        (span.db, &self.bytes[span.end.clone()])
    }
}

/// Sets are equal if the same keys and ranges were added in the same order.
impl PartialEq for LockSet {
    fn eq(&self, other: &LockSet) -> bool {
        self.everything == other.everything && self.spans().eq(other.spans())
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::key::order::Key;
    use crate::key::order::tests::seeded;

    /// A database, a first key, and how many keys a range takes from there; 0 for the key alone.
    pub fn parts() -> impl Strategy<Value = Vec<(Db, u8, u8)>> {
        prop::collection::vec((0..2 as Db, 0..200u8, prop_oneof![Just(0), 0..9u8]), 0..24)
    }

    pub fn build(parts: &[(Db, u8, u8)]) -> (LockSet, BTreeSet<(Db, u8)>) {
        let (mut set, mut model) = (LockSet::default(), BTreeSet::new());
        for &(db, first, len) in parts {
            let [start, end] = [first, first + len].map(|byte| Key::from_slice(&[byte]));
            match len {
                0 => set.add_key(db, &start),
                _ => set.add_intervals(db, &[Interval { start, end }]),
            }
            model.extend((first..first + len.max(1)).map(|key| (db, key)));
        }
        (set, model)
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 500, ..seeded() })]

        #[test]
        fn sets_overlap_just_when_they_share_a_key(a in parts(), b in parts()) {
            let ((a, a_keys), (b, b_keys)) = (build(&a), build(&b));
            prop_assert_eq!(a.overlaps(&b), !a_keys.is_disjoint(&b_keys));
            let is_in_both = |(db, key)| a.contains(db, key) && b.contains(db, key);
            prop_assert!(a.common_key(&b).is_none_or(is_in_both));
            prop_assert!(a.lowest_common_key(&b).is_none_or(is_in_both));
            let covering = a.covering_ranges();
            prop_assert!(a.spans().all(|(db, start, end)| covering.covers(db, start, end)));
            for (db, key) in (0..2).flat_map(|db| (0..210).map(move |key| (db, key))) {
                prop_assert_eq!(a.contains(db, &[key]), a_keys.contains(&(db, key)));
            }
        }
    }
}
