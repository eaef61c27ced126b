//! The queue of new keys. It holds copies of them, in batches, so that its lock is seldom taken.
//!
//! Keys that have been through its usual length can wait on in its *extension*.
//!
//! It is only a hint: a key in it may have been removed since, or be in it twice.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{iter, mem};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::reuse::PERIODS_PER_TURNOVER;
use super::sampler::Sampler;
use crate::key::Db;
use crate::limits::LOCATED_AT_ONCE;
use crate::value::codec::{put_bytes, put_number, take_bytes, take_number};

const STRIPES: usize = 16;
/// A longer key is not worth a second copy, and is left to the hand.
const LONGEST_KEY: usize = 1024;
/// The extension takes this many batches at a time, so that one write does not move them all.
const MOST_EXTENDED: usize = 8;

/// Some encoded keys, each with its database.
#[derive(Default)]
pub struct KeyBatch {
    bytes: Vec<u8>,
    count: usize,
    /// The memory that the keys and their values took.
    pub weight: usize,
    /// The sampler's period when it joined the queue.
    period: u32,
}

impl KeyBatch {
    #[inline]
    pub fn push(&mut self, db: Db, key: &[u8], weight: usize) {
        put_number(db.into(), &mut self.bytes);
        put_bytes(key, &mut self.bytes);
        (self.count, self.weight) = (self.count + 1, self.weight + weight);
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn keys(&self) -> impl Iterator<Item = (Db, &[u8])> {
        let mut rest = &self.bytes[..];
        iter::from_fn(move || Some((take_number(&mut rest)? as Db, take_bytes(&mut rest)?)))
    }

    /// The memory that the batch itself takes.
    fn footprint(&self) -> u64 {
        (size_of::<KeyBatch>() + self.bytes.len() / 8 * 9) as u64
    }
}

#[derive(Default)]
pub struct Probation {
    /// The batches that threads are filling.
    open: [CachePadded<Mutex<KeyBatch>>; STRIPES],
    closed: Mutex<Queue>,
    pub sampler: Sampler,
}

#[derive(Default)]
pub struct Queue {
    usual: ProbationQueue,
    /// All of its batches are older than those of `usual`.
    extension: ProbationQueue,
}

/// What some batches add up to.
#[derive(Clone, Copy, Default)]
pub struct Length {
    /// The memory that the keys and their values took.
    pub weight: u64,
    /// The memory that the batches themselves take.
    pub footprint: u64,
}

#[derive(Default)]
struct ProbationQueue {
    batches: VecDeque<KeyBatch>,
    length: Length,
}

impl ProbationQueue {
    fn push(&mut self, batch: KeyBatch) {
        self.length.weight += batch.weight as u64;
        self.length.footprint += batch.footprint();
        self.batches.push_back(batch);
    }

    fn pop(
        &mut self,
        take: impl FnOnce(&mut VecDeque<KeyBatch>) -> Option<KeyBatch>,
    ) -> Option<KeyBatch> {
        let batch = take(&mut self.batches)?;
        self.length.weight -= batch.weight as u64;
        self.length.footprint -= batch.footprint();
        if self.batches.capacity() > 4 * self.batches.len() + 64 {
            self.batches.shrink_to(2 * self.batches.len());
        }
        Some(batch)
    }
}

/// Each method that changes the queue's own memory says by how many bytes.
impl Probation {
    #[inline]
    pub fn push(&self, db: Db, key: &[u8], weight: usize, batch_bytes: usize) -> i64 {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
        if key.len() > LONGEST_KEY {
            return 0;
        }
        let open = &mut *self.open[STRIPE.with(|stripe| *stripe)].lock();
        open.push(db, key, weight);
        if open.count < LOCATED_AT_ONCE && open.weight < batch_bytes {
            return 0;
        }
        let batch = KeyBatch { bytes: open.bytes.clone(), period: self.sampler.now(), ..*open };
        open.bytes.clear();
        (open.count, open.weight) = (0, 0);
        let footprint = batch.footprint();
        self.lock().usual.push(batch);
        footprint as i64
    }

    /// How full a cache must be for its new keys to join the queue. That costs a copy of each, so
    /// it begins just in time for the queue to have its length when the first key is evicted.
    #[inline]
    pub fn begins_at(&self, limit: u64) -> u64 {
        let length = limit / PERIODS_PER_TURNOVER as u64 * u64::from(self.sampler.longest_wait());
        limit.saturating_sub(length.max(limit / 8))
    }

    pub fn clear(&self) -> i64 {
        let queue = mem::take(&mut *self.lock());
        -queue.footprint()
    }

    /// The caller must count any change in [`Queue::footprint`].
    pub fn lock(&self) -> MutexGuard<'_, Queue> {
        self.closed.lock()
    }
}

impl Queue {
    /// The memory that it takes.
    pub fn footprint(&self) -> i64 {
        (self.usual.length.footprint + self.extension.length.footprint) as i64
    }

    /// The period in which its oldest keys came.
    pub fn oldest_period(&self) -> Option<u32> {
        self.extension.batches.front().or(self.usual.batches.front()).map(|batch| batch.period)
    }

    /// Forgets the batches that have been here for this many periods, and leaves their keys to the
    /// hand.
    pub fn drop_older(&mut self, now: u32, periods: u32) {
        let is_old = |oldest: &mut KeyBatch| now.wrapping_sub(oldest.period) >= periods;
        for line in [&mut self.extension, &mut self.usual] {
            while line.pop(|batches| batches.pop_front_if(is_old)).is_some() {}
        }
    }

    pub fn is_extended(&self) -> bool {
        !self.extension.batches.is_empty()
    }

    /// The oldest batch of the usual queue, if that is longer than `most`. A batch's own weight does
    /// not count, or a large value would leave as soon as it came.
    pub fn pop_beyond(&mut self, most: Length) -> Option<KeyBatch> {
        let Length { weight, footprint } = self.usual.length;
        let is_due = |oldest: &mut KeyBatch| {
            weight - oldest.weight as u64 >= most.weight || footprint > most.footprint
        };
        self.usual.pop(|batches| batches.pop_front_if(is_due))
    }

    /// Moves some of the batches that are beyond the `usual` length into the extension.
    pub fn extend(&mut self, usual: Length) {
        for _ in 0..MOST_EXTENDED {
            let Some(batch) = self.pop_beyond(usual) else { return };
            self.extension.push(batch);
        }
    }

    /// The oldest batch of the extension, if it has waited this many periods, or if the extension
    /// takes more than `footprint`.
    pub fn pop_waited(&mut self, now: u32, periods: u32, footprint: u64) -> Option<KeyBatch> {
        let is_too_large = self.extension.length.footprint > footprint;
        let is_due =
            |oldest: &mut KeyBatch| is_too_large || now.wrapping_sub(oldest.period) >= periods;
        self.extension.pop(|batches| batches.pop_front_if(is_due))
    }

    /// The batch that came to the extension last.
    pub fn pop_last_extended(&mut self) -> Option<KeyBatch> {
        self.extension.pop(VecDeque::pop_back)
    }
}
