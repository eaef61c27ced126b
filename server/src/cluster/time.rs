//! The cluster's time, which keys expire by.
//!
//! It advances by the monotonic clock, so setting a machine's clock does not move it. The leader steers
//! it towards the median of the voters' wall clocks. The followers copy it from the leader, and a new
//! leader goes on from there.

use std::time::{Duration, Instant};

use skipkv_engine::monotonic_micros;
use tokio::time::sleep;

use super::Member;
use super::clocks::{AGREEMENT, Correction, Quorum, Reading};
use super::wire::Status;

const TICK: Duration = Duration::from_millis(100);
/// The leader moves the time by at most one part in a hundred.
const SLEW_PER_TICK: i64 = TICK.as_micros() as i64 / 100;
/// How long a first leader waits for the other voters, if the clocks that it has read disagree.
const TIE_TIME: Duration = Duration::from_secs(2);
/// Commands are paused for a jump no more often than this.
const PAUSE_INTERVAL: Duration = Duration::from_secs(10);

impl Member {
    pub(super) fn hear_time(&self, id: u64, status: &Status, round_trip: Duration) {
        let clock = self.machine.keyspace.clock();
        if let Some(time) = status.report.cluster_time {
            let reading = Reading::new(time, round_trip);
            // A deposed leader that has been suspended may still think that it leads.
            let is_leader = status.is_leading && self.leader() == Some(id);
            // The time moves only as far as a reading proves, so a slow answer ends no TTL early.
            match clock.origin() {
                None => clock.set_origin(reading.least),
                Some(origin) if is_leader => {
                    clock.set_origin(origin + reading.distance_from(origin))
                }
                Some(_) => {}
            }
        }
        let reading = Reading::new(status.report.system_time, round_trip);
        self.machine.clocks.note(id, reading, clock.origin());
    }

    /// Reads this machine's clock, and gives its origin and the voters' clocks.
    fn read_clocks(&self) -> (i64, Option<Quorum>) {
        let (clock, clocks) = (self.machine.keyspace.clock(), &self.machine.clocks);
        let began = Instant::now();
        let own = Reading::new(clock.system_micros(), began.elapsed());
        clocks.note(self.id, own, clock.origin());
        (own.middle(), clocks.quorum(self.membership().voter_ids()))
    }

    /// For a member that is about to lead, and has `waited` for the others' reports. It takes the time
    /// from their clocks if none of them knows it, and says whether it now has a time.
    pub(super) fn establish_time(&self, waited: Duration) -> bool {
        let clock = self.machine.keyspace.clock();
        if clock.origin().is_none()
            && let (own, Some(quorum)) = self.read_clocks()
            && (quorum.is_conclusive() || waited > TIE_TIME)
        {
            let recorded = Some(clock.recorded()).filter(|&time| time > 0);
            let origin = |time: u64| Reading::new(time.saturating_mul(1000), Duration::ZERO).least;
            clock.set_origin(quorum.first_origin(own, recorded.map(origin)));
        }
        clock.origin().is_some()
    }

    pub(super) async fn keep_time(&self) {
        let (mut logged_offset, mut next_pause) = (0, Instant::now());
        loop {
            sleep(TICK).await;
            if let (_, Some(quorum)) = self.read_clocks()
                && self.machine.roles.is_leading()
            {
                self.steer(&quorum, &mut next_pause).await;
            }
            self.check_horizon();
            self.log_offset(&mut logged_offset);
        }
    }

    async fn steer(&self, quorum: &Quorum, next_pause: &mut Instant) {
        let keyspace = &self.machine.keyspace;
        let Some(origin) = keyspace.clock().origin() else { return };
        let jump = |distance: i64| {
            keyspace.clock().set_origin(origin + distance);
            let seconds = distance as f64 / 1e6;
            tracing::warn!("moved the cluster's time by {seconds:+.1} s, to that of most clocks");
        };
        let is_harmless = || keyspace.totals().expiring == 0;
        match quorum.correction(origin) {
            Correction::Jump(distance) => jump(distance),
            Correction::JumpIfHarmless(distance)
                if is_harmless() && Instant::now() >= *next_pause =>
            {
                *next_pause = Instant::now() + PAUSE_INTERVAL;
                // No command may be about to set an expiry time by the old clock.
                if let Ok(_pause) = self.pause().await
                    && is_harmless()
                {
                    jump(distance);
                }
            }
            Correction::Slew(distance) | Correction::JumpIfHarmless(distance) => {
                keyspace.clock().set_origin(origin + distance.clamp(-SLEW_PER_TICK, SLEW_PER_TICK));
            }
        }
    }

    /// The clock stands still while it is behind the horizon. That is right for the little that a new
    /// leader can be behind the last, but not after the time has been set back.
    fn check_horizon(&self) {
        let (keyspace, clock) = (&self.machine.keyspace, self.machine.keyspace.clock());
        let Some(origin) = clock.origin() else { return };
        let latest = (origin + monotonic_micros() + AGREEMENT).max(0) as u64 / 1000;
        if clock.floor() > latest {
            let role = self.enter();
            if role.tenure().is_some() {
                keyspace.withdraw_horizon();
            }
        }
    }

    /// Logs how far this machine's clock is from the cluster's time, when that has changed much.
    fn log_offset(&self, logged: &mut i64) {
        const NOTABLE: i64 = AGREEMENT / 1000;
        let offset = self.machine.keyspace.clock().offset();
        if offset.abs() < NOTABLE / 2 && *logged != 0 {
            *logged = 0;
            tracing::info!("this machine's clock agrees with the cluster's time again");
        } else if offset.abs() > NOTABLE
            && offset.abs_diff(*logged) > NOTABLE.max(logged.abs() / 4) as u64
        {
            *logged = offset;
            let side = if offset > 0 { "behind" } else { "ahead of" };
            tracing::warn!(
                "this machine's clock is {:.0} s {side} the cluster's time, which keys expire by",
                offset.abs() as f64 / 1e3
            );
        }
    }
}
