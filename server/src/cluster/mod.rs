//! Replication. openraft elects the leader, copies the log and changes the membership.
//!
//! The leader runs commands as a single server does, with Raft as the sink of its commit pipeline. So
//! a revision is durable once it is committed. The other members apply those revisions, and serve reads.
//!
//! - `member`: what the rest of the server holds, and starting and stopping it
//! - `tenure`: one spell of leading, and the role that a command runs in
//! - `machine`: applying committed entries. `saving`: snapshots, and purging the log
//! - `leader`: beginning and ending a tenure, and handing over. `proposer`: giving its batches to Raft
//! - `elections`, `election_timer`: when to stand. `eligibility`: who may. `giving_way`: when a leader should go
//! - `timing`: every time-out, fitted to the links and the disks
//! - `reads`, `confirmation`, `rounds`: making reads linearizable, many at a time
//! - `founding`: starting a new cluster. `membership`: adding and removing members
//! - `integrity`: stopping a member whose files or history cannot be trusted
//! - `monitor`, `watch`, `view`: who leads, and how the others are. `probe`: asking them
//! - `agreement`: the reports and the work that keep the members alike, in the next three lines
//! - `verify`: comparing their data. `digests`: taking and keeping digests. `comparison`: judging them
//! - `time`: the cluster's time. `clocks`: what the members' clocks say. `expiry`: for followers' reads
//! - `budget`: the cluster's limit on memory. `flag_budgets`: what the members' flags say
//! - `relay`, `outbox`: published messages, on their way to the other members
//! - `delivery`, `arrivals`: the other members' messages, and noticing those that are lost
//! - `wire`: the bytes between members. `peers`, `pipelining`: sending them. `service`: answering them
//! - `network`, `appends`: sending Raft's messages. `following`: taking the leader's
//!
//! Invariants:
//! 1. Only a command that runs in a tenure changes the keyspace by itself.
//! 2. A tenure begins once every earlier entry has been applied. Before anything from a later term is
//!    applied, it ends: its commands finish, and what it has not committed is undone.
//! 3. A batch takes effect only in the term in which it ran, and on the revision that it followed.
//! 4. A reply shows only what is committed, and all that was committed when its request arrived.

mod agreement;
mod appends;
mod arrivals;
mod budget;
mod clocks;
mod comparison;
mod confirmation;
mod delivery;
mod digests;
mod election_timer;
mod elections;
mod eligibility;
mod expiry;
mod flag_budgets;
mod following;
mod founding;
mod giving_way;
mod integrity;
mod leader;
mod machine;
mod member;
mod membership;
mod monitor;
mod network;
mod outbox;
mod peers;
mod pipelining;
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
mod timing;
mod verify;
mod view;
pub mod watch;
pub mod wire;

pub use self::member::{Member, Parts, Prepared};
pub use self::reads::Wanted;
pub use self::tenure::{Role, Tenure};
pub use self::view::{MemberView, View};
pub use self::wire::Transport;

pub const NO_MAJORITY: &str =
    "CLUSTERDOWN this member is not in touch with a leader and a majority; the command did not run";
pub const UNCERTAIN: &str =
    "UNCERTAIN leadership was lost after the command ran; it may or may not take effect";
