//! What members say to each other. Each request gets one response.

use std::collections::BTreeMap;

use bytes::Bytes;
use openraft::raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest, VoteResponse};
use skipkv_engine::disk::raft::codec::{Codec, enum_codec, struct_codec};
use skipkv_engine::disk::raft::{SnapshotMeta, Types, Vote};

/// A request, and the group and cluster that it belongs to.
pub struct Envelope {
    pub group: u64,
    pub cluster: Option<u128>,
    pub request: Request,
}

pub enum Request {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    TransferLeader(TransferLeaderRequest<Types>),
    /// The next frame of a snapshot.
    SnapshotFrame(Bytes),
    /// The frames that this connection has sent are a whole snapshot.
    InstallSnapshot(Vote, SnapshotMeta),
    /// Asks the leader what must be applied before a read.
    ReadIndex,
    Status,
    /// Channels and messages, one after another.
    Publish(Bytes),
}

pub enum Response {
    Append(Appended),
    Vote(VoteResponse<Types>),
    Installed(Vote),
    /// `None` from a member that cannot be sure that it leads.
    ReadIndex(Option<u64>),
    Status(Status),
    Done,
}

/// What came of an append. It names no entry, since the leader knows which it sent.
pub enum Appended {
    All,
    /// The member's log lacks the entry that these follow.
    Conflict,
    HigherVote(Vote),
}

#[derive(Clone, Debug, Default)]
pub struct Status {
    pub applied: u64,
    pub is_leading: bool,
    /// Its cluster has had a leader.
    pub has_formed: bool,
    /// The cluster's time, if it knows it.
    pub time: Option<u64>,
    /// The incarnations of the current members, for a member that has not met them all.
    pub incarnations: BTreeMap<u64, u64>,
}

struct_codec!(Envelope { group, cluster, request });
struct_codec!(Status { applied, is_leading, has_formed, time, incarnations });
enum_codec!(Appended {
    1 => All,
    2 => Conflict,
    3 => HigherVote(vote),
});
enum_codec!(Request {
    1 => Append(request),
    2 => Vote(request),
    3 => PreVote(request),
    4 => TransferLeader(request),
    5 => SnapshotFrame(payload),
    6 => InstallSnapshot(vote, meta),
    7 => ReadIndex,
    8 => Status,
    9 => Publish(messages),
});
enum_codec!(Response {
    1 => Append(response),
    2 => Vote(response),
    3 => Installed(vote),
    4 => ReadIndex(index),
    5 => Status(status),
    6 => Done,
});
