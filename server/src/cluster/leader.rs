//! Leading: beginning and ending tenures, and handing over.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, Instant as _, ServerState};
use skipkv_engine::Journal;
use skipkv_engine::schedule::until;
use tokio::time::{sleep, timeout};

use super::proposer::Proposer;
use super::{Member, Tenure};

/// Keeps commands waiting until it is dropped, or until the tenure ends.
pub(super) struct Pause<'a>(&'a Member, pub Arc<Tenure>);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.machine.roles.set_open(&self.1, true);
        self.0.machine.progress.notify_waiters();
    }
}

impl Member {
    /// For the leader: whether a majority has answered something that it sent within this time.
    pub(super) fn is_heard_within(&self, time: Duration) -> bool {
        let metrics = self.metrics.borrow_watched();
        metrics.last_quorum_acked.as_ref().is_some_and(|at| at.elapsed() < time)
            || metrics.membership_config.voter_ids().eq([self.id])
    }

    /// The term in which Raft has this member lead, if a majority answers it and it can commit.
    fn term_led(&self) -> Option<u64> {
        let is_able = self.is_heard_within(self.peers.timing.isolation())
            && !self.monitor.is_stuck.load(Relaxed);
        let metrics = self.metrics.borrow_watched();
        let leads = metrics.state == ServerState::Leader && metrics.vote.committed;
        (leads && is_able).then_some(metrics.vote.leader_id.term)
    }

    async fn until_term_led(&self, holds: impl Fn(Option<u64>) -> bool) -> Option<u64> {
        let mut changes = self.raft.watch_vote_progress();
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
        let mut last_term = None;
        loop {
            let Some(term) = self.until_term_led(|term| term.is_some()).await else { continue };
            let has_led_in_term = last_term.replace(term) == Some(term);
            tokio::select! {
                _ = self.until_term_led(|led| led != Some(term)) => {}
                () = self.lead(term, has_led_in_term) => {}
            }
            if self.raft.is_leader() && !self.is_heard_within(self.peers.timing.isolation()) {
                tracing::warn!(
                    "no majority has answered for {:.1?}",
                    self.peers.timing.isolation()
                );
            }
            self.machine.end_tenure().await?;
            self.refresh_view();
        }
    }

    async fn lead(&self, term: u64, has_led_in_term: bool) {
        let timing = &self.peers.timing;
        let mut proposer = Proposer::new(&self.raft, &self.log, term);
        if has_led_in_term {
            proposer.pass_barrier().await;
        } else {
            // The empty entry with which Raft begins a term serves as the barrier.
            let last = self.metrics.borrow_watched().last_log_index;
            until(&self.machine.progress, || Some(self.machine.applied()) >= last).await;
        }
        self.prepare_to_lead().await;
        let Some(tenure) = self.machine.begin_tenure(term).await else { return };
        tracing::info!("leading in term {term}");
        self.monitor.has_given_way.store(false, Relaxed);
        self.refresh_view();
        let overlap_delay = || timing.overlap_delay();
        let confirm = || async {
            self.confirm(term).await;
            true
        };
        let confirm_reads = async {
            tokio::join!(
                tenure.confirmations.run(&tenure.watermark.progress, overlap_delay, confirm),
                self.finish_membership_change(),
            )
        };
        tokio::select! {
            () = tenure.until_over() => {}
            () = proposer.run(self.machine.keyspace.pipeline(), overlap_delay) => {}
            _ = confirm_reads => {}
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
            if pause.1.is_over() || began.elapsed() > self.peers.timing.handover_time() {
                return Err("ERR the commands under way did not finish in time; try again".into());
            }
            pipeline.hurry();
            sleep(Duration::from_millis(1)).await;
        }
        Ok(pause)
    }

    /// Has another voter lead. No write is left uncertain.
    pub(super) async fn hand_over(&self, to: u64) -> Result<(), String> {
        if self.peers.get(to).is_some_and(|peer| !peer.seen.lock().may_lead) {
            return Err(format!("ERR member {to} cannot lead now; see its log"));
        }
        let pause = self.pause().await?;
        self.await_whole_log(to).await?;
        self.raft.trigger().transfer_leader(to).await.map_err(|cause| format!("ERR {cause}"))?;
        match self.await_successor(&pause.1).await {
            Some(leader) if leader == to => Ok(()),
            Some(other) => Err(format!("ERR member {other} was elected in place of member {to}")),
            None => Err(format!("ERR member {to} did not take over in time")),
        }
    }

    /// A member takes over only if it has synced every entry, which on a slow disk it may not yet have.
    async fn await_whole_log(&self, id: u64) -> Result<(), String> {
        let (last, began) = (self.metrics.borrow_watched().last_log_index, Instant::now());
        while self.matched(id) < last {
            if began.elapsed() > self.peers.timing.handover_time() {
                return Err(format!("ERR member {id} is too far behind to lead"));
            }
            sleep(Duration::from_millis(1)).await;
        }
        Ok(())
    }

    /// Who serves as the leader after a tenure, if that is known soon.
    async fn await_successor(&self, tenure: &Tenure) -> Option<u64> {
        let began = Instant::now();
        while began.elapsed() < self.peers.timing.handover_time() {
            if let Some(id) = self.leader().filter(|_| tenure.is_over()) {
                let Some(peer) = self.peers.get(id) else { return Some(id) };
                if self.peers.ask_status(&peer).await.is_ok_and(|status| status.is_leading) {
                    return Some(id);
                }
            }
            sleep(Duration::from_millis(2)).await;
        }
        None
    }

    /// The voter that has the most of the log, of those that can be reached and may lead.
    fn best_successor(&self) -> Option<u64> {
        let view = self.view();
        let others = view.members.iter().filter(|member| member.id != self.id);
        let able = others.filter(|member| member.is_voter && member.is_reachable);
        let may_lead = |&id: &u64| self.peers.get(id).is_some_and(|peer| peer.seen.lock().may_lead);
        let able = able.map(|member| member.id).filter(may_lead);
        able.max_by_key(|&id| (self.has_room_to_lead(id), self.matched(id)))
    }

    /// For a clean stop: hands over if it leads, and stands in no more elections.
    pub async fn retire(self: &Arc<Self>) {
        let retire = self.on_own_thread(async |member| {
            member.monitor.is_retiring.store(true, Relaxed);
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
