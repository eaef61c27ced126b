//! A key and its value in one allocation.
//!
//! An overwrite swaps one pointer, so a reader never sees half a value, and a map that moves
//! entries between nodes moves only pointers.
//!
//! ```text
//! short:  state | key length | value length | key | value
//! full:   state | 255 | layout | key length | value length | expiry word? | rope? | long key's
//!         length? | key | value
//! ```
//!
//! A short entry's header takes three bytes, and a full one's eight. The key and the value never
//! change. The optional expiry word and rope do, by the rules in [`record`](crate::record).

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::{fmt, mem, slice};

use parking_lot::Mutex;

use crate::block::{self, BlockShape, Compaction, WORD};
use crate::bytes;
use crate::record::rope::Rope;

/// The start of an entry's allocation, which is all of a short header.
#[repr(C)]
pub(crate) struct RawEntry {
    /// The heat, above the number of owners. A map is one owner. Others keep an old value without
    /// copying it or staying pinned.
    state: AtomicU8,
    /// The key's length, or [`LONG`] if the header is a full one.
    key_len: u8,
    /// In a full header: the offset of the key, plus the flags [`HAS_EXPIRY`] and [`HAS_ROPE`].
    value_len_or_layout: u8,
}

#[repr(C)]
struct FullHeader {
    start: RawEntry,
    /// The key's length, or [`LONG`] if the length is in the word before the key.
    key_len: u8,
    value_len: u32,
}

const SHORT_HEADER: usize = size_of::<RawEntry>();
pub(crate) const HEADER: usize = size_of::<FullHeader>();
const ROPE_OFFSET: usize = HEADER + WORD;
const ROPE_SIZE: usize = size_of::<Mutex<Rope>>();
const _: () = assert!(ROPE_SIZE.is_multiple_of(WORD) && align_of::<Mutex<Rope>>() <= WORD);

const HAS_EXPIRY: u8 = 1;
const HAS_ROPE: u8 = 2;
/// Stands for a length that is too large for one byte.
const LONG: u8 = u8::MAX;

const HEAT_SHIFT: u32 = 5;
const OWNERS: u8 = (1 << HEAT_SHIFT) - 1;
pub(crate) const MOST_HEAT: u8 = u8::MAX >> HEAT_SHIFT;

/// Where an entry's key and value lie.
#[derive(Clone, Copy)]
struct Places {
    key_offset: usize,
    key_len: usize,
    value_len: usize,
}

impl Places {
    #[inline(always)]
    fn size(self) -> usize {
        (self.key_offset + self.key_len).saturating_add(self.value_len)
    }

    #[inline(always)]
    fn shape(self) -> BlockShape {
        BlockShape::new(self.size(), if self.key_offset == SHORT_HEADER { 1 } else { WORD })
    }
}

/// The parts of a new entry that can change in place.
pub(crate) enum Mutable {
    Nothing,
    Expiry(u64),
    ExpiryAndRope(u64, Rope),
}

/// An owned key and value, ready to be put in a map.
pub struct Entry(NonNull<RawEntry>);

// SAFETY: an `Entry` shares bytes that never change, atomics and a `Mutex<Rope>`, like an `Arc`.
unsafe impl Send for Entry {}
// SAFETY: as above.
unsafe impl Sync for Entry {}

impl Entry {
    /// Copies a key and a value.
    ///
    /// # Panics
    /// If either is 4 GiB or longer.
    #[inline]
    pub fn new(key: &[u8], value: &[u8]) -> Entry {
        Entry::from_parts(key, &[value])
    }

    /// Copies a key, and a value given as chunks to be joined.
    ///
    /// # Panics
    /// If the key or the whole value is 4 GiB or longer.
    #[inline(always)]
    pub fn from_parts(key: &[u8], value: &[&[u8]]) -> Entry {
        Entry::build(key, value, Mutable::Nothing)
    }

