//! The messages that were published here, until every other member has them.
//!
//! Each is held once, in a numbered [`Bundle`], and each other member has a [`Cursor`] among those.
//! Publishers never wait: past the limit, the oldest bundles are dropped.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use skipkv_engine::Watermark;
use skipkv_engine::codec::put_bytes;
use skipkv_engine::schedule::until;
use tokio::sync::Notify;

use super::wire::{Age, Parcel, ParcelContents};

/// A bundle takes no more messages once it has this many bytes, or is this old.
pub const BUNDLE_BYTES: usize = 256 << 10;
const BUNDLE_TIME: Duration = Duration::from_millis(100);
/// About what a bundle takes besides its messages.
const BUNDLE_OVERHEAD: usize = 128;

pub struct Outbox {
    start: u64,
    previous_start: Option<u64>,
    /// The most memory for sealed bundles.
    limit: usize,
    bundles: Mutex<Bundles>,
    /// This is notified when a bundle is opened, and at the end.
    work: Notify,
    cursor_dropped: Notify,
}

/// On the leader: its tenure's watermark, and the last revision before a message.
pub type After = Option<(Arc<Watermark>, u64)>;

/// The messages that travel in one parcel.
#[derive(Clone)]
pub struct Bundle {
    pub number: u64,
    pub messages: Bytes,
    pub after: After,
    /// When its last message was published.
    pub published_at: Instant,
    memory: usize,
}

struct OpenBundle {
    messages: Vec<u8>,
    after: After,
    opened_at: Instant,
}

struct Bundles {
    /// Their numbers follow each other, and end just before `next_number`.
    sealed: VecDeque<Bundle>,
    sealed_memory: usize,
    open: Option<OpenBundle>,
    /// The number that the open bundle will get.
    next_number: u64,
    /// When the last message was published, or else when this member started.
    published_at: Instant,
    /// No place is before the first sealed bundle.
    places: BTreeMap<u64, Place>,
    last_key: u64,
    has_ended: bool,
}

/// How far one other member has got.
struct Place {
    /// It has the bundles before this number, or will never get them.
    done: u64,
    /// The number to send next, which is at least `done`.
    next: u64,
    /// No message that it will never get was published later.
    lost_at: Instant,
}

/// Keeps bundles for one other member, until it is dropped.
pub struct Cursor<'a> {
    outbox: &'a Outbox,
    key: u64,
}

impl Outbox {
    pub fn new(start: u64, previous_start: Option<u64>, limit: usize) -> Outbox {
        let bundles = Bundles {
            sealed: VecDeque::new(),
            sealed_memory: 0,
            open: None,
            next_number: 0,
            published_at: Instant::now(),
            places: BTreeMap::new(),
            last_key: 0,
            has_ended: false,
        };
        Outbox {
            start,
            previous_start,
            limit: limit.max(8 * BUNDLE_BYTES),
            bundles: bundles.into(),
            work: Notify::new(),
            cursor_dropped: Notify::new(),
        }
    }

    pub fn push(&self, channel: &[u8], message: &[u8], after: After) {
        let (bundles, now) = (&mut *self.bundles.lock(), Instant::now());
        if bundles.open.as_ref().is_some_and(|open| !open.has_room(&after, now)) {
            bundles.seal();
        }
        while bundles.sealed_memory > self.limit {
            bundles.drop_oldest();
        }
        bundles.published_at = now;
        if bundles.places.is_empty() {
            // A member that is added later finds the gap.
            bundles.next_number += 1;
            return;
        }
        let open = bundles.open.get_or_insert_with(|| {
            self.work.notify_waiters();
            OpenBundle { messages: Vec::new(), after: None, opened_at: now }
        });
        put_bytes(channel, &mut open.messages);
        put_bytes(message, &mut open.messages);
        // Publishers may get here in another order than they read the revision.
        if after.as_ref().map(|after| after.1) > open.after.as_ref().map(|after| after.1) {
            open.after = after;
        }
    }

    /// A cursor for the messages from now on.
    pub fn open_cursor(&self) -> Cursor<'_> {
        let bundles = &mut *self.bundles.lock();
        let (number, lost_at) = (bundles.next_number, bundles.published_at);
        bundles.last_key += 1;
        let place = Place { done: number, next: number, lost_at };
        bundles.places.insert(bundles.last_key, place);
        Cursor { outbox: self, key: bundles.last_key }
    }

    /// Notes that nothing more will be published, and waits until each cursor has been dropped.
    pub async fn end(&self) {
        self.bundles.lock().has_ended = true;
        self.work.notify_waiters();
        until(&self.cursor_dropped, || self.bundles.lock().places.is_empty()).await;
    }

    pub fn has_ended(&self) -> bool {
        self.bundles.lock().has_ended
    }
}

impl OpenBundle {
    fn has_room(&self, after: &After, now: Instant) -> bool {
        let tenure = |after: &After| after.as_ref().map(|(watermark, _)| Arc::as_ptr(watermark));
        self.messages.len() < BUNDLE_BYTES
            && now - self.opened_at < BUNDLE_TIME
            && tenure(&self.after) == tenure(after)
    }
}

impl Bundles {
    fn seal(&mut self) {
        let Some(OpenBundle { messages, after, .. }) = self.open.take() else { return };
        let memory = messages.capacity() + BUNDLE_OVERHEAD;
        let (number, published_at) = (self.next_number, self.published_at);
        self.sealed.push_back(Bundle {
            number,
            messages: messages.into(),
            after,
            published_at,
            memory,
        });
        self.sealed_memory += memory;
        self.next_number += 1;
    }

    fn get(&self, number: u64) -> Option<&Bundle> {
        let index = number.checked_sub(self.sealed.front()?.number);
        self.sealed.get(index.expect("no place is before the first bundle") as usize)
    }

