//! The published messages that wait to go to another member.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use parking_lot::Mutex;
use skipkv_engine::Watermark;
use skipkv_engine::codec::put_bytes;
use tokio::sync::Notify;

/// Messages travel in parcels of about this size.
const PARCEL_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Outbox {
    parcels: Mutex<Parcels>,
    work: Notify,
}

/// On the leader: its tenure's watermark, and the last revision before a message.
pub type After = Option<(Arc<Watermark>, u64)>;

#[derive(Default)]
pub struct Parcel {
    pub messages: Vec<u8>,
    pub after: After,
}

#[derive(Default)]
struct Parcels {
    waiting: VecDeque<Parcel>,
    bytes: usize,
    has_overflowed: bool,
}

impl Outbox {
    pub fn push(&self, channel: &[u8], message: &[u8], after: After, most_bytes: usize) {
        let Parcels { waiting, bytes, has_overflowed } = &mut *self.parcels.lock();
        if *bytes > most_bytes {
            *has_overflowed = true;
            return;
        }
        let tenure = |after: &After| after.as_ref().map(|(watermark, _)| Arc::as_ptr(watermark));
        let has_room = |last: &Parcel| {
            last.messages.len() < PARCEL_BYTES && tenure(&last.after) == tenure(&after)
        };
        if !waiting.back().is_some_and(has_room) {
            waiting.push_back(Parcel::default());
            self.work.notify_one();
        }
        if let Some(parcel) = waiting.back_mut() {
            let before = parcel.messages.len();
            put_bytes(channel, &mut parcel.messages);
            put_bytes(message, &mut parcel.messages);
            *bytes += parcel.messages.len() - before;
            // Publishers may get here in another order than they read the revision.
            if after.as_ref().map(|after| after.1) > parcel.after.as_ref().map(|after| after.1) {
                parcel.after = after;
            }
        }
    }

    /// Waits for the next parcel, and says whether messages have been dropped since the last.
    pub async fn next(&self) -> (Parcel, bool) {
        loop {
            match self.pop() {
                Some(next) => return next,
                None => self.work.notified().await,
            }
        }
    }

    pub fn clear(&self) {
        *self.parcels.lock() = Parcels::default();
    }

    fn pop(&self) -> Option<(Parcel, bool)> {
        let Parcels { waiting, bytes, has_overflowed } = &mut *self.parcels.lock();
        let parcel = waiting.pop_front()?;
        *bytes -= parcel.messages.len();
        Some((parcel, mem::take(has_overflowed)))
    }
}
