//! The cluster's time.
//!
//! Keys expire by the cluster's time. The followers copy it from the leader, and a new leader goes on
//! from there, so a failover to a member with another clock makes no key expire early or late. The
//! leader then moves that time slowly towards its own clock, so that a wrong one is not kept for ever.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Member;
use super::wire::Status;

/// The leader moves the cluster's time by one part in this many.
const SLEW: u32 = 100;
/// An answer that took longer says too little about the time.
const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(500);

impl Member {
    pub(super) fn copy_time(&self, status: &Status, round_trip: Duration) {
        let (clock, knows_time) = (self.machine.keyspace.clock(), &self.monitor.knows_time);
        let is_better = status.is_leading || !knows_time.load(Relaxed);
        let is_usable =
            is_better && round_trip < LONGEST_ROUND_TRIP && !self.machine.roles.is_leading();
        let Some(time) = status.time.filter(|_| is_usable) else { return };
        // It was read at some point of the round trip, so only a larger difference is real.
        let margin = round_trip.as_millis() as i64 / 2 + 1;
        let difference = (time as i64).saturating_sub(clock.read() as i64).saturating_add(margin);
        if difference.saturating_abs() > margin + 1 {
            clock.adjust(difference);
        }
        knows_time.store(true, Relaxed);
    }

    pub(super) fn slew(&self, slewed_at: &mut Instant) {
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
