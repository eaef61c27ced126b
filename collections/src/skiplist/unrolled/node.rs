//! A node's layout, and how to read one.
//!
//! Every field that changes is atomic, and every method here stays in bounds on a node that is
//! being changed, so a racing read gives a wrong answer at worst and the version exposes it.
//!
//! A `&UnrolledNode` never outlives the guard under which it was reached. Whatever the node points to is
//! therefore alive for as long as the reference: see "Freeing" in the parent module.

use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicI8, AtomicI64, AtomicPtr, AtomicU8, AtomicU32, AtomicU64};

use super::fragment::{self, CommonPrefix};
use super::tails::Tails;
use crate::block::{self, BlockShape, Compaction};
use crate::prefetch::{CACHE_LINE, prefetch};
use crate::{Entry, EntryRef};

/// The first half is all that a search reads; the second has the pointers.
#[repr(C, align(64))]
pub(super) struct UnrolledNode<const CAP: usize> {
    pub version: AtomicU64,
    /// The [`CommonPrefix`] that the fragments leave out. The keys in the slots all start with it.
    pub common_prefix: AtomicU64,
    /// How many leading bytes the fences share, and so every key that the node covers.
    pub fenced: AtomicU32,
    pub count: AtomicU8,
    /// The slot of the latest insert.
    pub latest: AtomicU8,
    /// How many inserts in a row went just above the one before, or, if negative, just below.
    pub streak: AtomicI8,
    /// Zero for a leaf.
    pub level: u8,
    pub next: AtomicPtr<UnrolledNode<CAP>>,
    pub fragments: [AtomicI64; CAP],
    /// A leaf's pointers lead to entries, and those of any other node to its children.
    pub pointers: [AtomicPtr<()>; CAP],
    pub prev: AtomicPtr<UnrolledNode<CAP>>,
    /// No entry below this node expires sooner.
    pub earliest: AtomicU64,
    /// An entry with no value, whose key is the low fence.
    fence: Entry,
    /// Only the nodes above the leaves have these.
    tails: Option<Box<Tails<CAP>>>,
}

impl<const CAP: usize> UnrolledNode<CAP> {
    /// A node with this many slots in use, or fewer, is worth merging.
    pub const SPARSE: usize = CAP / 4;
    /// A leaf with this many vacant slots, or more, takes keys from a full sibling.
    pub const ROOMY: usize = if CAP < 12 { 2 } else { CAP / 4 - 1 };

    /// An empty node, which the caller must link in or [`free`](Self::free).
    pub fn allocate(level: u8, low: &[u8]) -> *mut Self {
        const { assert!(CAP < u8::MAX as usize) };
        let node = UnrolledNode {
            version: AtomicU64::new(0),
            common_prefix: AtomicU64::new(CommonPrefix::EMPTY.0),
            fenced: AtomicU32::new(0),
            count: AtomicU8::new(0),
            latest: AtomicU8::new(0),
            streak: AtomicI8::new(0),
            level,
            next: AtomicPtr::default(),
            fragments: [const { AtomicI64::new(fragment::VACANT) }; CAP],
            pointers: [const { AtomicPtr::new(ptr::null_mut()) }; CAP],
            prev: AtomicPtr::default(),
            earliest: AtomicU64::new(u64::MAX),
            fence: Entry::new(low, b""),
            tails: (level > 0).then(Tails::new),
        };
        let block = block::allocate(BlockShape::of::<Self>()).cast::<Self>();
        // SAFETY: the block is unshared, and has a node's size and alignment.
        unsafe { block.write(node) };
        block.as_ptr()
    }

    /// Frees a node, but not what it points to.
    ///
    /// # Safety
    /// `node` came from [`Self::allocate`], and nobody else can reach it.
    pub unsafe fn free(node: *mut Self) {
        // SAFETY: the caller's promise.
        unsafe {
            node.drop_in_place();
            block::free(NonNull::new_unchecked(node.cast()), BlockShape::of::<Self>());
        }
    }

    /// Frees a node and all below it. It recurses only as deep as there are levels.
    ///
    /// # Safety
    /// `node` is live, came from [`Self::allocate`], and nobody else can reach it or what it holds.
    pub unsafe fn free_with_contents(node: *mut Self) {
        // SAFETY: the caller's promise.
        let (level, slots) = unsafe { ((*node).level, &(&(*node).pointers)[..(*node).count()]) };
        for pointer in slots.iter().map(|pointer| pointer.load(Relaxed)) {
            // SAFETY: a live node owns what its slots point to, and its level says what that is.
            unsafe {
                match level {
                    0 => drop(Entry::from_raw(pointer.cast())),
                    _ => Self::free_with_contents(pointer.cast()),
                }
            }
        }
        // SAFETY: the caller's promise.
        unsafe { Self::free(node) }
    }

