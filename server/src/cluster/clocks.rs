//! What the members' wall clocks say, and which time follows from that.
//!
//! A time is kept as its *origin*: what it read when this machine's monotonic clock read 0. So a reading
//! stays true as it ages. All numbers here are microseconds.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use skipkv_engine::monotonic_micros;

/// Clocks that are closer than this agree.
pub const AGREEMENT: i64 = 1_000_000;
/// A smaller difference is always made up slowly.
const LEAST_JUMP: i64 = 5_000_000;
const READING_LIFE: Duration = Duration::from_secs(5);

/// The bounds of a clock's origin. They are apart by the round trip within which it was read.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub least: i64,
    pub most: i64,
}

#[derive(Clone, Copy)]
struct MemberClock {
    reading: Reading,
    /// `None` once the member has stopped answering.
    read_at: Option<Instant>,
    /// It has at some point agreed with the cluster's time.
    has_agreed: bool,
}

#[derive(Default)]
pub struct Clocks(Mutex<BTreeMap<u64, MemberClock>>);

/// The clocks of a majority of the voters, or more.
pub struct Quorum {
    clocks: Vec<MemberClock>,
    voters: usize,
}

/// How to bring the cluster's time to the median.
#[derive(Debug, PartialEq)]
pub enum Correction {
    Slew(i64),
    /// It is far off, but perhaps because of a single machine. A jump would change how long keys live.
    JumpIfHarmless(i64),
    /// Several clocks that once agreed with it have moved away, as when all the machines were paused.
    Jump(i64),
}

impl Reading {
    /// Of a clock that showed `time` at some point of a round trip that has just ended.
    pub fn new(time: u64, round_trip: Duration) -> Reading {
        /// No clock is right beyond this, and sums of a few such numbers cannot overflow.
        const LATEST: u64 = 1 << 60;
        let least = time.min(LATEST) as i64 - monotonic_micros();
        Reading { least, most: least + round_trip.as_micros() as i64 }
    }

    pub fn middle(self) -> i64 {
        self.least.midpoint(self.most)
    }

    /// How far an origin has to move to lie within the bounds.
    pub fn distance_from(self, origin: i64) -> i64 {
        origin.clamp(self.least, self.most) - origin
    }
}

impl Clocks {
    /// `origin` is the cluster's, if this member knows it.
    pub fn note(&self, id: u64, reading: Reading, origin: Option<i64>) {
        let mut clocks = self.0.lock();
        let agrees = origin.is_some_and(|origin| reading.distance_from(origin).abs() < AGREEMENT);
        let has_agreed = agrees || clocks.get(&id).is_some_and(|clock| clock.has_agreed);
        clocks.insert(id, MemberClock { reading, read_at: Some(Instant::now()), has_agreed });
    }

    /// The clock of a member that does not answer may have been set since.
    pub fn note_silence(&self, id: u64) {
        self.0.lock().entry(id).and_modify(|clock| clock.read_at = None);
    }

    /// `None` unless a majority of the voters' clocks have been read lately.
    pub fn quorum(&self, voters: impl Iterator<Item = u64>) -> Option<Quorum> {
        let (all, voters) = (self.0.lock(), Vec::from_iter(voters));
        let clocks = voters.iter().filter_map(|id| all.get(id).copied());
        let clocks = Vec::from_iter(
            clocks.filter(|clock| clock.read_at.is_some_and(|at| at.elapsed() < READING_LIFE)),
        );
        (2 * clocks.len() > voters.len()).then_some(Quorum { clocks, voters: voters.len() })
    }
}

impl Quorum {
    fn sorted(&self, bound: fn(Reading) -> i64) -> Vec<i64> {
        let mut bounds = Vec::from_iter(self.clocks.iter().map(|clock| bound(clock.reading)));
        bounds.sort_unstable();
        bounds
    }

    /// Where the median of all the voters' clocks lies, whatever the unread ones say.
    fn median(&self) -> Reading {
        let majority = self.voters / 2 + 1;
        Reading {
            least: self.sorted(|reading| reading.least)[self.clocks.len() - majority],
            most: self.sorted(|reading| reading.most)[majority - 1],
        }
    }

    /// Whether the unread clocks could not change [`first_origin`](Self::first_origin) by much.
    pub fn is_conclusive(&self) -> bool {
        let Reading { least, most } = self.median();
        most - least < AGREEMENT || self.clocks.len() == self.voters
    }

