//! Raft's state machine: applies committed entries to the keyspace.
//!
//! The batches of a tenure are in the keyspace already, so their entries only release the replies.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use futures_util::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EntryPayload, LogIdOptionExt, RaftSnapshotBuilder, Snapshot};
use skipkv_engine::disk::Position;
use skipkv_engine::disk::raft::{
    AppliedRevision, Assembler, Entry, LogId, Point, RaftLog, SnapshotData, SnapshotFiles,
    SnapshotMeta, StoredMembership, Types, apply_batch, begin_tenures_run, term_of,
};
use skipkv_engine::{DigestScan, Keyspace, SnapshotCut};
use tokio::sync::{Mutex, Notify, OwnedMutexGuard};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::NO_MAJORITY;
use super::clocks::Clocks;
use super::digests::Digests;
use super::flag_budgets::FlagBudgets;
use super::tenure::{Roles, Tenure};
use crate::clients::{Clients, Ending};

/// How often a follower lets other threads go first while it applies some entries that no read waits for.
const MOST_TURNS_GIVEN: usize = 8;

pub type Raft = openraft::Raft<Types, StateMachine>;

pub struct Machine {
    pub keyspace: Arc<Keyspace>,
    pub roles: Roles,
    pub snapshots: SnapshotFiles,
    pub digests: Digests,
    pub clocks: Clocks,
    pub flag_budgets: FlagBudgets,
    /// Notified when entries have been applied, and when the role or the leader has changed.
    pub progress: Notify,
    /// A snapshot has been saved that openraft has yet to hear of.
    pub has_new_snapshot: AtomicBool,
    pub is_closing: AtomicBool,
    pub applied_revision: parking_lot::Mutex<AppliedRevision>,
    /// The highest entry that a read has waited for.
    pub wanted_index: AtomicU64,
    /// Any member may have given out a cursor, so the feed always keeps its history.
    _history: Arc<()>,
    clients: Arc<Clients>,
    log: RaftLog,
    /// Held to apply entries, to begin or end a tenure, and to cut a snapshot.
    state: Arc<Mutex<Applied>>,
    /// The index after the last entry that has been applied.
    next_index: AtomicU64,
    /// The index after the last entry that a snapshot could cover.
    next_after_point: AtomicU64,
    /// The pipeline's last revision when the last tenure ended. Only a tenure's commands move it.
    last_own_revision: AtomicU64,
}

struct Applied {
    last: Option<LogId>,
    membership: StoredMembership,
    assembler: Assembler,
    /// The last place that is not in the middle of a batch. The committed data is as of there.
    point: Point,
    /// The snapshots that wait for the commit of the revision at which they were cut.
    cuts: Vec<(u64, mpsc::Sender<Point>)>,
}

/// The machine, as openraft holds it.
pub struct StateMachine(pub Arc<Machine>);

impl Applied {
    fn at(point: Point) -> Applied {
        let (last, membership) = (point.meta.last_log_id, point.meta.last_membership.clone());
        Applied { last, membership, assembler: Assembler::default(), point, cuts: Vec::new() }
    }

    /// Moves past an entry, and gives the batch that it completes, if any.
    fn advance(&mut self, entry: &Entry) -> Option<Vec<bytes::Bytes>> {
        assert!(Some(entry.log_id) > self.last, "entries are applied once, in order");
        self.last = Some(entry.log_id);
        if let EntryPayload::Membership(membership) = &entry.payload {
            self.membership = StoredMembership::new(self.last, membership.clone());
        }
        let batch = self.assembler.add(entry, self.point.position.revision);
        let meta = &mut self.point.meta;
        if self.assembler.is_empty() {
            meta.last_log_id = self.last;
            if meta.last_membership.log_id() != self.membership.log_id() {
                meta.last_membership = self.membership.clone();
            }
        }
        batch
    }
}

