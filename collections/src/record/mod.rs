//! Values with expiry times, which can be changed without being copied, in any [`OrderedMap`].
//!
//! This is the skipkv server's own layer, and may change in any release.
//!
//! An entry may have an *expiry word*: an atomic that holds its expiry time and a *frozen* bit. A
//! large value lives in a *rope* behind a mutex in the entry. `edit` changes both in place.
//!
//! Invariants:
//! 1. An entry is frozen before it is replaced or removed, and a frozen entry never changes. So an
//!    entry that is not frozen is in the map, and no change in place is lost to a replacement.
//! 2. If an entry has a rope, its word and rope change only under the mutex. A reader takes both
//!    under it and keeps a clone of the rope, so it never sees half of a change.
//! 3. Nobody waits for a frozen entry to go. A writer that finds one replaces it too.
//!
//! Linearization points: a change in place takes effect at its compare-and-swap or under the
//! mutex. A read takes effect when it loads the word or, if that is frozen, while the entry was
//! still in the map.
//!
//! Progress: as the map's own, except that a rope is locked for as long as a write to it takes.
//!
//! [`OrderedMap`]: crate::OrderedMap

mod compact;
mod edit;
pub(crate) mod rope;
mod value;

use std::sync::atomic::Ordering::SeqCst;

pub use self::compact::{Compacted, compact};
pub use self::edit::{Edit, Edited, Footprint, edit, patched};
use self::rope::Rope;
pub use self::value::Value;
use crate::entry::Mutable;
use crate::schedule::step;
use crate::{Entry, EntryRef};

/// A value that is set whole lies in its entry up to this length. Beyond it, it is a rope.
const LONGEST_FLAT: usize = 8 << 10;
/// A value of this length always has an expiry word, so a first expiry time need not copy it.
const ALWAYS_HAS_WORD: usize = 256;

/// The top bit of an expiry word. The rest is the time, or 0 for none.
const FROZEN: u64 = 1 << 63;

#[inline]
fn word_of(expires: Option<u64>) -> u64 {
    expires.map_or(0, |time| time.clamp(1, FROZEN - 1))
}

#[inline]
fn time_of(word: u64) -> Option<u64> {
    Some(word & !FROZEN).filter(|&time| time > 0)
}

/// A new entry. It shares a rope, and copies any other value.
#[inline(always)]
pub fn entry(key: &[u8], value: Value, expires: Option<u64>) -> Entry {
    match value {
        Value::Flat(bytes) if bytes.len() < ALWAYS_HAS_WORD && expires.is_none() => {
            Entry::build(key, &[bytes], Mutable::Nothing)
        }
        Value::Flat(bytes) if bytes.len() <= LONGEST_FLAT => {
            Entry::build(key, &[bytes], Mutable::Expiry(word_of(expires)))
        }
        Value::Flat(bytes) => rope_entry(key, Rope::new(bytes), expires),
        Value::Rope(rope) => rope_entry(key, rope.clone(), expires),
    }
}

#[inline(never)]
fn rope_entry(key: &[u8], rope: Rope, expires: Option<u64>) -> Entry {
    Entry::build(key, &[], Mutable::ExpiryAndRope(word_of(expires), rope))
}

/// An entry's expiry time, without a look at its value.
#[inline]
pub fn expiry(entry: EntryRef) -> Option<u64> {
    time_of(entry.expiry_word()?.load(SeqCst))
}

/// Whether an entry's value can change in place.
#[inline]
pub fn is_rope(entry: EntryRef) -> bool {
    entry.rope().is_some()
}

/// The length of an entry's value.
#[inline]
pub fn len(entry: EntryRef) -> usize {
    entry.rope().map_or_else(|| entry.value().len(), |rope| rope.lock().len())
}

/// A number from 0 to 7 that an entry carries for a cache's policy. A new entry has 0.
#[inline]
pub fn heat(entry: EntryRef) -> u8 {
    entry.heat()
}

/// Changes an entry's [`heat`], in one step.
#[inline]
pub fn change_heat(entry: EntryRef, change: impl Fn(u8) -> u8) {
    entry.change_heat(change);
}

/// What a key holds at one instant.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    /// The value.
    pub value: Value<'a>,
    /// The Unix time in milliseconds after which the key is to go.
    pub expires: Option<u64>,
    entry: EntryRef<'a>,
}

impl<'a> Record<'a> {
    /// What an entry holds, if no part of it can change. Any other needs to be [`Loaded`].
    #[inline(always)]
    pub fn of_unchanging(entry: EntryRef<'a>) -> Option<Record<'a>> {
        let record = || Record { value: Value::Flat(entry.value()), expires: None, entry };
        entry.expiry_word().is_none().then(record)
    }

    /// The key.
    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.entry.key()
    }

    /// The entry that it was read from, which may have changed since.
    #[inline]
    pub fn entry(self) -> EntryRef<'a> {
        self.entry
    }

    /// Keeps this state of the key, without copying the value.
    #[inline]
    pub fn save(self) -> Saved {
        // The entry's own rope may be written to later, so a new entry gets a clone.
        let shared = matches!(self.value, Value::Flat(_)).then(|| self.entry.try_share());
        let entry = shared.flatten().unwrap_or_else(|| self.copy());
        Saved { entry, word: word_of(self.expires) }
    }

    #[cold]
    fn copy(self) -> Entry {
        entry(self.key(), self.value, self.expires)
    }
}

/// An entry as it was read. It lends a [`Record`].
pub struct Loaded<'a> {
    entry: EntryRef<'a>,
    expires: Option<u64>,
    rope: Option<Rope>,
}

impl<'a> Loaded<'a> {
    /// Reads the entry's present state.
    #[inline(always)]
    pub fn new(entry: EntryRef<'a>) -> Loaded<'a> {
        step();
        let Some(rope) = entry.rope() else {
            return Loaded { entry, expires: expiry(entry), rope: None };
        };
        let rope = rope.lock();
        Loaded { entry, expires: expiry(entry), rope: Some(rope.clone()) }
    }

    /// What the key held.
    #[inline(always)]
    pub fn record(&self) -> Record<'_> {
        let value = self.rope.as_ref().map_or_else(|| Value::Flat(self.entry.value()), Value::Rope);
        Record { value, expires: self.expires, entry: self.entry }
    }
}

/// A past state of a key, which may be that it was absent. Holding it pins nothing.
pub struct Saved {
    entry: Entry,
    /// The expiry word at the time, or [`FROZEN`] for an absent key.
    word: u64,
}

impl Saved {
    /// The key was absent.
    pub fn absent(key: &[u8]) -> Saved {
        Saved { entry: Entry::new(key, &[]), word: FROZEN }
    }

    /// The key.
    #[inline]
    pub fn key(&self) -> &[u8] {
        self.entry.view().key()
    }

    /// What the key held, if it was there.
    #[inline]
    pub fn load(&self) -> Option<Loaded<'_>> {
        let expires = time_of(self.word);
        (self.word != FROZEN).then(|| Loaded { expires, ..Loaded::new(self.entry.view()) })
    }
}

impl Clone for Saved {
    fn clone(&self) -> Saved {
        Saved { entry: share(self.entry.view()), word: self.word }
    }
}

/// Adds an owner to an entry. If the entry has too many owners, this copies its present state.
#[inline]
pub fn share(entry: EntryRef) -> Entry {
    entry.try_share().unwrap_or_else(|| Loaded::new(entry).record().copy())
}
