//! Takes a leader's entries, heartbeats and snapshots.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{AppendEntriesRequest, AppendError};
use openraft::{LogIdOptionExt, Snapshot};
use skipkv_engine::disk::raft::{Draft, SnapshotMeta, Types, Vote};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::Member;
use super::wire::{Appended, Request, Response};

/// Raft answers nothing while it syncs a vote or a truncation, but a slow disk is no reason to lose a leader.
const HEARTBEAT_TIME: Duration = Duration::from_millis(20);

impl Member {
    /// Gives the entries to Raft when it is first polled, and returns once they are on disk.
    pub(super) async fn append(&self, append: AppendEntriesRequest<Types>) -> io::Result<Response> {
        // Hearing from the leader counts, however long the disk then takes.
        self.monitor.note_append(append.vote);
        let has_entries = !append.entries.is_empty();
        let appended = match self.raft.append_entries(append).await.map_err(io::Error::other)? {
            Ok(_) => Appended::All,
            Err(AppendError::Conflict { hint, .. }) => {
                Appended::Conflict(hint.map(|hint| hint.log_ids).unwrap_or_default())
            }
            Err(AppendError::HigherVote(vote)) => Appended::HigherVote(vote),
        };
        if has_entries && matches!(appended, Appended::All) {
            *self.monitor.received_at.lock() = Instant::now();
        }
        Ok(Response::Append(appended))
    }

    pub(super) async fn hear_heartbeat(
        &self,
        heartbeat: AppendEntriesRequest<Types>,
    ) -> io::Result<Response> {
        let response = timeout(HEARTBEAT_TIME, self.append(heartbeat)).await;
        response.unwrap_or(Ok(Response::Append(Appended::Busy)))
    }

    /// The leader tries again and again on new connections, and what they bring would pile up here.
    pub(super) fn refuse_if_disk_hangs(&self, request: &Request) -> io::Result<()> {
        let needs_disk = request.entry_bytes() > 0 || matches!(request, Request::SnapshotFrame(_));
        match needs_disk && self.log.current_sync_time() > self.peers.timing.store_time() {
            true => Err(io::ErrorKind::TimedOut.into()),
            false => Ok(()),
        }
    }

    /// Whether it is at work on committed entries or on a snapshot.
    pub(super) fn is_applying(&self) -> bool {
        self.metrics.borrow_watched().local_committed.index() > Some(self.machine.applied())
    }

    /// Adds a frame of the leader's snapshot to a draft, which it begins if there is none.
    pub(super) async fn store_frame(
        &self,
        begun: Option<Draft>,
        payload: Bytes,
    ) -> io::Result<Draft> {
        let machine = Arc::clone(&self.machine);
        let write = move || {
            let mut draft = begun.map_or_else(|| machine.snapshots.draft(), Ok)?;
            draft.copy(&payload).map(|()| draft)
        };
        let draft = spawn_blocking(write).await?.inspect_err(|cause| self.cannot_receive(cause))?;
        *self.monitor.received_at.lock() = Instant::now();
        Ok(draft)
    }

    pub(super) async fn install_snapshot(
        &self,
        vote: Vote,
        meta: SnapshotMeta,
        draft: Draft,
    ) -> io::Result<Response> {
        let snapshot = spawn_blocking(|| draft.finish()).await?;
        let snapshot = snapshot.inspect_err(|cause| self.cannot_receive(cause))?;
        let installed = self.raft.install_full_snapshot(vote, Snapshot { meta, snapshot }).await;
        Ok(Response::Installed(installed.map_err(io::Error::other)?.vote))
    }

    fn cannot_receive(&self, cause: &io::Error) {
        self.peers.warn(format!("cannot store the leader's snapshot: {cause}"));
    }
}
