//! What carries published messages from one member to another.

use std::time::{Duration, Instant};

use bytes::Bytes;
use skipkv_engine::disk::raft::codec::{Codec, enum_codec, struct_codec};

/// A sender that has no messages sends a heartbeat this often.
pub const PARCEL_INTERVAL: Duration = Duration::from_millis(250);

pub struct Parcel {
    /// The random ids of the sender's latest start, and of the one before.
    pub start: u64,
    pub previous_start: Option<u64>,
    /// Parcels of messages are numbered from 0 at each start. Any other parcel has the next one's number.
    pub number: u64,
    /// Every message that the sender has skipped, or had before its start, is at least this old.
    pub loss_age: Age,
    pub contents: ParcelContents,
}

pub enum ParcelContents {
    /// The age of the latest message, and then channels and messages by turns.
    Messages(Age, Bytes),
    /// It may announce that the next parcel has this many bytes, and so will take a while.
    Heartbeat(u64),
    /// The sender is stopping, and has sent all its messages.
    End,
}

/// The microseconds from an instant until a parcel was sent. Members' clocks need not agree on it.
#[derive(Clone, Copy)]
pub struct Age {
    micros: u64,
}

impl Age {
    pub fn of(instant: Instant) -> Age {
        Age { micros: instant.elapsed().as_micros() as u64 }
    }

    /// The instant on the receiver's clock, unless it is before `earliest`. It is late by the
    /// parcel's time on the way, and never early.
    pub fn instant_after(self, earliest: Instant) -> Option<Instant> {
        let since_earliest = earliest.elapsed().checked_sub(Duration::from_micros(self.micros))?;
        Some(earliest + since_earliest)
    }
}

impl Parcel {
    /// The number that the receiver expects after this one.
    pub fn next_number(&self) -> u64 {
        self.number + u64::from(matches!(self.contents, ParcelContents::Messages(..)))
    }

    /// How long a parcel with this many bytes may take before its sender or receiver counts as silent.
    pub const fn patience(bytes: u64) -> Duration {
        const SLOWEST_BYTES_PER_MILLI: u64 = 1 << 10;
        Duration::from_millis(3000 + bytes / SLOWEST_BYTES_PER_MILLI)
    }
}

struct_codec!(Age { micros });
struct_codec!(Parcel { start, previous_start, number, loss_age, contents });
enum_codec!(ParcelContents {
    1 => Messages(age, messages),
    2 => Heartbeat(next_bytes),
    3 => End,
});
