//! What the frames of the Raft log hold. The log is only ever appended to, so taking entries off
//! either end is a record too.

use std::collections::BTreeMap;

use super::codec::{Codec, enum_codec, struct_codec};
use super::high_water::HighWater;
use super::outline::Landmark;
use super::{Entry, GROUP, LogId, Vote};
use crate::value::codec::random_number;

/// Whose directory this is.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Identity {
    pub member: u64,
    pub group: u64,
    /// This is random for each directory. It lets the others recognise a member that has lost its data,
    /// and so has forgotten its votes and what it acknowledged.
    pub incarnation: u64,
    /// The incarnation of each member that it has ever spoken to.
    pub incarnations: BTreeMap<u64, u64>,
    /// A checksum of the members that the cluster was formed with. It keeps clusters apart until
    /// they have their ids.
    pub founders: Option<u64>,
    /// Random, and chosen by the first leader. It is the data's history too.
    pub cluster: Option<u128>,
}

impl Identity {
    pub(super) fn new(member: u64) -> Identity {
        let incarnation = random_number();
        Identity { member, group: GROUP, incarnation, ..Identity::default() }
    }
}

pub(super) enum Record {
    Identity(Identity),
    Vote(Vote),
    Entry(Entry),
    /// The entries after this one are gone.
    Truncate(Option<LogId>),
    /// The entries up to this one are in a snapshot.
    Purge(LogId),
    /// At least the entries up to this one are committed.
    Commit(LogId),
    /// This member has had at least this mark on its disk.
    HighWater(u64, HighWater),
    /// The landmarks of the earlier files.
    Landmarks(Vec<Landmark>),
    /// The member has started, and has given that start this random id.
    Start(u64),
}

struct_codec!(Identity { member, group, incarnation, incarnations, founders, cluster });
enum_codec!(Record {
    1 => Identity(identity),
    2 => Vote(vote),
    3 => Entry(entry),
    4 => Truncate(last),
    5 => Purge(last),
    6 => Commit(last),
    7 => HighWater(member, mark),
    8 => Landmarks(landmarks),
    9 => Start(id),
});

impl Record {
    /// `None` unless the whole payload is well formed.
    pub fn decode(mut payload: &[u8]) -> Option<Vec<Record>> {
        let next = || (!payload.is_empty()).then(|| Record::take(&mut payload));
        std::iter::from_fn(next).collect()
    }
}
