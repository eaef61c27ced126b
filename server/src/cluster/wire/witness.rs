//! What two members tell each other of their logs when they meet, and what follows from it.
//!
//! A member cannot tell by itself that its directory is an older copy. Only one that saw it further on
//! can, so the copy may vote for as long as every such witness is down. The logs can then fork, and
//! the side that is left without a leader has to stop.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use openraft::RaftMetrics;
use openraft::async_runtime::WatchReceiver;
use openraft::type_config::alias::WatchReceiverOf;
use skipkv_engine::disk::raft::codec::{Codec, struct_codec};
use skipkv_engine::disk::raft::{HighWater, LogOutline, RaftLog, Types};

#[derive(Clone, Debug, PartialEq)]
pub struct Testimony {
    pub high_water: HighWater,
    /// The mark that it knows the other side to have had. It is read before the other side reads its
    /// own, which could otherwise seem to have fallen.
    pub other_high_water: HighWater,
    pub outline: LogOutline,
    /// It leads, or hears from a leader. So a majority of the voters that it knows has its history.
    pub has_leader: bool,
    pub is_voter: bool,
}

struct_codec!(Testimony { high_water, other_high_water, outline, has_leader, is_voter });

/// What a member knows beyond its log, once Raft has started.
#[derive(Default)]
pub struct Witness {
    pub metrics: OnceLock<WatchReceiverOf<Types, RaftMetrics<Types>>>,
    pub has_leader: AtomicBool,
}

impl Witness {
    /// On the leader, remembers the last entry that a member has acknowledged.
    pub fn note_acknowledged(&self, log: &RaftLog, member: u64) {
        let acknowledged = self
            .metrics
            .get()
            .and_then(|metrics| *metrics.borrow_watched().replication.as_ref()?.get(&member)?);
        if let Some(last) = acknowledged {
            log.note_high_water(member, HighWater::at(last));
        }
    }

    /// The highest mark that a member is known to have had. A leader knows it exactly.
    pub fn high_water_of(&self, log: &RaftLog, member: u64) -> HighWater {
        self.note_acknowledged(log, member);
        log.high_water_of(member)
    }

    pub fn testify(&self, log: &RaftLog, other_high_water: HighWater) -> Testimony {
        let is_voter = |metrics: &WatchReceiverOf<Types, RaftMetrics<Types>>| {
            let metrics = metrics.borrow_watched();
            metrics.membership_config.voter_ids().any(|id| id == metrics.id)
        };
        Testimony {
            is_voter: self.metrics.get().is_some_and(is_voter),
            high_water: log.high_water(),
            other_high_water,
            outline: log.outline(),
            has_leader: self.has_leader.load(Relaxed),
        }
    }
}
