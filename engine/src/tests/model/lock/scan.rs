//! A scan of counters, which keeps old values as the real one does.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::atomic::Atomic;
use super::mutex::Mutex;
use super::thread::Backoff;
use crate::key::set::LockSet;

pub struct Scan {
    pub range: LockSet,
    /// Only a snapshot has one, and the models take none.
    pub revision: Option<u64>,
    is_open: Atomic<bool>,
    originals: Mutex<BTreeMap<&'static [u8], u64>>,
}

impl Scan {
    pub fn new(range: LockSet) -> Scan {
        Scan { range, revision: None, is_open: Atomic::default(), originals: Mutex::default() }
    }

    pub fn open(&self) {
        self.is_open.store(true, Release);
    }

    pub fn is_open(&self) -> bool {
        self.is_open.load(Acquire)
    }

    pub fn wait_until_open(&self) {
        let backoff = Backoff::new();
        while !self.is_open() {
            backoff.snooze();
        }
    }

    /// Keeps a key's old value, if this is its first change.
    pub fn preserve(&self, key: &'static [u8], old: u64) {
        self.originals.lock().entry(key).or_insert(old);
    }

    pub fn original(&self, key: &[u8]) -> Option<u64> {
        self.originals.lock().get(key).copied()
    }

    pub fn bytes_held(&self) -> usize {
        self.originals.lock().len() * size_of::<(&[u8], u64)>()
    }

    pub fn finish(&self) {
        self.originals.lock().clear();
    }
}
