//! The latest revisions, within limits on their size and their age.
//!
//! They lie in chunks that never change once they are full. So a reader takes a reference to one
//! chunk at a time, and reads it with no lock held.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::flushes::Flushes;
use super::stamps::Stamps;
use crate::value::codec::{put_bytes, put_number, take, take_number};

const CHUNK_BYTES: usize = 16 << 10;
/// About what keeping a chunk takes besides its bytes.
const CHUNK_OVERHEAD: usize = 64;
/// The most bytes that a revision's step and length take.
const LONGEST_HEAD: usize = 12;

/// Consecutive revisions. Each is stored as the step from the previous number, and then its effects.
#[derive(Clone)]
pub struct HistoryChunk {
    first: u64,
    last: u64,
    bytes: Arc<Vec<u8>>,
}

impl HistoryChunk {
    /// Each revision's number and encoded effects.
    #[inline]
    pub fn revisions(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let (mut number, mut rest) = (self.first, &self.bytes[..]);
        std::iter::from_fn(move || {
            number += take_number(&mut rest)?;
            let len = take_number(&mut rest)?;
            Some((number, take(&mut rest, len)?))
        })
    }

    fn size(&self) -> usize {
        self.bytes.len() + CHUNK_OVERHEAD
    }
}

/// How much is kept.
#[derive(Clone, Copy)]
pub(crate) struct HistoryLimit {
    bytes: usize,
    /// Chunks are dropped whole, so they are small beside the limit.
    chunk: usize,
    /// The age is in milliseconds.
    age: u64,
}

/// A revision on its way in. A large one is copied before the history is locked.
pub(crate) enum Incoming {
    Small,
    Large(Vec<u8>),
    TooLarge,
}

impl HistoryLimit {
    pub fn new(bytes: usize, age: Duration) -> HistoryLimit {
        let chunk = (bytes / 8).clamp(bytes.min(4 * CHUNK_OVERHEAD), CHUNK_BYTES);
        HistoryLimit { bytes, chunk, age: age.as_millis().try_into().unwrap_or(u64::MAX) }
    }

    #[inline(always)]
    pub fn prepare(self, effects: &[u8]) -> Incoming {
        if effects.len() + LONGEST_HEAD <= self.chunk {
            return Incoming::Small;
        }
        self.prepare_large(effects.len(), |out| out.extend_from_slice(effects))
    }

    /// Prepares a revision that gets a chunk to itself. `fill` appends the `len` bytes of its effects.
    #[cold]
    pub fn prepare_large(self, len: usize, fill: impl FnOnce(&mut Vec<u8>)) -> Incoming {
        if len + LONGEST_HEAD > self.bytes {
            return Incoming::TooLarge;
        }
        let mut bytes = Vec::with_capacity(len + LONGEST_HEAD);
        put_number(0, &mut bytes);
        put_number(len as u64, &mut bytes);
        fill(&mut bytes);
        Incoming::Large(bytes)
    }
}

#[inline(always)]
fn put_revision(step: u64, effects: &[u8], out: &mut Vec<u8>) {
    put_number(step, out);
    put_bytes(effects, out);
}

/// A history has every revision after `floor`, up to `last`. Its first chunk may start with earlier ones.
pub(crate) struct History {
    limit: HistoryLimit,
    pub floor: u64,
    pub last: u64,
    chunks: VecDeque<HistoryChunk>,
    chunk_bytes: usize,
    /// The chunk that is being filled, and its first revision.
    open: Vec<u8>,
    first_open: u64,
    pub stamps: Stamps,
    pub flushes: Flushes,
}

impl History {
    pub fn after(floor: u64, limit: HistoryLimit) -> History {
        let (chunks, chunk_bytes, open, first_open, flushes) = Default::default();
        let (last, stamps) = (floor, Stamps::new(limit.age));
        History { limit, floor, last, chunks, chunk_bytes, open, first_open, stamps, flushes }
    }

    pub fn bytes(&self) -> usize {
        self.chunk_bytes + self.open.len()
    }

    /// Adds a revision that is later than `last`.
    #[inline(always)]
    pub fn push(&mut self, number: u64, effects: &[u8], incoming: Incoming) {
        self.flushes.note(number, effects);
        match incoming {
            Incoming::Small => {
                if self.open.len() + effects.len() + LONGEST_HEAD > self.limit.chunk {
                    self.close_chunk();
                }
                if self.open.is_empty() {
                    (self.first_open, self.last) = (number, number);
                }
                put_revision(number - self.last, effects, &mut self.open);
            }
            Incoming::Large(bytes) => {
                self.close_chunk();
                self.add_chunk(HistoryChunk {
                    first: number,
                    last: number,
                    bytes: Arc::new(bytes),
                });
            }
            Incoming::TooLarge => *self = History::after(number, self.limit),
        }
        self.last = number;
        if self.bytes() > self.limit.bytes {
            self.trim();
        }
    }

