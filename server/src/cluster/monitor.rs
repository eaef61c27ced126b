//! Keeps track of who leads, how the other members are, and what the cluster's time is.
//!
//! Keys expire by the cluster's time. The followers copy it from the leader, and a new leader goes on
//! from there, so a failover to a member with another clock makes no key expire early or late. The
//! leader then moves that time slowly towards its own clock, so that a wrong one is not kept for ever.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use super::peers::{Peer, Seen};
use super::wire::Status;
use super::{Member, MemberView, PATIENCE, View};
use crate::clients::Ending;
use crate::persist::raft::{Identity, StoredMembership, Vote};

const TICK: Duration = Duration::from_millis(50);
const STATUS_INTERVAL: Duration = Duration::from_millis(200);
/// A follower is catching up while it is behind the leader by more than this many such intervals.
const LAG_ALLOWED: usize = 5;
/// A follower stops naming a leader that has been silent for this long.
const LEADER_SILENCE: Duration = Duration::from_millis(500);
/// The leader moves the cluster's time by one part in this many.
const SLEW: u32 = 100;

pub struct Monitor {
    view: watch::Sender<View>,
    /// The latest leader that has sent entries or a heartbeat, and when.
    heard: Mutex<Option<(Vote, Instant)>>,
    had_leader_at: Mutex<Instant>,
    knows_time: AtomicBool,
    is_behind: AtomicBool,
}

impl Monitor {
    pub fn new(me: u64) -> Monitor {
        let view = watch::Sender::new(View { me, ..View::default() });
        let (heard, knows_time, is_behind) = Default::default();
        Monitor { view, heard, had_leader_at: Instant::now().into(), knows_time, is_behind }
    }

