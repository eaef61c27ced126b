//! One connection's part of [`ClientMemory`]: what it holds, and whether it may take more.
//!
//! A small request that arrives whole and is answered at once counts nothing.

use std::cell::Cell;
use std::time::Instant;

use crate::client_memory::{ALLOWANCE, Account, ClientMemory};
use crate::exec::Shared;

/// A footprint is rounded down to a multiple of this, so a short transaction counts nothing.
const GRAIN: usize = 4 << 10;

/// What the connection's own task knows of its [`Account`], so that it seldom has to lock that.
#[derive(Default)]
pub struct Footprint {
    /// What has been added to the server's total, apart from a reservation.
    counted: Cell<usize>,
    /// The part of it that a cache has been told to make room for.
    large_buffers: Cell<usize>,
    reservation: Cell<Reservation>,
    /// The room that the next request's reply needs, if the blocking pool has turned it away.
    pub reply_room: Cell<usize>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Reservation {
    #[default]
    None,
    Awaited,
    Made,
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

impl Footprint {
    /// Whether the connection counts toward the total, or needs room.
    #[inline]
    pub fn is_significant(&self) -> bool {
        self.counted.get() | self.reply_room.get() != 0
            || self.reservation.get() != Reservation::None
    }

    pub fn waits_for_room(&self) -> bool {
        self.reservation.get() == Reservation::Awaited
    }

    /// Brings the server's total up to date. It forgets the client's pace.
    #[inline]
    pub fn count(&self, shared: &Shared, account: &Account, holdings: Holdings) {
        let bytes = (holdings.buffers + holdings.queued + holdings.lasting) / GRAIN * GRAIN;
        if bytes | self.counted.get() != 0 {
            self.recount(shared, account, bytes, holdings);
        }
    }

    #[inline(never)]
    fn recount(&self, shared: &Shared, account: &Account, bytes: usize, holdings: Holdings) {
        self.counted.set(bytes);
        let lasting = holdings.lasting.min(bytes);
        shared.client_memory.update(account, |balance| {
            if balance.wanted == 0 && bytes > balance.in_use + balance.lasting {
                // It has used the room that it got, so its next wait is a new one.
                balance.waiting_since = None;
            }
            if bytes - lasting < balance.in_use / 2 {
                // It has finished a request, so what it holds now is new.
                balance.large_since = None;
            }
            (balance.in_use, balance.lasting, balance.pace) = (bytes - lasting, lasting, None);
            let is_large = balance.in_use > 2 * ALLOWANCE;
            balance.large_since =
                is_large.then(|| balance.large_since.unwrap_or_else(Instant::now));
        });
        let before = self.large_buffers.replace(holdings.large_buffers);
        if before != holdings.large_buffers {
            shared.keyspace.count_buffers(holdings.large_buffers as isize - before as isize);
        }
    }

    /// Says whether the connection may hold `size` bytes. If not, it is woken when it may.
    pub fn reserve(&self, memory: &ClientMemory, account: &Account, size: usize) -> bool {
        let has_room = memory.reserve(account, size);
        self.reservation.set(if has_room { Reservation::Made } else { Reservation::Awaited });
        has_room
    }

    /// Gives up the reservation that it has made or waits for, if any.
    pub fn release(&self, memory: &ClientMemory, account: &Account) {
        if self.reservation.take() != Reservation::None {
            memory.release(account);
        }
    }
}
