//! Takes revisions into the history, and wakes the readers that they concern.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::cursor::{Lineage, Run};
use super::flushes::Flushes;
use super::history::{History, HistoryChunk, HistoryLimit, Incoming};
use super::stamps::Stamp;
use crate::blocking::{Filter, Index, Range, Waiters, Woken};
use crate::key::Db;
use crate::key::order::{Key, KeyOrder};
use crate::store::clock::WallClock;
use crate::value::effect::Effect;

pub struct Feed {
    pub(crate) order: KeyOrder,
    pub(crate) limit: HistoryLimit,
    pub(crate) clock: Arc<WallClock>,
    /// While this is set, writers make revisions. It is set a moment before the history is kept.
    pub(crate) is_recording: AtomicBool,
    /// Held while the history is being started.
    pub(crate) starting: Mutex<()>,
    /// The filter of the readers' index, which writers consult without the lock.
    readers_filter: Arc<Filter>,
    /// A revision after this one concerns no reader, so it need not be compared with their ranges.
    check_through: CachePadded<AtomicU64>,
    pub(crate) state: CachePadded<FeedLock>,
}

/// The commit pipeline, where revisions wait until they are collected and given to the feed.
pub(crate) trait Upstream: Send + Sync {
    /// Gives the feed every revision that has been numbered.
    fn collect(&self);

    /// The last revision. Whoever makes a later one sees what the caller has written.
    fn last_with_release(&self) -> u64;
}

pub(crate) struct FeedLock {
    upstream: OnceLock<Weak<dyn Upstream>>,
    as_is: Mutex<FeedState>,
}

impl FeedLock {
    /// Locks the state once it has every revision so far. The pipeline itself must use `as_is`.
    pub fn lock(&self) -> MutexGuard<'_, FeedState> {
        if let Some(upstream) = self.upstream() {
            upstream.collect();
        }
        self.as_is.lock()
    }

    fn upstream(&self) -> Option<Arc<dyn Upstream>> {
        self.upstream.get()?.upgrade()
    }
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
    /// Each ticket that is in use holds a clone of this. It is replaced when the history stops.
    pub(crate) in_use: Arc<()>,
    /// The next undo sets this to the last revision that it keeps, for the tickets made before it.
    pub(crate) undone_to: Arc<OnceLock<u64>>,
}

/// What a data directory needs to bring back a history.
pub struct SavedHistory {
    /// It starts after this revision.
    pub floor: u64,
    /// The runs that have ended, and the current one.
    pub runs: Vec<Run>,
    pub run: u64,
    pub chunks: Vec<HistoryChunk>,
    pub stamps: Vec<Stamp>,
    pub flushes: Flushes,
}

impl Feed {
    pub fn new(order: KeyOrder, bytes: usize, age: Duration, clock: Arc<WallClock>) -> Feed {
        let limit = HistoryLimit::new(bytes, age);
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
        Feed {
            order,
            limit,
            clock,
            is_recording: AtomicBool::new(false),
            starting: Mutex::default(),
            readers_filter: Arc::clone(&state.readers.filter),
            check_through: CachePadded::default(),
            state: FeedLock { upstream: OnceLock::new(), as_is: Mutex::new(state) }.into(),
        }
    }

    pub(crate) fn set_upstream(&self, upstream: Weak<dyn Upstream>) {
        assert!(self.state.upstream.set(upstream).is_ok(), "a feed has one upstream");
    }

    #[inline]
    pub fn is_recording(&self) -> bool {
        self.is_recording.load(SeqCst)
    }

    /// The memory that the history takes.
    pub fn bytes(&self) -> usize {
        self.state.lock().history.bytes()
    }

    /// Whether a revision that has just been numbered may concern a reader. If so, its writer must
    /// have it collected.
    #[inline(always)]
    pub(crate) fn may_wake(&self, number: u64, effects: &[u8]) -> bool {
        !self.readers_filter.is_empty() && self.passes_filter(number, effects)
    }

    #[inline(never)]
    fn passes_filter(&self, number: u64, effects: &[u8]) -> bool {
        let mut room = Key::new();
        let passes = Effect::decode(effects).any(|Effect { db, op }| {
            let may_hold =
                |key| self.readers_filter.may_hold(db, self.order.encode_in(key, &mut room));
            op.key().is_none_or(may_hold)
        });
        if passes {
            self.check_through.fetch_max(number, SeqCst);
        }
        passes
    }

