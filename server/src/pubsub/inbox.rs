//! The messages that wait for one subscriber's connection to send them.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use skipkv_protocol::{Dialect, Form, ReplyWriter};

use crate::clients::{Client, Ending};
use crate::config::size_text;

/// A longer message is shared between inboxes, and a shorter one is copied.
const LONGEST_COPIED: usize = 2 << 10;
const CHUNK: usize = 64 << 10;
/// The most that an empty inbox keeps for its next messages.
const WORTH_KEEPING: usize = 8 << 10;

/// A message, encoded once for each dialect that a subscriber speaks.
pub(super) struct Message<'a> {
    words: &'a [&'a [u8]],
    encoded: [Option<Arc<Vec<u8>>>; 3],
}

impl<'a> Message<'a> {
    pub fn new(words: &'a [&'a [u8]]) -> Self {
        Message { words, encoded: Default::default() }
    }

    fn encode(&mut self, dialect: Dialect) -> &Arc<Vec<u8>> {
        const FRAMING: usize = 16;
        self.encoded[dialect as usize].get_or_insert_with(|| {
            let size = self.words.iter().map(|word| word.len() + FRAMING).sum();
            let mut bytes = Vec::with_capacity(size);
            let mut writer = ReplyWriter::new(&mut bytes, dialect);
            writer.push(self.words.len());
            self.words.iter().for_each(|word| writer.bulk(word));
            Arc::new(bytes)
        })
    }
}

pub struct Inbox {
    pub(super) client: Arc<Client>,
    /// The form of the request that subscribed.
    form: Form,
    /// The most bytes that may wait.
    limit: usize,
    queue: Mutex<Queue>,
}

/// Whole messages, oldest first: the chunks and then the tail.
#[derive(Default)]
struct Queue {
    chunks: VecDeque<Arc<Vec<u8>>>,
    tail: Vec<u8>,
    bytes: usize,
    /// A message has been dropped, so no later one may be sent.
    has_overflowed: bool,
}

impl Inbox {
    pub(super) fn new(client: Arc<Client>, form: Form, limit: usize) -> Inbox {
        Inbox { client, form, limit, queue: Mutex::default() }
    }

    /// Adds a message and wakes the connection. Past the limit, it closes the connection instead.
    pub(super) fn deliver(&self, message: &mut Message) {
        let encoded = message.encode(self.client.dialect(self.form));
        let mut queue = self.queue.lock();
        let was_empty = queue.bytes == 0;
        if queue.has_overflowed {
            return;
        }
        if !was_empty && queue.bytes + encoded.len() > self.limit {
            let unsent =
                mem::replace(&mut *queue, Queue { has_overflowed: true, ..Queue::default() });
            drop((queue, unsent));
            let (addr, limit) = (&self.client.addr, size_text(self.limit));
            tracing::warn!("closing {addr}: over {limit} of messages wait for it (--max-backlog)");
            return self.client.end(Ending::Now);
        }
        queue.push(encoded);
        drop(queue);
        if was_empty {
            self.client.wake();
        }
    }

    /// The bytes that wait. The connection is woken only when this rises from zero.
    pub fn waiting(&self) -> usize {
        self.queue.lock().bytes
    }

    /// Moves messages to `output` until it has moved `enough` bytes, and says how many it moved.
    pub fn take(&self, output: &mut Vec<u8>, enough: usize) -> usize {
        let start = output.len();
        while output.len() - start < enough {
            let mut queue = self.queue.lock();
            let Some(chunk) = queue.chunks.pop_front() else {
                output.append(&mut queue.tail);
                queue.bytes = 0;
                if queue.tail.capacity() > WORTH_KEEPING {
                    queue.tail = Vec::new();
                }
                break;
            };
            queue.bytes -= chunk.len();
            // Publishers need not wait for a long copy.
            drop(queue);
            output.extend_from_slice(&chunk);
        }
        output.len() - start
    }

    /// Moves all the messages that have arrived so far to `output`.
    pub fn take_all(&self, output: &mut Vec<u8>) {
        self.take(output, self.waiting());
    }

    pub(super) fn show_counts(&self, counts: [usize; 2]) {
        for (shown, count) in self.client.subscriptions.iter().zip(counts) {
            shown.store(count, Relaxed);
        }
    }
}

impl Queue {
    fn push(&mut self, encoded: &Arc<Vec<u8>>) {
        let is_shared = encoded.len() > LONGEST_COPIED;
        if !self.tail.is_empty() && (is_shared || self.tail.len() + encoded.len() > CHUNK) {
            self.chunks.push_back(Arc::new(self.tail.to_vec()));
            self.tail.clear();
        }
        if is_shared {
            self.chunks.push_back(Arc::clone(encoded));
        } else {
            self.tail.extend_from_slice(encoded);
        }
        self.bytes += encoded.len();
    }
}
