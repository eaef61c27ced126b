//! Changes to the slots of a locked node, and the choice of the prefix its fragments leave out.

use std::ops::Range;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, Release};

use super::fragment::{self, CommonPrefix, LOWEST, VACANT};
use super::node::UnrolledNode;
use super::version::Locked;
use crate::prefetch::prefetch;
use crate::schedule::step;

impl<const CAP: usize> Locked<'_, CAP> {
    #[inline(always)]
    fn fragment(&self, slot: usize) -> i64 {
        self.fragments[slot].load(Relaxed)
    }

    #[inline(always)]
    fn write(&self, slot: usize, fragment: i64, pointer: *mut ()) {
        self.fragments[slot].store(fragment, Relaxed);
        // Readers follow a pointer before they check the version.
        self.pointers[slot].store(pointer, Release);
    }

    /// Copies each of `slots`, in their order, from `source` to the slot that `to` gives.
    #[inline(always)]
    fn copy(
        &self,
        source: &Self,
        slots: impl Iterator<Item = usize> + Clone,
        to: impl Fn(usize) -> usize,
    ) {
        for from in slots.clone() {
            self.write(to(from), source.fragment(from), source.pointers[from].load(Relaxed));
        }
        if let Some((tails, source)) = self.tails().zip(source.tails()) {
            slots.for_each(|from| tails.copy(to(from), source, from));
        }
    }

    /// Gives a slot the fragments of this key.
    #[inline(always)]
    fn set_key(&self, slot: usize, key: &[u8], skip: usize) -> i64 {
        let fragment = fragment::of(key, skip);
        self.fragments[slot].store(fragment, Relaxed);
        self.tails().inspect(|tails| tails.set(slot, key, skip));
        fragment
    }

    #[inline(always)]
    fn set_count(&self, count: usize) {
        self.count.store(count as u8, Relaxed);
    }

    #[inline(always)]
    fn set_common_prefix(&self, prefix: CommonPrefix) {
        self.common_prefix.store(prefix.0, Relaxed);
    }

    #[inline(always)]
    fn keyed_slots(&self) -> Range<usize> {
        self.first_keyed()..self.count()
    }

    /// Gives a new node above the leaves its first child.
    pub fn adopt(&self, child: *mut UnrolledNode<CAP>) {
        self.write(0, LOWEST, child.cast());
        self.set_count(1);
    }

    /// Points a slot at an entry or child that has the slot's key.
    #[inline(always)]
    pub fn replace(&self, slot: usize, pointer: *mut ()) {
        self.pointers[slot].store(pointer, Release);
    }

    /// Opens a slot in a node that is not full, for the entry or child whose key is `key`.
    #[inline(always)]
    pub fn insert(&self, slot: usize, key: &[u8], pointer: *mut ()) {
        let (count, skip) = (self.count(), self.skip());
        assert!(slot <= count && count < CAP);
        let shares_prefix = self.shares_prefix(key, skip);
        self.copy(self, (slot..count).rev(), |from| from + 1);
        step();
        let fragment = self.set_key(slot, key, skip);
        self.replace(slot, pointer);
        self.set_count(count + 1);
        self.note_insert(slot);
        // A new top node has no common prefix yet, so each search would have to recompute its
        // fragment there.
        let opens_a_level = self.level > 0 && count == 1;
        if !shares_prefix
            || fragment::is_cut_short(fragment) && (opens_a_level || self.is_needlessly_tied(slot))
        {
            self.refit();
        }
    }

    #[inline(always)]
    fn note_insert(&self, slot: usize) {
        let (latest, streak) = (usize::from(self.latest.load(Relaxed)), self.streak.load(Relaxed));
        let streak = match slot.wrapping_sub(latest) {
            1 => streak.max(0).saturating_add(1),
            0 => streak.min(0).saturating_sub(1),
            _ => 0,
        };
        self.latest.store(slot as u8, Relaxed);
        self.streak.store(streak, Relaxed);
    }

    #[inline]
    pub fn remove(&self, slot: usize) {
        let last = self.count() - 1;
        assert!(slot <= last && last < CAP);
        self.copy(self, slot + 1..last + 1, |from| from - 1);
        step();
        self.write(last, VACANT, ptr::null_mut());
        self.set_count(last);
        if last == self.first_keyed() {
            // No key is left to read the prefix from.
            self.set_common_prefix(CommonPrefix::EMPTY);
        }
    }

    /// How many slots a full node keeps when it splits, if keys are arriving in order. The side they
    /// have passed will get no more, and should stay full.
    pub fn split_point(&self) -> Option<usize> {
        let past_latest = usize::from(self.latest.load(Relaxed)) + 1;
        match self.streak.load(Relaxed) {
            2.. => Some(past_latest.clamp(CAP / 2, CAP - 1)),
            ..=-2 => Some(past_latest.min(CAP / 2)),
            _ => None,
        }
    }

    /// Makes a new node, with the same fence and level, a copy of another.
    pub fn copy_all(&self, source: &Self) {
        self.copy(source, 0..source.count(), |from| from);
        self.set_count(source.count());
        self.set_common_prefix(source.common_prefix());
        self.fenced.store(source.fenced.load(Relaxed), Relaxed);
        self.next.store(source.next.load(Relaxed), Relaxed);
        self.prev.store(source.prev.load(Relaxed), Relaxed);
        self.lower_earliest(source.earliest());
    }

    /// Moves the slots from `kept` on to a new node, already linked in after this one.
    pub fn move_tail(&self, kept: usize, right: &Self) {
        let count = self.count();
        right.copy(self, kept..count, |from| from - kept);
        (kept..count).for_each(|slot| self.write(slot, VACANT, ptr::null_mut()));
        step();
        if self.level > 0 {
            right.fragments[0].store(LOWEST, Relaxed);
        }
        self.set_count(kept);
        right.set_count(count - kept);
        right.set_common_prefix(self.common_prefix());
        for half in [self, right] {
            half.measure_fences();
            if half.could_fit_better() {
                half.refit();
            }
        }
    }

    /// Appends the slots of the node that came after this one and has just been unlinked.
    pub fn absorb(&self, right: &Self) {
        let count = self.count();
        if count == 0 {
            self.set_common_prefix(right.common_prefix());
        }
        self.copy(right, 0..right.count(), |from| count + from);
        step();
        self.set_count(count + right.count());
        if self.level > 0 {
            self.set_key(count, right.low(), self.skip());
        }
        self.measure_fences();
        if self.skip() != right.skip() || self.skip() > self.fenced() {
            self.refit();
        }
    }

    fn measure_fences(&self) {
        let shared = self.next().map_or(0, |next| fragment::shared_len(self.low(), next.low()));
        self.fenced.store(shared as u32, Relaxed);
    }

    /// Whether a slot ties with a neighbour although all the fragments start with the same byte.
    fn is_needlessly_tied(&self, slot: usize) -> bool {
        let Range { start, end } = self.keyed_slots();
        let ties_with = |other| self.fragment(other) == self.fragment(slot);
        (slot > start && ties_with(slot - 1) || slot + 1 < end && ties_with(slot + 1))
            && fragment::start_alike(self.fragment(start), self.fragment(end - 1))
    }

    /// Whether a node whose range has narrowed might gain from [`Self::refit`]: by breaking ties,
    /// or by holding keys whole. Otherwise it keeps the common prefix that its neighbours are likely
    /// to have.
    fn could_fit_better(&self) -> bool {
        let (skip, fenced) = (self.skip(), self.fenced());
        let mut cut =
            self.keyed_slots().filter(|&slot| fragment::is_cut_short(self.fragment(slot)));
        let would_be_whole = |slot| self.key(slot).len() <= fenced + fragment::WIDTH;
        skip > fenced
            || skip < fenced && cut.clone().next().is_some_and(would_be_whole)
            || cut.any(|slot| self.is_needlessly_tied(slot))
    }

    /// Chooses `skip` afresh and recomputes the fragments, which means reading every key.
    ///
    /// A long common prefix that the fences do not share makes each search read a key, so it is
    /// chosen only to break ties between fragments. The prefix is no longer than the longest key
    /// needs, which makes later refits rarer.
    #[cold]
    fn refit(&self) {
        let slots = self.keyed_slots();
        slots.clone().for_each(|slot| prefetch(self.pointer(slot)));
        let longest = slots.clone().map(|slot| self.key(slot).len()).max().unwrap_or(0);
        let needed = longest.saturating_sub(fragment::WIDTH);
        let last = slots.end.wrapping_sub(1);
        let shared = needed.min(fragment::shared_len(self.key(slots.start), self.key(last)));
        let skip = shared.min(self.fenced().max(fragment::WIDTH));
        self.set_skip(skip);
        let ties_with_previous = |slot: usize| self.fragment(slot - 1) == self.fragment(slot);
        if shared > skip && slots.skip(1).any(ties_with_previous) {
            self.set_skip(shared);
        }
    }

    fn set_skip(&self, skip: usize) {
        let example = if skip <= self.fenced() { self.low() } else { self.key(self.first_keyed()) };
        self.set_common_prefix(CommonPrefix::of(example, skip));
        step();
        for slot in self.keyed_slots() {
            self.set_key(slot, self.key(slot), skip);
        }
    }
}