    pub fn note_append(&self, vote: Vote) {
        let mut heard = self.heard.lock();
        if heard.is_none_or(|(latest, _)| latest.leader_id.term <= vote.leader_id.term) {
            *heard = Some((vote, Instant::now()));
        }
    }
}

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

    /// Whether it has yet to apply what the leader had a little while ago.
    pub fn is_catching_up(&self) -> bool {
        self.monitor.is_behind.load(Relaxed) && !self.machine.roles.is_leading()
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
        let is_current =
            at.elapsed() < LEADER_SILENCE && self.metrics.borrow_watched().vote == vote;
        is_current.then_some(vote.leader_id.voted_for)
    }

    /// For a member that has hung up. If it led and has died, clients are not sent to it any longer.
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

    pub(super) fn status(&self) -> Status {
        let is_leading = self.machine.roles.is_leading();
        let knows_time = is_leading || self.monitor.knows_time.load(Relaxed);
        let membership = self.membership();
        let known = |own: &Identity| {
            let known = |(&id, _)| Some((id, *own.incarnations.get(&id)?));
            membership.nodes().filter_map(known).collect()
        };
        Status {
            incarnations: self.log.with_identity(known),
            applied: self.machine.applied(),
            is_leading,
            has_formed: self.cluster_id().is_some(),
            time: knows_time.then(|| self.machine.keyspace.clock().read()),
        }
    }

    pub(super) fn refresh_view(&self) {
        let (membership, leader) = (self.membership(), self.leader());
        let describe = |(&id, node): (&u64, &openraft::BasicNode)| {
            let seen = match self.peers.get(id) {
                _ if id == self.id => {
                    let contact = Some(self.peers.credentials.contact.clone());
                    Seen {
                        contact,
                        applied: self.applied(),
                        at: Some(Instant::now()),
                        ..Seen::default()
                    }
                }
                peer => peer.map(|peer| peer.seen.lock().clone()).unwrap_or_default(),
            };
            MemberView {
                id,
                address: node.addr.parse().unwrap_or_default(),
                is_voter: membership.voter_ids().any(|voter| voter == id),
                is_reachable: seen.is_reachable() || leader == Some(id),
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

    pub(super) async fn keep_watch(self: &Arc<Self>) {
        let (mut tasks, mut watched) = (JoinSet::new(), BTreeMap::new());
        let (mut changes, mut last_leader, mut slewed_at) =
            (self.raft.server_metrics(), None, Instant::now());
        loop {
            self.follow_membership(&mut tasks, &mut watched);
            let leader = self.leader();
            if leader.is_some() {
                *self.monitor.had_leader_at.lock() = Instant::now();
            } else if self.time_without_leader() > PATIENCE && self.clients.blocked() > 0 {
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
            self.slew(&mut slewed_at);
            self.choose_spares();
            self.refresh_view();
            if let Ok(Err(_)) = timeout(TICK, changes.changed()).await {
                return;
            }
        }
    }

    /// Counts on the nearest voters that make a majority with this member.
    fn choose_spares(&self) {
        let (membership, mut others) = (self.membership(), Vec::new());
        self.peers.for_each(|peer| {
            let (seen, is_voter) =
                (peer.seen.lock(), membership.voter_ids().any(|id| id == peer.id));
            others.push(((!(is_voter && seen.is_reachable()), seen.round_trip), Arc::clone(peer)));
        });
        others.sort_by_key(|&(rank, _)| rank);
        let needed = membership.voter_ids().count() / 2;
        for (place, (_, peer)) in others.into_iter().enumerate() {
            peer.is_spare.store(place >= needed, Relaxed);
        }
    }

    /// Keeps one task for each other member.
    fn follow_membership(
        self: &Arc<Self>,
        tasks: &mut JoinSet<()>,
        watched: &mut BTreeMap<u64, (Arc<Peer>, AbortHandle)>,
    ) {
        let membership = self.membership();
        self.peers.retain(|id| id != self.id && membership.get_node(&id).is_some());
        watched.retain(|&id, (peer, task)| {
            let stays = self.peers.get(id).is_some_and(|current| Arc::ptr_eq(&current, peer));
            if !stays {
                task.abort();
            }
            stays
        });
        while tasks.try_join_next().is_some() {}
        for (&id, node) in membership.nodes().filter(|&(&id, _)| id != self.id) {
            let (member, peer) = (Arc::clone(self), self.peers.at(id, &node.addr));
            watched.entry(id).or_insert_with(|| {
                let kept = Arc::clone(&peer);
                let task = async move {
                    tokio::join!(member.keep_asking(&peer), member.keep_sending(&peer));
                };
                (kept, tasks.spawn(task))
            });
        }
    }

    async fn keep_asking(&self, peer: &Peer) {
        let (Peer { id, address, .. }, mut was_reachable) = (peer, None);
        // How far it has been at its latest answers as the leader.
        let mut goals = VecDeque::new();
        loop {
            let asked_at = Instant::now();
            let status = self.peers.ask_status(peer).await;
            let is_news = was_reachable.replace(status.is_ok()) != Some(status.is_ok());
            match status {
                Ok(ref status) => {
                    let average = peer.seen.lock().round_trip;
                    peer.seen.lock().round_trip = (3 * average + asked_at.elapsed()) / 4;
                    self.learn_incarnations(status);
                    self.copy_time(status, asked_at.elapsed());
                    if status.is_leading {
                        goals.push_back(status.applied);
                        let goal = if goals.len() > LAG_ALLOWED {
                            goals.pop_front()
                        } else {
                            goals.front().copied()
                        };
                        self.monitor.is_behind.store(Some(self.applied()) < goal, Relaxed);
                    }
                }
                Err(ref cause) => self.heed_refusal(cause),
            }
            match status {
                Ok(_) if is_news => tracing::info!("member {id} at {address} answers"),
                Err(cause) if is_news => {
                    tracing::warn!("cannot reach member {id} at {address}: {cause}")
                }
                _ => {}
            }
            sleep(STATUS_INTERVAL).await;
        }
    }

    /// Otherwise a member that was down when this one joined could come back empty, unnoticed.
    fn learn_incarnations(&self, Status { incarnations, .. }: &Status) {
        for (&id, &incarnation) in incarnations.iter().filter(|&(&id, _)| id != self.id) {
            if self.log.with_identity(|own| !own.incarnations.contains_key(&id)) {
                drop(self.log.change_identity(|own| _ = own.incarnations.insert(id, incarnation)));
            }
        }
    }

    fn copy_time(&self, status: &Status, round_trip: Duration) {
        let (clock, knows_time) = (self.machine.keyspace.clock(), &self.monitor.knows_time);
        let is_better = status.is_leading || !knows_time.load(Relaxed);
        let is_usable =
            is_better && round_trip < LEADER_SILENCE && !self.machine.roles.is_leading();
        let Some(time) = status.time.filter(|_| is_usable) else { return };
        // It was read at some point of the round trip, so only a larger difference is real.
        let margin = round_trip.as_millis() as i64 / 2 + 1;
        let difference = (time as i64).saturating_sub(clock.read() as i64).saturating_add(margin);
        if difference.saturating_abs() > margin + 1 {
            clock.adjust(difference);
        }
        knows_time.store(true, Relaxed);
    }

    fn slew(&self, slewed_at: &mut Instant) {
        let (clock, step) = (self.machine.keyspace.clock(), slewed_at.elapsed() / SLEW);
        if !self.machine.roles.is_leading() {
            *slewed_at = Instant::now();
        } else if let step @ 1.. = step.as_millis() as i64 {
            self.monitor.knows_time.store(true, Relaxed);
            clock.adjust(-clock.offset().clamp(-step, step));
            *slewed_at = Instant::now();
        }
    }
}