impl Machine {
    pub fn new(
        keyspace: Arc<Keyspace>,
        clients: Arc<Clients>,
        log: RaftLog,
        snapshots: SnapshotFiles,
        loaded: Point,
    ) -> Arc<Machine> {
        let (roles, progress, has_new_snapshot, is_closing) = Default::default();
        keyspace.set_journal(keyspace.pipeline().clone());
        let machine = Machine {
            _history: keyspace.feed().keep(),
            state: Arc::new(Mutex::new(Applied::at(loaded.clone()))),
            clocks: Clocks::default(),
            flag_budgets: FlagBudgets::new(keyspace.budget()),
            digests: Digests::default(),
            keyspace,
            roles,
            snapshots,
            progress,
            has_new_snapshot,
            is_closing,
            applied_revision: Default::default(),
            clients,
            log,
            wanted_index: 0.into(),
            next_index: 0.into(),
            next_after_point: 0.into(),
            last_own_revision: 0.into(),
        };
        machine.announce(&Applied::at(loaded));
        Arc::new(machine)
    }

    /// The index of the last entry that has been applied, or 0.
    pub fn applied(&self) -> u64 {
        self.next_index.load(SeqCst).saturating_sub(1)
    }

    /// The first entry that a snapshot would leave out.
    pub fn next_after_point(&self) -> u64 {
        self.next_after_point.load(SeqCst)
    }

    fn announce(&self, state: &Applied) {
        let cluster = state.point.position.history;
        if cluster.is_some() && self.log.with_identity(|own| own.cluster != cluster) {
            // Nobody waits for this, since the entry or the snapshot has it too.
            drop(self.log.change_identity(|own| own.cluster = cluster));
        }
        self.next_index.store(state.last.next_index(), SeqCst);
        let (entries, revision) = (state.last.next_index(), state.point.position.revision);
        *self.applied_revision.lock() = AppliedRevision { entries, revision };
        self.next_after_point.store(state.point.meta.last_log_id.next_index(), SeqCst);
        self.progress.notify_waiters();
    }

    async fn lock(&self) -> OwnedMutexGuard<Applied> {
        Arc::clone(&self.state).lock_owned().await
    }

    /// Begins a tenure, unless a later term has come. An entry of this term that follows all earlier
    /// proposals must have been applied.
    pub async fn begin_tenure(&self, term: u64) -> Option<Arc<Tenure>> {
        let state = self.lock().await;
        let is_current = state.last.is_some_and(|last| term_of(&last) == term);
        (is_current && self.roles.tenure().is_none()).then(|| {
            let position = state.point.position;
            let cluster = position.history.unwrap_or_else(|| rand::random::<u128>().max(1));
            self.assert_only_committed();
            assert!(state.assembler.is_empty(), "a tenure begins between two batches");
            let watermark = self.keyspace.pipeline().attach_sink(position.revision);
            begin_tenures_run(&self.keyspace, cluster);
            let tenure = self.roles.begin(term, cluster, watermark);
            self.progress.notify_waiters();
            tenure
        })
    }

    pub async fn end_tenure(self: &Arc<Self>) -> io::Result<()> {
        self.step_down(self.lock().await).await.map(drop)
    }

    /// Ends the tenure if there is one, and gives the lock back.
    async fn step_down(
        self: &Arc<Self>,
        mut state: OwnedMutexGuard<Applied>,
    ) -> io::Result<OwnedMutexGuard<Applied>> {
        let Some(tenure) = self.roles.close() else { return Ok(state) };
        // Some clients look for a new leader only then. It also ends WATCHes and blocked commands.
        self.clients.list().iter().for_each(|client| client.end(Ending::AfterReplies));
        while !tenure.is_idle() {
            sleep(Duration::from_millis(1)).await;
        }
        let machine = Arc::clone(self);
        let undo = move || {
            let undone = machine.undo_uncommitted(&mut state);
            machine.roles.follow();
            machine.progress.notify_waiters();
            tracing::info!("no longer leading in term {}; undid {undone} revisions", tenure.term);
            state
        };
        Ok(spawn_blocking(undo).await?)
    }

