//! Each member asks each other one how it is, several times a second.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use skipkv_engine::disk::raft::Identity;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;

use super::Member;
use super::integrity::LastRevisions;
use super::peers::Peer;
use super::wire::{Parcel, Status};

const STATUS_INTERVAL: Duration = Duration::from_millis(200);
/// A follower is catching up while it is behind the leader by more than this many such intervals.
const LAG_ALLOWED: usize = 5;

impl Member {
    /// Whether it has yet to apply what the leader had a little while ago.
    pub fn is_catching_up(&self) -> bool {
        self.monitor.is_behind.load(Relaxed) && !self.machine.roles.is_leading()
    }

    pub(super) fn status(&self) -> Status {
        let is_leading = self.machine.roles.is_leading();
        let membership = self.membership();
        let known = |own: &Identity| {
            let known = |(&id, _)| Some((id, *own.incarnations.get(&id)?));
            membership.nodes().filter_map(known).collect()
        };
        let (mut reachable, lately) = (Vec::new(), Parcel::patience(0) / 2);
        let mut contradicted = Vec::new();
        self.peers.for_each(|peer| {
            contradicted.extend(peer.contradicts_since.get().map(|_| peer.id));
            let seen = peer.seen.lock();
            if seen.is_reachable() && seen.answered_at.is_some_and(|at| at.elapsed() < lately) {
                reachable.push(peer.id);
            }
        });
        Status {
            reachable,
            contradicted,
            founders: self.founders.as_ref().map(Identity::founders_of),
            incarnations: self.log.with_identity(known),
            high_waters: membership
                .nodes()
                .map(|(&id, _)| (id, self.log.high_water_of(id)))
                .collect(),
            applied_revision: *self.machine.applied_revision.lock(),
            applied: self.machine.applied(),
            is_leading,
            may_lead: self.may_lead(),
            sync_millis: self.log.sync_time().as_millis() as u64,
            has_formed: self.cluster_id().is_some(),
            report: self.report(),
        }
    }

    /// Marks as spare all but the nearest voters that make a majority with this member.
    pub(super) fn choose_spares(&self) {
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
    pub(super) fn follow_membership(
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
                    let calls = member.peers.keep_calling(&peer);
                    tokio::join!(member.keep_asking(&peer), member.keep_sending(&peer), calls);
                };
                (kept, tasks.spawn(task))
            });
        }
    }

    async fn keep_asking(&self, peer: &Peer) {
        let (Peer { id, address, .. }, mut was_reachable) = (peer, None);
        // The indexes that the peer had applied at its latest answers as the leader.
        let mut goals = VecDeque::new();
        let mut last_revisions = LastRevisions::default();
        loop {
            let asked_at = Instant::now();
            let status = self.peers.ask_status(peer).await;
            let is_news = was_reachable.replace(status.is_ok()) != Some(status.is_ok());
            match status {
                Ok(status) => {
                    if is_news {
                        tracing::info!("member {id} at {address} answers");
                    }
                    let round_trip = asked_at.elapsed();
                    self.learn_of_others(&status);
                    self.hear_report(*id, &status, round_trip);
                    self.compare_revisions(peer, &status, &mut last_revisions).await;
                    if status.is_leading {
                        if !status.high_waters.contains_key(&self.id) {
                            self.peers.warn(
                                "this member has been removed from the cluster; stop it".into(),
                            );
                        }
                        status.reachable.iter().for_each(|&id| self.arrivals.note_alive(id));
                        goals.drain(..goals.len().saturating_sub(LAG_ALLOWED));
                        goals.push_back(status.applied);
                        self.monitor.is_behind.store(self.applied() < goals[0], Relaxed);
                    }
                }
                Err(cause) => {
                    if is_news {
                        tracing::warn!("cannot reach member {id} at {address}: {cause}");
                    }
                    self.machine.clocks.note_silence(*id);
                    self.heed_refusal(&cause);
                }
            }
            sleep(STATUS_INTERVAL).await;
        }
    }

    /// Copies the incarnations and the marks that another member knows. Without them, a member that
    /// was down when this one joined could come back empty, or on an older copy, and not be noticed.
    fn learn_of_others(&self, Status { incarnations, high_waters, .. }: &Status) {
        for (&id, &mark) in high_waters.iter().filter(|&(&id, _)| id != self.id) {
            self.log.note_high_water(id, mark);
        }
        for (&id, &incarnation) in incarnations.iter().filter(|&(&id, _)| id != self.id) {
            if self.log.with_identity(|own| !own.incarnations.contains_key(&id)) {
                drop(self.log.change_identity(|own| _ = own.incarnations.insert(id, incarnation)));
            }
        }
    }
}
