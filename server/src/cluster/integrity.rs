//! Stopping a member whose files or history can no longer be trusted. Going on could undo a commit,
//! or serve data that the others do not have.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use skipkv_engine::disk::raft::AppliedRevision;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::Member;
use super::peers::Peer;
use super::wire::{Refusal, Request, Status};

const LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// Members that contradict each other go on taking entries for this long. A member that stood still at
/// once might never be compared with the others at the same entry.
const SHUNNING_DELAY: Duration = Duration::from_secs(1);

/// This member's last revision and another's, at the other's last answer.
#[derive(Default)]
pub(super) struct LastRevisions([AppliedRevision; 2]);

impl Member {
    /// Keeps what this member can testify up to date, and notices a log that fails while Raft is idle.
    pub(super) async fn keep_witnessing(&self) {
        let witness = &self.peers.credentials.witness;
        witness.metrics.get_or_init(|| self.metrics.clone());
        loop {
            witness.has_leader.store(self.leader().is_some(), Relaxed);
            for (&id, _) in self.membership().nodes().filter(|&(&id, _)| id != self.id) {
                witness.note_acknowledged(&self.log, id);
            }
            if let Some(cause) = self.log.failure() {
                self.fail(cause);
            }
            sleep(LOOK_INTERVAL).await;
        }
    }

    /// Stops this member if a handshake has failed because of its own directory.
    pub(super) fn heed_refusal(&self, cause: &io::Error) {
        let is_at_fault = match Refusal::of(cause) {
            Some(&Refusal::LostData(member)) => member == self.id && self.cluster_id().is_none(),
            Some(&(Refusal::OlderCopy(member) | Refusal::Diverged { member, .. })) => {
                member == self.id
            }
            _ => false,
        };
        if is_at_fault {
            self.fail(cause.to_string());
        }
    }

    fn diverge(&self, index: u64) -> io::Error {
        let refusal = Refusal::Diverged { member: self.id, index };
        self.fail(refusal.to_string());
        io::Error::other(refusal)
    }

    /// Refuses a request that Raft must not see. A connection can be older than a fork, so its
    /// handshake is not enough.
    pub(super) fn screen(&self, from: u64, request: &Request) -> io::Result<()> {
        let contradicts_since =
            self.peers.get(from).and_then(|it| it.contradicts_since.get().copied());
        if contradicts_since.is_some_and(|at| at.elapsed() > SHUNNING_DELAY)
            && !matches!(request, Request::Status)
        {
            return Err(io::Error::other("the two members have applied different batches"));
        }
        let contradiction = match request {
            Request::Append(append) | Request::Heartbeat(append) => {
                let entries = append.entries.iter().map(|entry| entry.log_id);
                self.log
                    .first_contradiction(append.vote, append.prev_log_id.into_iter().chain(entries))
            }
            Request::InstallSnapshot(vote, meta) => {
                self.log.first_contradiction(*vote, meta.last_log_id)
            }
            _ => return Ok(()),
        };
        match (contradiction, self.failure()) {
            (Some(index), _) => Err(self.diverge(index)),
            (None, Some(cause)) => Err(io::Error::other(cause)),
            (None, None) => Ok(()),
        }
    }

    /// Notices that one of two members has skipped a batch that the other has applied. A batch alone
    /// cannot show that, since every member skips those that a leader proposed out of turn.
    ///
    /// The two then shun each other. Neither can tell which is right, so only a majority stops a member.
    pub(super) async fn compare_revisions(
        &self,
        peer: &Peer,
        status: &Status,
        last: &mut LastRevisions,
    ) {
        let (own, theirs) = (*self.machine.applied_revision.lock(), status.applied_revision);
        // Under load, each of the two has passed only the other's earlier answer.
        let [own_before, theirs_before] = std::mem::replace(&mut last.0, [own, theirs]);
        let pairs = [(own, theirs), (own, theirs_before), (own_before, theirs)];
        // The other may have seen it, and have moved on before this member looked.
        let is_told = status.contradicted.contains(&self.id);
        if !is_told && !pairs.into_iter().any(|(own, theirs)| own.contradicts(theirs)) {
            return;
        }
        let index = own.entries.saturating_sub(1);
        if peer.contradicts_since.set(Instant::now()).is_ok() {
            tracing::error!(
                "this member and member {} have applied different writes by entry {index}, and no \
                 longer work together; the one that differs from a majority will stop",
                peer.id
            );
        }
        if self.is_majority(|id| {
            self.peers.get(id).is_some_and(|it| it.contradicts_since.get().is_some())
        }) {
            self.record_divergence(Refusal::Diverged { member: self.id, index }.to_string()).await;
            self.diverge(index);
        }
    }

    /// Begins at once to keep this member from starting again.
    pub(super) fn record_divergence(&self, verdict: String) -> impl Future<Output = ()> + use<> {
        let log = self.log.clone();
        let recording = spawn_blocking(move || log.record_divergence(&verdict));
        async {
            if let Ok(Err(cause)) = recording.await {
                tracing::error!("cannot note in the directory that its data differs: {cause}");
            }
        }
    }

    /// Saves the data if something else has damaged the files. Raft and the log must have stopped.
    pub(super) async fn rescue_data(self: Arc<Self>) {
        if !self.log.has_damaged_files() {
            return;
        }
        let applied = self.applied();
        let rescue = async {
            self.machine.end_tenure().await?;
            spawn_blocking(move || self.log.rescue(&self.machine.keyspace)).await?
        };
        match rescue.await {
            Ok(path) => tracing::warn!(
                "saved this member's data up to entry {applied} as {path:?}; if no majority is \
                 left, give `skipkv-server restore` the file of the member with the highest entry"
            ),
            Err(cause) => tracing::error!("cannot save this member's data: {cause}"),
        }
    }
}
