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

const TICK: Duration = Duration::from_millis(100);

impl Member {
    pub(super) async fn keep_checking_commits(&self) {
        let (timing, switches) = (&self.peers.timing, self.raft.runtime_config());
        let (mut last_committed, mut moved_at, mut elected_at) =
            (None, Instant::now(), Instant::now());
        loop {
            sleep(TICK).await;
            let (committed, last) = {
                let metrics = self.metrics.borrow_watched();
                (metrics.local_committed.index(), metrics.last_log_index)
            };
            let leads = self.raft.is_leader();
            if !leads {
                elected_at = Instant::now();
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
            let (still_for, limit) = (moved_at.elapsed(), timing.commit_time());
            let moves = |id| self.peers.get(id).is_some_and(|it| it.has_progressed_within(limit));
            let is_stuck = still_for > limit && !self.is_majority(|id| id == self.id || moves(id));
            if !self.monitor.is_stuck.swap(is_stuck, Relaxed) && is_stuck && self.reaches_majority()
            {
                self.monitor.has_given_way.store(true, Relaxed);
                tracing::warn!(
                    "no majority has stored an entry for {still_for:.1?}, so another member may \
                     lead; are the disks working, do large packets get through, and is \
                     --election-timeout at least four round trips?"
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

    fn reaches_majority(&self) -> bool {
        let answers = |id| self.peers.get(id).is_some_and(|peer| peer.seen.lock().is_reachable());
        self.is_majority(|id| id == self.id || answers(id))
    }
}
