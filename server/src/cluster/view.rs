//! What one member knows of its cluster. `ROLE`, `INFO`, the metrics and Sentinel's replies show it.

use crate::config::Address;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct View {
    /// This member's id.
    pub me: u64,
    pub term: u64,
    /// `None` during an election, and while this member is out of touch with a majority.
    pub leader: Option<u64>,
    /// In the order of their ids. It is empty until this member has joined a cluster.
    pub members: Vec<MemberView>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct MemberView {
    pub id: u64,
    /// For Raft traffic.
    pub address: Address,
    /// For clients. It is unknown until the member has been heard from.
    pub client: Option<Address>,
    /// On the same host as `client`.
    pub sentinel_port: Option<u16>,
    pub is_voter: bool,
    /// It has answered this member lately.
    pub is_reachable: bool,
    /// The index of the last entry that it is known to have.
    pub applied: u64,
    /// How many entries that is behind the member that is furthest on.
    pub lag: u64,
}

impl View {
    pub fn member(&self, id: u64) -> Option<&MemberView> {
        self.members.iter().find(|member| member.id == id)
    }

    /// Whether this member is the leader.
    pub fn leads(&self) -> bool {
        self.leader == Some(self.me)
    }

    /// The leader, and where its clients connect.
    pub fn leader(&self) -> Option<(&MemberView, &Address)> {
        let leader = self.member(self.leader?)?;
        Some((leader, leader.client.as_ref()?))
    }
}
