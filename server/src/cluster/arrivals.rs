//! What has arrived of each other member's messages, and so whether any may have been lost.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Mutex as AsyncMutex;

use super::wire::{Parcel, ParcelContents};

pub struct Arrivals {
    started_at: Instant,
    /// A record stays locked while its parcel is delivered, since a sender may have two connections.
    records: Mutex<BTreeMap<u64, Arc<AsyncMutex<SenderRecord>>>>,
}

pub struct SenderRecord {
    /// When this member started. No subscriber is older.
    started_at: Instant,
    watched_since: Instant,
    /// The id of the sender's start, and the number of its next parcel.
    expected: Option<(u64, u64)>,
    /// When it said that it was stopping, unless it has been heard since.
    ended_at: Option<Instant>,
    /// When it will count as silent. It is `None` once it does, and after its end.
    due_at: Option<Instant>,
    /// The size that it has announced for its next parcel.
    next_bytes: u64,
}

/// What to do about a parcel, in this order.
#[derive(Default)]
pub struct Receipt {
    /// Those who subscribed before this may have missed a message.
    pub lost_at: Option<Instant>,
    pub messages: Option<Bytes>,
}

impl Arrivals {
    pub fn new() -> Arrivals {
        Arrivals { started_at: Instant::now(), records: Mutex::default() }
    }

    /// A sender's record. From the first call on, the sender is expected to be heard.
    pub fn record(&self, sender: u64) -> Arc<AsyncMutex<SenderRecord>> {
        let new = || Arc::new(AsyncMutex::new(SenderRecord::new(self.started_at)));
        Arc::clone(self.records.lock().entry(sender).or_insert_with(new))
    }

    /// Notes that the leader reaches a sender, which can therefore take messages. If it is silent or
    /// has ended, it is expected again.
    pub fn note_alive(&self, sender: u64) {
        let (records, patience) = (self.records.lock(), Parcel::patience(0));
        if let Some(Ok(mut record)) = records.get(&sender).map(|record| record.try_lock())
            // The leader takes a moment to notice a stop.
            && record.ended_at.is_none_or(|at| at.elapsed() > patience)
        {
            record.due_at.get_or_insert(Instant::now() + patience);
        }
    }

    /// The senders that have fallen silent since the last call. Those that are silent or have ended
    /// are forgotten, unless they are still members.
    pub fn take_silent(&self, is_member: impl Fn(u64) -> bool) -> Vec<u64> {
        let (mut silent, now) = (Vec::new(), Instant::now());
        self.records.lock().retain(|&sender, record| {
            let Ok(mut record) = record.try_lock() else { return true };
            if record.due_at.take_if(|due_at| *due_at < now).is_some() {
                silent.push(sender);
            }
            record.due_at.is_some() || is_member(sender)
        });
        silent
    }
}

impl SenderRecord {
    fn new(started_at: Instant) -> SenderRecord {
        let now = Instant::now();
        SenderRecord {
            started_at,
            watched_since: now,
            expected: None,
            ended_at: None,
            due_at: Some(now + Parcel::patience(0)),
            next_bytes: 0,
        }
    }

    /// Notes a parcel. One that has arrived before, or that is older than every subscriber, gives no messages.
    pub fn receive(&mut self, parcel: Parcel) -> Receipt {
        let lost_at = parcel.loss_age.instant_after(self.started_at);
        let follows_gap = match self.expected {
            Some((start, number)) if start == parcel.start && parcel.number < number => {
                return Receipt::default();
            }
            Some((start, number)) if start == parcel.start => parcel.number > number,
            Some((start, _)) => {
                parcel.number > 0 || self.ended_at.is_none() || parcel.previous_start != Some(start)
            }
            // If it started while it was watched, it may have had a start that was never heard.
            None => parcel.number > 0 || lost_at > Some(self.watched_since),
        };
        self.expected = Some((parcel.start, parcel.next_number()));
        self.ended_at = matches!(parcel.contents, ParcelContents::End).then(Instant::now);
        self.next_bytes = 0;
        let mut receipt = Receipt { lost_at: lost_at.filter(|_| follows_gap), messages: None };
        match parcel.contents {
            ParcelContents::Messages(age, messages) => {
                receipt.messages = age.instant_after(self.started_at).map(|_| messages);
            }
            ParcelContents::Heartbeat(next_bytes) => self.next_bytes = next_bytes,
            ParcelContents::End => {}
        }
        receipt
    }

    /// Begins the wait for the next parcel.
    pub fn await_next(&mut self) {
        self.due_at =
            self.ended_at.is_none().then(|| Instant::now() + Parcel::patience(self.next_bytes));
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cluster::wire::Age;

    /// Gives a new record each `start:number` in turn, where `e` marks an end, `h` a heartbeat and `o`
    /// old messages. The result has `gap` for each that closes subscribers, and the number of each that
    /// is delivered.
    fn outcome(parcels: &str, sender_is_newer: bool) -> String {
        let now = Instant::now();
        let [started_at, earlier, later] = [9, 6, 3].map(|ago| now - Duration::from_secs(ago));
        let (watched_since, lost_at) =
            if sender_is_newer { (earlier, later) } else { (later, earlier) };
        let mut record = SenderRecord { watched_since, ..SenderRecord::new(started_at) };
        let mut words = Vec::new();
        for word in parcels.split(' ') {
            let (start, number) = word.trim_end_matches(['e', 'h', 'o']).split_once(':').unwrap();
            let messages = |at| ParcelContents::Messages(Age::of(at), Bytes::new());
            let contents = match word.chars().last() {
                Some('e') => ParcelContents::End,
                Some('h') => ParcelContents::Heartbeat(0),
                Some('o') => messages(started_at - Duration::from_secs(9)),
                _ => messages(now),
            };
            let (start, number) = (start.parse::<u64>().unwrap(), number.parse::<u64>().unwrap());
            let (previous_start, loss_age) = (Some(start - 1), Age::of(lost_at));
            let receipt =
                record.receive(Parcel { start, previous_start, number, loss_age, contents });
            words.extend(receipt.lost_at.map(|_| "gap".into()));
            words.extend(receipt.messages.map(|_| number.to_string()));
        }
        words.join(" ")
    }

    #[test]
    fn each_parcel_is_delivered_once_and_each_gap_is_found() {
        for (parcels, expected) in [
            ("7:0 7:1h 7:1 7:0 7:1h 7:1 7:2", "0 1 2"),
            ("7:0 7:2 7:1 7:3", "0 gap 2 3"),
            ("7:0 7:2h 7:2", "0 gap 2"),
            ("7:0 7:2e", "0 gap"),
            ("7:5", "gap 5"),
            ("7:0o 7:1", "1"),
            ("7:0 8:0h 8:0", "0 gap 0"),
            ("7:0 7:1e 8:0 9:0", "0 0 gap 0"),
            ("7:0 7:1e 8:1", "0 gap 1"),
            ("7:0 7:1e 9:0", "0 gap 0"),
        ] {
            assert_eq!(outcome(parcels, false), expected, "{parcels}");
        }
        assert_eq!(outcome("7:0", true), "gap 0");
    }
}
