//! How openraft reaches the other members.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendError, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{BasicNode, RaftNetworkFactory, RaftNetworkV2};
use skipkv_engine::disk::raft::{SnapshotData, Types, Vote};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};

use super::peers::{Peer, Peers, time_for, within};
use super::wire::{Appended, Request, Response, malformed};

/// A round of reads takes this much longer if a member that was counted on does not answer.
const SPARE_HEARTBEAT_GAP: Duration = Duration::from_millis(2);

pub struct Network(pub Arc<Peers>);

pub struct Link {
    peers: Arc<Peers>,
    peer: Arc<Peer>,
    /// For the link that carries heartbeats: when it sent the last.
    last_heartbeat: Option<Instant>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, id: u64, node: &BasicNode) -> Link {
        Link { peers: Arc::clone(&self.0), peer: self.0.at(id, &node.addr), last_heartbeat: None }
    }

    async fn new_heartbeat_client(&mut self, id: u64, node: &BasicNode) -> Link {
        Link { last_heartbeat: Some(Instant::now()), ..self.new_client(id, node).await }
    }
}

/// This kind of error has openraft pause before it tries again.
fn unreachable(cause: io::Error) -> RPCError<Types> {
    Unreachable::new(&cause).into()
}

impl Link {
    async fn call(&self, request: Request, time: Duration) -> Result<Response, RPCError<Types>> {
        self.peers.call(&self.peer, request, time).await.map_err(unreachable)
    }

    /// Every round of reads sends each member a heartbeat, but needs only a majority's answers. So the
    /// members that are not needed get fewer: openraft merges those that come due meanwhile.
    async fn pace_heartbeat(&mut self) {
        let Some(last) = &mut self.last_heartbeat else { return };
        if self.peer.is_spare.load(Relaxed) && last.elapsed() < SPARE_HEARTBEAT_GAP {
            sleep_until(*last + SPARE_HEARTBEAT_GAP).await;
        }
        *last = Instant::now();
    }

    /// A voter syncs before it answers, which can take longer than the time that openraft suggests.
    async fn ask_vote(&self, request: Request) -> Result<VoteResponse<Types>, RPCError<Types>> {
        match self.call(request, time_for(0)).await? {
            Response::Vote(response) => Ok(response),
            _ => Err(unreachable(malformed())),
        }
    }

    /// Streams a snapshot to the member, with only a few frames in memory at a time.
    async fn send_snapshot(
        &self,
        vote: Vote,
        SnapshotOf::<Types, _> { meta, snapshot }: SnapshotOf<Types, SnapshotData>,
    ) -> io::Result<Vote> {
        let (peers, peer, bytes) = (&*self.peers, &*self.peer, snapshot.bytes);
        let mut connection = peers.connect(peer).await?;
        tracing::info!("sending a snapshot of {} to member {}", bytesize::ByteSize(bytes), peer.id);
        let (sender, mut frames) = mpsc::channel(2);
        let reading = spawn_blocking(move || {
            snapshot.read(|frame| {
                sender.blocking_send(Bytes::copy_from_slice(frame)).map_err(io::Error::other)
            })
        });
        while let Some(frame) = frames.recv().await {
            // The other side syncs now and then.
            let time = time_for(frame.len() + (8 << 20));
            within(time, peers.exchange(&mut connection, Request::SnapshotFrame(frame))).await?;
        }
        reading
            .await?
            .inspect_err(|cause| peers.warn(format!("{cause}; SAVE writes a new one")))?;
        let install = peers.exchange(&mut connection, Request::InstallSnapshot(vote, meta));
        match within(time_for(bytes as usize + (32 << 20)), install).await? {
            Response::Installed(vote) => Ok(vote),
            _ => Err(malformed()),
        }
    }
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = SnapshotData;

    /// openraft suggests one heartbeat's time, which a slow disk would never meet.
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendResult<Types>, RPCError<Types>> {
        self.pace_heartbeat().await;
        // openraft purges nothing that it is still sending, until the sending fails.
        let overdue = self.peers.overdue_index.load(Relaxed);
        if request.entries.first().is_some_and(|first| first.log_id.index < overdue) {
            return Err(unreachable(io::Error::other("it is two snapshots behind")));
        }
        let previous = request.prev_log_id;
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        match (self.call(Request::Append(request), time_for(1 << 20)).await?, previous) {
            (Response::Append(Appended::All), _) => Ok(Ok(last)),
            (Response::Append(Appended::Conflict), Some(log_id)) => {
                Ok(Err(AppendError::Conflict { log_id, hint: None }))
            }
            (Response::Append(Appended::HigherVote(vote)), _) => {
                Ok(Err(AppendError::HigherVote(vote)))
            }
            _ => Err(unreachable(malformed())),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(Request::Vote(request)).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(Request::PreVote(request)).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        self.call(Request::TransferLeader(request), option.hard_ttl()).await.map(|_| Ok(()))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = self.send_snapshot(vote, snapshot) => {
                sent.map(SnapshotResponse::new).map_err(|cause| Unreachable::new(&cause).into())
            }
        }
    }
}
