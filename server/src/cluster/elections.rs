//! Standing for election.
//!
//! openraft's own timer cannot be changed once it runs, so it is off, and this one starts its pre-votes.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::Member;

const TICK: Duration = Duration::from_millis(50);

impl Member {
    pub(super) async fn keep_standing(&self) {
        let (timing, timer) = (&self.peers.timing, &self.monitor.election_timer);
        let (mut last_vote, started_at) = (self.log.latest_vote(), Instant::now());
        loop {
            // openraft's metrics stand still while it syncs a vote, so the log is asked.
            let (vote, now) = (self.log.latest_vote(), Instant::now());
            let has_winner = vote.is_some_and(|vote| vote.committed);
            if std::mem::replace(&mut last_vote, vote) != vote {
                match has_winner {
                    true => timer.lock().note_winner(now),
                    false => timer.lock().note_campaign(now),
                }
            }
            let leads = has_winner && self.raft.is_leader();
            if leads {
                timer.lock().note_leader(now);
            }
            self.let_failed_handover_end(leads);

            let due_at = timer.lock().due_at(timing).unwrap_or(started_at);
            if due_at > now {
                sleep(TICK.min(due_at - now)).await;
                continue;
            }
            if self.may_lead() && !self.log.is_blank() && !self.defers_to_others(now - due_at) {
                timer.lock().note_standing(now);
                if self.raft.trigger().elect(true).await.is_err() {
                    return;
                }
            }
            sleep(TICK).await;
        }
    }

    /// A member that had to give way would probably have to again, and one with a slow disk would make
    /// the election slow. So these let the others stand first.
    fn defers_to_others(&self, overdue: Duration) -> bool {
        let timing = &self.peers.timing;
        let spread = timing.election_spread();
        (self.monitor.has_given_way.load(Relaxed) && overdue < timing.patience())
            || (self.log.sync_time() > spread && overdue < spread)
    }

    /// openraft ignores a leader's request to stand. Only its own timer gets a leader out of a handover
    /// that nobody took up, and that timer does nothing else to a leader.
    fn let_failed_handover_end(&self, leads: bool) {
        let limit = self.peers.timing.handover_time();
        let is_wanted = leads && self.may_lead() && !self.is_heard_within(limit);
        let switches = self.raft.runtime_config();
        if switches.is_elect_enabled() != is_wanted {
            switches.elect(is_wanted);
        }
    }
}
