//! Locks on single keys, present or not.
//!
//! A lock is the key's 64-bit hash in a list of those held, so different keys do not wait for each
//! other as they would on a fixed set of stripes. Taking them in order of hash rules out deadlock.

use std::hash::BuildHasher;
use std::thread;
use std::time::Duration;

use crossbeam_utils::Backoff;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::gate::{Busy, Caller, Gate};

const SHARDS: usize = 512;

#[derive(Default)]
#[repr(align(64))]
struct Shard(Mutex<SmallVec<[u64; 4]>>);

pub(super) struct KeyLocks {
    hasher: foldhash::quality::RandomState,
    shards: Box<[Shard]>,
}

impl KeyLocks {
    pub fn new() -> KeyLocks {
        let shards = (0..SHARDS).map(|_| Shard::default()).collect();
        KeyLocks { hasher: Default::default(), shards }
    }

    /// Locks all the keys or none.
    pub fn lock<'k>(
        &self,
        keys: impl Iterator<Item = &'k [u8]>,
        gate: &Gate,
        caller: Caller,
    ) -> Result<LockedKeys<'_>, Busy> {
        let mut locked = LockedKeys { locks: self, hashes: SmallVec::new(), taken: 0 };
        locked.hashes.extend(keys.map(|key| self.hasher.hash_one(key)));
        locked.hashes.sort_unstable();
        locked.hashes.dedup();
        while let Some(&hash) = locked.hashes.get(locked.taken) {
            self.take(hash, gate, caller)?;
            locked.taken += 1;
        }
        Ok(locked)
    }

    /// Runs `work` with one key locked.
    #[inline]
    pub fn with<T>(
        &self,
        key: &[u8],
        gate: &Gate,
        caller: Caller,
        work: impl FnOnce() -> T,
    ) -> Result<T, Busy> {
        let hash = self.hasher.hash_one(key);
        self.take(hash, gate, caller)?;
        let _locked = LockedKey { locks: self, hash };
        Ok(work())
    }

    #[inline]
    fn take(&self, hash: u64, gate: &Gate, caller: Caller) -> Result<(), Busy> {
        let backoff = Backoff::new();
        loop {
            let mut held = self.shard(hash).0.lock();
            if !held.contains(&hash) {
                held.push(hash);
                return Ok(());
            }
            drop(held);
            gate.may_wait(caller)?;
            if caller == Caller::Patient && backoff.is_completed() {
                thread::sleep(Duration::from_micros(50));
            } else {
                backoff.snooze();
            }
        }
    }

    #[inline]
    fn release(&self, hash: u64) {
        let mut held = self.shard(hash).0.lock();
        if let Some(index) = held.iter().rposition(|&other| other == hash) {
            held.swap_remove(index);
        }
        if held.is_empty() && held.spilled() {
            held.shrink_to_fit();
        }
    }

    #[inline]
    fn shard(&self, hash: u64) -> &Shard {
        &self.shards[hash as usize % SHARDS]
    }
}

struct LockedKey<'a> {
    locks: &'a KeyLocks,
    hash: u64,
}

impl Drop for LockedKey<'_> {
    #[inline]
    fn drop(&mut self) {
        self.locks.release(self.hash);
    }
}

pub(super) struct LockedKeys<'a> {
    locks: &'a KeyLocks,
    hashes: SmallVec<[u64; 16]>,
    taken: usize,
}

impl Drop for LockedKeys<'_> {
    fn drop(&mut self) {
        for &hash in self.hashes[..self.taken].iter().rev() {
            self.locks.release(hash);
        }
    }
}
