//! The ranges that clients wait on, and a filter that rules out most other keys.
//!
//! All keys of a range share a prefix, which may be empty. The filter has a bit for the hash of each
//! such prefix, and knows their lengths. So a key costs one hash for each length in use.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::tree::{Range, Tree};
use crate::keyspace::database::Db;

/// One in 50 is set with 10,000 ranges.
const BITS: usize = 1 << 19;
const LONGEST_PREFIX: usize = 63;

pub struct Index<V> {
    /// Ranges are added and removed only through the index.
    pub ranges: Tree<V>,
    pub(super) filter: Arc<Filter>,
    /// How many ranges have set each of the filter's bits, and each of its lengths.
    bit_counts: HashMap<usize, usize, foldhash::fast::RandomState>,
    length_counts: [usize; LONGEST_PREFIX + 1],
}

/// It may be read without the index's lock.
#[derive(Default)]
pub(super) struct Filter {
    lengths: AtomicU64,
    bits: OnceLock<Box<[AtomicU64]>>,
    hasher: foldhash::fast::RandomState,
}

impl<V> Default for Index<V> {
    fn default() -> Self {
        let (ranges, filter, bit_counts) = Default::default();
        Index { ranges, filter, bit_counts, length_counts: [0; _] }
    }
}

impl<V: Default> Index<V> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.filter.is_empty()
    }

    #[inline]
    pub fn may_hold(&self, db: Db, key: &[u8]) -> bool {
        self.filter.may_hold(db, key)
    }

    /// A range's value, which is made if the range is new.
    pub fn entry(&mut self, range: &Arc<Range>) -> &mut V {
        if self.ranges.get_mut(range).is_none() {
            self.ranges.insert(Arc::clone(range), V::default());
            self.count(range, 1);
        }
        self.ranges.get_mut(range).expect("it has been added")
    }

    pub fn remove(&mut self, range: &Range) {
        if self.ranges.remove(range).is_some() {
            self.count(range, -1);
        }
    }

    fn count(&mut self, range: &Range, change: isize) {
        let (filter, prefix) = (&*self.filter, shared_prefix(range));
        let update = |count: &mut usize, word: &AtomicU64, bit: usize| {
            *count = count.wrapping_add_signed(change);
            word.store(word.load(Relaxed) & !(1 << bit) | u64::from(*count > 0) << bit, Relaxed);
            *count
        };
        let bits = filter.bits.get_or_init(|| (0..BITS / 64).map(|_| AtomicU64::new(0)).collect());
        let bit = filter.bit(range.db, prefix);
        if update(self.bit_counts.entry(bit).or_default(), &bits[bit / 64], bit % 64) == 0 {
            self.bit_counts.remove(&bit);
        }
        update(&mut self.length_counts[prefix.len()], &filter.lengths, prefix.len());
    }
}

impl Filter {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.lengths.load(Relaxed) == 0
    }

    /// Says no only if no range holds this encoded key.
    #[inline(always)]
    pub fn may_hold(&self, db: Db, key: &[u8]) -> bool {
        let lengths = self.lengths.load(Relaxed);
        lengths != 0 && self.has_prefix_of(db, key, lengths)
    }

    #[inline(never)]
    fn has_prefix_of(&self, db: Db, key: &[u8], mut lengths: u64) -> bool {
        let Some(bits) = self.bits.get() else { return false };
        while lengths != 0
            && let Some(prefix) = key.get(..lengths.trailing_zeros() as usize)
        {
            let bit = self.bit(db, prefix);
            if bits[bit / 64].load(Relaxed) >> (bit % 64) & 1 == 1 {
                return true;
            }
            lengths &= lengths - 1;
        }
        false
    }

    #[inline(always)]
    fn bit(&self, db: Db, prefix: &[u8]) -> usize {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(prefix);
        hasher.write_u16(db);
        hasher.finish() as usize % BITS
    }
}

/// What every key of the range starts with.
fn shared_prefix(Range { start, end, .. }: &Range) -> &[u8] {
    let same = start.iter().zip(end).take_while(|(a, b)| a == b).count();
    // From `ab…` up to `ac`, they all have the `b` too.
    let is_next =
        matches!((&start[same..], &end[same..]), ([a, ..], [b]) if b.wrapping_sub(*a) == 1);
    &start[..(same + usize::from(is_next)).min(LONGEST_PREFIX)]
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::keyspace::order::tests::seeded;

    fn key() -> impl Strategy<Value = Box<[u8]>> {
        let bytes = prop::collection::vec(prop::sample::select(vec![0, 1, 2, 0xff]), 0..4);
        let stem = prop_oneof![4 => Just(0), 1 => Just(LONGEST_PREFIX - 1)];
        (stem, bytes).prop_map(|(stem, bytes)| [vec![1; stem], bytes].concat().into())
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 200, ..seeded() })]

        #[test]
        fn it_finds_the_ranges_that_a_search_of_all_would(
            steps in prop::collection::vec((0..2 as Db, key(), key(), key(), any::<u8>()), 0..60),
        ) {
            let (mut index, mut model) = (Index::<()>::default(), BTreeSet::<Arc<Range>>::new());
            for (db, start, end, key, choice) in steps {
                let range = Arc::new(Range { db, start, end });
                let (mut holding, mut overlapping) = (Vec::new(), Vec::new());
                index.ranges.holding(db, &key, |found, ()| holding.push(found.clone()));
                index.ranges.overlapping(&range, |found, ()| overlapping.push(found.clone()));
                let in_db = || model.iter().filter(|other| other.db == db);
                prop_assert!(in_db().filter(|r| r.start <= key && key < r.end).eq(&holding));
                let meets = |r: &&Arc<Range>| r.start < range.end && range.start < r.end;
                prop_assert!(in_db().filter(meets).eq(&overlapping));
                let next = in_db().find(|r| r.start > key).map(|r| &**r);
                prop_assert_eq!(index.ranges.next_after(db, &key), next);
                prop_assert!(holding.is_empty() || index.may_hold(db, &key));
                if let Some(old) = model.iter().nth(choice as usize % 64).cloned() {
                    index.remove(&old);
                    model.remove(&old);
                }
                index.entry(&range);
                model.insert(range);
            }
            model.iter().for_each(|range| index.remove(range));
            prop_assert!(index.is_empty() && index.bit_counts.is_empty());
        }
    }
}
