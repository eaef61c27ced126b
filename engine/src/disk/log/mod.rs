//! The write log: commands add revisions to a queue, and whole groups of them go out as one frame.
//!
//! A reply may be sent once the *safe* revision has reached the last one that its command made or
//! saw. Safe means synced under [`Fsync::Always`], and written otherwise. Until then a revision's
//! undo record is kept.
//!
//! - [`commit`]: who writes the queue, and when
//! - [`switch`]: going on in a new file at the instant of a snapshot
//! - [`failure`]: taking back what a failed write left unsafe
//! - [`full`]: letting `FLUSHALL` through when the disk is full
//! - [`halt`]: leaving nobody waiting when a thread dies
//!
//! Locks are taken in this order: the inventory's, the tail, the keyspace's, the queue, the feed's.

mod commit;
mod failure;
mod full;
mod halt;
mod switch;

use std::io;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use self::failure::Failures;
pub use self::failure::Span;
pub(super) use self::halt::OnPanic;
use self::switch::Switch;
pub(super) use self::switch::{Cut, LiveFile};
use super::history;
use super::record::{Checkpoint, Record};
use super::writer::{Frame, Writer};
use crate::blocking::Woken;
use crate::commit::journal::Journal;
use crate::commit::undo::{Undo, UndoLog};
use crate::feed::Feed;

/// When the log is synced to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Fsync {
    /// Before each reply: a power cut loses nothing that was acknowledged
    Always,
    /// Once a second: a power cut can lose about the last second
    Everysec,
    /// When the system chooses: a power cut can lose what it still held
    #[value(alias = "no")]
    Never,
}

impl Fsync {
    pub fn redis_name(self) -> &'static str {
        match self {
            Self::Always => "always",
            Self::Everysec => "everysec",
            Self::Never => "no",
        }
    }
}

pub struct Log {
    fsync: Fsync,
    /// This run's, but for the revision.
    checkpoint: Checkpoint<'static>,
    queue: Mutex<Queue>,
    /// It gets each revision under the queue's lock.
    feed: Arc<Feed>,
    tail: Mutex<Tail>,
    /// The last revision. Changes only while the queue or the whole keyspace is locked.
    appended: AtomicU64,
    /// Changes only under the tail's lock.
    safe: AtomicU64,
    /// Wakes the log's thread.
    work: Condvar,
    /// Wakes connections, each time the tail's lock is given up.
    progress: Notify,
    /// While set, writes are refused and nothing is written. Changes only under the tail's lock.
    failed: AtomicBool,
    failures: Failures,
    /// The disk was full or nearly so when it was last measured.
    is_disk_full: AtomicBool,
    pub(super) counters: Counters,
}

#[derive(Default)]
pub(super) struct Counters {
    /// The size of the logs since the newest snapshot.
    pub bytes: AtomicU64,
    pub writes: AtomicU64,
    pub syncs: AtomicU64,
}

/// Revisions on their way to the file, and the way back from each.
#[derive(Default)]
struct Batch {
    frame: Frame,
    undo: UndoLog,
}

/// What has been appended and not yet taken to be written.
#[derive(Default)]
struct Queue {
    batch: Batch,
    /// Comes before `batch`.
    switch: Option<Switch>,
    /// The last revision that is no longer in `batch`.
    taken: u64,
    /// The file that `batch` is for has this run's checkpoint, or will have by then.
    has_checkpoint: bool,
    /// The keys that have expired while writes were refused.
    set_aside: Vec<u8>,
    /// The last revision that was made of such keys. It cannot be undone.
    set_aside_in: u64,
    /// Connections waiting for this to be synced, and how many of them make a full group.
    waiters: usize,
    full_group: usize,
    /// The log's thread expects nobody, so the first to wait has to wake it.
    resting: bool,
    /// The log's thread is wanted now.
    urgent: bool,
    closing: bool,
}

