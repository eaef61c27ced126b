//! The Raft log, as openraft sees it.
//!
//! A change takes effect in memory at once, and is queued for the writer. The newest
//! entries stay in memory, and older ones are read from the files.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, ControlFlow, Range, RangeBounds};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::TypeConfigExt;
use openraft::{EntryPayload, LogIdOptionExt, LogState, RaftLogReader};
use parking_lot::{Condvar, Mutex};

use super::codec::Codec;
use super::high_water::HighWater;
use super::index::Index;
use super::pace::SyncTimer;
use super::record::{Identity, Record};
use super::watched::WatchedDisk;
use super::{Entry, LogId, Types, Vote, segments};
use crate::disk::device::Disk;
use crate::disk::error::how_to_replace;
use crate::disk::writer::Frame;

/// About the most that is read, or sent to a member, at a time, unless one frame has more.
const READ_BYTES: usize = 512 << 10;
/// A disk that is slower than the others' may fall this far behind.
const MOST_QUEUED: usize = 32 << 20;
/// This much is kept of what a snapshot covers, so that a member that is a little behind needs none.
const KEPT_BYTES: u64 = 16 << 20;

#[derive(Clone)]
pub struct RaftLog(pub(super) Arc<RaftLogShared>);

pub(super) struct RaftLogShared {
    pub disk: Arc<WatchedDisk>,
    pub state: Mutex<RaftLogState>,
    /// Wakes the writer.
    pub work: Condvar,
    pub syncs: AtomicU64,
    pub sync_timer: SyncTimer,
}

pub(super) struct RaftLogState {
    pub index: Index,
    /// The end of the log, with at least the entries that have yet to be written.
    pub recent: VecDeque<Entry>,
    pub recent_bytes: usize,
    pub pending: PendingFrame,
    pub synced_high_water: HighWater,
    /// Once this is set, nothing more is written, and it says why.
    pub end: Option<String>,
}

/// The records that have yet to be written, and those who wait for them.
#[derive(Default)]
pub(super) struct PendingFrame {
    pub frame: Frame,
    pub first_entry: Option<u64>,
    pub entries: usize,
    pub waiting: Vec<IOFlushed<Types>>,
}

impl PendingFrame {
    /// Tells those who wait how the write went, and empties the frame.
    pub fn finish(&mut self, outcome: &io::Result<()>) {
        for done in self.waiting.drain(..) {
            let copy = outcome.as_ref().map_err(|cause| io::Error::other(cause.to_string()));
            done.io_completed(copy.copied());
        }
        self.frame.clear();
        (self.first_entry, self.entries) = (None, 0);
    }
}

/// About the memory that an entry takes.
pub(super) fn weight(entry: &Entry) -> usize {
    let held = if let EntryPayload::Normal(chunk) = &entry.payload { chunk.bytes.len() } else { 0 };
    size_of::<Entry>() + held
}

impl RaftLogState {
    pub fn record(&mut self, record: Record) {
        record.put(self.pending.frame.buffer());
        self.index.apply(&record);
        let (recent, bytes) = (&mut self.recent, &mut self.recent_bytes);
        let mut keep = |kept: Range<u64>| {
            let is_gone = |entry: &mut Entry| !kept.contains(&entry.log_id.index);
            while let Some(gone) =
                recent.pop_back_if(is_gone).or_else(|| recent.pop_front_if(is_gone))
            {
                *bytes -= weight(&gone);
            }
        };
        match record {
            Record::Entry(entry) => {
                keep(self.index.first()..entry.log_id.index);
                self.pending.first_entry.get_or_insert(entry.log_id.index);
                self.pending.entries += 1;
                self.recent_bytes += weight(&entry);
                self.recent.push_back(entry);
            }
            _ => keep(self.index.first()..self.index.last().next_index()),
        }
    }
}

