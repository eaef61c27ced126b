//! The ranges that clients wait on, and a filter that rules out most other keys.
//!
//! All keys of a range share a prefix, which may be empty. For each length of those prefixes, the filter
//! knows the bytes that they end with. Only if a key has such a byte there is its start hashed, and looked
//! up in a Bloom filter of the prefixes.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::tree::{Range, Tree};
use crate::key::Db;

const LONGEST_PREFIX: usize = 63;

// The filter's words are the lengths in use, a set of last bytes for each length, and the Bloom filter.
// That lets through about one key in 3,000 when there are 10,000 ranges.
const LENGTHS: usize = 0;
const LAST_BYTES: usize = 1;
const BLOOM: usize = LAST_BYTES + 4 * (LONGEST_PREFIX + 1);
const BLOOM_WORDS: usize = 1 << 13;

/// A word of the filter, and a place in it.
type Bit = (usize, u8);

pub struct Index<V> {
    /// Ranges are added and removed only through the index.
    pub ranges: Tree<V>,
    pub(crate) filter: Arc<Filter>,
    /// How often each of the filter's bits has been set.
    bit_counts: HashMap<Bit, usize, foldhash::fast::RandomState>,
}

/// It may be read without the index's lock.
#[derive(Default)]
pub(crate) struct Filter {
    words: OnceLock<Box<[AtomicU64]>>,
    hasher: foldhash::fast::RandomState,
}

impl<V> Default for Index<V> {
    fn default() -> Self {
        let (ranges, filter, bit_counts) = Default::default();
        Index { ranges, filter, bit_counts }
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
        let all = || (0..BLOOM + BLOOM_WORDS).map(|_| AtomicU64::new(0)).collect();
        let words = filter.words.get_or_init(all);
        let bits = [(LENGTHS, prefix.len() as u8), last_byte(prefix)];
        for bit @ (word, place) in bits.into_iter().chain(filter.bloom_bits(range.db, prefix)) {
            let count = self.bit_counts.entry(bit).or_default();
            *count = count.wrapping_add_signed(change);
            let others = words[word].load(Relaxed) & !(1 << place);
            words[word].store(others | u64::from(*count > 0) << place, Relaxed);
            if *count == 0 {
                self.bit_counts.remove(&bit);
            }
        }
    }
}

impl Filter {
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.words.get().is_none_or(|words| words[LENGTHS].load(Relaxed) == 0)
    }

    /// Says no only if no range holds this encoded key.
    #[inline(always)]
    pub fn may_hold(&self, db: Db, key: &[u8]) -> bool {
        self.words.get().is_some_and(|words| self.has_prefix_of(words, db, key))
    }

    #[inline(never)]
    fn has_prefix_of(&self, words: &[AtomicU64], db: Db, key: &[u8]) -> bool {
        let is_set = |(word, place): Bit| words[word].load(Relaxed) >> place & 1 == 1;
        let mut lengths = words[LENGTHS].load(Relaxed);
        while lengths != 0
            && let Some(prefix) = key.get(..lengths.trailing_zeros() as usize)
        {
            if is_set(last_byte(prefix)) && self.bloom_bits(db, prefix).into_iter().all(is_set) {
                return true;
            }
            lengths &= lengths - 1;
        }
        false
    }

    /// They are in one word, so that they cost one cache miss.
    #[inline(always)]
    fn bloom_bits(&self, db: Db, prefix: &[u8]) -> [Bit; 4] {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(prefix);
        hasher.write_u16(db);
        let hash = hasher.finish();
        [40, 46, 52, 58]
            .map(|shift| (BLOOM + hash as usize % BLOOM_WORDS, (hash >> shift) as u8 % 64))
    }
}

#[inline(always)]
fn last_byte(prefix: &[u8]) -> Bit {
    let byte = prefix.last().copied().unwrap_or(0);
    (LAST_BYTES + 4 * prefix.len() + usize::from(byte / 64), byte % 64)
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
    use std::collections::{BTreeMap, BTreeSet};

    use proptest::prelude::*;

    use super::*;
    use crate::key::order::tests::seeded;

    fn key() -> impl Strategy<Value = Box<[u8]>> {
        let bytes = prop::collection::vec(prop::sample::select(vec![0, 1, 2, 0xff]), 0..4);
        let stem = prop_oneof![4 => Just(0), 1 => Just(LONGEST_PREFIX - 1)];
        (stem, bytes).prop_map(|(stem, bytes)| [vec![1; stem], bytes].concat().into())
    }

    #[test]
    fn the_filter_rules_out_nearly_all_keys_between_many_prefixes() {
        let mut index = Index::<()>::default();
        for user in (0..20_000).step_by(2) {
            let [start, end] =
                [':', ';'].map(|last| format!("user:{user}{last}").into_bytes().into());
            index.entry(&Arc::new(Range { db: 0, start, end }));
        }
        let passes = |user: &u32| index.may_hold(0, format!("user:{user}:name").as_bytes());
        assert!((0..20_000).step_by(2).all(|user| passes(&user)));
        assert!((1..200_000).step_by(2).filter(passes).count() < 300);
    }

    proptest! {
            #![proptest_config(ProptestConfig { cases: 200, ..seeded() })]

            #[test]
            fn it_finds_the_ranges_that_a_search_of_all_would(
                steps in prop::collection::vec((0..2 as Db, key(), key(), key(), any::<u8>()), 0..60),
            ) {
                let (mut index, mut model) = (Index::<()>::default(), BTreeSet::<Arc<Range>>::new());
                let mut ranks = BTreeMap::new();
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
                    let (mut low, mut bound) = (BTreeSet::new(), u64::from(choice));
                    index.ranges.holding_below((db, &key), &mut bound, &mut |found, (), _| {
                        low.insert(found.clone());
                    });
                    prop_assert!(holding.iter().filter(|r| ranks[*r] < choice).eq(&low));
                    if let Some(old) = model.iter().nth(choice as usize % 64).cloned() {
                        index.remove(&old);
                        model.remove(&old);
                    }
                    index.entry(&range);
                    index.ranges.set_rank(&range, choice.into());
                    ranks.insert(range.clone(), choice);
                    model.insert(range);
                }
                for range in &model {
    index.remove(range);
    }
                prop_assert!(index.is_empty() && index.bit_counts.is_empty());
            }
        }
}
