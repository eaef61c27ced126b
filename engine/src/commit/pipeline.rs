//! The pipeline as writers see it: taking a revision, and collecting the lanes.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::batch::RevisionBatch;
use super::chunked::{ChunkedBytes, LONGEST_COPY};
use super::group::GroupCommit;
use super::journal::Journal;
use super::lanes::{KEPT_BYTES, Lane, Lanes, merge};
use super::record::Record;
use super::undo::{Undo, UndoLog};
use super::watermark::Watermark;
use crate::blocking::Woken;
use crate::feed::{Feed, Upstream};

/// A lane is collected once it holds this many bytes, whether or not anyone waits. A sink usually takes
/// it sooner, which saves a copy, so with a sink a lane may hold more.
const FULL_LANE: usize = 128 << 10;
const FULL_LANE_WITH_SINK: usize = 1 << 20;

pub struct Pipeline {
    pub(super) feed: Arc<Feed>,
    pub(super) lanes: Lanes,
    /// Whether the queue has a watermark, for those who do not hold its lock.
    pub(super) has_sink: AtomicBool,
    /// The last revision that the feed and the open batch have been given.
    pub(super) collected: CachePadded<AtomicU64>,
    pub(super) queue: CachePadded<Mutex<BatchQueue>>,
    pub(super) group: CachePadded<GroupCommit>,
}

/// The revisions that have been collected and are not yet durable.
#[derive(Default)]
pub(super) struct BatchQueue {
    /// Oldest first. The sink has been given the first `in_flight` of them.
    pub(super) closed: VecDeque<ClosedBatch>,
    pub(super) in_flight: usize,
    /// It follows the last closed batch, and stays empty while there is no sink.
    pub(super) open: RevisionBatch,
    pub(super) open_undo: UndoLog,
    /// The sink's, if there is one.
    pub(super) watermark: Option<Arc<Watermark>>,
    /// Empty buffers that are kept for their capacity.
    pub(super) spare_lanes: Vec<Lane>,
    pub(super) spare_records: ChunkedBytes,
    pub(super) spare_undo: UndoLog,
}

pub(super) struct ClosedBatch {
    pub(super) batch: Arc<RevisionBatch>,
    pub(super) undo: UndoLog,
    pub(super) waiters: usize,
}

impl Pipeline {
    pub(crate) fn new(feed: Arc<Feed>) -> Arc<Pipeline> {
        Arc::new_cyclic(|pipeline: &Weak<Pipeline>| {
            feed.set_upstream(pipeline.clone());
            Pipeline {
                feed,
                lanes: Lanes::new(),
                has_sink: AtomicBool::new(false),
                collected: CachePadded::default(),
                queue: CachePadded::default(),
                group: CachePadded::default(),
            }
        })
    }

    /// The last revision. It covers every write that a command which has finished made or saw.
    #[inline]
    pub fn last_revision(&self) -> u64 {
        self.lanes.last()
    }

    /// Where to learn the fate of the revisions that are made now. With no sink, none can be lost.
    pub fn watermark(&self) -> Option<Arc<Watermark>> {
        self.has_sink.load(SeqCst).then(|| self.queue.lock().watermark.clone())?
    }

    /// Notes that a client waits for a revision, so that its batch becomes due.
    pub fn want(&self, revision: u64) {
        self.group.join(revision);
    }

    #[inline(always)]
    pub(crate) fn push(&self, effects: &mut ChunkedBytes, undo: Undo) -> u64 {
        let Some(bytes) = effects.as_slice().filter(|bytes| bytes.len() <= LONGEST_COPY) else {
            return self.push_large(effects, undo);
        };
        let mut may_wake = false;
        let (number, held) =
            self.lanes.push(bytes, undo, |number| may_wake = self.feed.may_wake(number, bytes));
        let full = if self.has_sink.load(SeqCst) { FULL_LANE_WITH_SINK } else { FULL_LANE };
        if may_wake || held >= full {
            self.collect_for_writer(may_wake || held >= KEPT_BYTES);
        }
        number
    }