    /// The memory that it takes, with its fence and tails.
    pub fn footprint(&self) -> usize {
        size_of::<Self>() + self.fence.view().footprint() + self.tails().map_or(0, size_of_val)
    }

    /// # Safety
    /// `node` came from [`Self::allocate`], and is not freed during the call.
    pub unsafe fn should_move(node: *mut Self, compaction: &Compaction) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            compaction.should_move(NonNull::new_unchecked(node.cast()), BlockShape::of::<Self>())
                || (*node).fence.view().should_move(compaction)
        }
    }

    /// The least key that it covers.
    #[inline(always)]
    pub fn low(&self) -> &[u8] {
        self.fence.view().key()
    }

    /// In a leaf, this reads nothing beyond the first cache line.
    #[inline(always)]
    pub fn tails(&self) -> Option<&Tails<CAP>> {
        if self.level > 0 { self.tails.as_deref() } else { None }
    }

    #[inline(always)]
    pub fn count(&self) -> usize {
        usize::from(self.count.load(Relaxed))
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.count() == CAP
    }

    #[inline(always)]
    pub fn common_prefix(&self) -> CommonPrefix {
        CommonPrefix(self.common_prefix.load(Relaxed))
    }

    /// How many leading bytes the fragments leave out.
    #[inline(always)]
    pub fn skip(&self) -> usize {
        self.common_prefix().len()
    }

    #[inline(always)]
    pub fn fenced(&self) -> usize {
        self.fenced.load(Relaxed) as usize
    }

    /// The first slot that has a fragment of its own. Above the leaves, slot 0 takes every key
    /// below slot 1's, so its fragment is [`fragment::LOWEST`] and its key need share no prefix.
    #[inline(always)]
    pub fn first_keyed(&self) -> usize {
        usize::from(self.level > 0)
    }

    /// Null if the slot is vacant or past the end.
    #[inline(always)]
    pub fn pointer(&self, slot: usize) -> *mut () {
        self.pointers.get(slot).map_or(ptr::null_mut(), |pointer| pointer.load(Acquire))
    }

    #[inline(always)]
    pub fn entry(&self, slot: usize) -> Option<EntryRef<'_>> {
        let pointer = self.pointer(slot);
        // SAFETY: a leaf points to entries, which live as long as this reference.
        (self.level == 0 && !pointer.is_null())
            .then(|| unsafe { EntryRef::from_raw(pointer.cast()) })
    }

    #[inline(always)]
    pub fn child(&self, slot: usize) -> Option<&Self> {
        // SAFETY: a node above the leaves points to nodes, which live as long as this reference.
        (self.level > 0).then(|| unsafe { self.pointer(slot).cast::<Self>().as_ref() })?
    }

    #[inline(always)]
    pub fn next(&self) -> Option<&Self> {
        // SAFETY: a neighbour lives as long as this reference.
        unsafe { self.next.load(Acquire).as_ref() }
    }

    #[inline(always)]
    pub fn prev(&self) -> Option<&Self> {
        // SAFETY: a neighbour lives as long as this reference.
        unsafe { self.prev.load(Acquire).as_ref() }
    }

    /// The whole key of a slot, or nothing if it is vacant.
    #[inline(always)]
    pub fn key(&self, slot: usize) -> &[u8] {
        match self.level {
            0 => self.entry(slot).map_or(&[], EntryRef::key),
            _ => self.child(slot).map_or(&[], UnrolledNode::low),
        }
    }

    #[inline(always)]
    pub fn prefetch_fragments(&self) {
        self.prefetch_half(0);
    }

    #[inline(always)]
    pub fn prefetch_pointers(&self) {
        self.prefetch_half(size_of::<Self>() / 2);
    }

    #[inline(always)]
    fn prefetch_half(&self, start: usize) {
        for line in 0..size_of::<Self>() / 2 / CACHE_LINE {
            prefetch(ptr::from_ref(self).wrapping_byte_add(start + line * CACHE_LINE));
        }
    }
}
