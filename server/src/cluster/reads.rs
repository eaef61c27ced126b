//! What a command waits for, so that it is linearizable.
//!
//! The leader runs a command first. Its reply then waits until all that it made or saw is committed,
//! and a majority has confirmed the leader. A follower waits first, until it has applied all that the
//! leader had when it was asked.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use skipkv_engine::schedule::{in_line_until, until};
use tokio::time::{sleep, timeout};

use super::wire::{Request, Response};
use super::{Member, NO_MAJORITY, Role, Tenure};

/// How often a follower that waits for its data looks whether it is getting any further.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_DELAY: Duration = Duration::from_millis(10);

/// What a command needs of a member that is not leading.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    /// To know who leads.
    Leader,
    /// To have the latest data.
    Latest,
    /// To have no uncommitted data.
    Committed,
}

/// The role in which a long read began. Unlike a [`Role`], it does not keep a tenure from ending.
pub enum PastRole {
    Leader(Arc<Tenure>),
    Other(Role),
}

impl Member {
    pub fn note_role(&self) -> PastRole {
        let role = self.enter();
        role.tenure().cloned().map_or(PastRole::Other(role), PastRole::Leader)
    }

    /// Whether a read that has fixed its instant since `role` was noted shows only committed data.
    /// On the leader, `revision` is the last that it shows.
    pub async fn confirm_read(&self, role: PastRole, revision: u64) -> bool {
        match role {
            PastRole::Leader(tenure) => self.settle(&tenure, revision, true).await,
            PastRole::Other(role) => self.still_follows(&role),
        }
    }

    /// The role to run some commands in.
    #[inline]
    pub fn enter(&self) -> Role {
        self.machine.roles.enter()
    }

    /// Whether the keyspace still has only committed data, for a command that runs in this role.
    #[inline]
    pub fn still_follows(&self, role: &Role) -> bool {
        matches!(*role, Role::Follower(era) if era == self.machine.roles.era())
    }

    /// The error for a write on a member that is not leading.
    pub fn write_refusal(&self) -> String {
        let contact = self.leader().and_then(|id| self.peers.get(id)?.seen.lock().contact.clone());
        contact.map_or(NO_MAJORITY.into(), |contact| {
            let leader = contact.client;
            format!(
                "READONLY You can't write against a read only replica. The leader is at {leader}"
            )
        })
    }

    /// Waits until a revision is committed and, if asked, the leader confirmed. False if the tenure has
    /// ended first.
    pub async fn settle(&self, tenure: &Tenure, revision: u64, confirms: bool) -> bool {
        let is_settled = self.ask_to_settle(tenure, revision, confirms).await;
        in_line_until(&tenure.watermark.progress, || is_settled() || tenure.is_over()).await;
        is_settled()
    }

    async fn ask_to_settle(
        &self,
        tenure: &Tenure,
        revision: u64,
        confirms: bool,
    ) -> impl Fn() -> bool {
        if !tenure.watermark.is_settled(revision) {
            self.machine.keyspace.pipeline().want(revision);
        }
        let round = if confirms { tenure.confirmations.request().await } else { 0 };
        move || tenure.watermark.is_durable(revision) && tenure.confirmations.has_succeeded(round)
    }

    /// For the leader: the entry that a follower must have applied before a read. `term` was the
    /// follower's latest when the read had arrived, so among three members it confirms the leader.
    pub(super) async fn read_index(&self, follower: u64, term: Option<u64>) -> Option<u64> {
        self.membership().get_node(&follower)?;
        *self.peers.get(follower)?.read_at.lock() = Some(Instant::now());
        let role = self.enter();
        let tenure = role.tenure()?.clone();
        self.expire_for_follower(&role).await;
        let revision = self.machine.keyspace.pipeline().last_revision();
        drop(role);
        let is_confirmed =
            term == Some(tenure.term) && self.is_confirmed_by(&[follower], tenure.term);
        let is_settled = self.ask_to_settle(&tenure, revision, !is_confirmed).await;
        until(&tenure.watermark.progress, || is_settled() || tenure.is_over()).await;
        is_settled().then(|| self.machine.applied())
    }

    pub(super) async fn keep_catching_up(&self) {
        let attempt = || async {
            let is_caught_up = self.catch_up().await.is_some();
            if !is_caught_up {
                sleep(RETRY_DELAY).await;
            }
            is_caught_up
        };
        self.catch_ups.run(&self.caught_up, || self.peers.timing.overlap_delay(), attempt).await;
    }

    async fn catch_up(&self) -> Option<()> {
        let (leader, progress) = (self.peers.get(self.leader()?)?, &self.machine.progress);
        if leader.contradicts_since.get().is_some() {
            return None;
        }
        let response = tokio::select! {
            response = leader.call_pipelined(Request::ReadIndex(self.latest_term())) => response?,
            () = until(progress, || self.leader() != Some(leader.id)) => return None,
        };
        let Response::ReadIndex(Some(index)) = response else { return None };
        self.await_applied(index).await.then_some(())
    }

    /// Waits for an entry to be applied for as long as entries are arriving or being applied.
    async fn await_applied(&self, index: u64) -> bool {
        self.machine.wanted_index.fetch_max(index, Relaxed);
        let (timing, began) = (&self.peers.timing, Instant::now());
        let (is_applied, mut moved_at) = (|| self.machine.applied() >= index, began);
        while timeout(LOOK_INTERVAL, until(&self.machine.progress, is_applied)).await.is_err() {
            moved_at = match self.is_applying() {
                true => Instant::now(),
                false => moved_at.max(*self.monitor.received_at.lock()),
            };
            if moved_at.elapsed() > timing.patience() || began.elapsed() > timing.longest_wait() {
                return false;
            }
        }
        true
    }

    /// Waits until a command is worth another try. Gives whether the member now has the latest data as a
    /// follower, or else the error for the command.
    pub async fn prepare(&self, wanted: Wanted) -> Result<bool, &'static str> {
        let mut began = Instant::now();
        loop {
            let patience = self.peers.timing.patience();
            match self.enter() {
                Role::Leader(_) => return Ok(false),
                Role::Follower(_) if wanted == Wanted::Committed => return Ok(false),
                Role::Follower(_) if wanted == Wanted::Leader && self.names_leader() => {
                    return Ok(false);
                }
                _ if self.failure().is_some() || self.time_without_leader() > patience => {
                    return Err(NO_MAJORITY);
                }
                // A handover has time-outs of its own, and an election follows it.
                Role::Changing => {
                    sleep(RETRY_DELAY / 2).await;
                    began = Instant::now();
                }
                _ if began.elapsed() > patience => {
                    return Err(if self.names_leader() { BEHIND } else { NO_MAJORITY });
                }
                Role::Follower(_) if wanted == Wanted::Latest => {
                    let round = self.catch_ups.request().await;
                    let has_ended = || self.catch_ups.has_ended(round) || self.failure().is_some();
                    in_line_until(&self.caught_up, has_ended).await;
                    if self.catch_ups.has_succeeded(round) {
                        return Ok(true);
                    }
                }
                _ => sleep(RETRY_DELAY / 2).await,
            }
        }
    }

    /// Whether it can tell a client that another member leads, and where.
    pub fn names_leader(&self) -> bool {
        let leader = self.leader().and_then(|id| self.peers.get(id));
        leader.is_some_and(|leader| leader.seen.lock().contact.is_some())
    }
}

const BEHIND: &str =
    "CLUSTERDOWN this member could not catch up with the leader in time; the command did not run";
