//! Takes revisions into the history, and wakes the readers that they concern.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::cursor::{Lineage, Run};
use super::flushes::Flushes;
use super::history::{Chunk, History, Limit};
use super::stamps::Stamp;
use crate::blocking::{Index, Range, Waiters, Woken};
use crate::key::Db;
use crate::key::order::{Key, KeyOrder};
use crate::store::clock::WallClock;
use crate::value::effect::Effect;

pub struct Feed {
    pub(crate) order: KeyOrder,
    pub(crate) limit: Limit,
    pub(crate) clock: Arc<WallClock>,
    /// Writers are to hand over their revisions. It is set a moment before the history is kept.
    pub(crate) is_recording: AtomicBool,
    /// Held while the history is being started.
    pub(crate) starting: Mutex<()>,
    pub(crate) state: CachePadded<Mutex<FeedState>>,
}

pub(crate) struct FeedState {
    pub(crate) is_kept: bool,
    pub(crate) history: History,
    pub(crate) lineage: Lineage,
    /// No cursor that has been given out is later than this.
    pub(crate) latest_cursor: u64,
    /// The readers that have yet to be woken.
    pub(crate) readers: Index<Waiters>,
    pub(crate) tickets_made: u64,
    /// Each ticket that is in use has a share of this. It is replaced when the history stops.
    pub(crate) in_use: Arc<()>,
    /// Tells the tickets that there are now how far back the next undo goes.
    pub(crate) undone_to: Arc<OnceLock<u64>>,
}

/// What a data directory needs to bring back a history.
pub struct SavedHistory {
    /// It starts after this revision.
    pub floor: u64,
    pub runs: Vec<Run>,
    pub chunks: Vec<Chunk>,
    pub stamps: Vec<Stamp>,
    pub flushes: Flushes,
}

impl Feed {
    pub fn new(order: KeyOrder, bytes: usize, age: Duration, clock: Arc<WallClock>) -> Feed {
        let limit = Limit::new(bytes, age);
        let state = FeedState {
            is_kept: false,
            history: History::after(0, limit),
            lineage: Lineage::random(),
            latest_cursor: 0,
            readers: Index::default(),
            tickets_made: 0,
            in_use: Arc::default(),
            undone_to: Arc::default(),
        };
        let (is_recording, starting) = Default::default();
        Feed { order, limit, clock, is_recording, starting, state: Mutex::new(state).into() }
    }

    #[inline]
    pub fn is_recording(&self) -> bool {
        self.is_recording.load(SeqCst)
    }

    /// The memory that the history takes.
    pub fn bytes(&self) -> usize {
        self.state.lock().history.bytes()
    }

    /// Takes the next revision, with this number or the next one, and gives the number.
    #[inline(always)]
    pub(crate) fn record(
        &self,
        number: Option<u64>,
        effects: &[u8],
        may_wake: impl FnOnce(&Index<Waiters>) -> bool,
        woken: &mut Woken,
    ) -> u64 {
        let incoming = self.limit.prepare(effects);
        let state = &mut *self.state.lock();
        let number = number.unwrap_or(state.history.last + 1);
        if state.is_kept && number > state.history.last {
            state.history.push(number, effects, incoming);
            if !state.readers.is_empty() && may_wake(&state.readers) {
                self.wake_readers(&mut state.readers, number, effects, woken);
            }
        }
        number
    }

    #[inline(never)]
    fn wake_readers(
        &self,
        readers: &mut Index<Waiters>,
        revision: u64,
        effects: &[u8],
        woken: &mut Woken,
    ) {
        let (mut room, mut touched) = (Key::new(), Vec::new());
        for Effect { db, op } in Effect::decode(effects) {
            let mut wake = |range: &_, waiters: &mut Waiters| {
                waiters.values().for_each(|waiter| woken.add(waiter, revision));
                touched.push(Arc::clone(range));
            };
            if let Some(key) = op.key().map(|key| self.order.encode_in(key, &mut room)) {
                if readers.may_hold(db, key) {
                    readers.ranges.holding(db, key, wake);
                }
            } else {
                for interval in &op.selection().intervals(self.order) {
                    readers.ranges.overlapping(&Range::new(db, interval), &mut wake);
                }
            }
            while let Some(range) = touched.pop() {
                readers.remove(&range);
            }
            if readers.is_empty() {
                return;
            }
        }
    }

    /// The time that revisions age by, in Unix milliseconds.
    pub fn now(&self) -> u64 {
        self.clock.read()
    }

    /// Notes that every revision so far had been made by `time`, and forgets those that are too old.
    pub fn stamp(&self, time: u64) {
        if self.is_recording() {
            let now = self.now();
            self.state.lock().history.age(time, now);
        }
    }