impl RaftLog {
    pub(super) fn new(disk: Arc<WatchedDisk>, index: Index) -> RaftLog {
        let state = Mutex::new(RaftLogState {
            synced_high_water: index.high_water(),
            index,
            recent: VecDeque::new(),
            recent_bytes: 0,
            pending: PendingFrame::default(),
            end: None,
        });
        let (work, syncs, sync_timer) = Default::default();
        RaftLog(Arc::new(RaftLogShared { disk, state, work, syncs, sync_timer }))
    }

    /// Queues records. `done` hears once they are synced, and all before them.
    fn submit(&self, records: impl IntoIterator<Item = Record>, done: IOFlushed<Types>) {
        let mut state = self.0.state.lock();
        if let Some(cause) = &state.end {
            return done.io_completed(Err(io::Error::other(cause.clone())));
        }
        records.into_iter().for_each(|record| state.record(record));
        state.pending.waiting.push(done);
        drop(state);
        self.0.work.notify_one();
    }

    /// Queues a record at once, whether or not the result is awaited.
    fn write(&self, record: Option<Record>) -> impl Future<Output = io::Result<()>> + use<> {
        let (done, outcome) = Types::oneshot();
        self.submit(record, IOFlushed::signal(done));
        async { outcome.await.unwrap_or_else(|_| Err(io::Error::other("the log is closed"))) }
    }

    pub fn with_identity<T>(&self, read: impl FnOnce(&Identity) -> T) -> T {
        read(&self.0.state.lock().index.identity)
    }

    /// Changes the identity at once. The result says when that is on disk.
    pub fn change_identity<F: FnOnce(&mut Identity)>(
        &self,
        change: F,
    ) -> impl Future<Output = io::Result<()>> + use<F> {
        let mut state = self.0.state.lock();
        let mut identity = state.index.identity.clone();
        change(&mut identity);
        state.record(Record::Identity(identity));
        drop(state);
        self.write(None)
    }

    /// Notes the id of this start of the member. Once that is on disk, it gives the previous start's.
    pub async fn note_start(&self, id: u64) -> io::Result<Option<u64>> {
        let previous = self.0.state.lock().index.start;
        self.write(Some(Record::Start(id))).await.map(|()| previous)
    }

    /// Whether it has never had an entry.
    pub fn is_blank(&self) -> bool {
        self.0.state.lock().index.last().is_none()
    }

    /// About how much has been written from an entry on.
    pub fn bytes_from(&self, index: u64) -> u64 {
        self.0.state.lock().index.bytes_since(index)
    }

    /// The last entry to purge, once there is a snapshot up to this one.
    pub fn purgeable(&self, snapshot: LogId) -> Option<u64> {
        self.0.state.lock().index.index_before(snapshot.index, KEPT_BYTES)
    }

    /// How many writes it has synced since the start.
    pub fn syncs(&self) -> u64 {
        self.0.syncs.load(Relaxed)
    }

    /// About how long a write and its sync take at present.
    pub fn sync_time(&self) -> Duration {
        self.0.sync_timer.longest()
    }

    /// How long the write that is under way has taken so far, if there is one.
    pub fn current_sync_time(&self) -> Duration {
        self.0.sync_timer.current()
    }

    /// Whether so much waits for the disk that appending much more would block.
    pub fn is_backlogged(&self) -> bool {
        self.0.state.lock().pending.frame.payload().len() > MOST_QUEUED / 2
    }

    /// The latest vote, even if it is not yet on disk.
    pub fn latest_vote(&self) -> Option<Vote> {
        self.0.state.lock().index.vote
    }

