//! The messages that wait for one subscriber's connection to send them.
//!
//! Copying a short message is faster than sharing it, so a subscriber that keeps up gets copies. One
//! that has fallen behind shares each message with the others.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use skipkv_engine::{LazyFree, WORKER_KEYS};
use skipkv_protocol::{Dialect, Form};

use super::message::{Delivery, MessageChunk};
use crate::client_memory::{ClientMemory, Garbage, PendingFree};
use crate::clients::{Client, Ending};
use crate::config::size_text;

/// A longer message is always shared.
pub(super) const LONGEST_COPIED: usize = 2 << 10;
/// A subscriber has fallen behind once this many bytes wait for it.
const MOST_COPIED: usize = 512 << 10;
/// The most bytes that the tail holds, and about the most that are taken under one hold of the lock.
const CHUNK_BYTES: usize = 64 << 10;
/// The most that an empty inbox keeps for its next messages.
const WORTH_KEEPING: usize = 8 << 10;
/// What a place in the queue of chunks takes, with the queue's spare capacity.
const BYTES_PER_PLACE: usize = 16;

pub struct Inbox {
    pub client: Arc<Client>,
    /// None of its subscriptions is older.
    pub(super) opened_at: Instant,
    /// The form of the request that subscribed.
    form: Form,
    /// The most bytes that may wait: `--max-backlog`.
    limit: usize,
    memory: Arc<ClientMemory>,
    lazy_free: LazyFree,
    backlog: Mutex<Backlog>,
}

/// Messages in the order of their arrival: first the chunks and then the tail.
#[derive(Default)]
struct Backlog {
    chunks: VecDeque<Arc<MessageChunk>>,
    /// How much of the first chunk has been taken.
    taken: usize,
    /// Copies of whole messages.
    tail: Vec<u8>,
    /// The bytes of the chunks and the tail that have not been taken.
    bytes: usize,
    /// What has been taken so far ends inside a message.
    is_mid_message: bool,
    /// A message may have been dropped, so no later one may be sent.
    is_closed: bool,
}

/// When an inbox copies a message.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Copying {
    /// All the copies together take less than shared chunks would.
    Always,
    UnlessBehind,
    Never,
}

impl Inbox {
    pub(super) fn new(
        client: Arc<Client>,
        form: Form,
        limit: usize,
        memory: Arc<ClientMemory>,
        lazy_free: LazyFree,
    ) -> Inbox {
        let opened_at = Instant::now();
        Inbox { client, opened_at, form, limit, memory, lazy_free, backlog: Mutex::default() }
    }

    pub(super) fn dialect(&self) -> Dialect {
        self.client.dialect(self.form)
    }

    /// Adds a message and wakes the connection. Past the limit, it closes the connection instead.
    ///
    /// It says by how much the inbox has grown. The caller counts that, once for all its inboxes.
    pub(super) fn deliver(&self, delivery: &mut Delivery, copying: Copying) -> isize {
        let mut backlog = self.backlog.lock();
        if backlog.is_closed {
            return 0;
        }
        let was_empty = backlog.bytes == 0;
        let room = self.limit.saturating_sub(delivery.size());
        if backlog.bytes > room && backlog.bytes_behind() > room {
            self.close_locked(backlog, true);
            let (addr, limit) = (&self.client.addr, size_text(self.limit));
            tracing::warn!("closing {addr}: over {limit} of messages wait for it (--max-backlog)");
            return 0;
        }
        let before = backlog.own_bytes();
        let is_behind = backlog.bytes > MOST_COPIED;
        if copying == Copying::Always || copying == Copying::UnlessBehind && !is_behind {
            backlog.push_copy(delivery.whole(self.dialect()), &self.memory);
        } else {
            backlog.push_shared(delivery.chunks(self.dialect()), &self.memory);
        }
        let growth = backlog.own_bytes() - before;
        drop(backlog);
        if was_empty {
            self.client.wake();
        }
        growth
    }

    /// The bytes that wait. The connection is woken only when this rises from zero.
    pub fn waiting(&self) -> usize {
        self.backlog.lock().bytes
    }

    /// Roughly the memory that the messages would take if no other inbox shared them. A large message
    /// that is being sent counts only `with_first`.
    pub fn footprint(&self, with_first: bool) -> usize {
        let backlog = self.backlog.lock();
        let bytes = if with_first { backlog.bytes + backlog.taken } else { backlog.bytes_behind() };
        bytes + backlog.chunks.len() * (BYTES_PER_PLACE + MessageChunk::OVERHEAD)
    }

    /// Moves about `enough` bytes to `output`, and says how many it moved. It may stop inside a
    /// message, but not if `enough` is what was [`waiting`](Self::waiting).
    pub fn take(&self, output: &mut Vec<u8>, enough: usize) -> usize {
        self.take_while(output, enough, |backlog| backlog.bytes > 0)
    }

    /// As [`take`](Self::take), but it only goes on with a message that has been begun.
    pub fn take_rest_of_message(&self, output: &mut Vec<u8>, enough: usize) -> usize {
        self.take_while(output, enough, |backlog| backlog.is_mid_message)
    }