    /// The databases of which the history has values, so that a flush has work even if they are empty.
    pub(crate) fn databases_with_values(&self) -> Vec<Db> {
        let Some(state) = self.is_recording().then(|| self.state.lock()) else { return Vec::new() };
        state.history.flushes.with_values(state.history.floor).collect()
    }

    /// Stops keeping the history if no cursor could be honoured anyway, and says whether it did.
    pub(crate) fn stop_if_unused(&self) -> bool {
        self.stop_if(|state| {
            Arc::strong_count(&state.in_use) == 1 && state.latest_cursor < state.history.floor
        })
    }

    fn stop_if(&self, is_due: impl FnOnce(&FeedState) -> bool) -> bool {
        let state = self.is_recording().then(|| self.state.lock());
        let Some(mut state) = state.filter(|state| state.is_kept && is_due(state)) else {
            return false;
        };
        (state.is_kept, state.in_use) = (false, Arc::default());
        self.is_recording.store(false, SeqCst);
        let empty = History::after(state.history.last + 1, self.limit);
        let old = std::mem::replace(&mut state.history, empty);
        // The chunks are freed after the lock is released.
        drop((state, old));
        true
    }
}

/// For the log, which calls these in the order of its revisions, and also while it loads.
impl Feed {
    /// Takes a revision, if a history is being kept.
    #[inline(always)]
    pub fn push(&self, number: u64, effects: &[u8], woken: &mut Woken) {
        if self.is_recording() {
            self.record(Some(number), effects, |_| true, woken);
        }
    }

    /// Keeps the revisions after `floor`, unless a history is being kept already. `runs` are those
    /// before the current one, if they are not known yet.
    pub fn start(&self, floor: u64, runs: Option<Vec<Run>>) {
        let state = &mut *self.state.lock();
        if !std::mem::replace(&mut state.is_kept, true) {
            (state.history, state.latest_cursor) = (History::after(floor, self.limit), floor);
            state.lineage.earlier = runs.unwrap_or_else(|| state.lineage.since(floor).to_vec());
            self.is_recording.store(true, SeqCst);
        }
    }

    /// Frees the history, as the run that wrote the log did at this point.
    pub fn stop(&self) {
        self.stop_if(|_| true);
    }

    /// Notes who makes the revisions after `revision`. An earlier run may have given out any cursor.
    pub fn begin_run(&self, history: u128, group: u64, run: u64, revision: u64) {
        let mut state = self.state.lock();
        state.lineage.go_on(history, group, run, revision);
        state.latest_cursor = revision;
    }

    /// Notes a flush ahead of its revision, since a snapshot has no values from before it.
    pub fn expect_flush(&self, db: Db, revision: u64) {
        self.state.lock().history.flushes.note_redaction(db, revision);
    }

    /// Forgets the revisions after `last`, which have been undone.
    pub fn truncate(&self, last: u64) {
        let mut state = self.state.lock();
        state.history.truncate(last);
        std::mem::take(&mut state.undone_to).get_or_init(|| last);
    }

    /// Forgets everything up to `revision`, since the history lacks a change before it.
    pub fn compact(&self, revision: u64) {
        let mut woken = Woken::default();
        let FeedState { history, readers, .. } = &mut *self.state.lock();
        *history = History::after(revision, self.limit);
        readers
            .ranges
            .for_each(|waiters| waiters.values().for_each(|one| woken.add(one, revision)));
    }

    /// [`compact`](Self::compact), unless the history reaches `revision` already.
    pub fn skip_to(&self, revision: u64) {
        if self.state.lock().history.last < revision {
            self.compact(revision);
        }
    }

    /// The history is not stopped for want of use while this lives.
    pub fn keep(&self) -> Arc<()> {
        Arc::clone(&self.state.lock().in_use)
    }

    /// The whole history, if one is being kept.
    pub fn save(&self) -> Option<SavedHistory> {
        self.save_with(|history| (history.floor, history.chunks()))
    }

    /// An empty history that starts where this one ends, if one is being kept.
    pub fn save_end(&self) -> Option<SavedHistory> {
        self.save_with(|history| (history.last, Vec::new()))
    }

    fn save_with(&self, part: impl FnOnce(&History) -> (u64, Vec<Chunk>)) -> Option<SavedHistory> {
        let state = Some(self.state.lock()).filter(|state| state.is_kept)?;
        let (floor, chunks) = part(&state.history);
        let runs = state.lineage.since(floor).to_vec();
        let stamps = state.history.stamps.iter().filter(|stamp| stamp.last > floor).collect();
        Some(SavedHistory { floor, runs, chunks, stamps, flushes: state.history.flushes.clone() })
    }
}
