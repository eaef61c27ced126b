//! The changes that `MEMBER` makes to a cluster. Errors are replies.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, RaftError};
use openraft::{BasicNode, ChangeMembers};
use skipkv_engine::disk::raft::Types;
use tokio::time::sleep;

use super::peers::Peer;
use super::wire::Refusal;
use super::{Member, Tenure};
use crate::config::Address;

/// `MEMBER ADD` gives up on a learner that does not answer for this long.
const LEARNER_SILENCE: Duration = Duration::from_secs(10);

/// How long `MEMBER ADD` waits for a new member to listen.
const STARTING_TIME: Duration = Duration::from_secs(2);

const DEPOSED: &str =
    "UNCERTAIN leadership was lost during the change; see MEMBER LIST, and repeat it if need be";

pub trait Change: Future<Output = Result<(), String>> + Send + Sync + 'static {}
impl<F: Future<Output = Result<(), String>> + Send + Sync + 'static> Change for F {}

impl Member {
    /// Runs a change in the current tenure.
    fn change<W, F>(self: &Arc<Self>, work: W) -> impl Change + use<W, F>
    where
        W: FnOnce(Arc<Member>, Arc<Tenure>) -> F + Send + 'static,
        F: Future<Output = Result<(), String>> + Send + 'static,
    {
        self.on_own_thread(async |member| {
            let tenure = member.machine.roles.tenure().filter(|tenure| !tenure.is_over());
            work(Arc::clone(&member), tenure.ok_or_else(|| member.write_refusal())?).await
        })
    }

    async fn change_members(
        &self,
        tenure: &Tenure,
        change: ChangeMembers<u64, BasicNode>,
    ) -> Result<(), String> {
        let explain = |error: RaftError<Types, ClientWriteError<Types>>| match error {
            RaftError::APIError(ClientWriteError::ChangeMembershipError(cause)) => {
                format!("ERR the membership cannot be changed now: {cause}")
            }
            _ => DEPOSED.to_owned(),
        };
        tokio::select! {
            biased;
            done = self.raft.change_membership(change, false) => done.map(drop).map_err(explain),
            () = tenure.until_over() => Err(DEPOSED.into()),
        }
    }

    /// Adds a learner, and makes it a voter once it has caught up.
    pub fn add(self: &Arc<Self>, id: u64, address: Address) -> impl Change + use<> {
        self.change(async move |member, tenure| {
            let (membership, node) = (member.membership(), BasicNode::new(&address));
            let clash = membership.nodes().find(|&(&other, at)| (other == id) != (*at == node));
            if let Some((other, BasicNode { addr })) = clash {
                let advice = "remove it first, or choose another id and address";
                return Err(format!("ERR member {other} is at {addr}; {advice}"));
            } else if membership.voter_ids().any(|voter| voter == id) {
                return Ok(());
            }
            let cannot = |cause| format!("ERR cannot add member {id} at {address}: {cause}");
            member.greet_newcomer(&Peer::new(id, address.clone())).await.map_err(cannot)?;
            if membership.get_node(&id).is_none() {
                member
                    .change_members(&tenure, ChangeMembers::AddNodes([(id, node)].into()))
                    .await?;
                tracing::info!("added member {id} at {address} as a learner");
            }
            member.await_caught_up(id, &tenure).await?;
            member.change_members(&tenure, ChangeMembers::AddVoterIds([id].into())).await?;
            tracing::info!("member {id} has caught up, and now votes");
            Ok(())
        })
    }

    /// Waits for a new member to answer, since it may have been started only a moment ago.
    async fn greet_newcomer(&self, peer: &Peer) -> io::Result<()> {
        let began = Instant::now();
        loop {
            match self.peers.ask_status(peer).await {
                Err(cause) if Refusal::of(&cause).is_none() && began.elapsed() < STARTING_TIME => {
                    sleep(Duration::from_millis(50)).await;
                }
                answer => return answer.map(drop),
            }
        }
    }

    async fn await_caught_up(&self, id: u64, tenure: &Tenure) -> Result<(), String> {
        let mut answered_at = Instant::now();
        loop {
            let (goal, began) = (self.metrics.borrow_watched().last_log_index, Instant::now());
            while began.elapsed() < self.peers.timing.caught_up_within() {
                if self.matched(id) >= goal {
                    return Ok(());
                }
                sleep(Duration::from_millis(5)).await;
            }
            if self.peers.get(id).is_some_and(|peer| peer.seen.lock().is_reachable()) {
                answered_at = Instant::now();
            }
            if tenure.is_over() {
                return Err(DEPOSED.into());
            } else if self.membership().get_node(&id).is_none() {
                return Err(format!("ERR member {id} was removed before it had caught up"));
            } else if answered_at.elapsed() > LEARNER_SILENCE {
                return Err(format!(
                    "ERR member {id} stopped answering, and stays a learner; try again, or \
                     remove it"
                ));
            }
        }
    }

    pub fn remove(self: &Arc<Self>, id: u64) -> impl Change + use<> {
        self.change(async move |member, tenure| {
            let view = member.view();
            let removed = view.member(id).ok_or_else(|| unknown(id))?;
            let left: Vec<_> =
                view.members.iter().filter(|one| one.is_voter && one.id != id).collect();
            let reachable = left.iter().filter(|one| one.is_reachable).count();
            if left.is_empty() {
                return Err(format!("ERR member {id} is the only voter"));
            } else if removed.is_voter && 2 * reachable <= left.len() {
                return Err(format!(
                    "ERR without member {id}, only {reachable} of {} voters could be reached; \
                     remove those that are down first",
                    left.len()
                ));
            }
            member.check_budget_without(id)?;
            // A leader that removes itself hands over next, and should have no writes under way then.
            let pause = if id == member.id { Some(member.pause().await?) } else { None };
            let change = match removed.is_voter {
                true => ChangeMembers::RemoveVoters([id].into()),
                false => ChangeMembers::RemoveNodes([id].into()),
            };
            member.change_members(&tenure, change).await?;
            tracing::info!("removed member {id}");
            if pause.is_some() {
                let has_ended = tenure.until_over();
                let _ = tokio::time::timeout(member.peers.timing.patience(), has_ended).await;
            }
            Ok(())
        })
    }

    pub fn choose_leader(self: &Arc<Self>, id: u64) -> impl Change + use<> {
        self.change(async move |member, tenure| {
            let view = member.view();
            let chosen = view.member(id).ok_or_else(|| unknown(id))?;
            if id == member.id {
                return Ok(());
            } else if !chosen.is_voter {
                return Err(format!("ERR member {id} is a learner, and cannot lead yet"));
            }
            let peer = member.peers.get(id).ok_or_else(|| unknown(id))?;
            let cannot = |cause| format!("ERR cannot reach member {id}: {cause}");
            let status = member.peers.ask_status(&peer).await.map_err(cannot)?;
            member.machine.flag_budgets.hear(id, status.report.flags);
            if !member.has_room_to_lead(id) {
                return Err(format!(
                    "ERR member {id} has a smaller --max-memory than the cluster, so it does not lead"
                ));
            }
            let behind = |_| format!("ERR member {id} is too far behind to lead");
            let caught_up = tokio::time::timeout(
                member.peers.timing.patience(),
                member.await_caught_up(id, &tenure),
            );
            caught_up.await.map_err(behind)??;
            member.hand_over(id).await
        })
    }
}

fn unknown(id: u64) -> String {
    format!("ERR there is no member {id}; see MEMBER LIST")
}