    #[inline(always)]
    pub(crate) fn build(key: &[u8], value: &[&[u8]], mutable: Mutable) -> Entry {
        let value_len = value.iter().fold(0usize, |sum, part| sum.saturating_add(part.len()));
        let (flags, fields_end) = match mutable {
            Mutable::Nothing if key.len().max(value_len) < LONG.into() => (0, SHORT_HEADER),
            Mutable::Nothing => (0, HEADER),
            Mutable::Expiry(_) => (HAS_EXPIRY, ROPE_OFFSET),
            Mutable::ExpiryAndRope(..) => (HAS_EXPIRY | HAS_ROPE, ROPE_OFFSET + ROPE_SIZE),
        };
        let key_len = u32::try_from(key.len()).expect("a key is under 4 GiB");
        let is_long = key_len >= LONG.into();
        let key_offset = fields_end + usize::from(is_long) * WORD;
        let places = Places { key_offset, key_len: key.len(), value_len };
        let value_len = u32::try_from(value_len).expect("a value is under 4 GiB");
        let header = |key_len, value_len_or_layout| RawEntry {
            state: AtomicU8::new(1),
            key_len,
            value_len_or_layout,
        };
        let start = block::allocate(places.shape());
        // SAFETY: the block is unshared and as long as the fields, the key and the parts together.
        // With a full header it is aligned to a word, and each field starts at a multiple of one.
        unsafe {
            if fields_end == SHORT_HEADER {
                start.cast().write(header(key_len as u8, value_len as u8));
            } else {
                let (first, key_len) =
                    (header(LONG, key_offset as u8 | flags), key_len.min(LONG.into()));
                start.cast().write(FullHeader { start: first, key_len: key_len as u8, value_len });
            }
            if let Mutable::Expiry(word) | Mutable::ExpiryAndRope(word, _) = mutable {
                start.add(HEADER).cast().write(AtomicU64::new(word));
            }
            if let Mutable::ExpiryAndRope(_, rope) = mutable {
                start.add(ROPE_OFFSET).cast().write(Mutex::new(rope));
            }
            if is_long {
                start.add(fields_end).cast().write(key_len);
            }
            let mut end = bytes::append(key, start.as_ptr().add(key_offset));
            for part in value {
                end = bytes::append(part, end);
            }
        }
        Entry(start.cast())
    }

    /// The value, to be changed, unless the entry has another owner.
    pub(crate) fn value_mut(&mut self) -> Option<&mut [u8]> {
        let Places { key_offset, key_len, value_len } = self.view().places();
        let is_unshared = self.view().header().state.load(Acquire) & OWNERS == 1;
        // SAFETY: a map that readers could reach the entry through would be a second owner, and
        // another is added only through a borrow of this one.
        is_unshared.then(|| unsafe {
            slice::from_raw_parts_mut(
                self.0.as_ptr().cast::<u8>().add(key_offset + key_len),
                value_len,
            )
        })
    }

    /// Borrows the key and value.
    #[inline]
    pub fn view(&self) -> EntryRef<'_> {
        EntryRef(self.0, PhantomData)
    }

    /// Gives up ownership; [`Entry::from_raw`] takes it back.
    #[inline]
    pub(crate) fn into_raw(self) -> *mut RawEntry {
        mem::ManuallyDrop::new(self).0.as_ptr()
    }

    /// # Safety
    /// `raw` came from [`Entry::into_raw`], without marks, and is taken back only once. Whoever
    /// else reads the entry from now on is one of its owners.
    #[inline]
    pub(crate) unsafe fn from_raw(raw: *mut RawEntry) -> Entry {
        // SAFETY: `into_raw` never returns null.
        Entry(unsafe { NonNull::new_unchecked(raw) })
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let entry = self.view();
        let (state, has_rope) = (&entry.header().state, entry.flags() & HAS_ROPE != 0);
        let shape = entry.places().shape();
        // Only an owner can add another, so a sole owner needs no read-modify-write.
        if state.load(Acquire) & OWNERS > 1 && state.fetch_sub(1, AcqRel) & OWNERS > 1 {
            return;
        }
        // SAFETY: this is the last owner of the block, which was allocated with the same shape. The
        // rope is there if the flag is.
        unsafe {
            if has_rope {
                self.0.byte_add(ROPE_OFFSET).cast::<Mutex<Rope>>().drop_in_place();
            }
            block::free(self.0.cast(), shape);
        }
    }
}

/// A key and value that stay readable for `'a`, even if they leave their map meanwhile.
#[derive(Clone, Copy)]
pub struct EntryRef<'a>(NonNull<RawEntry>, PhantomData<&'a [u8]>);

