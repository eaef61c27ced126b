//! Stopping a member whose files or history can no longer be trusted. Going on could undo a commit,
//! or serve data that the others do not have.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use skipkv_engine::disk::raft::AppliedRevision;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::Member;
use super::wire::{Refusal, Request};

const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// This member's last revision and the leader's, at the leader's last answer.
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
                witness.high_water_of(&self.log, id);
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
    pub(super) fn screen(&self, request: &Request) -> io::Result<()> {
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

    /// Stops this member if it has skipped a batch that the leader has applied, or the reverse. A batch
    /// alone cannot show that, since every member skips those that a leader proposed out of turn.
    pub(super) fn compare_revisions(&self, leaders: AppliedRevision, last: &mut LastRevisions) {
        let own = *self.machine.applied_revision.lock();
        // Under load, each of the two has passed only the other's earlier answer.
        let [own_before, leaders_before] = std::mem::replace(&mut last.0, [own, leaders]);
        if own.contradicts(leaders)
            || own.contradicts(leaders_before)
            || own_before.contradicts(leaders)
        {
            self.diverge(own.entries.saturating_sub(1));
        }
    }

    /// Saves the data if something else has damaged the files. Raft and the log must have stopped.
    pub(super) async fn rescue_data(self: Arc<Self>) {
        if !self.log.has_damaged_files() {
            return;
        }
        let rescue = async {
            self.machine.end_tenure().await?;
            spawn_blocking(move || self.log.rescue(&self.machine.keyspace)).await?
        };
        match rescue.await {
            Ok(path) => tracing::warn!(
                "saved this member's data as {path:?}; if no majority is left, give that file to \
                 `skipkv-server restore`"
            ),
            Err(cause) => tracing::error!("cannot save this member's data: {cause}"),
        }
    }
}
