//! A scan comes wholly before or wholly after each transaction and each plain write.

use super::checker::{STRIPED, UNSTRIPED};
use super::clients::*;
use super::txn::access::Access;
use super::txn::keyspace::Outcome::{ScanAfter, ScanBefore, TransactionFirst, WriteFirst};
use super::txn::keyspace::{A, B, Outcome, keys, range};

fn scan_pair(access: &mut Access) -> [u64; 2] {
    let [a, b] = access.request(|access| access.scan(&range(A, B), [A, B]));
    access.space.note(if a == 0 { ScanBefore } else { ScanAfter });
    [a, b]
}

fn scan_equal_pair(access: &mut Access) {
    let [a, b] = scan_pair(access);
    assert_eq!(a, b, "a scan saw half of a transaction");
}

#[test]
fn a_scan_sees_a_transaction_whole() {
    STRIPED.check([lock_a_and_b, scan_equal_pair]).reaches(&[ScanBefore, ScanAfter]);
    STRIPED.check([latch_a_and_b, scan_equal_pair]).reaches(&[ScanBefore, ScanAfter]);
    UNSTRIPED.check([lock_range, scan_equal_pair]).reaches(&[ScanBefore, ScanAfter]);
}

#[test]
fn a_scan_sees_a_transaction_whole_that_had_to_wait() {
    STRIPED.check([insist_on_a_and_b, scan_equal_pair]).reaches(&[ScanBefore, ScanAfter]);
}

#[test]
fn a_scan_sees_a_transaction_whole_that_grows() {
    STRIPED.check([grow_from_a_to_b, scan_equal_pair]).reaches(&[ScanBefore, ScanAfter]);
}

#[test]
fn a_scan_never_sees_a_write_that_is_undone() {
    STRIPED.check([abort_a, scan_equal_pair]);
}

#[test]
fn a_scan_sees_plain_writes_in_their_order() {
    let scan_ordered_pair = |access: &mut Access| {
        let [a, b] = scan_pair(access);
        assert!(a >= b, "a scan saw a write without the one before it");
    };
    UNSTRIPED.check([write_a_then_b, scan_ordered_pair]).reaches(&[ScanBefore, ScanAfter]);
}

#[test]
fn a_scan_and_a_read_agree_on_the_order_of_a_plain_write_and_a_transaction() {
    fn decide(access: &Access, order: Outcome, opposite: Outcome) {
        assert!(!access.space.outcomes.borrow().contains(&opposite), "they saw opposite orders");
        access.space.note(order);
    }
    let scan = |access: &mut Access| {
        if scan_pair(access) == [1, 0] {
            decide(access, WriteFirst, TransactionFirst);
        }
    };
    let transact_then_get = |access: &mut Access| {
        transact(access, keys(&[B]), &[B]);
        if access.space.counter(A).newest() == 0 {
            decide(access, TransactionFirst, WriteFirst);
        }
    };
    let clients = [write_a, scan, transact_then_get];
    STRIPED.check(clients).reaches(&[WriteFirst, TransactionFirst]);
}
