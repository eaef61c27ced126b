//! The index of deadlines, and removing keys that are past theirs.
//!
//! The index is a second map of the backend's kind, keyed by deadline and then key. It follows the
//! data without a lock, so it may hold an entry too many, but once a write returns it never lacks
//! one.

use std::ops::Bound;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::{Ordering::SeqCst, fence};
use std::time::{Duration, Instant};

use skipkv_collections::{Backend, Direction, Guard, OrderedMap, Probe, pin, reclaim};

use super::{Access, Busy, Caller, Interval, Key, Keyspace, Record, Scratch, WORKER_BUDGET};

pub(super) struct Deadlines(Box<dyn OrderedMap>);

impl Deadlines {
    pub fn new(backend: &Backend) -> Deadlines {
        Deadlines(backend.create())
    }

    /// Up to `limit` deadlines before `now`, earliest first, with their keys.
    fn due<'g>(&'g self, now: u64, limit: usize, guard: &'g Guard) -> Vec<(u64, &'g [u8])> {
        let (mut due, now) = (Vec::new(), now.to_be_bytes());
        let range = (Bound::Unbounded, Bound::Excluded(&now[..]));
        self.0.scan(range, Direction::Forward, guard, &mut |entry| {
            let parts = entry.key().split_first_chunk();
            due.extend(parts.map(|(deadline, key)| (u64::from_be_bytes(*deadline), key)));
            if due.len() < limit { Continue(()) } else { Break(()) }
        });
        due
    }
}

fn index_key(deadline: u64, key: &[u8]) -> Key {
    let mut index_key = Key::from_slice(&deadline.to_be_bytes());
    index_key.extend_from_slice(key);
    index_key
}

impl Keyspace {
    /// Brings the index in line after a key's deadline changed.
    pub(super) fn move_deadline(
        &self,
        key: &[u8],
        old: Option<u64>,
        new: Option<u64>,
        guard: &Guard,
    ) {
        self.expiring.add(i64::from(new.is_some()) - i64::from(old.is_some()));
        if let Some(new) = new {
            fence(SeqCst);
            self.deadlines.0.add(&index_key(new, key), b"", guard);
        }
        if let Some(old) = old {
            self.forget_deadline(key, old, guard);
        }
    }

    /// Removes expired keys and frees garbage for a few milliseconds at most, and says whether
    /// expired keys are still waiting.
    pub fn sweep(&self, caller: Caller) -> bool {
        const AT_A_STRETCH: Duration = Duration::from_millis(2);
        let (began, mut scratch) = (Instant::now(), Scratch::default());
        while Access::new(self, &pin(), caller, &mut scratch).remove_expired().unwrap_or(false) {
            if began.elapsed() > AT_A_STRETCH {
                return true;
            }
        }
        // Garbage that a long scan still pins cannot be freed however often this is tried.
        for _ in 0..256 {
            if !reclaim() {
                break;
            }
        }
        false
    }

    /// Another writer may have given the key this same deadline again, and found the entry still
    /// there. The fences make sure that either it sees the removal or this sees its write.
    fn forget_deadline(&self, key: &[u8], deadline: u64, guard: &Guard) {
        let index_key = index_key(deadline, key);
        self.deadlines.0.remove(&index_key, guard);
        fence(SeqCst);
        if self.has_deadline(key, deadline, guard) {
            self.deadlines.0.add(&index_key, b"", guard);
        }
    }

    fn has_deadline(&self, key: &[u8], deadline: u64, guard: &Guard) -> bool {
        self.map.get(key, guard).is_some_and(|entry| Record::of(entry).deadline == Some(deadline))
    }
}

impl Access<'_> {
    /// Removes some expired keys, and says whether more may be waiting.
    fn remove_expired(&mut self) -> Result<bool, Busy> {
        const AT_ONCE: usize = 128;
        let (space, guard) = (self.space, self.guard);
        let due = space.deadlines.due(self.now(), AT_ONCE, guard);
        let mut keys: Vec<Probe> = due.iter().map(|(_, key)| Probe::new(key)).collect();
        space.locate(&mut keys, guard);
        for (&(deadline, _), key) in due.iter().zip(&keys) {
            if space.has_deadline(key.key(), deadline, guard) {
                self.remove_if_expired(key)?;
            } else {
                space.forget_deadline(key.key(), deadline, guard);
            }
        }
        Ok(due.len() == AT_ONCE)
    }

    /// The exact number of live keys.
    pub fn len(&mut self) -> Result<usize, Busy> {
        let (space, guard) = (self.space, self.guard);
        let in_transaction = self.is_holding();
        if !in_transaction {
            self.lock_everything()?;
        }
        let due = space.deadlines.due(self.now(), WORKER_BUDGET, guard);
        let counted = (due.len() < WORKER_BUDGET).then(|| {
            let expired = due.iter().filter(|(at, key)| space.has_deadline(key, *at, guard));
            space.len() as usize - expired.count()
        });
        if !in_transaction {
            self.commit();
        }
        // With many keys due, a scan is slower but holds nobody up.
        counted.map_or_else(|| self.count(&[Interval::everything()]), Ok)
    }
}
