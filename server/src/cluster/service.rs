//! Answers the other members.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use openraft::Snapshot;
use openraft::raft::AppendError;
use skipkv_engine::disk::raft::Draft;
use tokio::task::spawn_blocking;

use super::Member;
use super::peers::within;
use super::wire::{
    Appended, Connection, Envelope, Introduction, Refusal, Request, Response, Transport, malformed,
};

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// A sender that has gone quiet in the middle of a snapshot must not keep its draft on the disk.
const SNAPSHOT_SILENCE: Duration = Duration::from_secs(120);

impl Member {
    /// Returns after the handshake. A member's requests are then answered by a task of their own.
    pub async fn accept(
        self: Arc<Self>,
        from: IpAddr,
        transport: impl Future<Output = io::Result<Transport>>,
    ) {
        let meet = async {
            let mut connection = Connection::new(transport.await?);
            let other = self.peers.credentials.answer(&mut connection).await?;
            Ok((connection, other))
        };
        match within(HANDSHAKE_TIME, meet).await {
            Ok((connection, other)) => {
                if let Some(peer) = self.peers.get(other.member) {
                    peer.seen.lock().contact = Some(other.contact.clone());
                }
                tokio::spawn(async move {
                    let id = other.member;
                    let _ = self.serve(connection, other).await;
                    self.notice_if_gone(id).await;
                });
            }
            Err(cause) => {
                self.heed_refusal(&cause);
                if Refusal::of(&cause).is_some() || cause.kind() == io::ErrorKind::InvalidData {
                    self.peers.warn(format!("refused {from} on the port for members: {cause}"));
                }
            }
        }
    }

    async fn serve(&self, mut connection: Connection, other: Introduction) -> io::Result<()> {
        let mut draft = None;
        loop {
            let Envelope { group, cluster, request } = match draft {
                Some(_) => within(SNAPSHOT_SILENCE, connection.receive()).await?,
                None => connection.receive().await?,
            };
            // Either side may have learnt its cluster's id since the handshake.
            let is_ours = self.log.with_identity(|own| {
                own.group == group && own.cluster.zip(cluster).is_none_or(|(own, its)| own == its)
            });
            if !is_ours {
                return Err(io::Error::other(Refusal::Cluster(other.member)));
            }
            let response = self.respond(request, &other, &mut draft).await?;
            connection.send(&response).await?;
        }
    }

    async fn respond(
        &self,
        request: Request,
        other: &Introduction,
        draft: &mut Option<Draft>,
    ) -> io::Result<Response> {
        let raft = &self.raft;
        if matches!(request, Request::Append(_) | Request::InstallSnapshot(..)) {
            self.adopt_founders(other).await?;
        }
        Ok(match request {
            Request::Append(request) if request.vote.leader_id.voted_for == other.member => {
                // Hearing from it counts, however long the disk then takes.
                let vote = request.vote;
                self.monitor.note_append(vote);
                let response = match raft.append_entries(request).await.map_err(io::Error::other)? {
                    Ok(_) => Appended::All,
                    Err(AppendError::Conflict { .. }) => Appended::Conflict,
                    Err(AppendError::HigherVote(vote)) => Appended::HigherVote(vote),
                };
                if !matches!(response, Appended::HigherVote(_)) {
                    self.monitor.note_append(vote);
                }
                Response::Append(response)
            }
            Request::Vote(request) if !request.vote.committed => {
                Response::Vote(raft.vote(request).await.map_err(io::Error::other)?)
            }
            Request::PreVote(request) if !request.vote.committed => {
                Response::Vote(raft.pre_vote(request).await.map_err(io::Error::other)?)
            }
            Request::TransferLeader(request) => {
                // If it cannot take over, an ordinary election follows.
                let _ = raft.handle_transfer_leader(request).await.map_err(io::Error::other)?;
                Response::Done
            }
            Request::SnapshotFrame(payload) => {
                let (begun, machine) = (draft.take(), Arc::clone(&self.machine));
                let write = move || {
                    let mut draft = begun.map_or_else(|| machine.snapshots.draft(), Ok)?;
                    draft.copy(&payload).map(|()| draft)
                };
                *draft = Some(
                    spawn_blocking(write).await?.inspect_err(|cause| self.cannot_receive(cause))?,
                );
                Response::Done
            }
            Request::InstallSnapshot(vote, meta) if vote.committed => {
                let draft = draft.take().ok_or_else(malformed)?;
                let snapshot = spawn_blocking(|| draft.finish()).await?;
                let snapshot = snapshot.inspect_err(|cause| self.cannot_receive(cause))?;
                let installed = raft.install_full_snapshot(vote, Snapshot { meta, snapshot }).await;
                Response::Installed(installed.map_err(io::Error::other)?.vote)
            }
            Request::ReadIndex => Response::ReadIndex(self.read_index(other.member).await),
            Request::Status => Response::Status(self.status()),
            Request::Publish(messages) => {
                self.deliver(messages).await?;
                Response::Done
            }
            Request::Append(_)
            | Request::Vote(_)
            | Request::PreVote(_)
            | Request::InstallSnapshot(..) => {
                return Err(malformed());
            }
        })
    }

    fn cannot_receive(&self, cause: &io::Error) {
        self.peers.warn(format!("cannot store the leader's snapshot: {cause}"));
    }

    /// A member that joins belongs to the cluster that first sends it data.
    async fn adopt_founders(&self, other: &Introduction) -> io::Result<()> {
        match self.log.with_identity(|own| own.founders) {
            None => self.log.change_identity(|own| own.founders = other.founders).await,
            own if own == other.founders => Ok(()),
            _ => Err(io::Error::other(Refusal::Founders(other.member))),
        }
    }
}