    /// Unlocks the state after a reader has been added. The revisions that are still upstream were
    /// made by writers who did not know of that reader, so they are checked for it now.
    pub(super) fn unlock_after_new_reader(&self, state: MutexGuard<FeedState>) {
        if let Some(upstream) = self.state.upstream() {
            self.check_through.fetch_max(upstream.last_with_release(), SeqCst);
            drop(state);
            upstream.collect();
        }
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
        self.clock.read_trusted()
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

/// For the pipeline, and for whoever loads or replicates revisions. They call these in the order of
/// the revisions.
impl Feed {
    /// Takes a revision that did not come through the pipeline, if a history is being kept.
    #[inline]
    pub fn push(&self, number: u64, effects: &[u8], woken: &mut Woken) {
        if self.is_recording() {
            self.push_prepared(number, effects, self.limit.prepare(effects), woken);
        }
    }

    /// Makes the history's copy of a large revision, unless it would not fit. `fill` appends the
    /// `len` bytes of its effects.
    pub(crate) fn prepare_large(&self, len: usize, fill: impl FnOnce(&mut Vec<u8>)) -> Incoming {
        self.limit.prepare_large(len, fill)
    }

    /// Takes a revision. If it is a large one, `effects` need not have their values.
    #[inline]
    pub(crate) fn push_prepared(
        &self,
        number: u64,
        effects: &[u8],
        incoming: Incoming,
        woken: &mut Woken,
    ) {
        let state = &mut *self.state.as_is.lock();
        if state.is_kept && number > state.history.last {
            state.history.push(number, effects, incoming);
            if !state.readers.is_empty() {
                self.wake_readers(&mut state.readers, number, effects, woken);
            }
        }
    }

    /// Takes small revisions, each of whose writers has asked whether it [may wake](Self::may_wake).
    #[inline]
    pub(crate) fn push_all<'e>(
        &self,
        revisions: impl Iterator<Item = (u64, &'e [u8])>,
        woken: &mut Woken,
    ) {
        let state = self.is_recording().then(|| self.state.as_is.lock());
        let Some(mut state) = state.filter(|state| state.is_kept) else { return };
        let FeedState { history, readers, .. } = &mut *state;
        let check_through = self.check_through.load(SeqCst);
        for (number, effects) in revisions {
            assert!(number > history.last, "the feed gets each revision once, in order");
            history.push(number, effects, self.limit.prepare(effects));
            if number <= check_through && !readers.is_empty() {
                self.wake_readers(readers, number, effects, woken);
            }
        }
    }

    /// Keeps the revisions after `floor`, unless a history is being kept already. `runs` are those
    /// before the current one, if they are not known yet.
    pub fn start(&self, floor: u64, runs: Option<Vec<Run>>) {
        let state = &mut *self.state.as_is.lock();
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

    /// Notes which run of the server makes the revisions after `revision`. An earlier run may have given
    /// out a cursor for any revision up to there.
    pub fn begin_run(&self, history: u128, group: u64, run: u64, revision: u64) {
        let mut state = self.state.as_is.lock();
        state.lineage.go_on(history, group, run, revision);
        state.latest_cursor = revision;
    }

    /// Notes a flush ahead of its revision, since a snapshot has no values from before it.
    pub fn expect_flush(&self, db: Db, revision: u64) {
        self.state.as_is.lock().history.flushes.note_redaction(db, revision);
    }

    /// Forgets the revisions after `last`, which have been undone.
    pub fn truncate(&self, last: u64) {
        let mut state = self.state.as_is.lock();
        state.history.truncate(last);
        std::mem::take(&mut state.undone_to).get_or_init(|| last);
    }

    /// Forgets everything up to `revision`, since the history lacks a change before it.
    pub fn compact(&self, revision: u64) {
        let mut woken = Woken::default();
        let FeedState { history, readers, .. } = &mut *self.state.as_is.lock();
        *history = History::after(revision, self.limit);
        readers
            .ranges
            .for_each(|waiters| waiters.values().for_each(|one| woken.add(one, revision)));
    }

    /// Takes the lineage of a snapshot that has the revisions after `floor`, up to `last`. Those that
    /// the feed has are forgotten, unless the snapshot's go on from them.
    pub(crate) fn adopt(&self, mut lineage: Lineage, floor: u64, last: u64) {
        let mut state = self.state.as_is.lock();
        let own_end = state.lineage.cursor(state.history.last);
        let goes_on = lineage.revision(own_end, floor, last).is_ok();
        if goes_on {
            let older = state.lineage.since(state.history.floor).iter();
            lineage.earlier.splice(..0, older.filter(|run| run.last < floor).copied());
        }
        state.lineage = lineage;
        drop(state);
        if !goes_on {
            self.compact(floor);
        }
    }

    /// The history is not stopped for want of use while this lives.
    pub fn keep(&self) -> Arc<()> {
        Arc::clone(&self.state.as_is.lock().in_use)
    }

    /// The whole history, if one is being kept.
    pub fn save(&self) -> Option<SavedHistory> {
        self.save_with(|history| (history.floor, history.chunks()))
    }

    /// An empty history that starts where this one ends, if one is being kept.
    pub fn save_end(&self) -> Option<SavedHistory> {
        self.save_with(|history| (history.last, Vec::new()))
    }

    fn save_with(
        &self,
        part: impl FnOnce(&History) -> (u64, Vec<HistoryChunk>),
    ) -> Option<SavedHistory> {
        let state = Some(self.state.as_is.lock()).filter(|state| state.is_kept)?;
        let (floor, chunks) = part(&state.history);
        let runs = state.lineage.since(floor).to_vec();
        let stamps = state.history.stamps.iter().filter(|stamp| stamp.last > floor).collect();
        let (run, flushes) = (state.lineage.run, state.history.flushes.clone());
        Some(SavedHistory { floor, runs, run, chunks, stamps, flushes })
    }
}
