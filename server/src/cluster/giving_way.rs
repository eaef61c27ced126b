//! A leader that cannot commit lets the others elect another.
//!
//! Heartbeats are small and need no disk, so they can arrive when entries do not. The leader then stops
//! sending them. It goes on offering its entries, and so resumes if nobody takes over and those get through.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use openraft::LogIdOptionExt;
use openraft::async_runtime::WatchReceiver;
use tokio::time::sleep;

use super::Member;
use super::peers::Seen;

const TICK: Duration = Duration::from_millis(100);

impl Member {
    pub(super) async fn keep_checking_commits(&self) {
        let (timing, switches) = (&self.peers.timing, self.raft.runtime_config());
        let (mut last_committed, mut moved_at, mut elected_at) =
            (None, Instant::now(), Instant::now());
        let mut stuck_until = Instant::now();
        loop {
            sleep(TICK).await;
            let (committed, last) = {
                let metrics = self.metrics.borrow_watched();
                (metrics.local_committed.index(), metrics.last_log_index)
            };
            let leads = self.raft.is_leader();
            if !leads {
                (elected_at, stuck_until) = (Instant::now(), Instant::now());
            }
            // Raft takes no entries while heartbeats are answered too late, so that counts as work too.
            let is_heard_late = !self.is_heard_within(timing.lease()) && self.reaches_majority();
            let has_work = leads && (committed < last || self.log.is_backlogged() || is_heard_late);
            if std::mem::replace(&mut last_committed, committed) != committed || !has_work {
                moved_at = Instant::now();
            }
            // With no entry to offer, only heartbeats can show that the trouble is over.
            if committed >= last && moved_at.elapsed() > 2 * timing.commit_time() {
                moved_at = Instant::now();
            }
            let (still_for, is_own_fault) = (moved_at.elapsed(), self.lags_for_own_disk());
            let limit = if is_own_fault { timing.lease() } else { timing.commit_time() };
            let moves = |id| self.peers.get(id).is_some_and(|it| it.has_progressed_within(limit));
            let is_late = still_for > limit && !self.is_majority(|id| id == self.id || moves(id));
            if is_late && is_own_fault {
                // Its disk may catch up before the others have held an election.
                stuck_until = Instant::now() + 3 * timing.lease();
            }
            let is_stuck = is_late || Instant::now() < stuck_until;
            if !self.monitor.is_stuck.swap(is_stuck, Relaxed) && is_stuck && self.reaches_majority()
            {
                self.monitor.has_given_way.store(true, Relaxed);
                let advice = match is_own_fault {
                    true => "this member's disk is much slower than the others'",
                    false => {
                        "are the disks working, do large packets get through, and is \
                              --election-timeout at least four round trips?"
                    }
                };
                tracing::warn!(
                    "nothing has been committed for {still_for:.1?}, so another member may lead; {advice}"
                );
            }

            // A minority that still heard it would refuse its votes to the others.
            let is_isolated = elected_at.elapsed() > timing.isolation()
                && !self.is_heard_within(timing.isolation())
                && !self.reaches_majority();
            let sends_heartbeats = !is_stuck && !is_isolated;
            if switches.is_heartbeat_enabled() != sends_heartbeats {
                switches.heartbeat(sends_heartbeats);
            }
        }
    }

    /// Whether it can propose nothing because of its own disk, while a majority has much quicker ones.
    fn lags_for_own_disk(&self) -> bool {
        let own = self.log.sync_time();
        let is_quick =
            |seen: &Seen| seen.is_reachable() && seen.may_lead && 4 * seen.sync_time < own;
        self.log.is_backlogged()
            && self.is_majority(|id| self.peers.get(id).is_some_and(|it| is_quick(&it.seen.lock())))
    }

    fn reaches_majority(&self) -> bool {
        let answers = |id| self.peers.get(id).is_some_and(|peer| peer.seen.lock().is_reachable());
        self.is_majority(|id| id == self.id || answers(id))
    }
}
