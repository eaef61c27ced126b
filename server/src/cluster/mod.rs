//! Replication. openraft elects the leader, copies the log and changes the membership.
//!
//! The leader runs commands as a single server does, with Raft as the sink of its commit pipeline. So
//! a revision is durable once it is committed. The other members apply those revisions, and serve reads.
//!
//! - `member`: what the rest of the server holds, and starting and stopping it
//! - `tenure`: one spell of leading, and the role that a command runs in
//! - `machine`: applying committed entries. `saving`: snapshots, and purging the log
//! - `leader`: beginning and ending a tenure, and handing over. `proposer`: giving its batches to Raft
//! - `reads`, `rounds`: making reads linearizable, many at a time
//! - `membership`: forming a cluster, and adding and removing members
//! - `monitor`, `watch`, `view`: who leads, and how the others are. `probe`: asking them
//! - `time`: the shared clock
//! - `relay`, `outbox`: published messages, on their way to the other members
//! - `wire`: the bytes between members. `peers`, `network`: sending them. `service`: answering them
//!
//! Invariants:
//! 1. Only a command that runs in a tenure changes the keyspace by itself.
//! 2. A tenure begins once every earlier entry has been applied. Before anything from a later term is
//!    applied, it ends: its commands finish, and what it has not committed is undone.
//! 3. A batch takes effect only in the term in which it ran, and on the revision that it followed.
//! 4. A reply shows only what is committed, and all that was committed when its request arrived.

mod leader;
mod machine;
mod member;
mod membership;
mod monitor;
mod network;
mod outbox;
mod peers;
mod probe;
mod proposer;
mod reads;
mod relay;
mod rounds;
mod saving;
mod service;
mod tenure;
#[cfg(test)]
mod tests;
mod time;
mod view;
pub mod watch;
pub mod wire;

use std::time::Duration;

pub use self::member::{Member, Parts, Prepared};
pub use self::reads::Wanted;
pub use self::tenure::{Role, Tenure};
pub use self::view::{MemberView, View};
pub use self::wire::Transport;

/// How long a request waits for a leader. An election takes less.
const PATIENCE: Duration = Duration::from_millis(1500);

pub const NO_MAJORITY: &str =
    "CLUSTERDOWN this member is not in touch with a leader and a majority; the command did not run";
pub const UNCERTAIN: &str =
    "UNCERTAIN leadership was lost after the command ran; it may or may not take effect";
