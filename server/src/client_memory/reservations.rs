//! Who may have more of the total.

use std::mem::take;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use skipkv_engine::WORKER_BYTES;

use super::account::{Account, Balance};
use super::{ClientMemory, LARGE_TRANSFER};

impl ClientMemory {
    /// Whether a connection may hold `size` bytes while all the rest hold `others`.
    ///
    /// It must leave as much again free, up to an eighth of the limit, and a large one another eighth.
    /// So a crowd leaves room for smaller requests, and for the buffers of its own members that wait.
    pub fn fits(&self, size: usize, others: usize) -> bool {
        self.leaves_free(size.min(self.limit() / 8), size, others)
    }

    /// Whether `spare` bytes stay free, and beside them the last eighth if `size` is large.
    fn leaves_free(&self, spare: usize, size: usize, others: usize) -> bool {
        // If it outgrows the exempt account, it takes that one's place.
        let exempt_excess = self.exempt_bytes.load(Relaxed).saturating_sub(size);
        let margin = spare + if size > LARGE_TRANSFER { self.limit() / 8 } else { 0 };
        others.saturating_sub(exempt_excess) + margin <= self.limit()
    }

    /// As [`fits`](Self::fits), for a connection that has waited. One that is far larger than all
    /// others need leave nothing free, or a steady stream of smaller requests would starve it.
    pub fn fits_after_waiting(&self, size: usize, others: usize) -> bool {
        let is_far_larger = size / 2 > self.exempt_bytes.load(Relaxed);
        self.fits(size, others) || is_far_larger && others <= self.limit()
    }

    fn has_room(&self, balance: &Balance, size: usize) -> bool {
        // The exact total costs a visit to each thread's counter.
        let is_plenty = self.approximate() + size <= self.limit() / 2;
        is_plenty
            || size <= balance.held()
            || balance.is_exempt
            || self.fits(size, self.used().saturating_sub(balance.held()))
    }

    /// Reserves room for an account to hold `size` bytes. If there is none, it gives false, and the
    /// evictor wakes the connection once it has made the reservation.
    pub fn reserve(&self, account: &Account, size: usize) -> bool {
        let has_room = self.update(account, |balance| {
            let has_room = self.has_room(balance, size);
            if has_room {
                (balance.reserved, balance.wanted) = (balance.reserved.max(size), 0);
            } else {
                balance.wanted = size;
                balance.waiting_since.get_or_insert_with(Instant::now);
            }
            has_room
        });
        if !has_room {
            self.wake_evictor();
        }
        has_room
    }

    /// Makes the reservation that an account waits for, if it now fits, and says whether it did.
    ///
    /// With `is_urgent` it need not leave as much again free. Smaller requests need less free, so a
    /// crowd of them could keep it waiting for ever.
    pub fn grant(&self, account: &Account, is_urgent: bool) -> bool {
        self.update(account, |balance| {
            let others = self.used().saturating_sub(balance.held());
            let fits = balance.is_exempt
                || self.fits_after_waiting(balance.wanted, others)
                || is_urgent && self.leaves_free(0, balance.wanted, others);
            if fits {
                balance.reserved = balance.reserved.max(take(&mut balance.wanted));
            }
            fits
        })
    }

    /// Gives up an account's reservation, and its wait for one.
    pub fn release(&self, account: &Account) {
        self.update(account, |balance| {
            (balance.reserved, balance.wanted, balance.waiting_since) = (0, 0, None);
        });
    }

    /// Says whether a command may begin on the blocking pool. One that cannot give up may make a reply
    /// of any size, so it does not begin while the total is full.
    pub fn begin_reply(&self, account: &Account, may_give_up: bool) -> bool {
        self.update(account, |balance| {
            balance.may_give_up = may_give_up;
            let may_begin = may_give_up || balance.is_exempt || !self.is_full();
            if !may_begin {
                balance.reserved = 0;
            }
            may_begin
        })
    }

    /// Reserves room for a reply on the blocking pool to grow from `written` bytes to `size`, and says
    /// how large it may grow before it must ask again. Gives `None` if the command must give up.
    pub fn grow_reply(&self, account: &Account, written: usize, size: usize) -> Option<usize> {
        let granted = size + (size / 8).min(WORKER_BYTES);
        self.update(account, |balance| {
            let reservation = balance.in_use + granted;
            if balance.may_give_up && !self.has_room(balance, reservation) {
                // A reply of many parts asks for twice what it has reached, so it starts only a few times.
                (balance.refused_reply, balance.reserved) = (granted + written, 0);
                return None;
            }
            balance.reserved = balance.reserved.max(reservation);
            Some(granted)
        })
    }

    /// The room that a command's reply needs, if [`grow_reply`](Self::grow_reply) has refused it.
    pub fn take_refused_reply(&self, account: &Account) -> Option<usize> {
        Some(self.update(account, |balance| take(&mut balance.refused_reply))).filter(|&n| n > 0)
    }
}
