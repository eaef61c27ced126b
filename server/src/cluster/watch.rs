//! Keeps track of who leads, and of the view of the cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use skipkv_engine::disk::raft::StoredMembership;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::peers::Seen;
use super::timing::{ADAPT_INTERVAL, Measured};
use super::{Member, MemberView, View};
use crate::clients::Ending;

impl Member {
    pub fn view(&self) -> View {
        self.refresh_view();
        self.monitor.view.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<View> {
        self.monitor.view.subscribe()
    }

    /// The index of the last entry that has been applied.
    pub fn applied(&self) -> u64 {
        self.machine.applied()
    }

    pub fn cluster_id(&self) -> Option<u128> {
        self.log.with_identity(|own| own.cluster)
    }

    pub(super) fn membership(&self) -> Arc<StoredMembership> {
        Arc::clone(&self.metrics.borrow_watched().membership_config)
    }

    /// For the leader: the index of the last entry that a member has.
    pub(super) fn matched(&self, id: u64) -> Option<u64> {
        let metrics = self.metrics.borrow_watched();
        metrics.replication.as_ref()?.get(&id)?.map(|last| last.index)
    }

    pub(super) fn leader(&self) -> Option<u64> {
        if self.machine.roles.tenure().is_some_and(|tenure| !tenure.is_over()) {
            return Some(self.id);
        }
        let (vote, at) = (*self.monitor.heard.lock())?;
        // Raft stands still while it syncs a vote, so its own idea of the leader may be behind.
        let is_current = at.elapsed() < self.peers.timing.leader_silence()
            && self.log.latest_vote().is_some_and(|own| own.leader_id.term <= vote.leader_id.term);
        is_current.then_some(vote.leader_id.voted_for)
    }

    /// Checks on a member that has hung up. If it led and has died, clients are no longer sent to it.
    pub(super) async fn notice_if_gone(&self, id: u64) {
        let Some(peer) = self.peers.get(id).filter(|_| self.leader() == Some(id)) else { return };
        let began = Instant::now();
        if self.peers.ask_status(&peer).await.is_err() {
            self.monitor.heard.lock().take_if(|(_, at)| *at < began);
            self.machine.progress.notify_waiters();
            self.refresh_view();
        }
    }

    pub(super) fn time_without_leader(&self) -> Duration {
        let since = *self.monitor.had_leader_at.lock();
        if self.leader().is_some() { Duration::ZERO } else { since.elapsed() }
    }

    pub(super) fn refresh_view(&self) {
        let (membership, leader) = (self.membership(), self.leader());
        let describe = |(&id, node): (&u64, &openraft::BasicNode)| {
            let seen = match self.peers.get(id) {
                _ if id == self.id => {
                    let contact = Some(self.peers.credentials.contact.clone());
                    Seen { contact, applied: self.applied(), ..Seen::default() }
                }
                peer => peer.map(|peer| peer.seen.lock().clone()).unwrap_or_default(),
            };
            MemberView {
                id,
                address: node.addr.parse().unwrap_or_default(),
                is_voter: membership.voter_ids().any(|voter| voter == id),
                is_reachable: id == self.id || seen.is_reachable() || leader == Some(id),
                // The leader knows better what the others have.
                applied: self.matched(id).unwrap_or(seen.applied),
                lag: 0,
                sentinel_port: seen.contact.as_ref().and_then(|contact| contact.sentinel_port),
                client: seen.contact.map(|contact| contact.client),
            }
        };
        let mut members: Vec<_> = membership.nodes().map(describe).collect();
        let furthest = members.iter().map(|member| member.applied).max().unwrap_or(0);
        members.iter_mut().for_each(|member| member.lag = furthest - member.applied);
        let term = self.metrics.borrow_watched().current_term;
        let view = View { me: self.id, term, leader, members };
        self.monitor.view.send_if_modified(|old| std::mem::replace(old, view) != *old);
    }

    /// Fits the time-outs to the slowest link, and to the slowest disk of the members that answer.
    fn adapt_timing(&self) {
        let mut measured = Measured { sync: self.log.sync_time(), ..Measured::default() };
        self.peers.for_each(|peer| {
            let seen = peer.seen.lock();
            measured.round_trip = measured.round_trip.max(seen.round_trip);
            if seen.is_reachable() {
                measured.sync = measured.sync.max(seen.sync_time);
            }
            if !peer.is_spare.load(Relaxed) {
                measured.majority_round_trip = measured.majority_round_trip.max(seen.distance);
            }
        });
        self.peers.timing.adapt(measured, Instant::now());
    }

    pub(super) async fn keep_watch(self: &Arc<Self>) {
        let (mut tasks, mut watched) = (JoinSet::new(), BTreeMap::new());
        let (mut changes, mut last_leader) = (self.raft.watch_vote_progress(), None);
        loop {
            self.follow_membership(&mut tasks, &mut watched);
            let leader = self.leader();
            if leader.is_some() {
                *self.monitor.had_leader_at.lock() = Instant::now();
            } else if self.time_without_leader() > self.peers.timing.patience()
                && self.clients.blocked() > 0
            {
                // No change will reach them here.
                let blocked = self.clients.list().into_iter().filter(|client| client.is_blocked());
                blocked.for_each(|client| client.end(Ending::AfterReplies));
            }
            if std::mem::replace(&mut last_leader, leader) != leader {
                self.machine.progress.notify_waiters();
                match leader {
                    Some(id) if id != self.id => tracing::info!("following member {id}"),
                    Some(_) => {}
                    None => tracing::info!("there is no leader that this member can reach"),
                }
            }
            self.choose_spares();
            self.adapt_timing();
            self.refresh_view();
            if let Ok(Err(_)) = timeout(ADAPT_INTERVAL, changes.changed()).await {
                return;
            }
        }
    }
}
