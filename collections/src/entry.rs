//! A key and its value in one allocation.
//!
//! An overwrite swaps one pointer, so a reader never sees half a value, and a map that moves
//! entries between nodes moves only pointers.
//!
//! ```text
//! header | expiry word? | rope? | key length? | key | value
//! ```
//!
//! The key and the value never change. The optional expiry word and rope do, by the rules in
//! [`record`](crate::record). The key length is there only if it does not fit in the header.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU16, AtomicU64};
use std::{fmt, mem, slice};

use parking_lot::Mutex;

use crate::block::{self, WORD};
use crate::bytes;
use crate::record::rope::Rope;

/// The start of an entry's allocation.
#[repr(C)]
pub(crate) struct RawEntry {
    /// A map is one owner. Others keep an old value without copying it or staying pinned.
    owners: AtomicU16,
    /// The offset of the key, plus the flags [`HAS_EXPIRY`] and [`HAS_ROPE`].
    shape: u8,
    key_len: u8,
    value_len: u32,
}

const HEADER: usize = size_of::<RawEntry>();
const ROPE_OFFSET: usize = HEADER + WORD;
const ROPE_SIZE: usize = size_of::<Mutex<Rope>>();
const _: () = assert!(ROPE_SIZE.is_multiple_of(WORD) && align_of::<Mutex<Rope>>() <= WORD);

const HAS_EXPIRY: u8 = 1;
const HAS_ROPE: u8 = 2;
/// In place of the length of a key this long or longer.
const LONG_KEY: u8 = u8::MAX;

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

    /// Copies a key, and a value given as pieces to be joined.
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
        let key_len = u32::try_from(key.len()).expect("a key is under 4 GiB");
        let is_long = key_len >= LONG_KEY.into();
        let (flags, fields_end) = match mutable {
            Mutable::Nothing => (0, HEADER),
            Mutable::Expiry(_) => (HAS_EXPIRY, ROPE_OFFSET),
            Mutable::ExpiryAndRope(..) => (HAS_EXPIRY | HAS_ROPE, ROPE_OFFSET + ROPE_SIZE),
        };
        let key_offset = fields_end + usize::from(is_long) * WORD;
        let header = RawEntry {
            owners: AtomicU16::new(1),
            shape: key_offset as u8 | flags,
            key_len: if is_long { LONG_KEY } else { key_len as u8 },
            value_len: u32::try_from(value_len).expect("a value is under 4 GiB"),
        };
        let start = block::allocate((key_offset + key.len()).saturating_add(value_len));
        // SAFETY: the block is unshared and as long as the fields, the key and the parts together.
        // It is aligned to a word, and each field starts at a multiple of one.
        unsafe {
            start.cast().write(header);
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
        let RawEntry { owners, shape, .. } = self.view().header();
        let (has_rope, size) = (shape & HAS_ROPE != 0, self.view().size());
        // Only an owner can add another, so a sole owner needs no read-modify-write.
        if owners.load(Acquire) > 1 && owners.fetch_sub(1, AcqRel) > 1 {
            return;
        }
        // SAFETY: this is the last owner of the block, which was allocated with the same size. The
        // rope is there if the flag is.
        unsafe {
            if has_rope {
                self.0.byte_add(ROPE_OFFSET).cast::<Mutex<Rope>>().drop_in_place();
            }
            block::free(self.0.cast(), size);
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

    /// Where the key starts, and its length.
    #[inline(always)]
    fn key_place(self) -> (usize, usize) {
        let &RawEntry { shape, key_len, .. } = self.header();
        let offset = usize::from(shape) & !(WORD - 1);
        if key_len < LONG_KEY {
            return (offset, key_len.into());
        }
        std::hint::cold_path();
        // SAFETY: a long key's length was written in the word before it, and never changes.
        (offset, unsafe { self.0.byte_add(offset - WORD).cast::<u32>().read() } as usize)
    }

    /// The key.
    #[inline]
    pub fn key(self) -> &'a [u8] {
        let (offset, len) = self.key_place();
        // SAFETY: `len` initialised bytes start at that offset, alive and unchanged for `'a`.
        unsafe { slice::from_raw_parts(self.0.as_ptr().cast::<u8>().add(offset), len) }
    }

    /// The value.
    #[inline]
    pub fn value(self) -> &'a [u8] {
        let (offset, key_len) = self.key_place();
        let len = self.header().value_len as usize;
        // SAFETY: `value_len` initialised bytes follow the key, alive and unchanged for `'a`.
        unsafe { slice::from_raw_parts(self.0.as_ptr().cast::<u8>().add(offset + key_len), len) }
    }

    /// The bytes that this entry takes, before any rounding up.
    #[inline]
    pub fn size(self) -> usize {
        let (offset, key_len) = self.key_place();
        offset + key_len + self.header().value_len as usize
    }

    #[inline]
    pub(crate) fn expiry_word(self) -> Option<&'a AtomicU64> {
        // SAFETY: the flag says that the word was written there. It is alive for `'a`.
        (self.header().shape & HAS_EXPIRY != 0)
            .then(|| unsafe { self.0.byte_add(HEADER).cast().as_ref() })
    }

    #[inline]
    pub(crate) fn rope(self) -> Option<&'a Mutex<Rope>> {
        // SAFETY: the flag says that the rope was written there. It is alive for `'a`.
        (self.header().shape & HAS_ROPE != 0)
            .then(|| unsafe { self.0.byte_add(ROPE_OFFSET).cast().as_ref() })
    }

    /// Adds an owner, unless there are too many to count.
    #[inline]
    pub(crate) fn try_share(self) -> Option<Entry> {
        // The count cannot be zero: some owner keeps the entry alive for `'a`.
        let add_one = |owners: u16| owners.checked_add(1);
        self.header().owners.fetch_update(Relaxed, Relaxed, add_one).ok().map(|_| Entry(self.0))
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
