//! What a command waits for, so that it is linearizable.
//!
//! The leader runs a command first. Its reply then waits until all that it made or saw is committed,
//! and a majority has confirmed the leader. A follower waits first, until it has applied all that the
//! leader had when it was asked.

use std::sync::Arc;
use std::time::{Duration, Instant};

use skipkv_engine::schedule::{in_line_until, until};
use tokio::time::{sleep, timeout};

use super::wire::{Request, Response};
use super::{Member, NO_MAJORITY, PATIENCE, Role, Tenure};

/// The longest that the leader spends on expiring keys before a follower's read.
const EXPIRY_TIME: Duration = Duration::from_millis(2);
const ROUND_TIME: Duration = Duration::from_secs(1);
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

    /// For the leader: the entry that a follower must have applied before a read.
    pub(super) async fn read_index(&self, follower: u64) -> Option<u64> {
        self.membership().get_node(&follower)?;
        let role = self.enter();
        let tenure = role.tenure()?.clone();
        // A follower cannot hide an expired key by itself, since a write may have extended its life.
        self.expire_due();
        let revision = self.machine.keyspace.pipeline().last_revision();
        drop(role);
        let is_settled = self.ask_to_settle(&tenure, revision, true).await;
        until(&tenure.watermark.progress, || is_settled() || tenure.is_over()).await;
        is_settled().then(|| self.machine.applied())
    }

    /// Removes the keys that have expired. If that takes long, as on a backend that has to walk its
    /// keys, it is left to the sweeper for a while.
    fn expire_due(&self) {
        let mut quiet_until = self.expires_from.lock();
        if Instant::now() >= *quiet_until && !self.machine.keyspace.expire_due(EXPIRY_TIME) {
            *quiet_until = Instant::now() + 20 * EXPIRY_TIME;
        }
    }

    pub(super) async fn keep_catching_up(&self) {
        let attempt = || async {
            let is_caught_up = timeout(ROUND_TIME, self.catch_up()).await == Ok(Some(()));
            if !is_caught_up {
                sleep(RETRY_DELAY).await;
            }
            is_caught_up
        };
        self.catch_ups.run(&self.caught_up, attempt).await;
    }

    async fn catch_up(&self) -> Option<()> {
        let (leader, progress) = (self.peers.get(self.leader()?)?, &self.machine.progress);
        let response = tokio::select! {
            response = self.peers.call(&leader, Request::ReadIndex, ROUND_TIME) => response.ok()?,
            () = until(progress, || self.leader() != Some(leader.id)) => return None,
        };
        let Response::ReadIndex(Some(index)) = response else { return None };
        until(progress, || self.machine.applied() >= index).await;
        Some(())
    }

    /// Waits until a command is worth another try. Gives whether the member now has the latest data as a
    /// follower, or else the error for the command.
    pub async fn prepare(&self, wanted: Wanted) -> Result<bool, &'static str> {
        let began = Instant::now();
        loop {
            match self.enter() {
                Role::Leader(_) => return Ok(false),
                Role::Follower(_) if wanted == Wanted::Committed => return Ok(false),
                Role::Follower(_) if wanted == Wanted::Leader && self.names_leader() => {
                    return Ok(false);
                }
                _ if self.failure().is_some() || self.time_without_leader() > PATIENCE => {
                    return Err(NO_MAJORITY);
                }
                _ if began.elapsed() > PATIENCE => {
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
