//! Every time-out between members.
//!
//! Each is a share of `--election-timeout`, and grows by the round trips and syncs that the awaited
//! thing needs. Those are measured as the cluster runs. They count only up to a limit, so that a disk
//! which has hung does not stretch a time-out for ever.
//!
//! No guarantee rests on any of these. One that is too short costs an election or an error.

use std::time::Duration;

use parking_lot::Mutex;

pub struct Timing {
    election_timeout: Duration,
    measured: Mutex<Measured>,
}

/// The slowest of the members.
#[derive(Clone, Copy, Default)]
pub struct Measured {
    pub round_trip: Duration,
    pub sync: Duration,
}

impl Timing {
    pub fn new(election_timeout: Duration) -> Timing {
        Timing { election_timeout, measured: Mutex::default() }
    }

    pub fn adapt(&self, Measured { round_trip, sync }: Measured) {
        let round_trip = round_trip.min(self.election_timeout / 2);
        *self.measured.lock() = Measured { round_trip, sync: sync.min(self.longest_sync()) };
    }

    fn longest_sync(&self) -> Duration {
        4 * self.election_timeout
    }

    /// So many sixths of the election time-out, which are 125 ms by default, round trips and syncs.
    fn sum(&self, sixths: u32, round_trips: u32, syncs: u32) -> Duration {
        let Measured { round_trip, sync } = *self.measured.lock();
        self.election_timeout * sixths / 6 + round_trips * round_trip + syncs * sync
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
        self.sum(4, 2, 0)
    }

    /// A follower stands for election once the leader has been silent for this long.
    pub fn election_delay(&self) -> Duration {
        self.sum(6, 2, 0)
    }

    /// Each member waits a random part of this as well, so that two seldom stand at once.
    pub fn election_spread(&self) -> Duration {
        self.sum(2, 4, 0)
    }

    /// How long a member waits for the answers to its pre-vote before it asks again.
    pub fn pre_vote_time(&self) -> Duration {
        self.sum(3, 2, 0)
    }

    /// How long an election is left to run. The candidate syncs its vote, and then the others sync theirs.
    pub fn campaign_time(&self) -> Duration {
        self.sum(3, 2, 3)
    }

    /// How long the answer to a vote is awaited. Nothing is held up by that, so it allows for any disk.
    pub fn vote_time(&self) -> Duration {
        self.answer_time() + 2 * self.longest_sync()
    }

    /// A leader that no majority has answered for this long gives up. The others are electing by then.
    pub fn isolation(&self) -> Duration {
        self.sum(8, 2, 0)
    }

    /// A leader gives way if its entries get no further for this long.
    pub fn commit_time(&self) -> Duration {
        self.sum(36, 4, 5)
    }

    /// How long each step of a handover may take.
    pub fn handover_time(&self) -> Duration {
        self.sum(16, 8, 5)
    }

    /// How long a request waits while nothing moves. An election takes less.
    pub fn patience(&self) -> Duration {
        self.sum(12, 8, 4)
    }

    /// How long a follower's read waits even though the follower is catching up.
    pub fn longest_wait(&self) -> Duration {
        self.sum(480, 0, 20)
    }

    /// A member that has not answered for this long counts as unreachable.
    pub fn silence(&self) -> Duration {
        self.sum(12, 2, 0)
    }

    /// How long a member gets for an answer that needs no disk.
    pub fn answer_time(&self) -> Duration {
        self.sum(16, 4, 0)
    }

    /// How long a member gets to store what it has received. It may first have to finish a sync, and
    /// to start a new file, which takes two more.
    pub fn store_time(&self) -> Duration {
        self.sum(16, 4, 5)
    }

    /// The same for a frame of a snapshot, whose syncs are not measured. So it allows for any disk.
    pub fn snapshot_store_time(&self) -> Duration {
        self.answer_time() + 4 * self.longest_sync()
    }

    /// Two members that meet for the first time sync what they learn of each other.
    pub fn connect_time(&self) -> Duration {
        self.sum(16, 6, 2)
    }

    /// A member counts as caught up once it is no more than this far behind the leader.
    pub fn caught_up_within(&self) -> Duration {
        self.sum(2, 2, 3)
    }

    /// How long a batch, or a round of reads, waits for the earlier ones before it goes out beside them.
    ///
    /// Between near members, one at a time serves more clients with each sync or message. Between distant
    /// ones, a client would then wait for two round trips.
    pub fn overlap_delay(&self) -> Duration {
        const NEAR: Duration = Duration::from_millis(2);
        let round_trip = self.measured.lock().round_trip;
        match round_trip < NEAR {
            true => Duration::from_millis(10),
            false => (round_trip / 64).max(Duration::from_micros(500)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timing(round_trip_millis: u64, sync_millis: u64) -> Timing {
        let timing = Timing::new(Duration::from_millis(750));
        let [round_trip, sync] = [round_trip_millis, sync_millis].map(Duration::from_millis);
        timing.adapt(Measured { round_trip, sync });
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
    fn a_slow_disk_does_not_put_off_an_election_and_a_hung_one_stretches_nothing_for_ever() {
        assert_eq!(timing(0, 2000).election_delay(), timing(0, 0).election_delay());
        assert!(timing(1 << 30, 1 << 30).commit_time() < Duration::from_secs(30));
    }
}
