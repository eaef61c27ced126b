//! The leader's revisions, from their commands to their commit. Until then it keeps the way back.
//!
//! One batch is proposed at a time. What is written meanwhile makes the next. Clients that wait for each
//! reply come straight back, so that batch also waits a moment for those that have just been served.

use std::collections::VecDeque;
use std::mem;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use parking_lot::Mutex;
use skipkv_engine::disk::raft::{Batch, GROUP, Point};
use skipkv_engine::{Feed, KeyOrder, Keyspace, SavedHistory, Undo, UndoLog, Woken};
use tokio::sync::Notify;

pub struct Journal {
    feed: Arc<Feed>,
    /// Any member may have given out a cursor, so the history is always kept.
    _history: Arc<()>,
    queue: Mutex<Queue>,
    /// The last revision. Changes only under the queue's lock.
    appended: AtomicU64,
    /// Notified when the open batch has its first waiter, and when it has all that are expected.
    pub work: Notify,
}

#[derive(Default)]
struct Queue {
    records: Batch,
    undo: UndoLog,
    /// Oldest first. They come before `records`.
    closed: VecDeque<Closed>,
    /// The last revision that is not in `records`.
    closed_up_to: u64,
    /// How many wait for `records` to be committed, and how many are expected to.
    waiters: usize,
    expected: usize,
    /// An empty one with room in it.
    spare_undo: UndoLog,
}

struct Closed {
    after: u64,
    last: u64,
    records: Bytes,
    undo: UndoLog,
    waiters: usize,
    /// A snapshot that was cut at its end.
    snapshot: Option<mpsc::Sender<Point>>,
}

impl Journal {
    pub fn new(keyspace: &Keyspace) -> Arc<Journal> {
        let (feed, (queue, appended, work)) = (Arc::clone(keyspace.feed()), Default::default());
        let journal = Arc::new(Journal { _history: feed.keep(), feed, queue, appended, work });
        keyspace.set_journal(journal.clone());
        journal
    }

    /// It covers every write that a command which has finished made or saw.
    #[inline]
    pub fn revision(&self) -> u64 {
        self.appended.load(Acquire)
    }

    /// Goes on from a revision. If the cluster has no id yet, `new_cluster` is to be that.
    pub fn begin(&self, revision: u64, new_cluster: Option<u128>, order: KeyOrder) {
        let queue = &mut *self.queue.lock();
        *queue = Queue { closed_up_to: revision, ..Queue::default() };
        self.appended.store(revision, Release);
        if let Some(cluster) = new_cluster {
            queue.records.push_identity(cluster, revision, order);
            self.feed.begin_run(cluster, GROUP, 0, revision);
            // An empty revision, so that every reply waits for the id.
            self.push(queue, &[], &mut Woken::default());
        }
    }

    #[inline]
    fn push(&self, queue: &mut Queue, effects: &[u8], woken: &mut Woken) -> u64 {
        let number = self.appended.load(Relaxed) + 1;
        queue.records.push_revision(number, effects);
        self.appended.store(number, Release);
        self.feed.push(number, effects, woken);
        number
    }

    /// Notes that a client waits for a revision.
    pub fn want(&self, revision: u64) {
        let mut queue = self.queue.lock();
        if revision > queue.closed_up_to {
            queue.waiters += 1;
            // While a batch is under way, the proposer will look by itself.
            if queue.closed.is_empty() && [1, queue.expected].contains(&queue.waiters) {
                drop(queue);
                self.work.notify_one();
            }
        }
    }

    /// Whether more clients are expected to add to the next batch.
    pub fn is_gathering(&self) -> bool {
        let queue = self.queue.lock();
        queue.closed.is_empty() && queue.waiters < queue.expected && queue.expected > 1
    }

    pub async fn until_gathered(&self) {
        while self.is_gathering() {
            self.work.notified().await;
        }
    }

    fn close_batch(&self, queue: &mut Queue) {
        let (last, waiters) = (self.revision(), mem::take(&mut queue.waiters));
        let after = mem::replace(&mut queue.closed_up_to, last);
        if last > after {
            queue.records.push_time(self.feed.now());
            // The log keeps these bytes for a while, so they get no spare room.
            let records = match queue.records.0.len() {
                ..0x10_0000 => Bytes::copy_from_slice(&queue.records.0),
                _ => mem::take(&mut queue.records.0).into(),
            };
            queue.records.0.clear();
            let undo = mem::replace(&mut queue.undo, mem::take(&mut queue.spare_undo));
            queue.closed.push_back(Closed { after, last, records, undo, waiters, snapshot: None });
        }
        queue.expected = 0;
    }

    /// The oldest batch that is not committed, and the revision that it follows.
    pub fn next_batch(&self) -> Option<(u64, Bytes)> {
        let queue = &mut *self.queue.lock();
        if queue.closed.is_empty() {
            self.close_batch(queue);
        }
        queue.closed.front().map(|batch| (batch.after, batch.records.clone()))
    }

    /// Notes that the oldest batch is committed, and gives its last revision. `point` is told that.
    pub fn commit(&self, point: impl FnOnce(u64) -> Point) -> Option<u64> {
        let Closed { last, mut undo, waiters, snapshot, .. } =
            self.queue.lock().closed.pop_front()?;
        if let Some(snapshot) = snapshot {
            let _ = snapshot.send(point(last));
        }
        undo.clear();
        let queue = &mut *self.queue.lock();
        (queue.spare_undo, queue.expected) = (undo, waiters + queue.waiters);
        Some(last)
    }

    /// Ends a batch here, for a snapshot. Gives the last revision, the feed's history, and where to hear
    /// of that revision's commit unless it is committed already.
    pub fn cut(&self) -> (u64, Option<SavedHistory>, Option<mpsc::Receiver<Point>>) {
        let queue = &mut *self.queue.lock();
        self.close_batch(queue);
        let commit = queue.closed.back_mut().map(|batch| {
            let (sender, receiver) = mpsc::channel();
            batch.snapshot = Some(sender);
            receiver
        });
        self.work.notify_one();
        (self.revision(), self.feed.save(), commit)
    }

    /// Undoes all after `committed`, and says how many revisions that was. No command may be running.
    pub fn undo(&self, keyspace: &Keyspace, committed: u64) -> u64 {
        let Queue { undo, closed, .. } = mem::take(&mut *self.queue.lock());
        let undone = self.appended.swap(committed, Release) - committed;
        if undone > 0 {
            keyspace.roll_back(|take_back| {
                take_back(&undo);
                closed.iter().rev().for_each(|batch| take_back(&batch.undo));
                self.feed.truncate(committed);
            });
        }
        undone
    }
}

impl skipkv_engine::Journal for Journal {
    /// Whether a command may write depends on the role that it runs in.
    fn refusal(&self) -> Option<String> {
        None
    }

    fn append(
        &self,
        effects: &mut skipkv_engine::ChunkedBytes,
        undo: Undo,
        _: bool,
    ) -> Option<u64> {
        let effects = &*effects.to_cow();
        let mut woken = Woken::default();
        let queue = &mut *self.queue.lock();
        queue.undo.push(undo);
        Some(self.push(queue, effects, &mut woken))
    }

    fn hurry(&self) {
        self.work.notify_one();
    }
}
