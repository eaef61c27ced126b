//! Raft's state machine: applies committed entries to the keyspace.
//!
//! The batches of a tenure are in the keyspace already, so their entries only release the replies.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use futures_util::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::SnapshotOf;
use openraft::{EntryPayload, LogIdOptionExt, RaftSnapshotBuilder, Snapshot};
use skipkv_engine::Keyspace;
use skipkv_engine::disk::raft::{
    Assembler, Entry, LogId, Point, RaftLog, SnapshotData, SnapshotFiles, SnapshotMeta,
    StoredMembership, Types, apply_batch, term_of,
};
use tokio::sync::{Mutex, Notify, OwnedMutexGuard};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::journal::Journal;
use super::tenure::{Roles, Tenure};
use crate::clients::{Clients, Ending};

pub struct Machine {
    pub keyspace: Arc<Keyspace>,
    pub journal: Arc<Journal>,
    pub roles: Roles,
    pub snapshots: SnapshotFiles,
    /// Notified when entries have been applied, and when the role or the leader has changed.
    pub progress: Notify,
    /// A snapshot has been saved that openraft has yet to hear of.
    pub has_new_snapshot: AtomicBool,
    pub is_closing: AtomicBool,
    clients: Arc<Clients>,
    log: RaftLog,
    /// Held to apply entries, to begin or end a tenure, and to cut a snapshot.
    state: Arc<Mutex<Applied>>,
    /// The index after the last entry that has been applied.
    next_index: AtomicU64,
    /// The same for the last that a snapshot could cover.
    next_after_point: AtomicU64,
}

struct Applied {
    last: Option<LogId>,
    membership: StoredMembership,
    assembler: Assembler,
    /// The last place that is not in the middle of a batch. The committed data is as of there.
    point: Point,
}

/// The machine, as openraft holds it.
pub struct StateMachine(pub Arc<Machine>);

impl Applied {
    fn at(point: Point) -> Applied {
        let (last, membership) = (point.meta.last_log_id, point.meta.last_membership.clone());
        Applied { last, membership, assembler: Assembler::default(), point }
    }

    /// Moves past an entry, and gives the batch that it completes, if any.
    fn advance(&mut self, entry: &Entry) -> Option<Vec<bytes::Bytes>> {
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
        let machine = Machine {
            journal: Journal::new(&keyspace),
            state: Arc::new(Mutex::new(Applied::at(loaded.clone()))),
            keyspace,
            roles,
            snapshots,
            progress,
            has_new_snapshot,
            is_closing,
            clients,
            log,
            next_index: 0.into(),
            next_after_point: 0.into(),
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
        self.next_after_point.store(state.point.meta.last_log_id.next_index(), SeqCst);
        self.progress.notify_waiters();
    }

    async fn lock(&self) -> OwnedMutexGuard<Applied> {
        Arc::clone(&self.state).lock_owned().await
    }

    /// Call it once an entry of this term has been applied that follows all earlier proposals.
    pub async fn begin_tenure(&self, term: u64) -> Option<Arc<Tenure>> {
        let state = self.lock().await;
        let is_current = state.last.is_some_and(|last| term_of(&last) == term);
        (is_current && self.roles.tenure().is_none()).then(|| {
            let position = state.point.position;
            let cluster = position.history.unwrap_or_else(|| rand::random::<u128>().max(1));
            let new_cluster = position.history.is_none().then_some(cluster);
            self.journal.begin(position.revision, new_cluster, self.keyspace.intended_order());
            let tenure = self.roles.begin(term, cluster, position.revision);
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
        state: OwnedMutexGuard<Applied>,
    ) -> io::Result<OwnedMutexGuard<Applied>> {
        let Some(tenure) = self.roles.close() else { return Ok(state) };
        // Some clients look for a new leader only then. It also ends WATCHes and blocked commands.
        self.clients.list().iter().for_each(|client| client.end(Ending::AfterReplies));
        while !tenure.is_idle() {
            sleep(Duration::from_millis(1)).await;
        }
        let machine = Arc::clone(self);
        let undo = move || {
            let undone = machine.journal.undo(&machine.keyspace, state.point.position.revision);
            machine.roles.follow();
            machine.progress.notify_waiters();
            tracing::info!("no longer leading in term {}; undid {undone} revisions", tenure.term);
            state
        };
        Ok(spawn_blocking(undo).await?)
    }

    async fn apply(self: &Arc<Self>, entries: Vec<Entry>) -> io::Result<()> {
        let (mut state, mut entries) = (self.lock().await, entries.into_iter().peekable());
        if let Some(tenure) = self.roles.tenure() {
            while let Some(entry) = entries.next_if(|entry| term_of(&entry.log_id) == tenure.term) {
                if state.advance(&entry).is_some() {
                    self.commit_own(&mut state, &tenure)?;
                }
            }
            if entries.peek().is_none() {
                self.announce(&state);
                return Ok(());
            }
        }
        let (mut state, machine) = (self.step_down(state).await?, Arc::clone(self));
        let apply = move || {
            for entry in entries {
                if let Some(batch) = state.advance(&entry) {
                    apply_batch(&machine.keyspace, &mut state.point.position, batch)
                        .map_err(io::Error::other)?;
                }
            }
            machine.announce(&state);
            // This thread may now lie idle, with the values that it has replaced.
            skipkv_collections::reclaim();
            Ok(())
        };
        spawn_blocking(apply).await?
    }

    fn commit_own(&self, state: &mut Applied, tenure: &Tenure) -> io::Result<()> {
        let at =
            |revision| skipkv_engine::disk::Position { history: Some(tenure.cluster), revision };
        let revision =
            self.journal.commit(|last| Point { position: at(last), ..state.point.clone() });
        let revision =
            revision.ok_or_else(|| io::Error::other("an unknown batch was committed"))?;
        state.point.position = at(revision);
        // A follower that is told of this commit must be told of an index that covers it.
        self.next_index.store(state.last.next_index(), SeqCst);
        tenure.commit(revision);
        Ok(())
    }

    /// Saves a snapshot, and gives its size. It blocks.
    pub fn save(&self) -> io::Result<u64> {
        let state = self.state.blocking_lock();
        let cut = || {
            let (state, deposed) = (state, "leadership was lost before its writes were committed");
            let point = state.point.clone();
            let (revision, history, commit) = match self.roles.tenure() {
                Some(_) => self.journal.cut(),
                None => (point.position.revision, self.keyspace.feed().save(), None),
            };
            let wait = move || {
                let Some(commit) = commit else { return Ok(point) };
                loop {
                    match commit.recv_timeout(Duration::from_millis(100)) {
                        Ok(point) => return Ok(point),
                        Err(std::sync::mpsc::RecvTimeoutError::Timeout) => self.check_open()?,
                        Err(_) => return Err(io::Error::other(deposed)),
                    }
                }
            };
            (revision, history, wait)
        };
        self.snapshots.take(&self.keyspace, cut, || self.check_open())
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
