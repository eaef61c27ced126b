//! When the revisions of a history were made, roughly, so that it can forget the old ones.

use std::collections::VecDeque;

/// Times are rounded up so that a history of any age has about this many stamps at most.
const MOST_STAMPS: u64 = 1024;

/// Every revision up to `last` had been made by `time`, in Unix milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    pub last: u64,
    pub time: u64,
}

pub(crate) struct Stamps {
    /// How long a revision is kept, in milliseconds.
    age: u64,
    /// Both `last` and `time` grow from each stamp to the next.
    all: VecDeque<Stamp>,
}

impl Stamps {
    pub fn new(age: u64) -> Stamps {
        Stamps { age, all: VecDeque::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = Stamp> {
        self.all.iter().copied()
    }

    pub fn add(&mut self, last: u64, time: u64) {
        let time = self.round_up(time);
        match self.all.back_mut() {
            Some(newest) if newest.last >= last => {}
            Some(newest) if newest.time >= time => newest.last = last,
            _ => self.all.push_back(Stamp { last, time }),
        }
    }

    /// Drops the stamps that are too old, and gives the last revision that they covered.
    pub fn take_expired(&mut self, now: u64) -> Option<u64> {
        // A clock that has been set back would otherwise keep its revisions for that much longer.
        let latest = self.round_up(now);
        let mut ahead = None;
        while let Some(stamp) = self.all.pop_back_if(|stamp| stamp.time > latest) {
            ahead = ahead.or(Some(stamp.last));
        }
        if let Some(last) = ahead {
            self.add(last, now);
        }
        let (age, all) = (self.age, &mut self.all);
        let next = || all.pop_front_if(|stamp| stamp.time.saturating_add(age) <= now);
        std::iter::from_fn(next).last().map(|stamp| stamp.last)
    }

    /// Forgets the revisions after `last`, whose numbers may be used again.
    pub fn truncate(&mut self, last: u64) {
        while self.all.pop_back_if(|stamp| stamp.last > last).is_some() {}
    }

    fn round_up(&self, time: u64) -> u64 {
        time.checked_next_multiple_of(self.age.div_ceil(MOST_STAMPS).max(1)).unwrap_or(u64::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3_600_000;

    #[test]
    fn a_revision_expires_at_its_age_or_a_thousandth_later() {
        let (mut stamps, mut expired) = (Stamps::new(HOUR), 0);
        for second in 1..10_000 {
            stamps.add(second, 1000 * second);
            expired = stamps.take_expired(1000 * second).unwrap_or(expired);
            let due = second.saturating_sub(3600);
            assert!((due.saturating_sub(4)..=due).contains(&expired), "{expired} at {second}");
            assert!(stamps.all.len() as u64 <= MOST_STAMPS + 1);
        }
    }

    #[test]
    fn a_clock_that_is_set_back_keeps_nothing_for_longer() {
        let mut stamps = Stamps::new(1000);
        stamps.add(7, 900 * HOUR);
        assert_eq!(stamps.take_expired(HOUR), None);
        assert_eq!(stamps.take_expired(HOUR + 1000), Some(7));
    }
}