    fn place(&mut self, key: u64) -> &mut Place {
        self.places.get_mut(&key).expect("a cursor has a place")
    }

    fn drop_oldest(&mut self) {
        let oldest = self.sealed.pop_front().expect("only bundles take memory");
        self.sealed_memory -= oldest.memory;
        for place in self.places.values_mut().filter(|place| place.done <= oldest.number) {
            place.lose(&oldest);
            place.done = oldest.number + 1;
        }
    }

    /// Drops the bundles that nobody needs.
    fn trim(&mut self) {
        let needed = self.places.values().map(|place| place.done).min().unwrap_or(u64::MAX);
        while self.sealed.front().is_some_and(|oldest| oldest.number < needed) {
            self.drop_oldest();
        }
    }
}

impl Place {
    fn lose(&mut self, bundle: &Bundle) {
        self.next = self.next.max(bundle.number + 1);
        self.lost_at = self.lost_at.max(bundle.published_at);
    }
}

impl Cursor<'_> {
    /// Waits for the next bundle, and stays before it. `None` means the end.
    pub async fn peek(&self) -> Option<Bundle> {
        loop {
            let work = self.outbox.work.notified();
            {
                let mut bundles = self.outbox.bundles.lock();
                let next = bundles.place(self.key).next;
                if next == bundles.next_number {
                    bundles.seal();
                }
                if next < bundles.next_number || bundles.has_ended {
                    return bundles.get(next).cloned();
                }
            }
            work.await;
        }
    }

    /// Moves past a bundle, and makes its parcel.
    pub fn take(&self, bundle: Bundle) -> Parcel {
        let Bundle { number, messages, published_at, .. } = bundle;
        self.with_place(|place| place.next = place.next.max(number + 1));
        Parcel { number, ..self.parcel(ParcelContents::Messages(Age::of(published_at), messages)) }
    }

    /// Moves past a bundle that must not be sent.
    pub fn skip(&self, bundle: &Bundle) {
        self.with_place(|place| place.lose(bundle));
    }

    /// A parcel with the next bundle's number.
    pub fn parcel(&self, contents: ParcelContents) -> Parcel {
        let (number, lost_at) = self.with_place(|place| (place.next, place.lost_at));
        let Outbox { start, previous_start, .. } = *self.outbox;
        Parcel { start, previous_start, number, loss_age: Age::of(lost_at), contents }
    }

    /// Notes that the member expects this number next.
    pub fn acknowledge(&self, number: u64) {
        let mut bundles = self.outbox.bundles.lock();
        let place = bundles.place(self.key);
        assert!(number <= place.next, "only what has been sent is acknowledged");
        place.done = place.done.max(number);
        bundles.trim();
    }

    /// Between connections: goes back to the first bundle that has not been acknowledged,
    /// and gives up those that are older than `most_age`.
    pub fn rewind(&self, most_age: Duration) {
        let mut bundles = self.outbox.bundles.lock();
        bundles.seal();
        let Bundles { sealed, places, .. } = &mut *bundles;
        let place = places.get_mut(&self.key).expect("a cursor has a place");
        place.next = place.done;
        let old = sealed.partition_point(|bundle| bundle.published_at.elapsed() > most_age);
        if let Some(last) = sealed.range(..old).next_back().filter(|last| last.number >= place.done)
        {
            place.lose(last);
        }
        place.done = place.next;
        bundles.trim();
    }

    fn with_place<T>(&self, visit: impl FnOnce(&mut Place) -> T) -> T {
        visit(self.outbox.bundles.lock().place(self.key))
    }
}

impl Drop for Cursor<'_> {
    fn drop(&mut self) {
        let mut bundles = self.outbox.bundles.lock();
        bundles.places.remove(&self.key);
        bundles.seal();
        bundles.trim();
        self.outbox.cursor_dropped.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: &[u8] = &[0; BUNDLE_BYTES];

    fn memory(outbox: &Outbox) -> usize {
        outbox.bundles.lock().sealed_memory
    }

    async fn send(cursor: &Cursor<'_>) -> Parcel {
        cursor.take(cursor.peek().await.unwrap())
    }

    #[tokio::test]
    async fn a_member_that_is_behind_takes_bounded_memory_and_costs_the_others_nothing() {
        let outbox = Outbox::new(1, None, 4 << 20);
        let [quick, slow] = [(); 2].map(|()| outbox.open_cursor());
        let began = Instant::now();
        for number in 0..100 {
            outbox.push(b"news", MESSAGE, None);
            assert!(memory(&outbox) <= 4 << 20);
            let parcel = send(&quick).await;
            assert_eq!(parcel.number, number);
            quick.acknowledge(parcel.next_number());
        }
        assert!(quick.with_place(|place| place.lost_at) <= began);
        assert!((80..90).contains(&send(&slow).await.number));
        assert!(slow.with_place(|place| place.lost_at) > began);
        drop(slow);
        assert_eq!(memory(&outbox), 0);
    }

    #[tokio::test]
    async fn what_is_not_acknowledged_is_sent_again_until_it_is_too_old() {
        let outbox = Outbox::new(1, None, 4 << 20);
        let cursor = outbox.open_cursor();
        for number in 0..3 {
            outbox.push(b"news", MESSAGE, None);
            assert_eq!(send(&cursor).await.number, number);
        }
        cursor.acknowledge(1);
        cursor.rewind(Duration::MAX);
        assert_eq!(send(&cursor).await.number, 1);

        outbox.push(b"news", b"in an open bundle", None);
        cursor.rewind(Duration::ZERO);
        assert_eq!(cursor.parcel(ParcelContents::End).number, 4);
        assert_eq!(memory(&outbox), 0);
    }
}