/// The end of the current file. Whoever holds it is the one writer.
struct Tail {
    /// Its `end` is at the safe revision whenever the lock is free.
    writer: Writer,
    /// Taken from the queue and not yet safe.
    batch: Batch,
    unsynced: bool,
    /// A write to this file or a sync of it has failed.
    has_failed: bool,
    /// The file may hold part of a failed write.
    needs_cut: bool,
    /// A failure has yet to be rolled back.
    needs_rollback: bool,
}

impl Tail {
    fn new(writer: Writer) -> Self {
        Self {
            writer,
            batch: Batch::default(),
            unsynced: false,
            has_failed: false,
            needs_cut: false,
            needs_rollback: false,
        }
    }
}

/// What goes with the batch that the tail has taken.
struct Group {
    switch: Option<Switch>,
    end: u64,
}

impl Log {
    /// Goes on from `checkpoint` at the end of `writer`. The logs so far take up `bytes`.
    pub(super) fn new(
        writer: Writer,
        checkpoint: Checkpoint<'static>,
        fsync: Fsync,
        bytes: u64,
        feed: Arc<Feed>,
    ) -> Self {
        Self {
            fsync,
            checkpoint,
            queue: Mutex::new(Queue { taken: checkpoint.revision, ..Queue::default() }),
            feed,
            tail: Mutex::new(Tail::new(writer)),
            appended: checkpoint.revision.into(),
            safe: checkpoint.revision.into(),
            work: Condvar::new(),
            progress: Notify::new(),
            failed: AtomicBool::new(false),
            failures: Failures::default(),
            is_disk_full: AtomicBool::new(false),
            counters: Counters { bytes: bytes.into(), ..Counters::default() },
        }
    }

    /// The last revision. It covers every write that a command which has finished made or saw.
    pub fn revision(&self) -> u64 {
        self.appended.load(Acquire)
    }

    pub fn is_safe(&self, revision: u64) -> bool {
        self.safe.load(Acquire) >= revision
    }

    pub(super) fn checkpoint_at(&self, revision: u64) -> Record<'static> {
        Record::Checkpoint(Checkpoint { revision, ..self.checkpoint })
    }

    /// Runs `work` as the one writer. Whoever found the tail taken is then told to look again.
    fn with_tail<T>(&self, work: impl FnOnce(&mut Tail) -> T) -> T {
        let result = self.or_halt(&mut self.tail.lock(), work);
        self.progress.notify_waiters();
        result
    }

    /// Makes everything that is queued safe, or fails the log. Returns how many waited for it.
    fn flush(&self, tail: &mut Tail) -> usize {
        if self.is_failed() {
            return 0;
        }
        let mut queue = self.queue.lock();
        let waiters = mem::take(&mut queue.waiters);
        let group = self.take_group(&mut queue, tail);
        drop(queue);
        self.write_group(tail, group);
        waiters
    }

    fn take_group(&self, queue: &mut Queue, tail: &mut Tail) -> Group {
        mem::swap(&mut queue.batch, &mut tail.batch);
        if self.feed.is_recording() && !tail.batch.frame.is_empty() {
            tail.batch.frame.push(Record::Time(self.feed.now()));
        }
        queue.taken = self.revision();
        Group { switch: queue.switch.take(), end: queue.taken }
    }

    fn write_group(&self, tail: &mut Tail, group: Group) {
        let switched = group.switch.map_or(Ok(()), |switch| self.finish_file(tail, switch));
        match switched.and_then(|()| self.write_frame(tail)) {
            Ok(()) => self.safe.store(group.end, Release),
            Err(cause) => self.fail_write(tail, &cause),
        }
    }

    fn write_frame(&self, tail: &mut Tail) -> io::Result<()> {
        if !tail.batch.frame.is_empty() {
            let sync = self.fsync == Fsync::Always;
            self.extend_file(&mut tail.writer, sync, |writer| {
                writer.write(&mut tail.batch.frame)?;
                if sync {
                    writer.pad_after(&tail.batch.frame);
                }
                Ok(())
            })?;
            tail.unsynced = !sync;
            tail.batch.frame.clear();
            tail.batch.undo.clear();
        }
        Ok(())
    }

    /// Moves the writer's end only if all of `write`, and the sync, succeed.
    fn extend_file(
        &self,
        writer: &mut Writer,
        sync: bool,
        write: impl FnOnce(&mut Writer) -> io::Result<()>,
    ) -> io::Result<()> {
        let start = writer.end;
        write(writer)
            .and_then(|()| if sync { writer.file.sync() } else { Ok(()) })
            .inspect_err(|_| writer.end = start)?;
        self.counters.bytes.fetch_add(writer.end.offset - start.offset, Relaxed);
        self.counters.writes.fetch_add(1, Relaxed);
        self.counters.syncs.fetch_add(sync.into(), Relaxed);
        Ok(())
    }

    /// Syncs what has been written, while further writes go on.
    pub(super) fn sync(&self) {
        let unsynced =
            self.with_tail(|tail| mem::take(&mut tail.unsynced).then(|| tail.writer.file.clone()));
        let Some(file) = unsynced else { return };
        self.counters.syncs.fetch_add(1, Relaxed);
        if let Err(cause) = file.sync() {
            self.with_tail(|tail| {
                tail.has_failed = true;
                self.fail(tail, &cause);
            });
        }
    }

    fn wake_thread(&self) {
        self.queue.lock().urgent = true;
        self.work.notify_one();
    }
}

