//! How openraft reaches the other members.

use std::io;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, ready};
use futures_util::stream::{self, BoxStream, PollNext};
use futures_util::{FutureExt, Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendResult, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{BasicNode, RaftNetworkFactory, RaftNetworkV2};
use skipkv_engine::disk::raft::{SnapshotData, Types, Vote};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::appends::Appender;
use super::peers::{Peer, Peers};
use super::pipelining::Reply;
use super::timing::Timing;
use super::wire::{Request, Response, malformed};

pub struct Network(pub Arc<Peers>);

pub struct Link {
    peers: Arc<Peers>,
    peer: Arc<Peer>,
    /// `None` on the link that carries heartbeats.
    appender: Option<Appender>,
    /// The most of a snapshot that the member has stored in any try. Only more than that is progress.
    snapshot_stored: usize,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, id: u64, node: &BasicNode) -> Link {
        let (peers, peer) = (Arc::clone(&self.0), self.0.at(id, &node.addr));
        Link { peers, peer, appender: Some(Appender::default()), snapshot_stored: 0 }
    }

    async fn new_heartbeat_client(&mut self, id: u64, node: &BasicNode) -> Link {
        Link { appender: None, ..self.new_client(id, node).await }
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

    async fn ask_vote(&self, request: Request) -> Result<VoteResponse<Types>, RPCError<Types>> {
        match self.call(request, self.peers.timing.vote_time()).await? {
            Response::Vote(response) => Ok(response),
            _ => Err(unreachable(io::Error::other("it does not vote"))),
        }
    }

    /// The results of `appends`, which are sent as this is polled.
    fn results_of(
        &mut self,
        appends: impl Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    ) -> BoxStream<'_, io::Result<AppendResult<Types>>> {
        let (peers, peer) = (&*self.peers, &*self.peer);
        let Some(appender) = &mut self.appender else {
            return appends.then(move |beat| Appender::beat(peers, peer, beat)).boxed();
        };
        let (sender, mut results) = mpsc::unbounded_channel();
        let send = async move {
            let acknowledge = |last| drop(sender.send(Ok(Ok(last))));
            if let Some(end) = appender.send(peers, peer, appends, acknowledge).await.transpose() {
                let _ = sender.send(end.map(Err));
            }
        };
        let sending = send.into_stream().filter_map(|()| ready(None));
        let results = stream::poll_fn(move |cx| results.poll_recv(cx));
        stream::select_with_strategy(sending, results, |(): &mut ()| PollNext::Left).boxed()
    }

    /// Streams a snapshot to the member, with only a few frames in memory at a time.
    async fn send_snapshot(
        &mut self,
        vote: Vote,
        SnapshotOf::<Types, _> { meta, snapshot }: SnapshotOf<Types, SnapshotData>,
    ) -> io::Result<Vote> {
        let (peers, peer, size) = (&*self.peers, &*self.peer, bytesize::ByteSize(snapshot.bytes));
        let connection = peers.take_connection(peer).await?;
        peer.snapshot_sent.store(meta.last_log_id.map_or(0, |last| last.index), SeqCst);
        tracing::info!("sending a snapshot of {size} to member {}", peer.id);
        let (sender, mut frames) = mpsc::channel(4);
        let reading = spawn_blocking(move || {
            snapshot.read(|frame| {
                sender.blocking_send(Bytes::copy_from_slice(frame)).map_err(io::Error::other)
            })
        });
        let frames = stream::poll_fn(move |cx| frames.poll_recv(cx)).map(|frame| {
            let len = frame.len();
            Ok((Request::SnapshotFrame(frame), len))
        });
        let install = async move {
            reading.await?.inspect_err(|cause| {
                peers.warn(format!("{cause}; saving a new snapshot"));
                peers.has_unreadable_snapshot.store(true, SeqCst);
            })?;
            Ok((Request::InstallSnapshot(vote, meta), 0))
        };
        let (mut stored, most_stored) = (0, &mut self.snapshot_stored);
        let mut is_further = false;
        let heed = |reply| {
            match reply {
                Reply::Final(_, Response::Installed(vote)) => return Ok(Break(vote)),
                Reply::Final(len, Response::Done) => {
                    stored += len;
                    is_further = stored > *most_stored;
                    *most_stored = stored.max(*most_stored);
                }
                Reply::Final(..) => return Err(malformed()),
                Reply::Working => {}
            }
            if is_further {
                peer.note_progress();
            }
            Ok(Continue(()))
        };
        let requests = frames.chain(install.into_stream());
        let sent =
            peers.pipeline((peer, connection), requests, Timing::snapshot_store_time, heed).await;
        sent?.ok_or_else(malformed)
    }
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = SnapshotData;

    /// Only the trait needs this, since openraft calls `stream_append`.
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendResult<Types>, RPCError<Types>> {
        let result = self.results_of(stream::iter([request])).next().await;
        result.unwrap_or_else(|| Err(malformed())).map_err(unreachable)
    }

    /// openraft suggests one heartbeat's time, which a slow disk would never meet. `timing` decides.
    fn stream_append<'s, S>(
        &'s mut self,
        appends: S,
        _: RPCOption,
    ) -> BoxFuture<
        's,
        Result<BoxStream<'s, Result<AppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let results = self.results_of(appends).map(|result| result.map_err(unreachable));
        ready(Ok(results.boxed())).boxed()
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
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let time = self.peers.timing.answer_time();
        self.call(Request::TransferLeader(request), time).await.map(|_| Ok(()))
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
