//! The node of every list and skip list that keeps one key to a node. It holds all that is not
//! synchronisation, so that each structure's own file shows only that.
//!
//! One allocation holds a header, a tower of links (one, in a list) and a copy of the key, so a
//! search reads no entry but the one it wants:
//!
//! ```text
//! entry pointer | key length, height, state | first 8 key bytes | links ... | other key bytes
//! ```
//!
//! A [`Node`] may be read safely because every structure keeps three rules:
//!
//! 1. A node is retired only when no level links it, and none ever will again.
//! 2. An unlinked node keeps its links, so a thread standing on it finds its way back.
//! 3. A thread follows a link only at a level where that node was linked while it was pinned.
//!
//! Loads and compare-and-swaps are sequentially consistent. On x86-64 that costs nothing extra.

mod key;
mod owner;

use std::marker::PhantomData;
use std::mem::offset_of;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Release, SeqCst};
use std::{iter, slice};

pub(crate) use key::{Key, Range};
pub(crate) use owner::{Garbage, Head, NewNode, node_bytes};

use crate::entry::RawEntry;
use crate::map::ask;
use crate::prefetch::prefetch;
use crate::schedule::step;
use crate::{Change, Decide, Entry, EntryRef, Guard};

/// What a structure keeps in each node to synchronise on: a lock, flags, or nothing.
pub(crate) trait NodeState: Default + Send + Sync + 'static {
    /// Whether the node's key counts as being in the map.
    #[inline]
    fn is_present(&self) -> bool {
        true
    }
}

impl NodeState for () {}
impl NodeState for parking_lot::Mutex<()> {}

#[repr(C)]
struct Header<S> {
    entry: AtomicPtr<RawEntry>,
    key_len: u32,
    height: u8,
    state: S,
    key_head: u64,
}

/// The low bit of a link. It says that the node holding the link is being removed.
const MARK: usize = 1;

/// A node that is not freed during `'g`.
pub(crate) struct Node<'g, S>(NonNull<Header<S>>, PhantomData<&'g S>);

impl<S> Clone for Node<'_, S> {
    #[inline]
    fn clone(&self) -> Self {
        *self
    }
}

impl<S> Copy for Node<'_, S> {}

impl<S> PartialEq for Node<'_, S> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

/// A link and its mark, read in one step.
pub(crate) struct Link<'g, S> {
    pub next: Option<Node<'g, S>>,
    pub marked: bool,
}

