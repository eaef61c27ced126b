//! The pipeline as a sink sees it: closing batches, and hearing which are durable and which are lost.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::batch::RevisionBatch;
use super::chunked::ChunkedBytes;
use super::lanes::KEPT_BYTES;
use super::pipeline::{BatchQueue, ClosedBatch, Pipeline};
use super::record::Record;
use super::undo::{Undo, UndoLog};
use super::watermark::Watermark;
use crate::blocking::Woken;
use crate::feed::{Feed, SavedHistory};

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
