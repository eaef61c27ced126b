//! The queue of new keys. It holds copies of them, in batches, so that its lock is seldom taken.
//!
//! It is only a hint: a key in it may have been removed since, or be in it twice.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{iter, mem};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::keyspace::codec::{put_bytes, put_number, take_bytes, take_number};
use crate::keyspace::{Db, LOCATED_AT_ONCE};

const STRIPES: usize = 16;
/// A longer key is not worth a second copy, and is left to the hand.
const LONGEST_KEY: usize = 1024;

/// Some encoded keys, each with its database.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    count: usize,
    /// The memory that the keys and their values took.
    pub weight: usize,
}

impl Batch {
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
    fn footprint(&self) -> i64 {
        (size_of::<Batch>() + self.bytes.len() / 8 * 9) as i64
    }
}

#[derive(Default)]
pub struct Probation {
    /// The batches that threads are filling.
    open: [CachePadded<Mutex<Batch>>; STRIPES],
    closed: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<Batch>,
    weight: usize,
    footprint: i64,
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
        let batch = Batch { bytes: open.bytes.clone(), ..*open };
        open.bytes.clear();
        (open.count, open.weight) = (0, 0);
        let (queue, footprint) = (&mut *self.closed.lock(), batch.footprint());
        (queue.weight, queue.footprint) =
            (queue.weight + batch.weight, queue.footprint + footprint);
        queue.batches.push_back(batch);
        footprint
    }

    /// The oldest batch, if the keys in the queue weigh more than `weight`, or the queue itself
    /// takes more than `footprint`.
    pub fn pop_beyond(&self, weight: u64, footprint: u64) -> Option<(Batch, i64)> {
        let queue = &mut *self.closed.lock();
        let is_long = queue.weight as u64 > weight || queue.footprint as u64 > footprint;
        let batch = queue.batches.pop_front_if(|_| is_long)?;
        queue.weight -= batch.weight;
        queue.footprint -= batch.footprint();
        let growth = -batch.footprint();
        Some((batch, growth))
    }

    pub fn clear(&self) -> i64 {
        let queue = mem::take(&mut *self.closed.lock());
        -queue.footprint
    }
}
