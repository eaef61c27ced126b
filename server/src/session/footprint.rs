//! One connection's part of [`ClientMemory`]: what it holds, and whether it may take more.
//!
//! A small request that arrives whole and is answered at once counts nothing.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::client_memory::{ALLOWANCE, ClientMemory};
use crate::clients::Client;
use crate::exec::Shared;

/// A footprint is rounded down to a multiple of this, so a short transaction counts nothing.
const GRAIN: usize = 4 << 10;

/// The weight of a turn for a reply that has not been made yet, and so may have any size.
const UNKNOWN_WEIGHT: usize = usize::MAX;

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
    ticket: u64,
    /// The most bytes of requests that it has held in this place. With fewer, one of them has run.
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

/// What a connection has under way.
#[derive(Clone, Copy)]
pub struct Demand {
    /// The bytes of requests that have not run, with those of a queued transaction.
    pub requests: usize,
    /// How much more the last request has said is to come.
    pub declared: usize,
    /// The bytes of replies that have not been sent.
    pub unsent: usize,
}

impl Demand {
    /// It is rounded up as buffers are, so a growing request seldom has to ask for a heavier turn.
    fn weight(self) -> usize {
        let bytes = (self.requests + self.unsent).saturating_add(self.declared);
        bytes.checked_next_power_of_two().unwrap_or(bytes)
    }
}

/// Whether a connection may read and answer more.
#[derive(Clone, Copy, PartialEq)]
pub enum Admission {
    Granted,
    /// It may read, but its client must take the replies that it has before more are made.
    AfterReplies,
    /// It is woken when it has a turn, or when there is room for all.
    InLine,
}

impl Footprint {
    /// Whether the connection counts toward the total, or stands in line.
    #[inline]
    pub fn is_significant(&self) -> bool {
        self.counted.get() != 0 || self.place.get().is_some()
    }

    #[inline]
    pub fn is_in_line(&self) -> bool {
        self.place.get().is_some()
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
    ///
    /// It needs no turn to answer requests that have arrived, since that frees their memory. So
    /// `must_read` says whether reading is what it would do next.
    pub fn ask_for_room(
        &self,
        memory: &ClientMemory,
        client: &Arc<Client>,
        demand: Demand,
        must_read: bool,
    ) -> Admission {
        self.waits_in_line.set(false);
        if !memory.is_full() {
            // A request that has been turned away keeps its place until it has had another try.
            if !self.needs_room.replace(false) {
                self.leave_line(memory);
            }
            return Admission::Granted;
        }
        self.release_unused(memory, demand);
        let (is_large, is_behind) = (demand.requests > ALLOWANCE, demand.unsent >= ALLOWANCE);
        if is_behind && !is_large {
            self.lighten_turn(memory, demand.weight());
            memory.note_pause();
            return Admission::AfterReplies;
        }
        // A client that is behind may be writing a whole pipeline, and reads only once that is taken in.
        let reads_more = is_large && (must_read || is_behind);
        let weight = if self.needs_room() { UNKNOWN_WEIGHT } else { demand.weight() };
        if (reads_more || self.needs_room()) && !self.ask_for_turn(memory, client, demand, weight) {
            self.waits_in_line.set(true);
            return Admission::InLine;
        }
        self.needs_room.set(false);
        Admission::Granted
    }

    /// Leaves the line if a request has run and no large reply is left. Otherwise the turn keeps only
    /// the weight of what the connection holds.
    pub fn release_unused(&self, memory: &ClientMemory, demand: Demand) {
        let Some(place) = self.place.get().filter(|_| !self.needs_room()) else { return };
        let has_run = demand.requests <= ALLOWANCE || demand.requests < place.size;
        if has_run && demand.unsent < ALLOWANCE {
            self.leave_line(memory);
        } else {
            self.lighten_turn(memory, demand.weight());
        }
    }

    /// Lets the line move on while the connection waits for something else. It keeps its place.
    pub fn let_others_pass(&self, memory: &ClientMemory) {
        self.lighten_turn(memory, 0);
    }

    /// Joins the line, and says whether the connection may now make a reply of any size.
    pub fn ask_to_reply(
        &self,
        memory: &ClientMemory,
        client: &Arc<Client>,
        demand: Demand,
    ) -> bool {
        self.ask_for_turn(memory, client, demand, UNKNOWN_WEIGHT)
    }

    /// Notes whether the blocking pool has turned the next request away for want of room.
    pub fn set_needs_room(&self, needs_room: bool) {
        self.needs_room.set(needs_room);
    }

    /// A connection that stands in line already keeps its place.
    fn ask_for_turn(
        &self,
        memory: &ClientMemory,
        client: &Arc<Client>,
        demand: Demand,
        weight: usize,
    ) -> bool {
        let mut line = memory.line();
        let at_back = || PlaceInLine { ticket: line.take_ticket(), size: 0 };
        let PlaceInLine { ticket, size } = self.place.get().unwrap_or_else(at_back);
        self.place.set(Some(PlaceInLine { ticket, size: size.max(demand.requests) }));
        let has_turn = line.ask(ticket, client, weight);
        drop(line);
        if !has_turn {
            // The evictor moves the line past slow turns, and wakes it when there is room again.
            memory.wake_evictor();
        }
        has_turn
    }

    fn lighten_turn(&self, memory: &ClientMemory, weight: usize) {
        if let Some(place) = self.place.get() {
            memory.line().lighten(place.ticket, weight);
        }
    }

    pub fn leave_line(&self, memory: &ClientMemory) {
        if let Some(place) = self.place.take() {
            memory.line().leave(place.ticket);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clients::{Clients, Endpoint};

    #[test]
    fn only_reading_needs_a_turn_and_it_ends_once_the_request_has_run() {
        let (memory, addr) = (ClientMemory::new(1), || Endpoint::Tcp(([127, 0, 0, 1], 1).into()));
        memory.count(1 << 20);
        let client = Clients::default().admit(addr(), addr(), 1).unwrap();
        let large = Demand { requests: 2 * ALLOWANCE, declared: 0, unsent: 0 };
        let goes_on = |footprint: &Footprint, must_read| {
            footprint.ask_for_room(&memory, &client, large, must_read) == Admission::Granted
        };
        let [first, second, third] = [(); 3].map(|()| Footprint::default());
        assert!(goes_on(&first, true) && !goes_on(&second, true));
        assert!(goes_on(&third, false) && !third.is_in_line());
        first.release_unused(&memory, Demand { requests: 0, unsent: 5, ..large });
        assert!(!first.is_in_line() && goes_on(&second, true) && !goes_on(&third, true));
        second.let_others_pass(&memory);
        assert!(goes_on(&third, true));
    }
}
