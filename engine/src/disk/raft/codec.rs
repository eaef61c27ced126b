//! The bytes of Raft's values, which docs/persistence.md describes.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use openraft::raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest, VoteResponse};
use openraft::{BasicNode, EntryPayload, LogIdOptionExt};

use super::{
    BatchChunk, Entry, LogId, Membership, SnapshotMeta, StoredMembership, Types, Vote, term_of,
};
use crate::value::codec::{put_bytes, put_number, take, take_number};

pub trait Codec: Sized {
    fn put(&self, out: &mut Vec<u8>);
    /// `None` if the bytes are malformed.
    fn take(input: &mut &[u8]) -> Option<Self>;

    fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.put(&mut out);
        out
    }

    fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        Self::take(&mut bytes).filter(|_| bytes.is_empty())
    }
}

/// A struct is its fields, in the order given.
#[macro_export]
macro_rules! struct_codec {
    ($name:ty { $($field:ident),* $(,)? }) => {
        impl Codec for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Codec::take(input)?),* })
            }
        }
    };
}

/// An enum is a kind byte, and then its variant's fields.
#[macro_export]
macro_rules! enum_codec {
    ($name:ty { $($kind:literal => $variant:ident $(($($field:ident),*))?),* $(,)? }) => {
        impl Codec for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($($field),*))? => {
                        out.push($kind);
                        $($($field.put(out);)*)?
                    })*
                }
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                match input.split_off_first()? {
                    $($kind => {
                        $($(let $field = Codec::take(input)?;)*)?
                        Some(Self::$variant $(($($field),*))?)
                    })*
                    _ => None,
                }
            }
        }
    };
}

pub use {enum_codec, struct_codec};

/// Checks what openraft assumes of a request and does not check itself.
fn is_sound(append: &AppendEntriesRequest<Types>) -> bool {
    let mut ids = append.entries.iter().map(|entry| entry.log_id);
    let last = ids.try_fold(append.prev_log_id, |before, id| {
        (id.index == before.next_index() && Some(id) > before).then_some(Some(id))
    });
    let is_known = |id: Option<_>| id.is_none_or(|id| term_of(&id) <= append.vote.leader_id.term);
    append.vote.committed && last.is_some_and(is_known) && is_known(append.leader_commit)
}

impl Codec for AppendEntriesRequest<Types> {
    fn put(&self, out: &mut Vec<u8>) {
        (self.vote, (self.prev_log_id, self.leader_commit)).put(out);
        self.entries.put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let ((vote, (prev_log_id, leader_commit)), entries) = Codec::take(input)?;
        Some(Self { vote, prev_log_id, leader_commit, entries }).filter(is_sound)
    }
}

impl Codec for TransferLeaderRequest<Types> {
    fn put(&self, out: &mut Vec<u8>) {
        (*self.from_leader(), (*self.to_node_id(), self.last_log_id().copied())).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Codec::take(input).map(|(from, (to, last))| Self::new(from, to, last))
    }
}

struct_codec!(VoteRequest<Types> { vote, last_log_id, leadership_transfer_from });
struct_codec!(VoteResponse<Types> { vote, vote_granted, last_log_id });

/// It takes only numbers below 2^63, so that counting on from one cannot overflow.
impl Codec for u64 {
    fn put(&self, out: &mut Vec<u8>) {
        put_number(*self, out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take_number(input)
    }
}

impl Codec for u16 {
    fn put(&self, out: &mut Vec<u8>) {
        put_number((*self).into(), out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take_number(input)?.try_into().ok()
    }
}

impl Codec for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push((*self).into());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        input.split_off_first().filter(|&&byte| byte <= 1).map(|&byte| byte == 1)
    }
}

impl<const N: usize> Codec for [u8; N] {
    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take(input, N as u64)?.try_into().ok()
    }
}

impl Codec for u128 {
    fn put(&self, out: &mut Vec<u8>) {
        self.to_le_bytes().put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Codec::take(input).map(u128::from_le_bytes)
    }
}

impl Codec for Bytes {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self, out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let len = take_number(input)?;
        take(input, len).map(Bytes::copy_from_slice)
    }
}

impl Codec for String {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(self.as_bytes(), out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        String::from_utf8(<Bytes as Codec>::take(input)?.into()).ok()
    }
}

impl<T: Codec> Codec for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        if bool::take(input)? { T::take(input).map(Some) } else { Some(None) }
    }
}

impl<A: Codec, B: Codec> Codec for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some((A::take(input)?, B::take(input)?))
    }
}

/// A list is a count and then its items. There is a limit, since an item can take far more room in
/// memory than it does here.
fn take_list<T: Codec, C: FromIterator<T>>(input: &mut &[u8]) -> Option<C> {
    const MOST_ITEMS: u64 = 1 << 16;
    let count = take_number(input).filter(|&count| count <= MOST_ITEMS)?;
    (0..count).map(|_| T::take(input)).collect()
}

impl<T: Codec> Codec for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        put_number(self.len() as u64, out);
        self.iter().for_each(|item| item.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take_list::<T, _>(input)
    }
}

impl Codec for BTreeSet<u64> {
    fn put(&self, out: &mut Vec<u8>) {
        Vec::from_iter(self.iter().copied()).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take_list::<u64, _>(input)
    }
}

impl<T: Codec + Clone> Codec for BTreeMap<u64, T> {
    fn put(&self, out: &mut Vec<u8>) {
        Vec::from_iter(self.clone()).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        take_list::<(u64, T), _>(input)
    }
}

impl Codec for LogId {
    fn put(&self, out: &mut Vec<u8>) {
        (term_of(self), self.index).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Codec::take(input).map(|(term, index)| LogId::new_term_index(term, index))
    }
}

impl Codec for Vote {
    fn put(&self, out: &mut Vec<u8>) {
        ((self.leader_id.term, self.leader_id.voted_for), self.committed).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let ((term, member), committed) = Codec::take(input)?;
        Some(Vote { committed, ..Vote::new(term, member) })
    }
}

impl Codec for Membership {
    fn put(&self, out: &mut Vec<u8>) {
        self.get_joint_config().put(out);
        BTreeMap::from_iter(self.nodes().map(|(&id, node)| (id, node.clone()))).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        let (voters, nodes): (Vec<_>, BTreeMap<u64, BasicNode>) = Codec::take(input)?;
        if voters.is_empty() && nodes.is_empty() {
            return Some(Membership::default());
        }
        Membership::new(voters, nodes).ok()
    }
}

impl Codec for StoredMembership {
    fn put(&self, out: &mut Vec<u8>) {
        self.log_id().put(out);
        self.membership().put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Codec::take(input).map(|(id, membership)| StoredMembership::new(id, membership))
    }
}

struct_codec!(BasicNode { addr });
struct_codec!(BatchChunk { term, after, offset, total, bytes });
struct_codec!(Entry { log_id, payload });
struct_codec!(SnapshotMeta { last_log_id, last_membership });
enum_codec!(EntryPayload<BatchChunk, Membership> {
    0 => Blank,
    1 => Normal(chunk),
    2 => Membership(membership),
});
