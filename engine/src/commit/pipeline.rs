//! The batches of revisions, from collecting the lanes to the sink's report.

use std::collections::VecDeque;
use std::mem;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::batch::RevisionBatch;
use super::chunked::{ChunkedBytes, LONGEST_COPY};
use super::group::GroupCommit;
use super::journal::Journal;
use super::lanes::{KEPT_BYTES, Lane, Lanes, merge};
use super::record::Record;
use super::undo::{Undo, UndoLog};
use super::watermark::Watermark;
use crate::blocking::Woken;
use crate::feed::{Feed, SavedHistory, Upstream};

/// A lane is collected once it holds this many bytes, whether or not anyone waits. A sink usually takes
/// it sooner, which saves a copy, so with a sink a lane may hold more.
const FULL_LANE: usize = 128 << 10;
const FULL_LANE_WITH_SINK: usize = 1 << 20;

pub struct Pipeline {
    feed: Arc<Feed>,
    lanes: Lanes,
    /// Whether the queue has a watermark, for those who do not hold its lock.
    has_sink: AtomicBool,
    /// The last revision that the feed and the open batch have been given.
    collected: CachePadded<AtomicU64>,
    queue: CachePadded<Mutex<BatchQueue>>,
    group: CachePadded<GroupCommit>,
}

/// The revisions that have been collected and are not yet durable.
#[derive(Default)]
struct BatchQueue {
    /// Oldest first. The sink has been given the first `in_flight` of them.
    closed: VecDeque<ClosedBatch>,
    in_flight: usize,
    /// It follows the last closed batch, and stays empty while there is no sink.
    open: RevisionBatch,
    open_undo: UndoLog,
    /// The sink's, if there is one.
    watermark: Option<Arc<Watermark>>,
    /// Empty buffers that are kept for their capacity.
    spare_lanes: Vec<Lane>,
    spare_records: ChunkedBytes,
    spare_undo: UndoLog,
}

struct ClosedBatch {
    batch: Arc<RevisionBatch>,
    undo: UndoLog,
    waiters: usize,
}

/// How things stood at the instant of a snapshot.
pub struct SnapshotCut {
    /// The last revision that the snapshot shows.
    pub revision: u64,
    /// In Unix milliseconds.
    pub time: u64,
    /// What the feed remembers up to there, if it keeps a history.
    pub history: Option<SavedHistory>,
}

impl SnapshotCut {
    /// The cut after `revision`, which must be the last that the feed has been given.
    pub fn after(revision: u64, feed: &Feed) -> SnapshotCut {
        SnapshotCut { revision, time: feed.now(), history: feed.save() }
    }
}

impl BatchQueue {
    fn last_durable(&self) -> u64 {
        self.closed.front().map_or(self.open.after, |oldest| oldest.batch.after)
    }
}