    /// Moves all the messages that have arrived so far to `output`.
    pub fn take_all(&self, output: &mut Vec<u8>) {
        self.take(output, self.waiting());
    }

    fn take_while(&self, output: &mut Vec<u8>, enough: usize, more: fn(&Backlog) -> bool) -> usize {
        let (start, mut growth) = (output.len(), 0);
        let mut goes_on = true;
        while goes_on && output.len() - start < enough {
            // Publishers need not wait for a long copy, so the lock is taken again for each part.
            let end = (start + enough).min(output.len() + CHUNK_BYTES);
            let mut backlog = self.backlog.lock();
            growth -= backlog.own_bytes();
            while more(&backlog) && output.len() < end {
                backlog.take_next(output, end - output.len());
            }
            growth += backlog.own_bytes();
            goes_on = more(&backlog);
        }
        if growth != 0 {
            self.memory.count_messages(growth);
        }
        output.len() - start
    }

    /// Ends the connection, and frees its messages on this thread.
    pub fn evict(&self) {
        self.client.end(Ending::Now);
        drop(self.discard(self.backlog.lock()));
    }

    /// Drops the messages that wait, and all later ones.
    pub(super) fn close(&self) {
        self.close_locked(self.backlog.lock(), false);
    }

    /// As [`close`](Self::close), and it ends the connection too.
    pub(super) fn close_with_client(&self) {
        self.close_locked(self.backlog.lock(), true);
    }

    fn close_locked(&self, backlog: MutexGuard<Backlog>, ends_client: bool) {
        // The connection must learn of its end before it can find a message cut short.
        if ends_client {
            self.client.end(Ending::Now);
        }
        let unsent = self.discard(backlog);
        if unsent.chunks.len() > WORKER_KEYS {
            let bytes = unsent.bytes + unsent.taken + unsent.chunks.len() * MessageChunk::OVERHEAD;
            self.lazy_free.free((unsent, PendingFree::new(&self.memory, Garbage::Messages, bytes)));
        }
    }

    fn discard(&self, mut backlog: MutexGuard<Backlog>) -> Backlog {
        self.memory.count_messages(-backlog.own_bytes());
        mem::replace(&mut backlog, Backlog { is_closed: true, ..Backlog::default() })
    }

    pub(super) fn show_counts(&self, counts: [usize; 2]) {
        for (shown, count) in self.client.subscriptions.iter().zip(counts) {
            shown.store(count, Relaxed);
        }
    }
}

impl Backlog {
    /// The memory that no chunk counts.
    fn own_bytes(&self) -> isize {
        (self.tail.len() + self.chunks.len() * BYTES_PER_PLACE) as isize
    }

    /// The bytes that wait, without a large message at the front. However large one message is, it
    /// does not show that the subscriber is slow.
    fn bytes_behind(&self) -> usize {
        let untaken = self.chunks.iter().zip([self.taken, 0]);
        let mut lens = untaken.map(|(chunk, taken)| (chunk.bytes.len(), taken));
        let large = lens.find(|&(len, _)| len > CHUNK_BYTES);
        self.bytes - large.map_or(0, |(len, taken)| len - taken)
    }

    fn push_copy(&mut self, message: &[u8], memory: &Arc<ClientMemory>) {
        if self.tail.len() + message.len() > CHUNK_BYTES {
            self.seal_tail(memory);
        }
        self.tail.extend_from_slice(message);
        self.bytes += message.len();
    }

    fn push_shared(&mut self, chunks: [Arc<MessageChunk>; 2], memory: &Arc<ClientMemory>) {
        self.seal_tail(memory);
        for chunk in chunks {
            self.bytes += chunk.bytes.len();
            self.chunks.push_back(chunk);
        }
    }

    fn seal_tail(&mut self, memory: &Arc<ClientMemory>) {
        if !self.tail.is_empty() {
            self.chunks.push_back(MessageChunk::new(self.tail.clone(), true, memory));
            self.tail.clear();
        }
    }

    /// Moves the first chunk, or `most` bytes of it if it is large, or else the whole tail.
    fn take_next(&mut self, output: &mut Vec<u8>, most: usize) {
        if let Some(chunk) = self.chunks.front() {
            let rest = &chunk.bytes[self.taken..];
            let len = if rest.len() > CHUNK_BYTES { most } else { rest.len() };
            output.extend_from_slice(&rest[..len]);
            self.is_mid_message = len < rest.len() || !chunk.ends_message;
            self.bytes -= len;
            self.taken += len;
            if len == rest.len() {
                self.chunks.pop_front();
                self.taken = 0;
            }
        } else {
            assert!(!self.is_mid_message, "a head is followed by its body");
            assert_eq!(self.bytes, self.tail.len(), "the count is that of the chunks and the tail");
            output.append(&mut self.tail);
            self.bytes = 0;
        }
        if self.bytes == 0 && self.tail.capacity() > WORTH_KEEPING {
            self.tail = Vec::new();
        }
        if self.bytes == 0 && self.chunks.capacity() * BYTES_PER_PLACE > WORTH_KEEPING {
            self.chunks = VecDeque::new();
        }
    }
}
