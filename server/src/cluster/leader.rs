//! Leading: beginning and ending tenures, and handing over.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, Instant as _, ReadPolicy, ServerState};
use skipkv_engine::Journal;
use skipkv_engine::disk::raft::term_of;
use tokio::time::{sleep, timeout};

use super::proposer::{COMMIT_TIME, Proposer};
use super::{Member, Tenure};

/// A leader that no majority has answered for this long gives up. The others are electing by then.
const ISOLATION: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(20);
const HANDOVER_TIME: Duration = Duration::from_secs(2);

/// Keeps commands waiting until it is dropped, or until the tenure ends.
pub(super) struct Pause<'a>(&'a Member, pub Arc<Tenure>);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.machine.roles.set_open(&self.1, true);
        self.0.machine.progress.notify_waiters();
    }
}

impl Member {
    /// The term in which Raft has this member lead, if a majority has answered it lately.
    fn term_led(&self) -> Option<u64> {
        let metrics = self.metrics.borrow_watched();
        let is_alone = metrics.membership_config.voter_ids().eq([self.id]);
        let is_heard =
            metrics.last_quorum_acked.as_ref().is_some_and(|at| at.elapsed() < ISOLATION);
        let leads = metrics.state == ServerState::Leader && metrics.vote.committed;
        (leads && (is_alone || is_heard)).then_some(metrics.vote.leader_id.term)
    }

    async fn until_term_led(&self, holds: impl Fn(Option<u64>) -> bool) -> Option<u64> {
        let mut changes = self.raft.server_metrics();
        loop {
            let term = self.term_led();
            if holds(term) {
                return term;
            }
            // A new leader is about to hear from a majority.
            let is_soon = term.is_none() && self.raft.is_leader();
            let delay = Duration::from_millis(if is_soon { 2 } else { 50 });
            if let Ok(Err(_)) = timeout(delay, changes.changed()).await {
                sleep(delay).await;
            }
        }
    }

    /// Has a tenure whenever Raft allows it.
    pub(super) async fn keep_leading(&self) -> io::Result<()> {
        loop {
            let Some(term) = self.until_term_led(|term| term.is_some()).await else { continue };
            tokio::select! {
                _ = self.until_term_led(|led| led != Some(term)) => {}
                () = self.lead(term) => {}
            }
            self.machine.end_tenure().await?;
            self.refresh_view();
        }
    }

    async fn lead(&self, term: u64) {
        let mut proposer = Proposer::new(&self.raft, term);
        proposer.pass_barrier().await;
        let Some(tenure) = self.machine.begin_tenure(term).await else { return };
        tracing::info!("leading in term {term}");
        self.refresh_view();
        let confirm = || self.confirm(term);
        let confirm_reads = async {
            tokio::join!(
                tenure.confirmations.run(&tenure.watermark.progress, confirm),
                self.finish_membership_change(),
            )
        };
        tokio::select! {
            () = tenure.until_over() => {}
            () = proposer.run(self.machine.keyspace.pipeline()) => {
                tracing::warn!("a majority answers, but has stored nothing for {COMMIT_TIME:?}");
            }
            _ = confirm_reads => {}
        }
    }

    /// Raft's ReadIndex. A lease would not do, since a follower that restarts forgets it.
    async fn confirm(&self, term: u64) -> bool {
        loop {
            match self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await {
                Ok(read) if term_of(read.read_log_id().log_id()) == term => return true,
                // This goes on until the tenure ends.
                _ => sleep(RETRY_DELAY).await,
            }
        }
    }

    /// A change of voters has two steps, and an earlier leader may have made only the first.
    async fn finish_membership_change(&self) {
        if self.membership().get_joint_config().len() > 1 {
            let nothing = ChangeMembers::AddVoterIds([].into());
            let _ = self.raft.change_membership(nothing, false).await;
        }
    }

    /// Stops taking commands, and waits for those under way to be committed.
    pub(super) async fn pause(&self) -> Result<Pause<'_>, String> {
        let (roles, pipeline) = (&self.machine.roles, self.machine.keyspace.pipeline());
        let began = Instant::now();
        let tenure = roles.tenure().ok_or_else(|| self.write_refusal())?;
        if !roles.set_open(&tenure, false) {
            return Err("ERR leadership is changing already".into());
        }
        let pause = Pause(self, tenure);
        while !(pause.1.is_idle() && pause.1.watermark.is_durable(pipeline.last_revision())) {
            if pause.1.is_over() || began.elapsed() > ISOLATION {
                return Err("ERR the commands under way did not finish in time; try again".into());
            }
            pipeline.hurry();
            sleep(Duration::from_millis(1)).await;
        }
        Ok(pause)
    }

    /// Has another voter lead. No write is left uncertain.
    pub(super) async fn hand_over(&self, to: u64) -> Result<(), String> {
        let pause = self.pause().await?;
        self.raft.trigger().transfer_leader(to).await.map_err(|cause| format!("ERR {cause}"))?;
        match self.await_successor(&pause.1).await {
            Some(leader) if leader == to => Ok(()),
            Some(other) => Err(format!("ERR member {other} was elected in place of member {to}")),
            None => Err(format!("ERR member {to} did not take over in time")),
        }
    }

    /// Who serves as the leader after a tenure, if that is known soon.
    async fn await_successor(&self, tenure: &Tenure) -> Option<u64> {
        let successor = async {
            tenure.until_over().await;
            loop {
                if let Some(id) = self.leader() {
                    let Some(peer) = self.peers.get(id) else { return id };
                    if self.peers.ask_status(&peer).await.is_ok_and(|status| status.is_leading) {
                        return id;
                    }
                }
                sleep(Duration::from_millis(2)).await;
            }
        };
        timeout(HANDOVER_TIME, successor).await.ok()
    }

    /// The voter that has the most of the log, of those that can be reached.
    fn best_successor(&self) -> Option<u64> {
        let view = self.view();
        let others = view.members.iter().filter(|member| member.id != self.id);
        let able = others.filter(|member| member.is_voter && member.is_reachable);
        able.map(|member| member.id).max_by_key(|&id| self.matched(id))
    }

    /// For a clean stop: hands over if it leads, and stands in no more elections.
    pub async fn retire(self: &Arc<Self>) {
        let retire = self.on_own_thread(async |member| {
            member.raft.runtime_config().elect(false);
            match member.best_successor().filter(|_| member.raft.is_leader()) {
                Some(to) => member.hand_over(to).await,
                None => Ok(()),
            }
        });
        if let Err(cause) = retire.await {
            tracing::warn!("stopping without a handover: {}", cause.trim_start_matches("ERR "));
        }
    }
}
