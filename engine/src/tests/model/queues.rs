//! Waiting locks and suspended requests. A lost wake-up leaves a thread parked, which loom reports as a
//! deadlock.

use std::sync::Arc;
use std::task::{Context, Waker};

use loom::thread::spawn;

use super::checker::{STRIPED, explore};
use super::clients::*;
use super::lock::entry::{Age, Conflict, Lock, NO_AGE};
use super::lock::queue::{QueuePlace, WaitQueues};
use super::lock::sync::{current, park};
use super::txn::access::Access;
use super::txn::keyspace::Outcome::{Reserved, Suspended};
use super::txn::keyspace::{A, B, keys};
use crate::txn::access::Caller;

fn join(queues: &Arc<WaitQueues>, lock: &Arc<Lock>, age: Age) -> QueuePlace {
    queues.join(Conflict { lock: Arc::clone(lock), key_hash: 0 }, (age, 0), true)
}

fn wait_for_turn(place: &QueuePlace) {
    let waker = Waker::from(current());
    while place.poll(&Context::from_waker(&waker)).is_pending() {
        park();
    }
}

#[test]
fn a_waiting_lock_either_starts_or_is_revoked() {
    explore(3, || {
        let lock = Lock::waiting(keys(&[A]), 1);
        let (revoked, awaited) = (Arc::clone(&lock), Arc::clone(&lock));
        let revoker = spawn(move || revoked.revoke());
        let waiter = spawn(move || awaited.wait_until(None));
        let has_started = lock.start();
        if has_started {
            lock.end();
        }
        assert_ne!(has_started, revoker.join().unwrap());
        assert!(waiter.join().unwrap());
    });
}

#[test]
fn of_two_waiting_locks_one_runs_at_a_time() {
    STRIPED.check([insist_on_a_and_b, insist_on_a_and_b]);
}

#[test]
fn a_request_insists_once_it_has_tried_politely_for_long_enough() {
    let insistent = |access: &mut Access| {
        lose_politeness();
        lock_a(access);
    };
    STRIPED.check([insistent, insistent]);
}

#[test]
fn a_request_that_is_suspended_as_the_lock_ends_is_woken() {
    let hasty = |access: &mut Access| {
        lose_patience();
        lock_a(access);
    };
    STRIPED.check([lock_a_on_pool, lock_a]).reaches(&[Suspended]);
    STRIPED.check([lock_a, hasty]).reaches(&[Suspended]);
}

#[test]
fn a_turn_that_is_dropped_goes_to_the_next_request() {
    explore(3, || {
        let (queues, lock) = (Arc::default(), Lock::running(keys(&[A]), NO_AGE, true));
        let (first, ended) = (join(&queues, &lock, 1), Arc::clone(&lock));
        let threads = [spawn(move || ended.end()), spawn(move || drop(first))];
        wait_for_turn(&join(&queues, &lock, 2));
        assert!(lock.is_over(), "a turn came while the key was locked");
        for thread in threads {
            thread.join().unwrap();
        }
    });
}

#[test]
fn a_reservation_runs_only_after_all_the_locks_that_it_found() {
    let hold_two_locks = |access: &mut Access| {
        let mut second = Access::new(access.space, access.thread);
        for (access, name) in [(&mut *access, A), (&mut second, B)] {
            access.caller = Caller::Pool;
            // It stands for two clients, so it must not wait while it has a lock.
            lose_patience();
            if access.lock(keys(&[name])).is_ok() {
                access.increment_locked(name);
            }
        }
        access.commit();
        second.commit();
    };
    STRIPED.check([hold_two_locks, reserve_a_and_b]).reaches(&[Reserved]);
}

#[test]
fn requests_behind_a_reservation_are_woken() {
    // A request with a turn may wait for a reservation that needs that turn. Only its deadline ends that.
    let loser = |access: &mut Access| {
        lose_patience();
        reserve_a_and_b(access);
    };
    let holder = |access: &mut Access| {
        lose_patience();
        lock_a_on_pool(access);
    };
    STRIPED.with_preemptions(1).check([holder, loser, loser]).reaches(&[Reserved]);
}
