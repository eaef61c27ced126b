//! A lock-free meeting place where a thread with an item hands it to a thread without one.
//!
//! The slot is one word: a pointer to the item on offer, or null, with a state in its low bits.
//!
//! ```text
//!          first thread arrives            its opposite arrives
//! EMPTY ------------------------> WAITING ----------------------> ANSWERED
//!   ^ ^------ first gives up --------'                               |
//!   '----------------------- first collects -------------------------'
//! ```
//!
//! Invariants:
//! 1. Only the first thread empties the slot, so it cannot mistake a later meeting for its own.
//! 2. An item in the slot belongs to whoever swaps it out, and nobody looks at it before then.
//! 3. Two givers never meet, nor two takers. Pushes that traded values could each return before
//!    its own value was on the stack.
//!
//! Linearization point: both sides take effect at the swap to `ANSWERED`.
//!
//! Progress: every call returns after a bounded number of its own steps.
//!
//! Freeing: by invariant 2 an item has one owner and no readers, so it needs no epoch.

use std::marker::PhantomData;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::{hint, ptr};

use parking_lot::Mutex;

use crate::schedule::step;

const EMPTY: usize = 0;
const WAITING: usize = 1;
const ANSWERED: usize = 2;
const STATE_BITS: usize = 3;

/// How a visit to an exchanger ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ExchangeOutcome {
    /// The item changed hands.
    Exchanged,
    /// Other threads were using the slot, and none of them was a partner.
    Crowded,
    /// No partner came.
    TimedOut,
}

pub(super) struct Exchanger<T> {
    slot: AtomicPtr<T>,
    items: PhantomData<Mutex<T>>,
}

impl<T> Exchanger<T> {
    pub fn new() -> Self {
        const { assert!(align_of::<T>() > STATE_BITS, "the state needs two free pointer bits") };
        Exchanger { slot: AtomicPtr::default(), items: PhantomData }
    }

    /// Gives away the item in `hand`, or fills an empty hand, waiting for a partner for at most
    /// `patience` turns of a spin. Unless the outcome is `Exchanged`, the hand is as it was.
    pub fn exchange(&self, hand: &mut Option<Box<T>>, patience: u32) -> ExchangeOutcome {
        let mine = hand.take().map_or(ptr::null_mut(), Box::into_raw);
        let seen = self.slot.load(Relaxed);
        step();
        let (outcome, held) = match state(seen) {
            EMPTY => self.wait(mine, patience),
            WAITING if item(seen).is_null() != mine.is_null() => self.answer(seen, mine),
            _ => (ExchangeOutcome::Crowded, mine),
        };
        // SAFETY: `held` is either our own box, which nobody took, or one that its owner gave up
        // and that we alone took from the slot, with acquire ordering.
        *hand = (!held.is_null()).then(|| unsafe { Box::from_raw(held) });
        outcome
    }

    /// The first thread's part. Returns the item it ends up with.
    fn wait(&self, mine: *mut T, patience: u32) -> (ExchangeOutcome, *mut T) {
        let offer = word(mine, WAITING);
        if self.slot.compare_exchange(ptr::null_mut(), offer, Release, Relaxed).is_err() {
            return (ExchangeOutcome::Crowded, mine);
        }
        step();
        for _ in 0..patience {
            if self.slot.load(Relaxed) != offer {
                break;
            }
            hint::spin_loop();
        }
        step();
        // One swap both withdraws and collects, so an answer at the last moment is not lost.
        let last = self.slot.swap(ptr::null_mut(), Acquire);
        let outcome = if state(last) == ANSWERED {
            ExchangeOutcome::Exchanged
        } else {
            ExchangeOutcome::TimedOut
        };
        (outcome, item(last))
    }

    /// The second thread's part. Returns the item it ends up with.
    fn answer(&self, offer: *mut T, mine: *mut T) -> (ExchangeOutcome, *mut T) {
        // The offer may have been withdrawn and an equal one made. That is as good a partner, so
        // long as the pointer comes from the swap and not from the earlier load.
        match self.slot.compare_exchange(offer, word(mine, ANSWERED), AcqRel, Relaxed) {
            Ok(taken) => (ExchangeOutcome::Exchanged, item(taken)),
            Err(_) => (ExchangeOutcome::Crowded, mine),
        }
    }
}

fn word<T>(item: *mut T, state: usize) -> *mut T {
    item.map_addr(|address| address | state)
}

fn item<T>(word: *mut T) -> *mut T {
    word.map_addr(|address| address & !STATE_BITS)
}

fn state<T>(word: *mut T) -> usize {
    word.addr() & STATE_BITS
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn a_lone_visitor_times_out_with_its_hand_unchanged() {
        let exchanger = Exchanger::new();
        for before in [Some(Box::new(7u32)), None] {
            let mut hand = before.clone();
            assert_eq!(exchanger.exchange(&mut hand, 10), ExchangeOutcome::TimedOut);
            assert_eq!(hand, before);
        }
    }

    #[test]
    fn a_waiting_thread_meets_only_its_opposite() {
        let giver_and_taker = (Some(Box::new(7u32)), None);
        let taker_and_giver = (None, Some(Box::new(7u32)));
        for (first, opposite) in [giver_and_taker, taker_and_giver] {
            let exchanger = Exchanger::new();
            let (mut first_hand, mut opposite_hand) = (first.clone(), opposite.clone());
            let alike = first.as_ref().map(|_| Box::new(8));
            let mut alike_hand = alike.clone();
            thread::scope(|scope| {
                let waiter = scope.spawn(|| exchanger.exchange(&mut first_hand, u32::MAX));
                while state(exchanger.slot.load(Relaxed)) != WAITING {
                    thread::yield_now();
                }
                assert_eq!(exchanger.exchange(&mut alike_hand, 0), ExchangeOutcome::Crowded);
                assert_eq!(exchanger.exchange(&mut opposite_hand, 0), ExchangeOutcome::Exchanged);
                assert_eq!(waiter.join().unwrap(), ExchangeOutcome::Exchanged);
            });
            assert_eq!((first_hand, opposite_hand, alike_hand), (opposite, first, alike));
            assert!(exchanger.slot.load(Relaxed).is_null());
        }
    }
}