    #[inline(never)]
    fn trim(&mut self) {
        while self.bytes() > self.limit.bytes
            && let Some(oldest) = self.chunks.pop_front()
        {
            self.chunk_bytes -= oldest.size();
            self.floor = oldest.last;
        }
    }

    /// Notes that all its revisions had been made by `time`, and forgets those that are too old.
    pub fn age(&mut self, time: u64, now: u64) {
        if self.last > self.floor {
            self.stamps.add(self.last, time);
        }
        let Some(floor) = self.stamps.take_expired(now).filter(|&last| last > self.floor) else {
            return;
        };
        self.floor = floor;
        while let Some(oldest) = self.chunks.pop_front_if(|chunk| chunk.last <= floor) {
            self.chunk_bytes -= oldest.size();
        }
        if floor == self.last {
            self.open.clear();
        }
    }

    fn add_chunk(&mut self, chunk: HistoryChunk) {
        let follows = self.chunks.back().is_none_or(|previous| previous.last < chunk.first);
        assert!(follows, "chunks are in the order of their revisions");
        self.chunk_bytes += chunk.size();
        self.chunks.push_back(chunk);
    }

    /// Copies the open chunk to a full one. Its buffer is used again, so that writers find it in the cache.
    #[inline(never)]
    fn close_chunk(&mut self) {
        if let Some(chunk) = self.copy_open() {
            self.add_chunk(chunk);
        }
        self.open.clear();
    }

    fn copy_open(&self) -> Option<HistoryChunk> {
        let (first, last) = (self.first_open, self.last);
        (!self.open.is_empty()).then(|| HistoryChunk {
            first,
            last,
            bytes: Arc::new(self.open.clone()),
        })
    }

    /// The chunk with the first revision after this one, if there is any.
    pub fn chunk_after(&self, revision: u64) -> Option<HistoryChunk> {
        let full = self.chunks.get(self.chunks.partition_point(|chunk| chunk.last <= revision));
        full.cloned().or_else(|| (revision < self.last).then(|| self.copy_open())?)
    }

    pub fn chunks(&self) -> Vec<HistoryChunk> {
        self.chunks.iter().cloned().chain(self.copy_open()).collect()
    }

    /// Drops the revisions after `last`, which have been undone.
    pub fn truncate(&mut self, last: u64) {
        self.close_chunk();
        let mut cut = None;
        while let Some(chunk) = self.chunks.pop_back_if(|chunk| chunk.last > last) {
            self.chunk_bytes -= chunk.size();
            cut = Some(chunk);
        }
        self.floor = self.floor.min(last);
        self.last = self.chunks.back().map_or(self.floor, |chunk| chunk.last);
        self.stamps.truncate(last);
        if self.flushes.since(last).next().is_some() {
            self.flushes.reset();
            for (number, effects) in self.chunks.iter().flat_map(HistoryChunk::revisions) {
                self.flushes.note(number, effects);
            }
        }
        let kept = self.floor + 1..=last;
        for (number, effects) in cut.iter().flat_map(HistoryChunk::revisions) {
            if kept.contains(&number) {
                self.push(number, effects, self.limit.prepare(effects));
            }
        }
        self.trim();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::key::order::tests::seeded;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 200, ..seeded() })]

        #[test]
        fn it_has_every_revision_after_its_floor_and_stays_within_its_limit(
            bytes in 64..6000usize,
            steps in prop::collection::vec(
                (1..4u64, prop_oneof![20 => 0..60usize, 1 => 0..3000usize], 0..200u64), 0..200,
            ),
        ) {
            let (limit, mut number, mut model) = (HistoryLimit::new(bytes, Duration::from_millis(90)), 7, Vec::new());
            let mut history = History::after(number, limit);
            for (step, len, undone) in steps {
                number += step;
                model.push((number, vec![number as u8; len]));
                let effects = vec![number as u8; len];
                history.push(number, &effects, limit.prepare(&effects));
                history.age(number, number);
                if undone < 8 {
                    history.truncate(number - undone);
                    model.retain(|(kept, _)| *kept <= number - undone);
                }
                let (mut read, mut at) = (Vec::new(), history.floor);
                while let Some(chunk) = history.chunk_after(at) {
                    let later = chunk.revisions().filter(|&(n, _)| n > at);
                    read.extend(later.map(|(n, effects)| (n, effects.to_vec())));
                    at = chunk.last;
                }
                prop_assert_eq!(at, history.last);
                prop_assert!(model.iter().filter(|(n, _)| *n > history.floor).eq(&read));
                prop_assert!(history.bytes() <= bytes);
                prop_assert!(undone < 8 || read.iter().all(|(n, _)| n + 120 > number));
            }
        }
    }
}
