//! What members say to each other. Each request gets one response, in the order of the requests.

use std::collections::BTreeMap;

use bytes::Bytes;
use openraft::EntryPayload;
use openraft::raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest, VoteResponse};
use skipkv_engine::disk::raft::codec::{Codec, enum_codec, struct_codec};
use skipkv_engine::disk::raft::{
    AppliedRevision, Entry, HighWater, LogId, SnapshotMeta, Types, Vote,
};

use super::parcel::Parcel;
use super::report::{BudgetChange, Digest, Report};

/// A request, and the group and cluster that it belongs to.
pub struct Envelope {
    pub group: u64,
    pub cluster: Option<u128>,
    pub request: Request,
}

pub enum Request {
    Append(AppendEntriesRequest<Types>),
    /// An append with no entries, whose response does not wait for the disk.
    Heartbeat(AppendEntriesRequest<Types>),
    /// Asks for the latest term in which it has voted or followed.
    LatestTerm,
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    TransferLeader(TransferLeaderRequest<Types>),
    /// The next frame of a snapshot.
    SnapshotFrame(Bytes),
    /// The frames that this connection has sent are a whole snapshot.
    InstallSnapshot(Vote, SnapshotMeta),
    /// Asks the leader what must be applied before a read. It gives the sender's latest term.
    ReadIndex(Option<u64>),
    Status,
    Publish(Parcel),
    /// The digest of a member that is about to stop, since its data differs.
    LastDigest(Digest),
    /// Asks the leader to change the cluster's budget.
    SetBudget(BudgetChange),
}

#[expect(
    clippy::large_enum_variant,
    reason = "a response is decoded and used at once, and never stored"
)]
pub enum Response {
    /// Not the response yet: the request is still arriving, or the work for it is getting on.
    Working,
    /// `None` from a member whose word must not count.
    Term(Option<u64>),
    Append(Appended),
    Vote(VoteResponse<Types>),
    Installed(Vote),
    /// `None` from a member that cannot be sure that it leads.
    ReadIndex(Option<u64>),
    Status(Status),
    Done,
    /// The error for the client, if there is one.
    BudgetSet(Option<String>),
}

/// What came of an append. It names no entry, since the leader knows which it sent.
pub enum Appended {
    All,
    /// The member's log lacks the entry that these follow. It names some that it has, to shorten the search.
    Conflict(Vec<LogId>),
    /// It has heard a heartbeat, but Raft is waiting for its disk.
    Busy,
    HigherVote(Vote),
}

#[derive(Clone, Debug, Default)]
pub struct Status {
    pub applied: u64,
    pub is_leading: bool,
    pub may_lead: bool,
    /// About how long its log takes to sync at present, in milliseconds.
    pub sync_millis: u64,
    /// Its cluster has had a leader.
    pub has_formed: bool,
    /// The checksum of its `--cluster`, unless it was started with `--join`.
    pub founders: Option<u64>,
    /// The other members that have answered it lately.
    pub reachable: Vec<u64>,
    /// Those that it has found to have applied other batches than itself.
    pub contradicted: Vec<u64>,
    pub report: Report,
    /// The incarnations of the current members, for a member that has not met them all.
    pub incarnations: BTreeMap<u64, u64>,
    /// Their marks, and its own, so that there is more than one witness of each.
    pub high_waters: BTreeMap<u64, HighWater>,
    pub applied_revision: AppliedRevision,
}

impl Request {
    /// The size of the batches that it carries.
    pub fn entry_bytes(&self) -> usize {
        let Request::Append(append) = self else { return 0 };
        let len = |entry: &Entry| match &entry.payload {
            EntryPayload::Normal(chunk) => chunk.bytes.len(),
            _ => 0,
        };
        append.entries.iter().map(len).sum()
    }
}

struct_codec!(Envelope { group, cluster, request });
struct_codec!(Status {
    applied,
    is_leading,
    may_lead,
    sync_millis,
    has_formed,
    founders,
    reachable,
    contradicted,
    report,
    incarnations,
    high_waters,
    applied_revision
});
enum_codec!(Appended {
    1 => All,
    2 => Conflict(hint),
    3 => HigherVote(vote),
    4 => Busy,
});
enum_codec!(Request {
    1 => Append(request),
    2 => Vote(request),
    3 => PreVote(request),
    4 => TransferLeader(request),
    5 => SnapshotFrame(payload),
    6 => InstallSnapshot(vote, meta),
    7 => ReadIndex(term),
    8 => Status,
    9 => Publish(parcel),
    10 => Heartbeat(request),
    11 => LatestTerm,
    30 => LastDigest(digest),
    31 => SetBudget(change),
});
enum_codec!(Response {
    1 => Append(response),
    2 => Vote(response),
    3 => Installed(vote),
    4 => ReadIndex(index),
    5 => Status(status),
    6 => Done,
    10 => Working,
    11 => Term(term),
    30 => BudgetSet(error),
});
