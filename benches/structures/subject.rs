//! What the workloads ask of an ordered map, and how skipkv's maps answer.

use std::hint::black_box;
use std::ops::Bound::{self, Included, Unbounded};
use std::ops::ControlFlow;

use skipkv_collections::{Direction, EntryRef, Guard, OrderedMap, Probe};

use crate::keys::Key;
use crate::timing::BATCH;

/// An ordered map from keys of `N` bytes to values of eight.
pub trait Subject<const N: usize>: Send + Sync + 'static {
    /// What keeps memory from being freed under a reader. Workloads take one for each batch.
    type Guard<'m>
    where
        Self: 'm;

    /// Whether its scans give the right keys. If not, they are not timed.
    const SCANS: bool = true;

    fn pin(&self) -> Self::Guard<'_>;

    fn get(&self, key: &Key<N>, guard: &Self::Guard<'_>) -> Option<u64>;

    /// Inserts the key unless it is there.
    fn add(&self, key: &Key<N>, value: u64, guard: &Self::Guard<'_>);

    fn remove(&self, key: &Key<N>, guard: &Self::Guard<'_>) -> bool;

    /// Visits keys and values, starting at `from`, for as long as `visit` returns true.
    fn scan(
        &self,
        from: &Key<N>,
        direction: Direction,
        guard: &Self::Guard<'_>,
        visit: impl FnMut(&[u8], u64) -> bool,
    );

    /// Looks up all the keys in the fastest way the map offers.
    fn get_batch(&self, keys: &[Key<N>; BATCH]) -> [Option<u64>; BATCH] {
        let guard = self.pin();
        keys.each_ref().map(|key| self.get(key, &guard))
    }

    /// Removes the lowest key of a map that is not empty.
    fn pop_first(&self, guard: &Self::Guard<'_>) {
        loop {
            let mut first = None;
            self.scan(&Key([0; N]), Direction::Forward, guard, |key, value| {
                black_box(value);
                first = Some(Key::from_slice(key));
                false
            });
            if first.is_some_and(|key| self.remove(&key, guard)) {
                return;
            }
        }
    }

    /// Clears away emptied nodes, on a map that leaves that to its user.
    fn tidy(&self, _guard: &Self::Guard<'_>) {}
}

/// The bounds of a scan that starts at `from` and has no end.
pub fn onwards<K>(from: K, direction: Direction) -> (Bound<K>, Bound<K>) {
    match direction {
        Direction::Forward => (Included(from), Unbounded),
        Direction::Reverse => (Unbounded, Included(from)),
    }
}

pub fn value_of(entry: EntryRef) -> u64 {
    u64::from_ne_bytes(entry.value().try_into().expect("values are eight bytes"))
}

/// Called through the trait object, as the server does.
impl<const N: usize> Subject<N> for Box<dyn OrderedMap> {
    type Guard<'m> = Guard;

    fn pin(&self) -> Guard {
        skipkv_collections::pin()
    }

    fn get(&self, key: &Key<N>, guard: &Guard) -> Option<u64> {
        (**self).get(&key.0, guard).map(value_of)
    }

    fn add(&self, key: &Key<N>, value: u64, guard: &Guard) {
        (**self).add(&key.0, &value.to_ne_bytes(), guard);
    }

    fn remove(&self, key: &Key<N>, guard: &Guard) -> bool {
        (**self).remove(&key.0, guard).is_some()
    }

    fn scan(
        &self,
        from: &Key<N>,
        direction: Direction,
        guard: &Guard,
        mut visit: impl FnMut(&[u8], u64) -> bool,
    ) {
        (**self).scan(onwards(&from.0[..], direction), direction, guard, &mut |entry| {
            let more = visit(entry.key(), value_of(entry));
            if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
    }

    fn get_batch(&self, keys: &[Key<N>; BATCH]) -> [Option<u64>; BATCH] {
        let guard = skipkv_collections::pin();
        let mut probes = keys.each_ref().map(|key| Probe::new(&key.0));
        self.locate(&mut probes, &guard);
        probes.each_ref().map(|probe| self.get_at(probe, &guard).map(value_of))
    }
}
