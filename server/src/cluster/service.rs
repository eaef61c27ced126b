//! Answers the other members.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, ready};
use futures_util::stream::FuturesOrdered;
use futures_util::{FutureExt, StreamExt};
use skipkv_engine::disk::raft::Draft;
use tokio::task::unconstrained;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::Member;
use super::peers::within;
use super::wire::{
    Connection, Envelope, Introduction, Refusal, Request, Response, Transport, malformed,
};

const HANDSHAKE_TIME: Duration = Duration::from_secs(5);
/// A sender that has gone quiet in the middle of a snapshot must not keep its draft on the disk.
const SNAPSHOT_SILENCE: Duration = Duration::from_secs(120);
/// A connection is not read while this many of its requests are unanswered, or this many bytes of entries.
const MOST_UNANSWERED: usize = 1024;
const MOST_UNANSWERED_BYTES: usize = 32 << 20;

type Answer<'a> = BoxFuture<'a, io::Result<Response>>;

/// Runs `work` as far as it gets without waiting. Appends must reach Raft in the order of their arrival.
fn begin<'a>(work: impl Future<Output = io::Result<Response>> + Send + 'a) -> Answer<'a> {
    let mut work = unconstrained(work).boxed();
    match (&mut work).now_or_never() {
        Some(response) => ready(response).boxed(),
        None => work,
    }
}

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
        match within(HANDSHAKE_TIME.max(self.peers.timing.connect_time()), meet).await {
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

    /// Answers a connection's requests in order. It goes on reading while earlier ones are under way.
    async fn serve(&self, mut connection: Connection, other: Introduction) -> io::Result<()> {
        let (mut reader, mut writer) = connection.split();
        let (mut answers, mut unanswered_bytes) = (FuturesOrdered::new(), 0);
        let (mut draft, mut is_arriving) = (None, false);
        let mut reports = interval(2 * self.peers.timing.heartbeat_interval());
        reports.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let has_room =
                answers.len() < MOST_UNANSWERED && unanswered_bytes < MOST_UNANSWERED_BYTES;
            tokio::select! {
                biased;
                Some((response, bytes)) = answers.next() => {
                    let response: Response = response?;
                    unanswered_bytes -= bytes;
                    writer.send(&response).await?;
                }
                received = reader.receive_some::<Envelope>(), if has_room => {
                    let envelope = received?;
                    is_arriving = envelope.is_none();
                    let Some(envelope) = envelope else { continue };
                    let bytes = envelope.request.entry_bytes();
                    let answer = self.admit(envelope, &other, &mut draft).await?;
                    unanswered_bytes += bytes;
                    answers.push_back(answer.map(move |response| (response, bytes)));
                }
                _ = reports.tick(), if is_arriving || !answers.is_empty() => {
                    if is_arriving && self.leader() == Some(other.member) {
                        *self.monitor.received_at.lock() = Instant::now();
                    }
                    // A leader gives way by itself if it gets nowhere.
                    let leads = self.machine.roles.tenure().is_some();
                    if std::mem::take(&mut is_arriving) || leads || self.is_applying() {
                        writer.send(&Response::Working).await?;
                    }
                }
                () = async { sleep(SNAPSHOT_SILENCE).await }, if draft.is_some() => {
                    return Err(io::ErrorKind::TimedOut.into());
                }
            }
        }
    }

    /// Checks a request, and begins its answer. The next request is not read until this returns.
    async fn admit(
        &self,
        Envelope { group, cluster, request }: Envelope,
        other: &Introduction,
        draft: &mut Option<Draft>,
    ) -> io::Result<Answer<'_>> {
        // Either side may have learnt its cluster's id since the handshake.
        let is_ours = self.log.with_identity(|own| {
            own.group == group && own.cluster.zip(cluster).is_none_or(|(own, its)| own == its)
        });
        if !is_ours {
            return Err(io::Error::other(Refusal::Cluster(other.member)));
        }
        self.screen(other.member, &request)?;
        self.refuse_if_disk_hangs(&request)?;
        if let Request::Append(_) | Request::Heartbeat(_) | Request::InstallSnapshot(..) = request {
            self.adopt_founders(other).await?;
        }
        let from = other.member;
        Ok(match request {
            Request::Append(append) if append.vote.leader_id.voted_for == from => {
                begin(self.append(append))
            }
            Request::Heartbeat(beat) if beat.vote.leader_id.voted_for == from => {
                begin(self.hear_heartbeat(beat))
            }
            Request::InstallSnapshot(vote, meta) if vote.committed => {
                begin(self.install_snapshot(vote, meta, draft.take().ok_or_else(malformed)?))
            }
            Request::ReadIndex(term) => {
                begin(self.read_index(from, term).map(|index| Ok(Response::ReadIndex(index))))
            }
            request => ready(Ok(self.respond(request, other, draft).await?)).boxed(),
        })
    }

    /// Answers a request that the next one has to wait for.
    async fn respond(
        &self,
        request: Request,
        other: &Introduction,
        draft: &mut Option<Draft>,
    ) -> io::Result<Response> {
        let raft = &self.raft;
        Ok(match request {
            Request::Vote(_) | Request::PreVote(_) if !self.may_vote() => Response::Done,
            Request::Vote(request) if !request.vote.committed => {
                Response::Vote(raft.vote(request).await.map_err(io::Error::other)?)
            }
            Request::PreVote(request) if !request.vote.committed => {
                let response = raft.pre_vote(request).await.map_err(io::Error::other)?;
                if response.vote_granted {
                    self.monitor.election_timer.lock().note_pre_vote(Instant::now());
                }
                Response::Vote(response)
            }
            Request::TransferLeader(request) => {
                // If it cannot take over, an ordinary election follows.
                self.monitor.election_timer.lock().note_campaign(Instant::now());
                if *request.to_node_id() != self.id || self.may_lead() {
                    let _ = raft.handle_transfer_leader(request).await.map_err(io::Error::other)?;
                }
                Response::Done
            }
            Request::SnapshotFrame(payload) => {
                *draft = Some(self.store_frame(draft.take(), payload).await?);
                Response::Done
            }
            Request::LatestTerm => Response::Term(self.latest_term()),
            Request::Status => Response::Status(self.status()),
            Request::LastDigest(digest) => {
                self.machine.digests.hear(other.member, digest);
                Response::Done
            }
            Request::SetBudget(change) => {
                Response::BudgetSet(self.commit_budget(change).await.err())
            }
            Request::Publish(parcel) => {
                self.deliver(other.member, parcel).await?;
                Response::Done
            }
            Request::Append(_)
            | Request::Heartbeat(_)
            | Request::ReadIndex(_)
            | Request::Vote(_)
            | Request::PreVote(_)
            | Request::InstallSnapshot(..) => {
                return Err(malformed());
            }
        })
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
