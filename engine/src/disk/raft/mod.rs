//! A cluster member's data directory: the Raft log, and the snapshots that let its start go.
//!
//! - `codec`: the bytes of Raft's values, on disk and between members
//! - `chunk`: a batch of revisions as entries. `assembly`: putting it together again
//! - `record`: what the frames of the log hold
//! - `index`: which entries the log has, and about where. `segments`: its files
//! - `log`: the log as openraft sees it. `writer`: the thread that writes it. `pace`: timing that
//! - `snapshots`: writing, receiving and loading snapshots
//! - `high_water`: how far a member has come. `outline`: telling that two logs have forked
//! - `evidence`: what a log knows of those two
//! - `watched`: noticing changes to the files from outside. `rescue`: saving the data after one
//! - `retirement`: the directories that no member may start on again
//! - `open`: opening a directory, which may be a single server's
//! - `replay`: reading one for `skipkv-server check`

mod assembly;
mod chunk;
pub mod codec;
mod evidence;
mod high_water;
mod index;
mod log;
mod open;
mod outline;
mod pace;
mod record;
mod replay;
mod rescue;
mod retirement;
mod segments;
mod snapshots;
mod watched;
mod writer;

use openraft::vote::leader_id_std::{CommittedLeaderId, LeaderId};

pub use self::assembly::{AppliedRevision, Assembler, apply_batch, begin_tenures_run};
pub use self::chunk::BatchChunk;
pub use self::high_water::HighWater;
pub use self::log::RaftLog;
pub use self::open::open_on;
pub use self::open::{Opened, open};
pub use self::outline::LogOutline;
pub use self::record::Identity;
pub(super) use self::replay::replay;
pub use self::snapshots::{Draft, Point, SnapshotData, SnapshotFiles};

/// The one group that there is so far. It holds every key.
pub const GROUP: u64 = 1;

openraft::declare_raft_types!(
    pub Types:
        D = BatchChunk,
        R = (),
        LeaderId = openraft::impls::leader_id_std::LeaderId<u64, u64>,
);

// These avoid openraft's aliases, through which the compiler cannot tell that `Codec`s do not overlap.
type Term = CommittedLeaderId<u64>;
pub type Entry = openraft::impls::Entry<Term, openraft::EntryPayload<BatchChunk, Membership>>;
pub type LogId = openraft::LogId<Term>;
pub type Vote = openraft::Vote<LeaderId<u64, u64>>;
pub type Membership = openraft::Membership<u64, openraft::BasicNode>;
pub type StoredMembership = openraft::StoredMembership<Term, Membership>;
pub type SnapshotMeta = openraft::storage::SnapshotMeta<Term, Membership>;

pub fn term_of(id: &LogId) -> u64 {
    id.leader_id.term
}
