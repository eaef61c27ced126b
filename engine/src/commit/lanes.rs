//! Where writers leave their revisions until someone collects them.
//!
//! Each thread has a lane, so the only memory that two writers both write is the counter that numbers
//! the revisions. Copying a revision and its undo record touches only the writer's own lane.

use std::cell::Cell;
use std::mem;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::record::Record;
use super::undo::{Undo, UndoLog};

/// There is a lane for each bit of [`Lanes::active`]. Any further threads share them.
const LANES: usize = u64::BITS as usize;
/// A buffer of records keeps up to this much capacity for the next ones.
pub(super) const KEPT_BYTES: usize = 2 << 20;

pub(super) struct Lanes {
    /// The last number that has been taken. A writer takes one only while it holds its lane.
    last: CachePadded<AtomicU64>,
    /// The lanes that hold revisions. A writer sets its bit before it takes a number.
    active: CachePadded<AtomicU64>,
    lanes: Box<[CachePadded<Mutex<Lane>>; LANES]>,
}

/// Some revisions, with rising numbers.
#[derive(Default)]
pub(super) struct Lane {
    records: Vec<u8>,
    undo: UndoLog,
}

#[inline]
fn own_lane() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local! {
        static OWN: Cell<usize> = const { Cell::new(usize::MAX) };
    }
    if OWN.get() == usize::MAX {
        OWN.set(THREADS.fetch_add(1, Relaxed));
    }
    OWN.get() % LANES
}

impl Lanes {
    pub fn new() -> Lanes {
        let lanes = Box::new(std::array::from_fn(|_| CachePadded::default()));
        Lanes { last: CachePadded::default(), active: CachePadded::default(), lanes }
    }

    #[inline]
    pub fn last(&self) -> u64 {
        self.last.load(SeqCst)
    }

    /// [`last`](Self::last), such that whoever takes a later number sees what the caller has written.
    pub fn last_with_release(&self) -> u64 {
        self.last.fetch_add(0, SeqCst)
    }

    /// Goes on from another number. No writer may be under way.
    pub fn restart(&self, last: u64) {
        assert_eq!(self.active.load(SeqCst), 0, "no revision is left in a lane");
        self.last.store(last, SeqCst);
    }

    /// Numbers a revision, and gives the number and the bytes that the lane now holds. `numbered`
    /// runs before anyone can collect the revision.
    #[inline(always)]
    pub fn push(&self, effects: &[u8], undo: Undo, numbered: impl FnOnce(u64)) -> (u64, usize) {
        let index = own_lane();
        let lane = &mut *self.lanes[index].lock();
        if lane.records.is_empty() {
            self.active.fetch_or(1 << index, SeqCst);
        }
        let number = self.last.fetch_add(1, SeqCst) + 1;
        Record::Revision(number, effects).encode(&mut lane.records);
        lane.undo.push(number, undo);
        numbered(number);
        (number, lane.records.len())
    }

    /// Swaps the active lanes for empty ones from `spares`. It gives the last number that they cover,
    /// and their contents. With `takes_next`, the number after that is the caller's own.
    ///
    /// Only one thread at a time may call this, since it holds several lanes at once.
    pub fn drain<'s>(&self, spares: &'s mut Vec<Lane>, takes_next: bool) -> (u64, &'s mut [Lane]) {
        let mut guards = SmallVec::<[_; 4]>::new();
        let mut held = 0;
        // Once every active lane is held, those lanes have all the numbers taken so far, and no other.
        let last = loop {
            let last = self.last();
            let mut missing = self.active.load(SeqCst) & !held;
            let take_next = || self.last.compare_exchange(last, last + 1, SeqCst, SeqCst).is_ok();
            if missing == 0 && (!takes_next || take_next()) {
                break last;
            }
            held |= missing;
            while missing != 0 {
                guards.push(self.lanes[missing.trailing_zeros() as usize].lock());
                missing &= missing - 1;
            }
        };
        self.active.fetch_and(!held, SeqCst);
        let count = guards.len();
        spares.resize_with(spares.len().max(count), Lane::default);
        for (mut guard, spare) in guards.into_iter().zip(&mut *spares) {
            mem::swap(&mut *guard, spare);
        }
        (last, &mut spares[..count])
    }
}

/// Empties lanes that hold the revisions in `after + 1..=last`, and appends those to `records` in order.
pub(super) fn merge(
    lanes: &mut [Lane],
    (after, last): (u64, u64),
    records: &mut Vec<u8>,
    undo: &mut UndoLog,
) {
    match lanes {
        [only] if records.is_empty() => mem::swap(records, &mut only.records),
        [only] => records.extend_from_slice(&only.records),
        _ => interleave(lanes, after, last, records),
    }
    for lane in lanes {
        lane.records.clear();
        lane.records.shrink_to(KEPT_BYTES);
        undo.append(&mut lane.undo);
    }
}

/// The numbers have no gaps, so each record's place follows from its number, with no sorting.
fn interleave(lanes: &[Lane], after: u64, last: u64, records: &mut Vec<u8>) {
    let mut ordered: Vec<&[u8]> = vec![&[]; (last - after) as usize];
    for lane in lanes {
        let mut rest = &lane.records[..];
        while !rest.is_empty() {
            let start = rest;
            let Some(Record::Revision(number, _)) = Record::take(&mut rest) else {
                unreachable!("a lane holds only revisions");
            };
            ordered[(number - after - 1) as usize] = &start[..start.len() - rest.len()];
        }
    }
    for record in ordered {
        assert!(!record.is_empty(), "each number that is taken is collected");
        records.extend_from_slice(record);
    }
}