/// For writers, and for those who wait for them.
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

    /// Runs `work` with every revision so far collected, and with none being collected meanwhile.
    fn with_collected<T>(&self, work: impl FnOnce(&mut BatchQueue) -> T) -> T {
        let mut woken = Woken::default();
        let queue = &mut *self.queue.lock();
        self.drain_lanes(queue, false, &mut woken);
        work(queue)
    }

    /// Gives the revisions in the lanes to the open batch and the feed. With `takes_next`, the number
    /// after the last of them is the caller's own.
    fn drain_lanes(&self, queue: &mut BatchQueue, takes_next: bool, woken: &mut Woken) {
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

/// For the sink.
impl Pipeline {
    /// Keeps the revisions after `durable` for a sink, and gives the watermark of its reports. No writer
    /// may be under way.
    pub fn attach_sink(&self, durable: u64) -> Arc<Watermark> {
        let watermark = Arc::new(Watermark::new(durable));
        self.with_collected(|queue| {
            assert!(queue.watermark.is_none(), "a pipeline has one sink at a time");
            let open = RevisionBatch { after: durable, last: durable, ..RevisionBatch::default() };
            *queue = BatchQueue { open, watermark: Some(watermark.clone()), ..Default::default() };
            self.lanes.restart(durable);
            self.group.restart(durable);
            self.collected.store(durable, SeqCst);
            self.has_sink.store(true, SeqCst);
        });
        watermark
    }

    /// Lets go of the sink, which must have reported on every revision.
    pub fn detach_sink(&self) {
        self.with_collected(|queue| {
            assert_eq!(queue.last_durable(), queue.open.last, "no revision is left unsettled");
            queue.watermark = None;
            self.has_sink.store(false, SeqCst);
        });
    }

    /// Blocks until a batch is due. It waits for `gathering` at most while more clients are expected,
    /// and otherwise until `idle_until` at most.
    pub fn wait_until_due(&self, gathering: Duration, idle_until: Instant) {
        self.group.wait_until_due(gathering, idle_until);
    }

    /// [`wait_until_due`](Self::wait_until_due) for a task.
    pub async fn until_due(&self, gathering: Duration, idle: Duration) {
        self.group.until_due(gathering, idle).await;
    }

    /// The oldest batch that the sink has not been given, if there is anything to store. The sink need
    /// not have reported on the earlier ones.
    pub fn next_batch(&self) -> Option<Arc<RevisionBatch>> {
        self.with_collected(|queue| {
            if queue.in_flight == queue.closed.len() {
                self.close_batch(queue);
            }
            let batch = Arc::clone(&queue.closed.get(queue.in_flight)?.batch);
            queue.in_flight += 1;
            if queue.in_flight < queue.closed.len() {
                self.group.hurry();
            }
            Some(batch)
        })
    }

    /// The oldest batch that the sink has been given and has not reported on.
    pub fn oldest_in_flight(&self) -> Option<Arc<RevisionBatch>> {
        let queue = self.queue.lock();
        queue.closed.front().filter(|_| queue.in_flight > 0).map(|oldest| Arc::clone(&oldest.batch))
    }

    fn close_batch(&self, queue: &mut BatchQueue) {
        let last = queue.open.last;
        let waiters = self.group.close(last, || self.lanes.last());
        if queue.open.records.is_empty() {
            return;
        }
        if self.feed.is_recording() {
            // The revisions then keep their age over a restart.
            Record::Time(self.feed.now()).encode(queue.open.records.tail());
        }
        let previous = queue.closed.back().map(|newest| newest.batch.last);
        assert!(previous.is_none_or(|last| last == queue.open.after), "batches leave no gap");
        let next =
            RevisionBatch { after: last, last, records: mem::take(&mut queue.spare_records) };
        let batch = Arc::new(mem::replace(&mut queue.open, next));
        let undo = mem::replace(&mut queue.open_undo, mem::take(&mut queue.spare_undo));
        queue.closed.push_back(ClosedBatch { batch, undo, waiters });
    }

    /// Ends a batch at the instant of a snapshot, and makes it due.
    pub fn cut(&self) -> SnapshotCut {
        let cut = self.with_collected(|queue| {
            self.close_batch(queue);
            SnapshotCut::after(queue.open.last, &self.feed)
        });
        self.group.hurry();
        cut
    }

    /// Lets `encode` add records after the last revision, whose number it is given. The feed gets no
    /// further revision meanwhile.
    pub fn insert_records(&self, encode: impl FnOnce(u64, &mut Vec<u8>)) {
        self.with_collected(|queue| encode(queue.open.last, queue.open.records.tail()));
    }

    /// Adds a revision with no effects, so that replies from now on wait for the records before it.
    pub fn push_empty_revision(&self) {
        self.push(&mut ChunkedBytes::default(), Undo::default());
    }

    /// Hears that the batches in flight are durable through `revision`, at which one of them ends.
    pub fn report_durable(&self, revision: u64) {
        let mut durable = SmallVec::<[ClosedBatch; 1]>::new();
        let mut queue = self.queue.lock();
        while queue.in_flight > 0
            && let Some(oldest) = queue.closed.pop_front_if(|oldest| oldest.batch.last <= revision)
        {
            queue.in_flight -= 1;
            durable.push(oldest);
        }
        assert_eq!(queue.last_durable(), revision, "whole batches become durable, in order");
        self.group.expect(durable.iter().map(|closed| closed.waiters).sum());
        queue.watermark.as_ref().expect("there is a sink").advance(revision);
        drop(queue);
        // Freeing the old values can take long, so it is done with no lock held.
        for ClosedBatch { batch, mut undo, .. } in durable {
            let mut records = Arc::into_inner(batch).unwrap_or_default().records;
            records.clear();
            records.tail().shrink_to(KEPT_BYTES);
            undo.clear();
            let queue = &mut *self.queue.lock();
            queue.spare_records = records;
            queue.spare_undo = undo;
        }
    }

    /// Hears that every revision which is not durable is lost, and says how many those are. They are
    /// given to `undo`, newest first, and `reply` replaces the replies that depend on them.
    ///
    /// The whole keyspace must be locked.
    pub fn report_lost(&self, reply: String, undo: &mut dyn FnMut(&UndoLog)) -> u64 {
        let mut woken = Woken::default();
        let mut queue = self.queue.lock();
        let last_durable = queue.last_durable();
        // A number is skipped, to tell the commands that run from now on from those before.
        let skips = self.lanes.last() > last_durable;
        if skips {
            self.drain_lanes(&mut queue, true, &mut woken);
            self.feed.truncate(last_durable);
        }
        let lost = queue.open.last - last_durable;
        let repaired = queue.open.last + u64::from(skips);
        let open = RevisionBatch { after: repaired, last: repaired, ..RevisionBatch::default() };
        let watermark = queue.watermark.clone().expect("there is a sink");
        let emptied = BatchQueue { open, watermark: Some(watermark.clone()), ..Default::default() };
        let undone = mem::replace(&mut *queue, emptied);
        self.collected.store(repaired, SeqCst);
        self.group.close(repaired, || self.lanes.last());
        drop(queue);

        undo(&undone.open_undo);
        for closed in undone.closed.iter().rev() {
            undo(&closed.undo);
        }
        watermark.lose_until(repaired, reply);
        lost
    }

    /// Hears that the sink has died, perhaps halfway through its work. Nothing is undone, and `reply`
    /// replaces every reply from now on that may show a revision which is not durable.
    pub fn report_death(&self, reply: String) {
        self.group.close(u64::MAX, || self.lanes.last());
        if let Some(watermark) = self.watermark() {
            watermark.close(reply);
        }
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
