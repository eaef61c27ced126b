//! No two of a lock on keys, a wide lock, a latched transaction and a plain write have a key at once.

use super::checker::{JOURNALED, STRIPED, UNSTRIPED};
use super::clients::*;
use super::txn::access::Access;
use super::txn::keyspace::Outcome::{FastWrite, Latched, Suspended};
use super::txn::keyspace::{A, B, C, keys};
use crate::txn::access::Caller;

fn rest_then_write(access: &mut Access) {
    rest_stripes(access);
    write_a(access);
}

#[test]
fn a_lock_on_keys_excludes_a_plain_write() {
    UNSTRIPED.check([lock_a, write_a]).reaches(&[FastWrite]);
    STRIPED.check([lock_a, write_a]).reaches(&[FastWrite]);
}

#[test]
fn a_wide_lock_excludes_a_plain_write() {
    UNSTRIPED.check([lock_range, write_a]).reaches(&[FastWrite]);
}

#[test]
fn plain_writes_reach_the_journal_one_at_a_time() {
    JOURNALED.check([write_a, write_a]).reaches(&[FastWrite]);
}

#[test]
fn locks_on_keys_exclude_each_other_whatever_their_order() {
    STRIPED.check([lock_a_and_b, |access| transact(access, keys(&[B, A]), &[A, B])]);
}

#[test]
fn a_claim_outlasts_another_in_its_stripe() {
    STRIPED.check([lock_a, |access| {
        transact(access, keys(&[C]), &[C]);
        access.request(|access| access.get(A));
    }]);
}

#[test]
fn a_wide_lock_excludes_a_lock_on_keys() {
    UNSTRIPED.check([lock_range, lock_a]);
    STRIPED.check([lock_range, lock_a]);
}

#[test]
fn wide_locks_exclude_each_other() {
    let on_own_thread = |access: &mut Access| {
        access.caller = Caller::Blocking;
        lock_a(access);
    };
    UNSTRIPED.check([lock_range, on_own_thread]).reaches(&[Suspended]);
}

#[test]
fn resting_the_stripes_lets_no_plain_write_past_a_lock() {
    STRIPED.check([lock_a, rest_then_write]);
    STRIPED.with_preemptions(1).check([lock_a, rest_stripes, write_a]);
}

#[test]
fn resting_the_stripes_lets_no_wide_lock_past_a_lock() {
    STRIPED.check([lock_a, |access| {
        rest_stripes(access);
        lock_range(access);
    }]);
}

#[test]
fn a_lock_waits_while_another_thread_switches_the_stripes_on() {
    let switch_on = |access: &mut Access| access.space.locks.switch_stripes_on();
    UNSTRIPED.check([write_a, switch_on, lock_a]);
}

#[test]
fn a_wide_lock_a_lock_on_keys_and_a_plain_write_exclude_each_other() {
    UNSTRIPED.check([lock_range, lock_a, write_a]);
}

#[test]
fn a_latched_transaction_excludes_every_other_writer() {
    let latch_b_and_a = |access: &mut Access| latch(access, &[B, A]);
    for other in [write_a, lock_a, lock_range, latch_b_and_a, rest_then_write] {
        STRIPED.check([latch_a_and_b, other]).reaches(&[Latched]);
    }
}

#[test]
fn a_latched_transaction_sees_a_claim_in_a_stripe_that_it_has_already() {
    STRIPED.check([|access| latch(access, &[C, A]), lock_a]).reaches(&[Latched]);
}
