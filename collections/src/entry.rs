//! A key and its value in one immutable allocation.
//!
//! An overwrite swaps one pointer, so a reader never sees half a value, and a map that moves
//! entries between nodes moves only pointers.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::{fmt, mem, slice};

use crate::{block, bytes};

/// The start of an entry's allocation. The key follows it, then the value.
#[repr(C)]
pub(crate) struct RawEntry {
    key_len: u32,
    value_len: u32,
}

const HEADER: usize = size_of::<RawEntry>();

/// An owned key and value, ready to be put in a map.
pub struct Entry(NonNull<RawEntry>);

// SAFETY: an `Entry` owns plain bytes that never change, like a `Box<[u8]>`.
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
        let value_len = value.iter().fold(0usize, |sum, part| sum.saturating_add(part.len()));
        let header = RawEntry {
            key_len: u32::try_from(key.len()).expect("a key is under 4 GiB"),
            value_len: u32::try_from(value_len).expect("a value is under 4 GiB"),
        };
        let start = block::allocate((HEADER + key.len()).saturating_add(value_len));
        // SAFETY: the block is unshared, aligned for the header, and as long as the header, the key
        // and the parts together.
        unsafe {
            start.cast().write(header);
            let mut end = bytes::append(key, start.as_ptr().add(HEADER));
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
    /// `raw` came from [`Entry::into_raw`], without marks, and nobody else will own or read it.
    #[inline]
    pub(crate) unsafe fn from_raw(raw: *mut RawEntry) -> Entry {
        // SAFETY: `into_raw` never returns null.
        Entry(unsafe { NonNull::new_unchecked(raw) })
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this entry owns the block, which was allocated with the same size.
        unsafe { block::free(self.0.cast(), self.view().size()) }
    }
}

/// A key and value that stay readable for `'a`, even if they leave their map meanwhile.
#[derive(Clone, Copy)]
pub struct EntryRef<'a>(NonNull<RawEntry>, PhantomData<&'a [u8]>);

impl<'a> EntryRef<'a> {
    /// # Safety
    /// `raw` came from [`Entry::into_raw`], without marks, and is not freed during `'a`.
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
        // SAFETY: the entry is alive for `'a` and never changes.
        unsafe { self.0.as_ref() }
    }

    /// The key.
    #[inline]
    pub fn key(self) -> &'a [u8] {
        let len = self.header().key_len as usize;
        // SAFETY: `key_len` initialised bytes follow the header, alive for `'a`.
        unsafe { slice::from_raw_parts(self.0.as_ptr().cast::<u8>().add(HEADER), len) }
    }

    /// The value.
    #[inline]
    pub fn value(self) -> &'a [u8] {
        let start = HEADER + self.header().key_len as usize;
        let len = self.header().value_len as usize;
        // SAFETY: `value_len` initialised bytes follow the key, alive for `'a`.
        unsafe { slice::from_raw_parts(self.0.as_ptr().cast::<u8>().add(start), len) }
    }

    /// The bytes that this entry takes, before any rounding up.
    #[inline]
    pub fn size(self) -> usize {
        HEADER + self.header().key_len as usize + self.header().value_len as usize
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