impl<'a> EntryRef<'a> {
    /// # Safety
    /// `raw` came from [`Entry::into_raw`], without marks, and is not taken back during `'a`.
    #[inline]
    pub(crate) unsafe fn from_raw(raw: *const RawEntry) -> EntryRef<'a> {
        // SAFETY: `into_raw` never returns null.
        EntryRef(unsafe { NonNull::new_unchecked(raw.cast_mut()) }, PhantomData)
    }

    #[inline]
    pub(crate) fn as_raw(self) -> *mut RawEntry {
        self.0.as_ptr()
    }

    #[inline]
    fn header(self) -> &'a RawEntry {
        // SAFETY: the entry is alive for `'a`, and only the header's atomic changes.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    fn places(self) -> Places {
        let &RawEntry { key_len, value_len_or_layout, .. } = self.header();
        if key_len != LONG {
            let (key_len, value_len) = (key_len.into(), value_len_or_layout.into());
            return Places { key_offset: SHORT_HEADER, key_len, value_len };
        }
        // SAFETY: the marker says that the header is a full one, which is as alive as its start.
        let &FullHeader { key_len, value_len, .. } = unsafe { self.0.cast().as_ref() };
        let key_offset = usize::from(value_len_or_layout) & !(WORD - 1);
        let mut places =
            Places { key_offset, key_len: key_len.into(), value_len: value_len as usize };
        if key_len == LONG {
            std::hint::cold_path();
            // SAFETY: a long key's length was written in the word before it, and never changes.
            places.key_len =
                unsafe { self.0.byte_add(key_offset - WORD).cast::<u32>().read() } as usize;
        }
        places
    }

    #[inline(always)]
    fn flags(self) -> u8 {
        let &RawEntry { key_len, value_len_or_layout, .. } = self.header();
        if key_len == LONG { value_len_or_layout } else { 0 }
    }

    /// The key.
    #[inline]
    pub fn key(self) -> &'a [u8] {
        let Places { key_offset, key_len, .. } = self.places();
        // SAFETY: that many initialised bytes start at that offset, alive and unchanged for `'a`.
        unsafe { slice::from_raw_parts(self.0.as_ptr().cast::<u8>().add(key_offset), key_len) }
    }

    /// The value.
    #[inline]
    pub fn value(self) -> &'a [u8] {
        let Places { key_offset, key_len, value_len } = self.places();
        // SAFETY: that many initialised bytes follow the key, alive and unchanged for `'a`.
        unsafe {
            slice::from_raw_parts(self.0.as_ptr().cast::<u8>().add(key_offset + key_len), value_len)
        }
    }

    /// The bytes that this entry takes, before any rounding up.
    #[inline]
    pub fn size(self) -> usize {
        self.places().size()
    }

    /// The bytes that this entry takes once the allocator has rounded them up.
    #[inline(always)]
    pub(crate) fn footprint(self) -> usize {
        self.places().shape().footprint()
    }

    #[inline]
    pub(crate) fn should_move(self, compaction: &Compaction) -> bool {
        // SAFETY: the block was allocated with this shape, and is alive for `'a`.
        unsafe { compaction.should_move(self.0.cast(), self.places().shape()) }
    }

    #[inline]
    pub(crate) fn expiry_word(self) -> Option<&'a AtomicU64> {
        // SAFETY: the flag says that the word was written there. It is alive for `'a`.
        (self.flags() & HAS_EXPIRY != 0).then(|| unsafe { self.0.byte_add(HEADER).cast().as_ref() })
    }

    #[inline]
    pub(crate) fn rope(self) -> Option<&'a Mutex<Rope>> {
        // SAFETY: the flag says that the rope was written there. It is alive for `'a`.
        (self.flags() & HAS_ROPE != 0)
            .then(|| unsafe { self.0.byte_add(ROPE_OFFSET).cast().as_ref() })
    }

    #[inline]
    pub(crate) fn heat(self) -> u8 {
        self.header().state.load(Relaxed) >> HEAT_SHIFT
    }

    /// Writes only if the heat changes, so that readers of a hot key share its cache line.
    #[inline]
    pub(crate) fn change_heat(self, change: impl Fn(u8) -> u8) {
        _ = self.header().state.fetch_update(Relaxed, Relaxed, |state| {
            let new = change(state >> HEAT_SHIFT).min(MOST_HEAT) << HEAT_SHIFT | state & OWNERS;
            (new != state).then_some(new)
        });
    }

    /// Adds an owner, unless there are too many to count.
    #[inline]
    pub(crate) fn try_share(self) -> Option<Entry> {
        // The count cannot be zero: some owner keeps the entry alive for `'a`.
        let add_one = |state: u8| (state & OWNERS < OWNERS).then(|| state + 1);
        self.header().state.fetch_update(Relaxed, Relaxed, add_one).ok().map(|_| Entry(self.0))
    }
}

impl fmt::Debug for EntryRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\": \"{}\"", self.key().escape_ascii(), self.value().escape_ascii())
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(f)
    }
}
