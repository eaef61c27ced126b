//! Locks that grow neither overlap others nor deadlock. No wait times out unless a model says so.

use super::checker::STRIPED;
use super::clients::*;
use super::txn::access::Access;
use super::txn::keyspace::Outcome::{Reserved, StartedAgain};
use super::txn::keyspace::{A, B, keys, range};
use crate::txn::access::Caller;

fn grow_from_b_to_a(access: &mut Access) {
    grow(access, B, keys(&[A]), A);
}

fn insist_on_b(access: &mut Access) {
    access.contender().wanted = Some(keys(&[B]));
    transact(access, keys(&[B]), &[B]);
}

#[test]
fn of_two_locks_that_grow_into_each_other_one_starts_again() {
    STRIPED.check([grow_from_a_to_b, grow_from_b_to_a]).reaches(&[StartedAgain]);
}

#[test]
fn a_lock_that_grows_wide_meets_one_that_grows_by_a_key() {
    STRIPED.check([grow_from_a_to_range, grow_from_b_to_a]).reaches(&[StartedAgain]);
}

#[test]
fn a_lock_that_grows_starts_again_if_its_wait_times_out() {
    let hasty = |access: &mut Access| {
        lose_patience();
        grow_from_b_to_a(access);
    };
    STRIPED.check([lock_a, hasty]).reaches(&[StartedAgain]);
}

#[test]
fn a_lock_that_grows_meets_a_waiting_lock() {
    STRIPED.check([grow_from_a_to_b, insist_on_a_and_b]).reaches(&[StartedAgain]);
    STRIPED.check([grow_from_a_to_b, insist_on_b]).reaches(&[StartedAgain]);
}

#[test]
fn a_lock_that_grows_meets_a_new_wide_lock() {
    STRIPED.check([grow_from_a_to_b, |access| transact(access, range(B, B), &[B])]);
}

#[test]
fn a_lock_that_grows_excludes_a_plain_write() {
    let write_b = |access: &mut Access| access.request(|access| access.increment(B));
    STRIPED.check([grow_from_a_to_b, write_b]);
    STRIPED.check([grow_from_a_to_range, write_b]);
}

#[test]
fn two_locks_that_grow_and_one_that_waits_do_not_deadlock() {
    let clients = [grow_from_a_to_b, grow_from_b_to_a, insist_on_a_and_b];
    STRIPED.with_preemptions(1).check(clients).reaches(&[StartedAgain]);
}

#[test]
fn a_slow_lock_that_grows_meets_a_reservation() {
    let on_pool = |access: &mut Access| {
        access.caller = Caller::Pool;
        grow_from_a_to_b(access);
    };
    STRIPED.check([on_pool, reserve_a_and_b]).reaches(&[Reserved]);
}