    /// Stops the member rather than let it build on data that the others do not have.
    fn assert_only_committed(&self) {
        assert!(self.roles.tenure().is_none(), "the last tenure has ended");
        let last = self.keyspace.pipeline().last_revision();
        assert_eq!(last, self.last_own_revision.load(SeqCst), "no command wrote outside a tenure");
    }

    /// Reports the tenure's uncommitted revisions as lost, and says how many they were.
    fn undo_uncommitted(&self, state: &mut Applied) -> u64 {
        let pipeline = self.keyspace.pipeline();
        state.cuts.clear();
        if !state.assembler.is_empty() {
            let unfinished = pipeline.oldest_in_flight().expect("the chunks are of its own batch");
            state.assembler.restore_chunks(&unfinished);
        }
        let uncommitted = pipeline.last_revision() - state.point.position.revision;
        if uncommitted > 0 {
            self.keyspace.roll_back(|undo| {
                let lost = pipeline.report_lost(NO_MAJORITY.into(), undo);
                assert_eq!(lost, uncommitted, "exactly what is not committed is undone");
            });
        }
        self.keyspace.undo_rules_after(state.point.position.revision);
        pipeline.detach_sink();
        self.last_own_revision.store(pipeline.last_revision(), SeqCst);
        uncommitted
    }

    async fn apply(self: &Arc<Self>, entries: Vec<Entry>) -> io::Result<()> {
        let (mut state, mut entries) = (self.lock().await, entries.into_iter().peekable());
        if let Some(tenure) = self.roles.tenure() {
            while let Some(entry) = entries.next_if(|entry| term_of(&entry.log_id) == tenure.term) {
                if state.advance(&entry).is_some() {
                    self.commit_own(&mut state, &tenure)?;
                }
                state.assembler.release_chunks();
            }
            if entries.peek().is_none() {
                self.announce(&state);
                return Ok(());
            }
        }
        let (mut state, machine) = (self.step_down(state).await?, Arc::clone(self));
        let apply = move || {
            machine.assert_only_committed();
            // The threads that store and acknowledge the next entries may be waiting for this core, and
            // they hold up writes. Each turn can be long on a busy machine, so there are only a few.
            let mut turns = 0..MOST_TURNS_GIVEN;
            let mut give_turn = || {
                if machine.wanted_index.load(SeqCst) <= machine.applied() && turns.next().is_some()
                {
                    std::thread::yield_now();
                }
            };
            for entry in entries {
                let Some(batch) = state.advance(&entry) else { continue };
                let applied = apply_batch(
                    &machine.keyspace,
                    &mut state.point.position,
                    batch,
                    &mut give_turn,
                );
                if let Some(scan) = applied.map_err(io::Error::other)? {
                    machine.take_digest(scan);
                }
            }
            machine.announce(&state);
            // This thread may now lie idle, with the values that it has replaced.
            skipkv_collections::reclaim();
            Ok(())
        };
        spawn_blocking(apply).await?
    }

    /// Reports the tenure's oldest batch in flight as durable.
    fn commit_own(&self, state: &mut Applied, tenure: &Tenure) -> io::Result<()> {
        let pipeline = self.keyspace.pipeline();
        let oldest = pipeline.oldest_in_flight();
        let batch = oldest.filter(|batch| batch.after == state.point.position.revision);
        let revision =
            batch.ok_or_else(|| io::Error::other("an unknown batch was committed"))?.last;
        state.point.position = Position { history: Some(tenure.cluster), revision };
        for (_, snapshot) in state.cuts.extract_if(.., |&mut (cut, _)| cut == revision) {
            let _ = snapshot.send(state.point.clone());
        }
        // A follower that is told of this commit must be told of an index that covers it.
        self.next_index.store(state.last.next_index(), SeqCst);
        pipeline.report_durable(revision);
        tenure.watermark.progress.notify_waiters();
        Ok(())
    }

