//! The time-outs of elections and replication.
//!
//! Each is a share of `--election-timeout`, and grows by the round trips and syncs that the awaited
//! thing needs. Those are measured as the cluster runs. They count only up to a limit, so that a disk
//! which has hung does not stretch a time-out for ever. Time in which the member itself did not run
//! says nothing of the others, so it is added too.
//!
//! No guarantee rests on any of these. One that is too short costs an election or an error.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How often a member that is running calls [`Timing::adapt`].
pub const ADAPT_INTERVAL: Duration = Duration::from_millis(50);

pub struct Timing {
    election_timeout: Duration,
    latest: Mutex<Latest>,
}

#[derive(Clone, Copy, Default)]
pub struct Measured {
    /// These two are of the slowest members.
    pub round_trip: Duration,
    pub sync: Duration,
    /// The least time in which a majority can answer.
    pub majority_round_trip: Duration,
}

#[derive(Clone, Copy, Default)]
struct Latest {
    measured: Measured,
    measured_at: Option<Instant>,
    /// How long this member has lately been kept from running, as by a paused or starved machine.
    stall: Duration,
}

/// What a time-out is made of.
struct Terms {
    /// Sixths of the election time-out, which are 125 ms by default.
    sixths: u32,
    round_trips: u32,
    syncs: u32,
}

impl Timing {
    pub fn new(election_timeout: Duration) -> Timing {
        Timing { election_timeout, latest: Mutex::default() }
    }

    pub fn adapt(&self, mut measured: Measured, now: Instant) {
        measured.round_trip = measured.round_trip.min(self.election_timeout / 2);
        measured.sync = measured.sync.min(self.longest_sync());
        let latest = &mut *self.latest.lock();
        // A stall fades as fast as time passes once the member runs again.
        let stall = self.stall(latest, now).saturating_sub(ADAPT_INTERVAL);
        *latest = Latest { measured, measured_at: Some(now), stall };
    }

    /// A stall that has only just ended counts before `adapt` has seen it.
    fn stall(&self, latest: &Latest, now: Instant) -> Duration {
        let late = latest.measured_at.map(|at| now.duration_since(at + ADAPT_INTERVAL));
        (latest.stall + late.unwrap_or_default()).min(4 * self.election_timeout)
    }

    fn longest_sync(&self) -> Duration {
        4 * self.election_timeout
    }

    fn sum(&self, Terms { sixths, round_trips, syncs }: Terms) -> Duration {
        let latest = *self.latest.lock();
        let Measured { round_trip, sync, .. } = latest.measured;
        let stall = self.stall(&latest, Instant::now());
        self.election_timeout * sixths / 6 + round_trips * round_trip + syncs * sync + stall
    }

    /// For this long after an append, openraft has a follower refuse votes. It also has a leader refuse
    /// proposals unless a majority has answered a heartbeat that is younger. Heartbeats go one at a time,
    /// so it must exceed two round trips and an interval. It cannot change while the member runs.
    pub fn lease(&self) -> Duration {
        self.election_timeout
    }

    pub fn heartbeat_interval(&self) -> Duration {
        self.election_timeout * 2 / 15
    }

    /// A follower stops naming a leader that has been silent for this long.
    pub fn leader_silence(&self) -> Duration {
        self.sum(Terms { sixths: 4, round_trips: 2, syncs: 0 })
    }

    /// A follower stands for election once the leader has been silent for this long.
    pub fn election_delay(&self) -> Duration {
        self.sum(Terms { sixths: 6, round_trips: 2, syncs: 0 })
    }

    /// Each member waits a random part of this as well, so that two seldom stand at once.
    pub fn election_spread(&self) -> Duration {
        self.sum(Terms { sixths: 2, round_trips: 4, syncs: 0 })
    }

    /// How long a member waits for the answers to its pre-vote before it asks again.
    pub fn pre_vote_time(&self) -> Duration {
        self.sum(Terms { sixths: 3, round_trips: 2, syncs: 0 })
    }

    /// How long an election is left to run. The candidate syncs its vote, and then the others sync theirs.
    pub fn campaign_time(&self) -> Duration {
        self.sum(Terms { sixths: 3, round_trips: 2, syncs: 3 })
    }

    /// How long the answer to a vote is awaited. Nothing is held up by that, so it allows for any disk.
    pub fn vote_time(&self) -> Duration {
        self.answer_time() + 2 * self.longest_sync()
    }

    /// A leader that no majority has answered for this long gives up. The others are electing by then.
    pub fn isolation(&self) -> Duration {
        self.sum(Terms { sixths: 8, round_trips: 2, syncs: 0 })
    }

    /// A leader gives way if its entries get no further for this long.
    pub fn commit_time(&self) -> Duration {
        self.sum(Terms { sixths: 36, round_trips: 4, syncs: 5 })
    }