/// What became of [`Node::update_entry`], and the entry that was there before.
pub(crate) enum Updated<'g> {
    /// The entry was kept or overwritten.
    Present(EntryRef<'g>),
    /// This thread took the entry away, and must see that the node is unlinked.
    Removed(EntryRef<'g>),
    /// Another thread took the entry away first, so nothing was done.
    Gone,
}

#[inline]
fn address<S>(node: Option<Node<S>>) -> *mut Header<S> {
    node.map_or(ptr::null_mut(), |node| node.0.as_ptr())
}

impl<'g, S: NodeState> Node<'g, S> {
    #[inline]
    pub fn as_raw(self) -> *const () {
        self.0.as_ptr().cast()
    }

    /// # Safety
    /// `raw` came from [`Node::as_raw`] with the same `S`, and is not freed while the result is used.
    #[inline]
    pub unsafe fn from_raw(raw: *const ()) -> Node<'g, S> {
        // SAFETY: `as_raw` never returns null.
        Node(unsafe { NonNull::new_unchecked(raw.cast_mut().cast()) }, PhantomData)
    }

    #[inline]
    fn header(self) -> &'g Header<S> {
        // SAFETY: the node is alive for `'g`, and its header changes only through shared references.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn tower_start(self) -> *const AtomicPtr<Header<S>> {
        self.0.as_ptr().wrapping_add(1).cast()
    }

    #[inline]
    fn tower(self) -> &'g [AtomicPtr<Header<S>>] {
        // SAFETY: `height` initialised links follow the header, alive for `'g`.
        unsafe { slice::from_raw_parts(self.tower_start(), self.height()) }
    }

    #[inline]
    pub fn height(self) -> usize {
        self.header().height.into()
    }

    #[inline]
    pub fn state(self) -> &'g S {
        &self.header().state
    }

    #[inline]
    pub fn key(self) -> Key<'g> {
        let header = self.header();
        let len = header.key_len as usize;
        let start = self.tower_start().wrapping_add(self.height()).cast();
        // SAFETY: the key's bytes past the eighth follow the tower, and never change.
        let tail = unsafe { slice::from_raw_parts(start, len.saturating_sub(size_of::<u64>())) };
        Key { head: header.key_head, tail, len }
    }

    /// The node's entry, whatever its state says.
    #[inline]
    pub fn entry(self) -> Option<EntryRef<'g>> {
        step();
        let raw = self.header().entry.load(SeqCst);
        // SAFETY: an entry is retired only after it leaves its node, or together with the node.
        (!raw.is_null()).then(|| unsafe { EntryRef::from_raw(raw) })
    }

    /// The node's entry, if its key counts as being in the map.
    #[inline]
    pub fn current(self) -> Option<EntryRef<'g>> {
        if self.state().is_present() { self.entry() } else { None }
    }

    /// Overwrites the entry. The caller's lock keeps other writers away.
    #[inline]
    pub fn set_entry(self, entry: Entry) -> Garbage<'g, S> {
        let old = self.entry();
        step();
        self.header().entry.store(entry.into_raw(), Release);
        old.map_or(Garbage::Nothing, Garbage::Entry)
    }

    /// Changes the entry by compare-and-swap, asking `decide` again each time that fails.
    #[inline]
    pub fn update_entry(self, key: &[u8], guard: &Guard, decide: Decide<'_, 'g>) -> Updated<'g> {
        while let Some(before) = self.entry() {
            let (new, outcome) = match ask(decide, key, Some(before)) {
                Change::Keep => return Updated::Present(before),
                Change::Put(entry) => (Some(entry), Updated::Present(before)),
                Change::Remove => (None, Updated::Removed(before)),
            };
            if self.try_set_entry(before, new, guard) {
                return outcome;
            }
        }
        Updated::Gone
    }

    /// Replaces the entry if it is still `old`, and says whether it did. Setting `None` is
    /// permanent.
    #[inline]
    fn try_set_entry(self, old: EntryRef<'g>, new: Option<Entry>, guard: &Guard) -> bool {
        let new = new.map_or(ptr::null_mut(), Entry::into_raw);
        step();
        let swapped = self.header().entry.compare_exchange(old.as_raw(), new, SeqCst, SeqCst);
        if swapped.is_ok() {
            // SAFETY: this thread took the old entry from the only node that held it.
            unsafe { guard.retire_entry(old.as_raw()) };
        } else if !new.is_null() {
            // SAFETY: the new entry was never shared.
            drop(unsafe { Entry::from_raw(new) });
        }
        swapped.is_ok()
    }

    #[inline]
    pub fn link(self, level: usize) -> Link<'g, S> {
        step();
        let raw = self.tower()[level].load(SeqCst);
        let next = NonNull::new(raw.map_addr(|address| address & !MARK));
        Link { next: next.map(|next| Node(next, PhantomData)), marked: raw.addr() & MARK != 0 }
    }

    #[inline]
    pub fn next(self, level: usize) -> Option<Node<'g, S>> {
        self.link(level).next
    }

    /// This node and those after it on the bottom level. A link is read only when it is needed.
    #[inline]
    pub fn onwards(self) -> impl Iterator<Item = Node<'g, S>> {
        let mut last: Option<Self> = None;
        iter::from_fn(move || {
            last = Some(last.map_or(Some(self), |last| last.next(0))?);
            last
        })
    }

    /// Sets a link that no other thread can be changing.
    #[inline]
    pub fn set_next(self, level: usize, next: Option<Self>) {
        step();
        self.tower()[level].store(address(next), Release);
    }

    /// Sets a link if it still leads to `old` and is not marked. Says whether it did.
    #[inline]
    pub fn try_set_next(self, level: usize, old: Option<Self>, new: Option<Self>) -> bool {
        step();
        let (link, old) = (&self.tower()[level], address(old));
        // Even a failed compare-and-swap would take the cache line from its readers.
        link.load(SeqCst) == old && link.compare_exchange(old, address(new), SeqCst, SeqCst).is_ok()
    }

    /// Marks a link, after which [`try_set_next`](Self::try_set_next) can never change it.
    #[inline]
    pub fn mark(self, level: usize) {
        step();
        self.tower()[level].fetch_or(MARK, SeqCst);
    }

    /// Fetches what a search reads of this node at `level`, without touching the node.
    #[inline]
    pub fn prefetch(self, level: usize) {
        prefetch(self.0.as_ptr());
        prefetch(self.tower_start().wrapping_add(level));
    }

    /// Fetches the key of the node that a link leads to, if the tower is that high. The link may
    /// be stale.
    #[inline]
    pub fn prefetch_next(self, level: usize) {
        if let Some(link) = self.tower().get(level) {
            prefetch(link.load(SeqCst).wrapping_byte_add(offset_of!(Header<S>, key_head)));
        }
    }

    #[inline]
    pub fn prefetch_entry(self) {
        prefetch(self.header().entry.load(SeqCst));
    }
}
