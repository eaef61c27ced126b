//! Changes one key: in place where the entry allows it, and otherwise by replacing the entry.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::rope::Rope;
use super::{FROZEN, Record, Value, entry, expiry, rope_entry, time_of, word_of};
use crate::schedule::step;
use crate::{Change, Entry, EntryRef, Guard, OrderedMap, Probe};

/// A patch copies a flat value up to this length. A longer one becomes a rope.
const LONGEST_COPIED: usize = 1024;

/// What [`edit`] should do with a key.
pub enum Edit<'a> {
    /// Leave it as it is, present or not.
    Keep,
    /// Insert this entry, or overwrite with it.
    Put(Entry),
    /// Give the key this expiry time, if it is there.
    Expire(Option<u64>),
    /// Write bytes at an offset, filling a gap with zeros. An absent key starts empty.
    Patch(usize, &'a [u8]),
    /// Remove the key if it is there.
    Remove,
}

impl Edit<'_> {
    /// Stores a value under a key.
    #[inline(always)]
    pub fn set(key: &[u8], value: &[u8], expires: Option<u64>) -> Self {
        Edit::Put(entry(key, Value::Flat(value), expires))
    }

    /// Makes a key what a record is, or absent.
    pub fn restore(key: &[u8], record: Option<Record>) -> Self {
        record.map_or(Edit::Remove, |record| Edit::Put(entry(key, record.value, record.expires)))
    }
}

/// What a key takes in memory, and when it expires. All zero for an absent key.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    /// The entry and its rope, without the map's own share.
    pub bytes: usize,
    /// The expiry time.
    pub expires: Option<u64>,
}

impl Footprint {
    #[inline(always)]
    fn of(entry: EntryRef, rope_bytes: usize, expires: Option<u64>) -> Footprint {
        Footprint { bytes: entry.footprint() + rope_bytes, expires }
    }

    /// What an entry takes now.
    #[inline(always)]
    pub fn read(entry: EntryRef) -> Footprint {
        Footprint::of(entry, entry.rope().map_or(0, |rope| rope.lock().footprint()), expiry(entry))
    }
}

/// A key before and after an edit that changed it.
#[derive(Clone, Copy)]
pub struct Edited {
    /// What it was.
    pub before: Footprint,
    /// What it is.
    pub after: Footprint,
}

/// Reads and changes one key in a single atomic step. Gives `None` if nothing changed.
///
/// `decide` runs again whenever another thread gets in first. After each answer that changes the
/// key and leaves it present, `written` is shown the entry that has the new state. Only the last
/// calls count. Neither may use the map.
#[inline(always)]
pub fn edit<'e>(
    map: &dyn OrderedMap,
    key: &Probe,
    guard: &Guard,
    mut decide: impl FnMut(Option<Record>) -> Edit<'e>,
    mut written: impl FnMut(EntryRef),
) -> Option<Edited> {
    // These are two variables, because copying a whole `Edited` that was just stored field by field
    // stalls the processor.
    let (mut before, mut after) = (Footprint::default(), Footprint::default());
    let (mut is_changed, mut done_in_place) = (false, false);
    map.update_at(key, guard, &mut |current| {
        if done_in_place {
            return Change::Keep;
        }
        let plan = match current.map(|entry| (entry, entry.rope())) {
            Some((entry, Some(rope))) => plan_rope(entry, rope, &mut before, &mut decide),
            _ => plan_flat(key.key(), current, &mut before, &mut decide),
        };
        is_changed = !matches!(plan, EditPlan::Keep);
        match plan {
            EditPlan::Keep => Change::Keep,
            EditPlan::Remove => {
                after = Footprint::default();
                Change::Remove
            }
            EditPlan::Done(footprint) => {
                (after, done_in_place) = (footprint, true);
                if let Some(entry) = current {
                    written(entry);
                }
                Change::Keep
            }
            EditPlan::Put(new) => {
                after = Footprint::read(new.view());
                written(new.view());
                Change::Put(new)
            }
        }
    });
    if is_changed
        && let Some(time) = after.expires
        && before.expires.is_none_or(|earlier| time < earlier)
    {
        map.note_expiry(key, time, guard);
    }
    is_changed.then_some(Edited { before, after })
}

enum EditPlan {
    Keep,
    /// The change has been made in place.
    Done(Footprint),
    Put(Entry),
    Remove,
}