    /// How long each step of a handover may take.
    pub fn handover_time(&self) -> Duration {
        self.sum(Terms { sixths: 16, round_trips: 8, syncs: 5 })
    }

    /// How long a request waits while nothing moves. An election takes less.
    pub fn patience(&self) -> Duration {
        self.sum(Terms { sixths: 12, round_trips: 8, syncs: 4 })
    }

    /// How long a follower's read waits even though the follower is catching up.
    pub fn longest_wait(&self) -> Duration {
        self.sum(Terms { sixths: 480, round_trips: 0, syncs: 20 })
    }

    /// A member that has not answered for this long counts as unreachable.
    pub fn silence(&self) -> Duration {
        self.sum(Terms { sixths: 12, round_trips: 2, syncs: 0 })
    }

    /// How long a member gets for an answer that needs no disk.
    pub fn answer_time(&self) -> Duration {
        self.sum(Terms { sixths: 16, round_trips: 4, syncs: 0 })
    }

    /// How long a member gets to store what it has received. It may first have to finish a sync, and
    /// to start a new file, which is measured as one long sync.
    pub fn store_time(&self) -> Duration {
        self.sum(Terms { sixths: 16, round_trips: 4, syncs: 5 })
    }

    /// The same for a frame of a snapshot, whose syncs are not measured. So it allows for any disk.
    pub fn snapshot_store_time(&self) -> Duration {
        self.answer_time() + 4 * self.longest_sync()
    }

    /// Two members that meet for the first time sync what they learn of each other.
    pub fn connect_time(&self) -> Duration {
        self.sum(Terms { sixths: 16, round_trips: 6, syncs: 2 })
    }

    /// A member counts as caught up once it is no more than this far behind the leader.
    pub fn caught_up_within(&self) -> Duration {
        self.sum(Terms { sixths: 2, round_trips: 2, syncs: 3 })
    }

    /// How long a batch, or a round of reads, waits for the earlier ones before it goes out beside them.
    ///
    /// Between near members, one at a time serves more clients with each sync or message. Between distant
    /// ones, a client would then wait for two round trips.
    pub fn overlap_delay(&self) -> Duration {
        const NEAR: Duration = Duration::from_millis(2);
        let round_trip = self.latest.lock().measured.majority_round_trip;
        match round_trip < NEAR {
            true => Duration::from_millis(10),
            false => (round_trip / 64).max(Duration::from_micros(500)),
        }
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// A time of measuring that no pause of the test can turn into a stall.
    pub fn never_late() -> Instant {
        Instant::now() + Duration::from_secs(3600)
    }

    fn timing(round_trip_millis: u64, sync_millis: u64) -> Timing {
        let timing = Timing::new(Duration::from_millis(750));
        let [round_trip, sync] = [round_trip_millis, sync_millis].map(Duration::from_millis);
        timing.adapt(Measured { round_trip, sync, ..Measured::default() }, never_late());
        timing
    }

    #[test]
    fn a_request_outlasts_an_election_and_a_leader_outlasts_a_commit() {
        for (round_trip, sync) in [(0, 0), (60, 1), (200, 0), (0, 270), (0, 2000), (200, 2000)] {
            let timing = timing(round_trip, sync);
            let [round_trip, sync] = [round_trip, sync].map(Duration::from_millis);
            let stands_after = timing.election_delay() + timing.election_spread();
            let election = stands_after + 3 * (round_trip + sync);
            assert!(timing.leader_silence() + timing.patience() > election);
            assert!(timing.campaign_time() > round_trip + 2 * sync);
            assert!(timing.lease() > 2 * round_trip + timing.heartbeat_interval());
            assert!(timing.election_delay() >= timing.lease());
            assert!(timing.commit_time() > timing.store_time());
        }
    }

    #[test]
    fn a_stall_of_the_member_itself_lengthens_its_time_outs_for_as_long_again() {
        let (timing, mut now) = (timing(0, 0), never_late());
        let usual = timing.isolation();
        let mut run = |interval, times| {
            for _ in 0..times {
                now += interval;
                timing.adapt(Measured::default(), now);
            }
            timing.isolation() - usual
        };
        assert_eq!(run(ADAPT_INTERVAL, 3), Duration::ZERO);
        assert_eq!(run(42 * ADAPT_INTERVAL, 1), 40 * ADAPT_INTERVAL);
        assert_eq!(run(ADAPT_INTERVAL, 39), ADAPT_INTERVAL);
        assert!(run(Duration::from_secs(3600), 1) < Duration::from_secs(3));
    }

    #[test]
    fn a_slow_disk_does_not_put_off_an_election_and_a_hung_one_stretches_nothing_for_ever() {
        assert_eq!(timing(0, 2000).election_delay(), timing(0, 0).election_delay());
        assert!(timing(1 << 30, 1 << 30).commit_time() < Duration::from_secs(30));
    }
}
