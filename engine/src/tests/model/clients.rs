//! What the threads of several models do. Each transaction adds one to all its keys.

use super::lock::acquire::POLITE_LOSSES;
use super::lock::entry::BRIEF_TIME;
use super::lock::sync::time_out_waits;
use super::txn::access::Access;
use super::txn::keyspace::{A, B, Name, Outcome, keys, range};
use crate::key::set::LockSet;
use crate::txn::access::Caller;

pub fn transact(access: &mut Access, set: LockSet, names: &[Name]) {
    access.request(|access| access.lock(set.clone()));
    for name in names {
        access.increment_locked(name);
    }
    access.commit();
}

/// A script that declares one key, and then finds that it needs another.
pub fn grow(access: &mut Access, declared: Name, more: LockSet, found: Name) {
    access.request(|access| {
        access.lock(keys(&[declared]))?;
        access.increment_locked(declared);
        access.extend_lock(&more)?;
        access.increment_locked(found);
        access.commit();
        Ok(())
    });
}

pub fn write_a(access: &mut Access) {
    access.request(|access| access.increment(A));
}

/// At no instant is `B` ahead of `A`.
pub fn write_a_then_b(access: &mut Access) {
    write_a(access);
    access.request(|access| access.increment(B));
}

pub fn lock_a(access: &mut Access) {
    transact(access, keys(&[A]), &[A]);
}

pub fn lock_a_and_b(access: &mut Access) {
    transact(access, keys(&[A, B]), &[A, B]);
}

pub fn lock_range(access: &mut Access) {
    transact(access, range(A, B), &[A, B]);
}

/// A short transaction that does nothing if it cannot do without a lock.
pub fn latch(access: &mut Access, names: &[Name]) {
    if access.try_latch(names) {
        access.space.note(Outcome::Latched);
        for name in names {
            access.increment_locked(name);
        }
        access.commit();
    }
}

pub fn latch_a_and_b(access: &mut Access) {
    latch(access, &[A, B]);
}

/// It is slow, so that others are suspended rather than wait for it.
pub fn lock_a_on_pool(access: &mut Access) {
    access.caller = Caller::Pool;
    lock_a(access);
}

/// It goes straight to a waiting lock, as a script does that has had to start again.
pub fn insist_on_a_and_b(access: &mut Access) {
    access.contender().wanted = Some(keys(&[A, B]));
    lock_a_and_b(access);
}

/// It has lost so often that it leaves its lock in the table while it is suspended.
pub fn reserve_a_and_b(access: &mut Access) {
    access.contender().losses = POLITE_LOSSES;
    lock_a_and_b(access);
}

pub fn grow_from_a_to_b(access: &mut Access) {
    grow(access, A, keys(&[B]), B);
}

pub fn grow_from_a_to_range(access: &mut Access) {
    grow(access, A, range(B, B), B);
}

pub fn abort_a(access: &mut Access) {
    access.request(|access| access.lock(keys(&[A])));
    access.increment_locked(A);
    access.abort();
}

pub fn rest_stripes(access: &mut Access) {
    access.space.locks.rest_stripes();
}

/// Makes the thread's polite waits time out, so that it insists at its first conflict.
pub fn lose_politeness() {
    time_out_waits(BRIEF_TIME / 2);
}

/// Makes all the thread's waits time out.
pub fn lose_patience() {
    time_out_waits(std::time::Duration::MAX);
}
