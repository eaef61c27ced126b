//! Reads without locks see only committed states. The keyspace checks each value that is shown.

use super::checker::{JOURNALED, Model, STRIPED, UNSTRIPED};
use super::clients::*;
use super::txn::access::Access;
use super::txn::keyspace::Outcome::{
    Latched, LatchedRead, OptimisticRead, SpoiledRead, UnlatchedRead,
};
use super::txn::keyspace::{A, B};

/// With so few workers, an optimistic read is checked against the slots rather than the stripes.
const FEW_WORKERS: Model = Model { workers: 2, ..STRIPED };

fn get_a(access: &mut Access) {
    access.request(|access| access.get(A));
}

fn get_b(access: &mut Access) {
    access.request(|access| access.get(B));
}

fn get_a_then_b(access: &mut Access) {
    let [a, b] = [A, B].map(|name| access.request(|access| access.get(name)));
    assert!(b >= a, "a read saw half of a transaction");
}

fn get_equal_pair(access: &mut Access) {
    let values = access.get_optimistically([A, B]);
    assert!(values.is_none_or(|[a, b]| a == b), "a read saw half of a transaction");
}

fn get_ordered_pair(access: &mut Access) {
    let values = access.get_optimistically([A, B]);
    assert!(values.is_none_or(|[a, b]| a >= b), "a read saw a write without the one before it");
}

#[test]
fn a_plain_read_never_sees_a_write_that_is_undone() {
    UNSTRIPED.check([abort_a, get_a]);
    STRIPED.check([abort_a, get_a]).reaches(&[UnlatchedRead, LatchedRead]);
}

#[test]
fn plain_reads_see_a_transaction_whole() {
    STRIPED.check([lock_a_and_b, get_a_then_b]).reaches(&[UnlatchedRead]);
    STRIPED.check([lock_range, get_a_then_b]).reaches(&[UnlatchedRead]);
    STRIPED.check([grow_from_a_to_range, get_b]).reaches(&[UnlatchedRead]);
}

#[test]
fn a_plain_read_never_sees_a_write_before_the_journal_does() {
    JOURNALED.check([write_a, get_a]).reaches(&[UnlatchedRead, LatchedRead]);
}

#[test]
fn an_optimistic_read_sees_a_transaction_whole() {
    for model in [STRIPED, FEW_WORKERS] {
        model.check([lock_a_and_b, get_equal_pair]).reaches(&[OptimisticRead, SpoiledRead]);
        model.check([lock_range, get_equal_pair]).reaches(&[OptimisticRead, SpoiledRead]);
    }
}

#[test]
fn an_optimistic_read_sees_plain_writes_in_their_order() {
    UNSTRIPED.check([write_a_then_b, get_ordered_pair]).reaches(&[OptimisticRead, SpoiledRead]);
    FEW_WORKERS.check([write_a_then_b, get_ordered_pair]).reaches(&[OptimisticRead, SpoiledRead]);
}

#[test]
fn resting_the_stripes_spoils_an_optimistic_read() {
    let rest_then_write = |access: &mut Access| {
        rest_stripes(access);
        write_a_then_b(access);
    };
    STRIPED.check([rest_then_write, get_ordered_pair]).reaches(&[OptimisticRead, SpoiledRead]);
}

#[test]
fn reads_see_a_latched_transaction_whole() {
    STRIPED.check([latch_a_and_b, get_a_then_b]).reaches(&[Latched, UnlatchedRead]);
    for model in [STRIPED, FEW_WORKERS] {
        model.check([latch_a_and_b, get_equal_pair]).reaches(&[Latched, OptimisticRead]);
    }
}

#[test]
fn a_range_read_that_the_map_has_checked_sees_a_transaction_whole() {
    let read_range = |access: &mut Access| {
        let values = access.read_checked_range([A, B]);
        assert!(values.is_none_or(|[a, b]| a == b), "a read saw half of a transaction");
    };
    for writer in [latch_a_and_b, lock_a_and_b] {
        STRIPED.check([writer, read_range]).reaches(&[OptimisticRead]);
    }
}