impl Log {
    #[inline]
    fn push_revision(&self, queue: &mut Queue, effects: &[u8], woken: &mut Woken) -> u64 {
        let number = self.appended.load(Relaxed) + 1;
        self.frame(queue).push(Record::Revision(number, effects));
        self.appended.store(number, Release);
        self.feed.push(number, effects, woken);
        number
    }

    /// Where the next record goes.
    #[inline]
    fn frame<'q>(&self, queue: &'q mut Queue) -> &'q mut Frame {
        // Not at the start, which has to work on a full disk.
        if !mem::replace(&mut queue.has_checkpoint, true) {
            queue.batch.frame.push(self.checkpoint_at(self.appended.load(Relaxed)));
        }
        &mut queue.batch.frame
    }

    /// Has a restart keep the revisions from here on, if the feed keeps them now.
    fn mark_history(&self, queue: &mut Queue) {
        if let Some(end) = self.feed.save_end() {
            history::push_start(&end, self.frame(queue));
            // An empty revision, so that a reply with a cursor waits for the mark.
            self.push_revision(queue, &[], &mut Woken::default());
        }
    }

    /// Call it once the files reflect the keys that were set aside. The feed has yet to hear of them.
    fn drop_set_aside(&self, queue: &mut Queue) {
        if !self.feed.is_recording() {
            queue.set_aside = Vec::new();
        }
    }
}

impl Journal for Log {
    fn refusal(&self) -> Option<String> {
        self.is_failed().then(|| self.failures.reply())
    }

    fn takes_flush_all(&self) -> bool {
        self.failures.is_for_lack_of_room()
    }

    fn append(
        &self,
        effects: &mut crate::ChunkedBytes,
        undo: Undo,
        has_edits: bool,
    ) -> Option<u64> {
        let effects = &*effects.to_cow();
        let mut woken = Woken::default();
        let queue = &mut *self.queue.lock();
        // A rollback that is still to come could bring the keys back, so it must undo this too.
        if !has_edits && self.is_failed() && self.is_safe(self.revision()) {
            queue.set_aside.extend_from_slice(effects);
            return None;
        }
        queue.batch.undo.push(undo);
        Some(self.push_revision(queue, effects, &mut woken))
    }

    fn start_history(&self) {
        let queue = &mut *self.queue.lock();
        self.feed.start(self.revision(), None);
        if !self.is_failed() {
            self.mark_history(queue);
        }
    }

    fn end_history(&self) {
        let queue = &mut *self.queue.lock();
        // A client may have started another history since.
        if !self.feed.is_recording() && !self.is_failed() {
            self.frame(queue).push(Record::HistoryEnd);
        }
    }

    fn hurry(&self) {
        self.wake_thread();
    }
}
