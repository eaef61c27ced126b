//! One connection's part of [`ClientMemory`]: what it holds, and whether it may take more.
//!
//! A small request that arrives whole and is answered at once counts nothing.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::buffers::Buffers;
use crate::client_memory::{ALLOWANCE, ClientMemory};
use crate::clients::Client;
use crate::exec::Shared;

/// A footprint is rounded down to a multiple of this, so a short transaction counts nothing.
const GRAIN: usize = 4 << 10;

#[derive(Default)]
pub struct Footprint {
    /// What has been added to the server's total.
    counted: Cell<usize>,
    /// The part of it that a cache has been told to make room for.
    large_buffers: Cell<usize>,
    place: Cell<Option<PlaceInLine>>,
    /// The next request was turned away from the blocking pool for want of room.
    needs_room: Cell<bool>,
    /// The last request for room was answered with [`Admission::InLine`].
    waits_in_line: Cell<bool>,
}

#[derive(Clone, Copy)]
struct PlaceInLine {
    turn: u64,
    /// The connection's size when it joined. Once it is smaller than that, its turn is over.
    size: usize,
}

/// What a connection holds.
#[derive(Clone, Copy, Default)]
pub struct Holdings {
    /// The buffers that count.
    pub buffers: usize,
    /// The same, if they are too large to be kept for another connection.
    pub large_buffers: usize,
    /// The commands since `MULTI`, and what a request keeps while it waits for a lock.
    pub queued: usize,
    /// Subscriptions and watched keys, which stay for as long as the client likes.
    pub lasting: usize,
}

/// Whether a connection may read and answer more.
#[derive(Clone, Copy, PartialEq)]
pub enum Admission {
    Granted,
    /// Its client must first read the replies that it has.
    AfterReplies,
    /// It is woken when it is first in line, or when there is room for all.
    InLine,
}

impl Footprint {
    /// Whether the connection counts toward the total, or stands in line.
    #[inline]
    pub fn is_significant(&self) -> bool {
        self.counted.get() != 0 || self.place.get().is_some()
    }

    pub fn needs_room(&self) -> bool {
        self.needs_room.get()
    }

    pub fn waits_in_line(&self) -> bool {
        self.waits_in_line.get()
    }

    /// Brings the server's total up to date. The connection no longer counts as stalled.
    #[inline]
    pub fn count(&self, shared: &Shared, client: &Client, holdings: Holdings) {
        let bytes = (holdings.buffers + holdings.queued + holdings.lasting) / GRAIN * GRAIN;
        if bytes | self.counted.get() != 0 {
            self.recount(shared, client, bytes, holdings);
        }
    }

    #[inline(never)]
    fn recount(&self, shared: &Shared, client: &Client, bytes: usize, holdings: Holdings) {
        let growth = |cell: &Cell<usize>, now: usize| now as isize - cell.replace(now) as isize;
        client.held_bytes.store(bytes, Relaxed);
        client.lasting_bytes.store(holdings.lasting.min(bytes), Relaxed);
        client.is_stalled.store(false, Relaxed);
        shared.client_memory.count(growth(&self.counted, bytes));
        match growth(&self.large_buffers, holdings.large_buffers) {
            0 => {}
            growth => shared.keyspace.count_buffers(growth),
        }
    }

    /// Decides whether the connection may go on. For that it may join the line, or leave it.
    pub fn ask_for_room(
        &self,
        memory: &ClientMemory,
        client: &Arc<Client>,
        (buffers, unsent): (&Buffers, usize),
        queued: usize,
    ) -> Admission {
        let is_full = memory.is_full();
        self.waits_in_line.set(false);
        if !is_full {
            // A request that has been turned away keeps its place until it has had another try.
            if !self.needs_room.replace(false) {
                self.leave_line(memory);
            }
            return Admission::Granted;
        } else if unsent >= ALLOWANCE {
            memory.note_pause();
            return Admission::AfterReplies;
        }
        let size = buffers.input.len() + queued;
        let has_finished = |place: PlaceInLine| size <= ALLOWANCE || size < place.size;
        if !self.needs_room() && self.place.get().is_some_and(has_finished) {
            self.leave_line(memory);
        }
        if size > ALLOWANCE || self.needs_room() {
            self.join_line(memory, client, size);
            if !self.has_turn(memory) {
                self.waits_in_line.set(true);
                return Admission::InLine;
            }
        }
        self.needs_room.set(false);
        Admission::Granted
    }

    /// Whether the connection is first in line, and so may pass the limit.
    pub fn has_turn(&self, memory: &ClientMemory) -> bool {
        self.place.get().is_some_and(|place| memory.is_first_in_line(place.turn))
    }

    /// Joins the line, since the blocking pool has had no room for the next request's reply.
    pub fn wait_for_room(&self, memory: &ClientMemory, client: &Arc<Client>, buffers: &Buffers) {
        self.join_line(memory, client, buffers.input.len());
        self.needs_room.set(true);
    }

    /// A connection that stands in line already keeps its place.
    fn join_line(&self, memory: &ClientMemory, client: &Arc<Client>, size: usize) {
        if self.place.get().is_none() {
            self.place.set(Some(PlaceInLine { turn: memory.join_line(Arc::clone(client)), size }));
        }
    }

    pub fn leave_line(&self, memory: &ClientMemory) {
        if let Some(place) = self.place.take() {
            memory.leave_line(place.turn);
        }
    }
}