    /// A writer whose lane is merely full does not wait for another thread that is collecting. It `must`
    /// wait if its revision may wake a reader, or if its lane has grown far past full.
    #[inline(never)]
    fn collect_for_writer(&self, must: bool) {
        let mut woken = Woken::default();
        if let Some(mut queue) = if must { Some(self.queue.lock()) } else { self.queue.try_lock() }
        {
            self.drain_lanes(&mut queue, false, &mut woken);
        }
    }

    /// A large revision skips the lanes, so that it is moved into its batch and never copied whole.
    #[cold]
    fn push_large(&self, effects: &mut ChunkedBytes, undo: Undo) -> u64 {
        let for_feed = |effects: &ChunkedBytes| {
            let fill = |out: &mut Vec<u8>| effects.copy_into(0..effects.len(), out);
            (effects.without_shared_values(), self.feed.prepare_large(effects.len(), fill))
        };
        // The history's own copy is made before anything is locked.
        let prepared = self.feed.is_recording().then(|| for_feed(effects));
        let mut woken = Woken::default();
        let queue = &mut *self.queue.lock();
        self.drain_lanes(queue, true, &mut woken);
        let number = queue.open.last + 1;
        if self.feed.is_recording() {
            let (outline, incoming) = prepared.unwrap_or_else(|| for_feed(effects));
            self.feed.push_prepared(number, &outline, incoming, &mut woken);
        }
        Record::encode_revision_head(number, effects.len(), queue.open.records.tail());
        queue.open.records.append(effects);
        queue.open_undo.push(number, undo);
        self.note_collected(queue, number);
        number
    }

    /// Adds an empty revision and, in the same batch, the record that `record` makes for its number.
    /// The batch becomes due.
    pub(crate) fn push_record(&self, record: impl FnOnce(u64) -> Record<'static>) -> u64 {
        let mut woken = Woken::default();
        let queue = &mut *self.queue.lock();
        self.drain_lanes(queue, true, &mut woken);
        let number = queue.open.last + 1;
        self.feed.push(number, &[], &mut woken);
        Record::Revision(number, &[]).encode(queue.open.records.tail());
        record(number).encode(queue.open.records.tail());
        self.note_collected(queue, number);
        self.group.hurry();
        number
    }

    /// Runs `work` with every revision so far collected, and with none being collected meanwhile.
    pub(super) fn with_collected<T>(&self, work: impl FnOnce(&mut BatchQueue) -> T) -> T {
        let mut woken = Woken::default();
        let queue = &mut *self.queue.lock();
        self.drain_lanes(queue, false, &mut woken);
        work(queue)
    }

    /// Gives the revisions in the lanes to the open batch and the feed. With `takes_next`, the number
    /// after the last of them is the caller's own.
    pub(super) fn drain_lanes(&self, queue: &mut BatchQueue, takes_next: bool, woken: &mut Woken) {
        let after = queue.open.last;
        if !takes_next && self.lanes.last() == after {
            return;
        }
        let (last, lanes) = self.lanes.drain(&mut queue.spare_lanes, takes_next);
        let records = queue.open.records.tail();
        let start = records.len();
        merge(lanes, (after, last), records, &mut queue.open_undo);
        self.feed.push_all(Record::revisions(&records[start..]), woken);
        self.note_collected(queue, last);
    }

    fn note_collected(&self, queue: &mut BatchQueue, last: u64) {
        assert!(last >= queue.open.last, "revisions are collected in order");
        queue.open.last = last;
        if queue.watermark.is_none() {
            queue.open.after = last;
            queue.open.records.clear();
            queue.open_undo.clear();
        }
        self.collected.store(last, SeqCst);
    }
}

impl Journal for Pipeline {
    fn refusal(&self) -> Option<String> {
        None
    }

    fn append(&self, effects: &mut ChunkedBytes, undo: Undo, _: bool) -> Option<u64> {
        Some(self.push(effects, undo))
    }

    fn start_history(&self) {
        self.with_collected(|queue| self.feed.start(queue.open.last, None));
    }

    fn hurry(&self) {
        if self.has_sink.load(SeqCst) {
            self.group.hurry();
        }
    }
}

impl Upstream for Pipeline {
    fn collect(&self) {
        if self.collected.load(SeqCst) != self.lanes.last() {
            self.with_collected(|_| ());
        }
    }

    fn last_with_release(&self) -> u64 {
        self.lanes.last_with_release()
    }
}