#[inline(always)]
fn plan_flat<'e>(
    key: &[u8],
    current: Option<EntryRef>,
    before: &mut Footprint,
    decide: &mut impl FnMut(Option<Record>) -> Edit<'e>,
) -> EditPlan {
    let word = current.and_then(EntryRef::expiry_word);
    loop {
        step();
        let seen = word.map_or(FROZEN, |word| word.load(SeqCst));
        let expires = time_of(seen);
        let old = current.map(|entry| Record { value: Value::Flat(entry.value()), expires, entry });
        (before.bytes, before.expires) = (current.map_or(0, EntryRef::footprint), expires);
        let (new_word, plan) = match (decide(old), old) {
            (Edit::Put(entry), _) => (seen | FROZEN, EditPlan::Put(entry)),
            (Edit::Keep, _) | (Edit::Expire(_) | Edit::Remove, None) => {
                return EditPlan::Keep;
            }
            (Edit::Remove, _) => (seen | FROZEN, EditPlan::Remove),
            (Edit::Expire(time), _) if seen & FROZEN == 0 => {
                (word_of(time), EditPlan::Done(Footprint { expires: time, ..*before }))
            }
            (Edit::Expire(expires), Some(old)) => {
                (seen, EditPlan::Put(Record { expires, ..old }.copy()))
            }
            (Edit::Patch(offset, bytes), _) => {
                let value = current.map_or(&[][..], EntryRef::value);
                (seen | FROZEN, EditPlan::Put(patched(key, value, expires, offset, bytes)))
            }
        };
        if word.is_none_or(|word| try_store(word, seen, new_word)) {
            return plan;
        }
    }
}

#[inline(always)]
fn try_store(word: &AtomicU64, seen: u64, new: u64) -> bool {
    step();
    let stored = word.compare_exchange(seen, new, SeqCst, SeqCst).is_ok();
    step();
    stored
}

/// A new entry whose value is `value` with `bytes` written at `offset`.
#[inline(never)]
pub fn patched(
    key: &[u8],
    value: &[u8],
    expires: Option<u64>,
    offset: usize,
    bytes: &[u8],
) -> Entry {
    let end = offset + bytes.len();
    if end.max(value.len()) > LONGEST_COPIED {
        let mut rope = Rope::new(value);
        rope.write(offset, bytes);
        return rope_entry(key, rope, expires);
    }
    let mut copy = [0; LONGEST_COPIED];
    copy[..value.len()].copy_from_slice(value);
    copy[offset..end].copy_from_slice(bytes);
    entry(key, Value::Flat(&copy[..end.max(value.len())]), expires)
}

#[inline(never)]
fn plan_rope<'e>(
    entry: EntryRef,
    rope: &Mutex<Rope>,
    before: &mut Footprint,
    decide: &mut dyn FnMut(Option<Record>) -> Edit<'e>,
) -> EditPlan {
    let word = entry.expiry_word().expect("an entry with a rope has an expiry word");
    step();
    let mut rope = rope.lock();
    let seen = word.load(SeqCst);
    let (expires, in_place) = (time_of(seen), seen & FROZEN == 0);
    *before = Footprint::of(entry, rope.footprint(), expires);
    let (new_word, plan) = match decide(Some(Record { value: Value::Rope(&rope), expires, entry }))
    {
        Edit::Keep => (seen, EditPlan::Keep),
        Edit::Put(entry) => (seen | FROZEN, EditPlan::Put(entry)),
        Edit::Remove => (seen | FROZEN, EditPlan::Remove),
        Edit::Expire(time) if in_place => {
            (word_of(time), EditPlan::Done(Footprint { expires: time, ..*before }))
        }
        Edit::Expire(time) => (seen, EditPlan::Put(rope_entry(entry.key(), rope.clone(), time))),
        Edit::Patch(offset, bytes) if in_place => {
            rope.write(offset, bytes);
            (seen, EditPlan::Done(Footprint::of(entry, rope.footprint(), expires)))
        }
        Edit::Patch(offset, bytes) => {
            let mut copy = rope.clone();
            copy.write(offset, bytes);
            (seen, EditPlan::Put(rope_entry(entry.key(), copy, expires)))
        }
    };
    word.store(new_word, SeqCst);
    drop(rope);
    step();
    plan
}
