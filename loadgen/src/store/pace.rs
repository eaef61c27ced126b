//! Writes at a steady rate, and how long each takes to reach a reader.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::remote::PATIENCE;
use crate::interrupt;
use crate::outcome::Tally;

/// The writes are numbered from 0, and each goes to the key with its number. None waits for an
/// earlier one's reply, so a server that stalls cannot hide its stall.
pub struct Pace {
    rate: f64,
    writes: u64,
    start: Instant,
    /// When each write so far was sent, until the reader has it.
    sent: Vec<Option<Instant>>,
    last_arrival: Instant,
    pub delays: Tally,
}

impl Pace {
    pub fn new(rate: f64, duration: Duration) -> Pace {
        let (writes, start) = ((rate * duration.as_secs_f64()).ceil() as u64, Instant::now());
        let (sent, delays) = (Vec::new(), Tally::default());
        Pace { rate, writes, start, sent, last_arrival: start, delays }
    }

    /// The write to send now, if one is due. The schedule starts with the first call.
    pub fn next_due(&mut self) -> Option<u64> {
        let (next, now) = (self.sent.len() as u64, Instant::now());
        if next == 0 {
            self.start = now;
        }
        let due = next < self.writes && (now - self.start).as_secs_f64() * self.rate >= next as f64;
        due.then(|| {
            self.sent.push(Some(now));
            next
        })
    }

    /// Notes that the reader has this write.
    pub fn arrived(&mut self, write: u64) -> Result<()> {
        let sent = self.sent.get_mut(write as usize).and_then(Option::take);
        let sent = sent.context("check failed: a change came twice, or was never written")?;
        self.last_arrival = Instant::now();
        self.delays.count_one(true);
        self.delays.record_latency((self.last_arrival - sent).as_nanos() as u64);
        Ok(())
    }

    /// Whether the reader has every write. It is an error if it has had none for a long time.
    pub fn is_done(&self) -> Result<bool> {
        interrupt::check()?;
        let patient = self.last_arrival.elapsed() < PATIENCE;
        ensure!(patient, "check failed: the reader got no change for {PATIENCE:?}");
        Ok(self.delays.count == self.writes)
    }

    /// The writes a second that really reached the reader.
    pub fn rate_reached(&self) -> f64 {
        // The first write is sent at the start of its interval, so the last interval is added.
        self.delays.count as f64
            / ((self.last_arrival - self.start).as_secs_f64() + 1.0 / self.rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_write_must_arrive_once_and_after_it_was_sent() {
        let mut pace = Pace::new(1000.0, Duration::from_millis(2));
        assert!(pace.arrived(0).is_err());
        let sent: Vec<_> = std::iter::repeat_with(|| pace.next_due()).flatten().take(2).collect();
        assert_eq!((sent, pace.next_due()), (vec![0, 1], None));
        pace.arrived(1).unwrap();
        assert!(pace.arrived(1).is_err() && !pace.is_done().unwrap());
        pace.arrived(0).unwrap();
        assert!(pace.is_done().unwrap());
    }
}