    /// The first few of the entries that it has in a range. It gives none only if it has none.
    async fn read(&self, range: Range<u64>) -> io::Result<Vec<Entry>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let (range, place) = {
            let RaftLogState { index, recent, .. } = &*self.0.state.lock();
            let next = index.last().next_index();
            let range = range.start.max(index.first())..range.end.min(next);
            let first_recent = next - recent.len() as u64;
            if range.is_empty() {
                return Ok(entries);
            } else if range.start >= first_recent {
                let [start, end] = [range.start, range.end].map(|at| (at - first_recent) as usize);
                for entry in recent.range(start..end) {
                    entries.push(entry.clone());
                    bytes += weight(entry);
                    if bytes >= READ_BYTES {
                        break;
                    }
                }
                return Ok(entries);
            }
            (range.start..range.end.min(first_recent), index.place_before(range.start))
        };
        let log = Arc::clone(&self.0);
        let read = move || {
            let id_at = |index| log.state.lock().index.id_at(index);
            let wanted = id_at(range.start);
            // A read that ended within a frame would have the next one read all of it again.
            let visit = |_, entry: Entry, ends_frame| {
                let is_last = entry.log_id.index + 1 == range.end;
                bytes += weight(&entry);
                entries.push(entry);
                let is_done = is_last || ends_frame && bytes >= READ_BYTES;
                if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            if let Some(place) = place {
                segments::read(&*log.disk, place, range.start, id_at, visit)?;
            }
            // It may have been purged or truncated meanwhile.
            if entries.is_empty() && wanted.is_some() && id_at(range.start) == wanted {
                let (index, path) = (range.start, log.disk.path());
                let remedy = how_to_replace(log.state.lock().index.identity.member);
                return Err(io::Error::other(format!(
                    "entry {index} is damaged or gone in {path:?}; to replace this member, {remedy}"
                )));
            }
            Ok(entries)
        };
        tokio::task::spawn_blocking(read).await?
    }

    fn stream(
        &self,
        bounds: impl RangeBounds<u64>,
    ) -> impl Stream<Item = io::Result<Entry>> + Send {
        let start = match bounds.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before + 1,
            Bound::Unbounded => 0,
        };
        let end = match bounds.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        let parts = stream::try_unfold((self.clone(), start), move |(log, start)| async move {
            let entries = log.read(start..end).await?;
            let next = entries.last().map(|last| last.log_id.index + 1);
            io::Result::Ok(
                next.map(|next| (stream::iter(entries.into_iter().map(Ok)), (log, next))),
            )
        });
        parts.try_flatten()
    }
}

impl RaftLogReader<Types> for RaftLog {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.stream(range).try_collect().await
    }

    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.stream(range)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let mut entries = self.read(start..end).await?;
        // Replication cannot use entries that follow a gap.
        if entries.first().is_some_and(|first| first.log_id.index != start) {
            entries.clear();
        }
        Ok(entries)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.0.state.lock().index.vote)
    }
}

impl RaftLogStorage<Types> for RaftLog {
    type LogReader = RaftLog;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let index = &self.0.state.lock().index;
        Ok(LogState { last_purged_log_id: index.purged, last_log_id: index.last() })
    }

    async fn get_log_reader(&mut self) -> RaftLog {
        self.clone()
    }

    /// That the member which it voted for has won is no new promise, so that goes out with the next write.
    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        if vote.committed && self.latest_vote() == Some(Vote { committed: false, ..*vote }) {
            self.0.state.lock().record(Record::Vote(*vote));
            return Ok(());
        }
        self.write(Some(Record::Vote(*vote))).await
    }

    /// The commit index goes out with the next write, or as a note of its own. Losing it leaves more for
    /// the leader to confirm.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.0.state.lock().index.committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.0.state.lock().index.committed)
    }

    async fn append<I>(&mut self, entries: I, done: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        self.submit(entries.into_iter().map(Record::Entry), done);
        let is_behind = self.0.state.lock().pending.frame.payload().len() > MOST_QUEUED;
        if is_behind { self.write(None).await } else { Ok(()) }
    }

    /// Waits for the disk, since the truncation must be durable before any snapshot that contradicts
    /// the old entries.
    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.write(Some(Record::Truncate(last))).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.submit([Record::Purge(last)], IOFlushed::noop());
        Ok(())
    }
}