    /// The origin for a cluster in which no member knows the time. `own` is this machine's clock, and
    /// `recorded` the last time in the data.
    pub fn first_origin(&self, own: i64, recorded: Option<i64>) -> i64 {
        let median = self.median();
        if median.most - median.least < AGREEMENT {
            return own + median.distance_from(own);
        }
        // Of two clocks, the earlier ends no key's life too soon. On a new machine it is most often wrong.
        let (all, count) = (self.sorted(Reading::middle), self.clocks.len());
        let (earlier, later) = (all[(count - 1) / 2], all[count / 2]);
        // A clock from before the data is wrong, but the other may be further off still.
        match recorded {
            Some(time) if time - earlier < later - time => earlier.max(time),
            Some(time) => later.max(time),
            None => later,
        }
    }

    pub fn correction(&self, origin: i64) -> Correction {
        let distance = self.median().distance_from(origin);
        let has_left = |clock: &&MemberClock| {
            clock.has_agreed && clock.reading.distance_from(origin) * distance.signum() > LEAST_JUMP
        };
        match self.clocks.iter().filter(has_left).count() {
            _ if distance.abs() <= LEAST_JUMP => Correction::Slew(distance),
            0 | 1 => Correction::JumpIfHarmless(distance),
            _ => Correction::Jump(distance),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Correction::*;
    use super::*;

    const HOUR: i64 = 3_600_000_000;

    /// Each list has what the clocks said at one point, to within `error`. The cluster's origin is 0.
    fn quorum(voters: u64, error: i64, history: &[&[i64]]) -> Option<Quorum> {
        let clocks = Clocks::default();
        for origins in history {
            for (id, origin) in (0..).zip(*origins) {
                clocks.note(id, Reading { least: origin - error, most: origin + error }, Some(0));
            }
        }
        clocks.quorum(0..voters)
    }

    #[test]
    fn one_clock_moves_the_time_only_if_it_is_alone_and_then_not_at_once() {
        let correction = |voters, history| quorum(voters, 0, history).unwrap().correction(0);
        assert_eq!(correction(3, &[&[0, 0, 0], &[HOUR, 0, 0]]), Slew(0));
        assert_eq!(correction(3, &[&[0, 0], &[-HOUR, 0]]), Slew(0));
        assert_eq!(correction(2, &[&[0, 0], &[HOUR, 0]]), Slew(0));
        assert_eq!(correction(3, &[&[HOUR, 700, 900]]), Slew(900));
        assert_eq!(correction(1, &[&[0], &[HOUR]]), JumpIfHarmless(HOUR));
        // The cluster took its time from a slow founder, whose clock has been corrected since.
        assert_eq!(correction(3, &[&[0, HOUR, HOUR], &[HOUR; 3]]), JumpIfHarmless(HOUR));
        assert_eq!(correction(3, &[&[0, 0, 0], &[HOUR, HOUR, 0]]), Jump(HOUR));
        assert_eq!(correction(2, &[&[0, 0], &[-HOUR, -HOUR]]), Jump(-HOUR));
        assert!(quorum(3, 0, &[&[HOUR]]).is_none());
    }

    #[test]
    fn a_difference_within_the_round_trip_is_no_difference() {
        let correction = |origin| quorum(3, 100_000, &[&[origin; 3]]).unwrap().correction(0);
        assert_eq!([90_000, -150_000].map(correction), [Slew(0), Slew(-50_000)]);
    }

    #[test]
    fn the_first_time_is_the_median_or_else_the_earliest_that_the_data_allows() {
        let first = |voters, origins: &[i64], recorded| {
            let quorum = quorum(voters, 0, &[origins]).unwrap();
            (quorum.first_origin(origins[0], recorded), quorum.is_conclusive())
        };
        assert_eq!(first(3, &[-HOUR, 0, 5], None), (0, true));
        assert_eq!(first(3, &[5, 0], None), (5, true));
        assert_eq!(first(5, &[HOUR, 0, 5], None), (5, false));
        assert_eq!(first(2, &[-HOUR, 0], None), (0, true));
        assert_eq!(first(3, &[-HOUR, 0], Some(-HOUR / 3)), (0, false));
        assert_eq!(first(3, &[HOUR, 0], Some(-HOUR / 2)), (0, false));
        assert_eq!(first(3, &[2 * HOUR, -10_000_000], Some(-5)), (-5, false));
    }
}