    /// Finishes a digest on another thread, and gives up any earlier one. Its revision must be committed.
    pub fn take_digest(self: &Arc<Self>, scan: DigestScan) {
        let machine = Arc::clone(self);
        self.digests.begin(scan.revision);
        spawn_blocking(move || {
            machine.digests.finish(scan, &machine.keyspace, &machine.is_closing);
        });
    }

    /// Saves a snapshot, and gives its size. It blocks.
    pub fn save(&self) -> io::Result<u64> {
        let state = self.state.blocking_lock();
        let cut = || {
            let mut state = state;
            let committed = state.point.position.revision;
            let cut = match self.roles.tenure() {
                Some(_) => self.keyspace.pipeline().cut(),
                None => SnapshotCut::after(committed, self.keyspace.feed()),
            };
            let (sender, point) = mpsc::channel();
            if cut.revision == committed {
                let _ = sender.send(state.point.clone());
            } else {
                state.cuts.push((cut.revision, sender));
            }
            (cut, move || self.await_point(&point))
        };
        self.snapshots.take(&self.keyspace, cut, || self.check_open())
    }

    /// Blocks until a snapshot's cut is committed.
    fn await_point(&self, point: &mpsc::Receiver<Point>) -> io::Result<Point> {
        const DEPOSED: &str = "leadership was lost before its writes were committed";
        loop {
            match point.recv_timeout(Duration::from_millis(100)) {
                Ok(point) => return Ok(point),
                Err(mpsc::RecvTimeoutError::Timeout) => self.check_open()?,
                Err(mpsc::RecvTimeoutError::Disconnected) => return Err(io::Error::other(DEPOSED)),
            }
        }
    }

    fn check_open(&self) -> io::Result<()> {
        let is_closing = self.is_closing.load(SeqCst);
        if is_closing { Err(io::Error::other("the server is stopping")) } else { Ok(()) }
    }

    fn current_snapshot(&self) -> Option<SnapshotOf<Types, SnapshotData>> {
        self.snapshots.current().map(|(meta, snapshot)| Snapshot { meta, snapshot })
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = StateMachine;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembership)> {
        let state = self.0.lock().await;
        Ok((state.last, state.membership.clone()))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut chunks = entries.ready_chunks(64);
        while let Some(chunk) = chunks.next().await {
            let (entries, responders): (_, Vec<_>) =
                chunk.into_iter().collect::<io::Result<_>>()?;
            self.0.apply(entries).await?;
            responders.into_iter().flatten().for_each(|responder| responder.send(()));
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> StateMachine {
        StateMachine(Arc::clone(&self.0))
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        data: SnapshotData,
    ) -> io::Result<()> {
        let (machine, meta) = (Arc::clone(&self.0), meta.clone());
        let mut state = machine.step_down(machine.lock().await).await?;
        let install = move || {
            let started = Instant::now();
            machine.digests.forget_own();
            let position =
                machine.snapshots.publish(meta.clone(), data)?.load(&machine.keyspace)?;
            *state = Applied::at(Point { meta, position });
            machine.announce(&state);
            let keys = machine.keyspace.totals().keys;
            tracing::info!(
                "loaded {keys} keys from the leader's snapshot in {:.2?}",
                started.elapsed()
            );
            Ok(())
        };
        spawn_blocking(install).await?
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        Ok(self.0.current_snapshot())
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = SnapshotData;

    /// An error here would stop openraft. So a member saves first, and asks for this once that worked.
    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        if !self.0.has_new_snapshot.swap(false, SeqCst) {
            let machine = Arc::clone(&self.0);
            spawn_blocking(move || machine.save()).await??;
        }
        self.0.current_snapshot().ok_or_else(|| io::Error::other("there is no snapshot"))
    }
}
