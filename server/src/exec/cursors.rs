//! `SCAN` cursors: numbers that stand for the key where a page ended.
//!
//! Those that have been used are kept apart, only so that a retry works. However many pages one
//! client reads, it therefore never pushes out the cursor that another is about to use.

use std::collections::{BTreeMap, VecDeque};

use parking_lot::Mutex;
use skipkv_engine::Key;

const FRESH_BYTES: usize = 16 << 20;
const USED_BYTES: usize = 2 << 20;

pub struct Cursors(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    last_given: u64,
    fresh: Table,
    used: Table,
    /// The used cursors, longest ago first.
    order_of_use: VecDeque<u64>,
}

#[derive(Default)]
struct Table {
    keys: BTreeMap<u64, Box<[u8]>>,
    bytes: usize,
}

impl Cursors {
    /// The numbers start at random, so that one from before a restart is unknown rather than wrong.
    /// They stay below 2^53, which a double holds exactly.
    pub fn new() -> Cursors {
        let last_given = rand::random_range(1 << 32..1 << 52);
        Cursors(Mutex::new(Tables { last_given, ..Tables::default() }))
    }

    pub fn give(&self, key: &[u8]) -> u64 {
        let Tables { last_given, fresh, .. } = &mut *self.0.lock();
        while fresh.bytes > FRESH_BYTES
            && let Some(&oldest) = fresh.keys.keys().next()
        {
            fresh.remove(oldest);
        }
        *last_given += 1;
        fresh.insert(*last_given, key.into());
        *last_given
    }

    pub fn resume(&self, cursor: u64) -> Option<Key> {
        let Tables { fresh, used, order_of_use, .. } = &mut *self.0.lock();
        if let Some(key) = fresh.remove(cursor) {
            while used.bytes > USED_BYTES
                && let Some(oldest) = order_of_use.pop_front()
            {
                used.remove(oldest);
            }
            used.insert(cursor, key);
            order_of_use.push_back(cursor);
        }
        used.keys.get(&cursor).map(|key| Key::from_slice(key))
    }
}

impl Table {
    const BOOKKEEPING: usize = 64;

    fn insert(&mut self, cursor: u64, key: Box<[u8]>) {
        self.bytes += key.len() + Table::BOOKKEEPING;
        self.keys.insert(cursor, key);
    }

    fn remove(&mut self, cursor: u64) -> Option<Box<[u8]>> {
        self.keys.remove(&cursor).inspect(|key| self.bytes -= key.len() + Table::BOOKKEEPING)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_scan_forgets_its_own_cursors_and_no_others() {
        let cursors = Cursors::new();
        let (waiting, first) = (cursors.give(b"waiting"), cursors.give(b"first"));
        assert_eq!(cursors.resume(first), cursors.resume(first));
        for _ in 0..1000 {
            assert!(cursors.resume(cursors.give(&[0; 60_000])).is_some());
        }
        assert_eq!(cursors.resume(first), None);
        assert_eq!(cursors.resume(waiting).as_deref(), Some(b"waiting".as_slice()));
    }

    #[test]
    fn abandoned_cursors_take_bounded_memory() {
        let cursors = Cursors::new();
        let given: Vec<_> = (0..1000).map(|_| cursors.give(&[0; 60_000])).collect();
        assert!(cursors.0.lock().fresh.bytes < FRESH_BYTES + 70_000);
        assert!(cursors.resume(given[0]).is_none() && cursors.resume(given[999]).is_some());
    }
}
