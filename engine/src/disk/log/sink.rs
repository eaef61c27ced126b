//! The log's state, and its policy in front of the pipeline: refusing writes, and marking the feed's
//! history in the file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::failure::Failures;
use super::tail::Tail;
use crate::commit::chunked::ChunkedBytes;
use crate::commit::journal::Journal;
use crate::commit::pipeline::Pipeline;
use crate::commit::record::{Checkpoint, Record};
use crate::commit::undo::Undo;
use crate::commit::watermark::Watermark;
use crate::disk::history;
use crate::disk::writer::Writer;
use crate::feed::Feed;
use crate::txn::keyspace::Keyspace;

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
    pub(super) fsync: Fsync,
    /// The checkpoint of this run of the server. Each file gets a copy with its own revision.
    checkpoint: Checkpoint<'static>,
    pub(super) pipeline: Arc<Pipeline>,
    pub(super) watermark: Arc<Watermark>,
    pub(super) feed: Arc<Feed>,
    pub(super) failures: Failures,
    /// The disk was full or nearly so when it was last measured.
    pub(super) is_disk_full: AtomicBool,
    pub(super) is_closing: AtomicBool,
    pub(super) tail: CachePadded<Mutex<Tail>>,
    pub(super) agenda: Mutex<Agenda>,
    pub(in crate::disk) counters: LogCounters,
}

#[derive(Default)]
pub(in crate::disk) struct LogCounters {
    /// The size of the logs since the newest snapshot.
    pub bytes: AtomicU64,
    pub writes: AtomicU64,
    pub syncs: AtomicU64,
}

/// What the log has yet to do besides writing the pipeline's batches. No I/O is done under its lock.
#[derive(Default)]
pub(super) struct Agenda {
    /// The last revision for the current file, and the file for those after it.
    pub switch: Option<(u64, Writer)>,
    /// The removals of the keys that have expired while writes were refused.
    pub set_aside: ChunkedBytes,
    /// The last revision that was made of such removals. It cannot be undone.
    pub set_aside_in: u64,
}

impl Log {
    /// Goes on from `checkpoint` at the end of `writer`. The logs so far take up `bytes`.
    pub(in crate::disk) fn new(
        writer: Writer,
        checkpoint: Checkpoint<'static>,
        fsync: Fsync,
        bytes: u64,
        keyspace: &Keyspace,
    ) -> Log {
        Log {
            fsync,
            checkpoint,
            pipeline: Arc::clone(keyspace.pipeline()),
            watermark: keyspace.pipeline().attach_sink(checkpoint.revision),
            feed: Arc::clone(keyspace.feed()),
            failures: Failures::default(),
            is_disk_full: AtomicBool::new(false),
            is_closing: AtomicBool::new(false),
            tail: Mutex::new(Tail::new(writer)).into(),
            agenda: Mutex::default(),
            counters: LogCounters { bytes: bytes.into(), ..LogCounters::default() },
        }
    }

    #[inline]
    pub fn watermark(&self) -> &Watermark {
        &self.watermark
    }

    pub(in crate::disk) fn checkpoint_at(&self, revision: u64) -> Checkpoint<'static> {
        Checkpoint { revision, ..self.checkpoint }
    }

    #[inline]
    pub(in crate::disk) fn is_failed(&self) -> bool {
        self.failures.is_failed()
    }

    /// Why writes are refused, if they are.
    pub(in crate::disk) fn failure(&self) -> Option<String> {
        self.failures.cause()
    }

    pub(in crate::disk) fn failure_count(&self) -> u64 {
        self.failures.count()
    }

    /// Whether every revision so far is durable or has been undone.
    pub(super) fn is_settled(&self) -> bool {
        self.watermark.is_settled(self.pipeline.last_revision())
    }

    /// Runs `prepare` with the last revision's number. If the feed then keeps a history, this writes a
    /// mark in the log, from which a restart rebuilds that history.
    pub(super) fn mark_history(&self, prepare: impl FnOnce(u64)) {
        let mut is_marked = false;
        self.pipeline.insert_records(|last, records| {
            prepare(last);
            if let Some(end) = self.feed.save_end() {
                history::encode_start(&end, records);
                is_marked = true;
            }
        });
        if is_marked {
            // A reply with a cursor then waits for the mark.
            self.pipeline.push_empty_revision();
        }
    }

    /// Sets the removals of expired keys aside if writes are refused, and says whether it did.
    #[cold]
    fn set_aside(&self, effects: &ChunkedBytes) -> bool {
        let mut agenda = self.agenda.lock();
        // Until the rollback has run, this removal goes in the pipeline, so that it is undone with the rest.
        let is_set_aside = self.is_failed() && self.is_settled();
        if is_set_aside {
            effects.copy_into(0..effects.len(), agenda.set_aside.tail());
        }
        is_set_aside
    }

    /// Call it once the removals that were set aside are in the files. They are kept if the feed has yet
    /// to hear of them.
    pub(super) fn drop_set_aside(&self, agenda: &mut Agenda) {
        if !self.feed.is_recording() {
            agenda.set_aside = ChunkedBytes::default();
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

    fn append(&self, effects: &mut ChunkedBytes, undo: Undo, has_edits: bool) -> Option<u64> {
        if !has_edits && self.is_failed() && self.set_aside(effects) {
            return None;
        }
        Some(self.pipeline.push(effects, undo))
    }

    fn start_history(&self) {
        let _not_while_resuming = self.agenda.lock();
        if self.is_failed() {
            self.pipeline.start_history();
        } else {
            self.mark_history(|last| self.feed.start(last, None));
        }
    }

    fn end_history(&self) {
        self.pipeline.insert_records(|_, records| {
            // A client may have started another history since.
            if !self.feed.is_recording() && !self.is_failed() {
                Record::HistoryEnd.encode(records);
            }
        });
    }

    fn hurry(&self) {
        self.pipeline.hurry();
    }
}
