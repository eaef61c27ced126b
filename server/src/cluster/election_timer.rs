//! When a member should stand for election.

use std::time::Instant;

use super::timing::Timing;

#[derive(Default)]
pub struct ElectionTimer {
    /// When it last heard from a leader, or led.
    heard_at: Option<Instant>,
    /// When it last saw an election begin or go on, unless that has been decided.
    campaign_at: Option<Instant>,
    /// When it last stood.
    stood_at: Option<Instant>,
    /// Its random share of the spread, from 0 to 1.
    share: f64,
}

impl ElectionTimer {
    pub fn note_leader(&mut self, now: Instant) {
        self.heard_at = Some(now);
    }

    /// Notes a vote for a candidate, or a handover.
    pub fn note_campaign(&mut self, now: Instant) {
        self.campaign_at = Some(now);
    }

    pub fn note_winner(&mut self, now: Instant) {
        *self = ElectionTimer { heard_at: Some(now), share: rand::random(), ..Default::default() };
    }

    /// Leaves time for a member that has been granted a pre-vote. It does so only once between its own
    /// tries, since one that cannot win would otherwise keep it from ever standing.
    pub fn note_pre_vote(&mut self, now: Instant) {
        if self.campaign_at <= self.heard_at.max(self.stood_at) {
            self.campaign_at = Some(now);
        }
    }

    pub fn note_standing(&mut self, now: Instant) {
        (self.stood_at, self.share) = (Some(now), rand::random());
    }

    /// `None` if it has nothing to wait for. The result moves on while a sync takes longer and longer.
    pub fn due_at(&self, timing: &Timing) -> Option<Instant> {
        let waits = [
            self.heard_at.map(|at| at + timing.election_delay()),
            self.campaign_at.map(|at| at + timing.campaign_time()),
            self.stood_at.map(|at| at + timing.pre_vote_time()),
        ];
        let last = waits.into_iter().flatten().max()?;
        Some(last + timing.election_spread().mul_f64(self.share))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cluster::timing::Measured;
    use crate::cluster::timing::tests::never_late;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_member_yields_to_a_pre_vote_once_between_its_own_tries() {
        let (timing, start) = (Timing::new(SECOND), Instant::now());
        let mut timer = ElectionTimer::default();
        timer.note_leader(start);
        timer.note_pre_vote(start + SECOND);
        let due = timer.due_at(&timing);
        assert_eq!(due, Some(start + SECOND + timing.campaign_time()));
        timer.note_pre_vote(start + 2 * SECOND);
        assert_eq!(timer.due_at(&timing), due);

        timer.note_standing(start + 3 * SECOND);
        timer.note_pre_vote(start + 9 * SECOND);
        assert!(timer.due_at(&timing) > Some(start + 9 * SECOND));
    }

    #[test]
    fn a_slow_sync_lengthens_an_election_that_is_under_way_but_not_the_wait_for_a_leader() {
        let (timing, start) = (Timing::new(SECOND), Instant::now());
        let mut timer = ElectionTimer::default();
        timer.note_campaign(start);
        timing.adapt(Measured { sync: 2 * SECOND, ..Measured::default() }, never_late());
        assert!(timer.due_at(&timing) > Some(start + 4 * SECOND));
        timer.note_winner(start);
        assert!(timer.due_at(&timing) < Some(start + 2 * SECOND));
    }
}
