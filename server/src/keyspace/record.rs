//! A value and its deadline as the backend stores them: a flag byte, the deadline if the flag is
//! set, then the value.

use std::cell::Cell;
use std::time::SystemTime;

use skipkv_collections::{Change, Entry, EntryRef};

/// A key's value, and the Unix time in milliseconds after which the key is gone.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub value: &'a [u8],
    pub deadline: Option<u64>,
}

impl<'a> Record<'a> {
    #[inline]
    pub(super) fn of(entry: EntryRef<'a>) -> Record<'a> {
        let stored = entry.value();
        match (stored[0], stored[1..].split_first_chunk()) {
            (1, Some((deadline, value))) => {
                Record { value, deadline: Some(u64::from_le_bytes(*deadline)) }
            }
            _ => Record { value: &stored[1..], deadline: None },
        }
    }

    /// The change that stores `value` under an encoded key.
    #[inline]
    pub fn put(key: &[u8], value: &[u8], deadline: Option<u64>) -> Change {
        Change::Put(match deadline {
            None => Entry::from_parts(key, &[&[0], value]),
            Some(deadline) => Entry::from_parts(key, &[&[1], &deadline.to_le_bytes(), value]),
        })
    }

    /// [`put`](Self::put) for a value in up to four pieces.
    pub fn put_joined(key: &[u8], [a, b, c, d]: [&[u8]; 4], deadline: Option<u64>) -> Change {
        Change::Put(match deadline {
            None => Entry::from_parts(key, &[&[0], a, b, c, d]),
            Some(deadline) => Entry::from_parts(key, &[&[1], &deadline.to_le_bytes(), a, b, c, d]),
        })
    }
}

pub fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// The time of one atomic step. It is read at first need, so keys without a deadline never pay.
#[derive(Default)]
pub(super) struct Clock(Cell<Option<u64>>);

impl Clock {
    pub fn stopped_at(now: u64) -> Clock {
        Clock(Cell::new(Some(now)))
    }

    pub fn now(&self) -> u64 {
        let now = self.0.get().unwrap_or_else(unix_millis);
        self.0.set(Some(now));
        now
    }

    #[inline]
    pub fn restart(&self) {
        self.0.set(None);
    }

    /// The entry's record, unless it has expired.
    #[inline]
    pub fn live<'a>(&self, entry: EntryRef<'a>) -> Option<Record<'a>> {
        let record = Record::of(entry);
        record.deadline.is_none_or(|deadline| self.now() <= deadline).then_some(record)
    }
}
