//! Transactions that lock more keys as they go.

use std::thread;

use super::*;
use crate::lock::acquire::POLITE_LOSSES;

pub fn keys(names: &[&str]) -> LockSet {
    let mut set = LockSet::default();
    names.iter().for_each(|name| set.add_key(0, &encode(name)));
    set
}

fn values(contents: Contents) -> String {
    contents.into_values().map(|(value, _)| String::from_utf8(value).unwrap()).collect()
}

#[test]
fn added_keys_are_locked_until_the_end() {
    let space = default_keyspace();
    as_worker(&space, 0, |script| {
        script.lock(keys(&["a"]), Undoable::Yes).unwrap();
        assert!(as_worker(&space, 1, |other| exists(other, "b")).is_ok());
        script.extend_lock(&keys(&["b"])).unwrap();
        as_worker(&space, 1, |other| {
            assert!(exists(other, "b").is_err() && exists(other, "c").is_ok());
            assert!(other.lock(keys(&["b", "c"]), Undoable::No).is_err());
            assert!(other.count(&Interval::with_prefix(space.order, b"b")).is_err());
        });
        script.commit();
        assert!(as_worker(&space, 1, |other| exists(other, "b")).is_ok());
    });
}

#[test]
fn it_gives_way_to_a_lock_that_is_held_and_says_what_it_wanted() {
    let (space, mut scratch) = (default_keyspace(), Scratch::default());
    let mut script = Access::new(&space, 0, Caller::Pool, &mut scratch);
    script.lock(keys(&["a"]), Undoable::Yes).unwrap();
    script.extend_lock(&keys(&["b"])).unwrap();
    as_worker(&space, 0, |other| {
        other.lock(keys(&["c"]), Undoable::Yes).unwrap();
        other.extend_lock(&keys(&["d"])).unwrap();
        assert!(other.extend_lock(&keys(&["b"])).is_err());
        assert!(script.extend_lock(&keys(&["d"])).is_err());
    });
    let wanted = script.wanted().unwrap();
    let is_wanted = ["a", "b", "c", "d"].map(|key| wanted.contains(0, &encode(key)));
    assert_eq!(is_wanted, [true, true, false, true]);
}

/// The write to `b` comes after the scan began and before the transaction reads it. So the
/// transaction is after the scan too, though it wrote `a` before the scan began.
#[test]
fn a_scan_that_began_before_the_last_addition_sees_none_of_the_transaction() {
    for adds in [true, false] {
        let space = default_keyspace();
        as_worker(&space, 0, |script| {
            ["a", "b"].iter().for_each(|key| set(script, key, b"-", None));
            script.lock(keys(&["a"]), Undoable::Yes).unwrap();
            set(script, "a", b"script", None);
            thread::scope(|scope| {
                let scan = scope.spawn(|| contents(&space));
                eventually(|| !space.locks.registry.view().scans.is_empty());
                as_worker(&space, 1, |writer| set(writer, "b", b"writer", None));
                if adds {
                    script.extend_lock(&keys(&["b", "c"])).unwrap();
                    set(script, "c", b"script", None);
                }
                script.commit();
                assert_eq!(values(scan.join().unwrap()), if adds { "--" } else { "script-" });
            });
        });
    }
}

#[test]
fn a_key_that_a_scan_has_shown_as_expired_is_not_found_alive_by_an_older_clock() {
    let space = default_keyspace();
    as_worker(&space, 0, |script| {
        set(script, "x:brief", b"-", Some(unix_millis() + HOUR));
        set(script, "x:lasting", b"-", Some(unix_millis() + 3 * HOUR));
        script.lock(keys(&["a"]), Undoable::Yes).unwrap();
        script.now();
        space.skew_clock(2 * HOUR as i64);
        // The scan has passed the brief key, and has yet to remove it.
        let during_scan = || {
            for (key, is_in_doubt) in [("x:lasting", false), ("x:brief", true)] {
                script.extend_lock(&keys(&[key])).unwrap();
                assert!(exists(script, key).unwrap());
                assert_eq!(script.check_clock().is_err(), is_in_doubt);
            }
            script.abort();
        };
        let within = Interval::with_prefix(space.order, b"x:");
        assert_eq!(read(&space, &within, Direction::Forward, during_scan).len(), 1);
    });
}

#[test]
fn nor_is_a_key_that_it_held_before_the_scan() {
    for extends_life in [true, false] {
        let space = default_keyspace();
        as_worker(&space, 0, |script| {
            set(script, "lease", b"-", Some(unix_millis() + HOUR));
            script.lock(keys(&["lease"]), Undoable::Yes).unwrap();
            assert!(exists(script, "lease").unwrap());
            if extends_life {
                set(script, "lease", b"-", None);
            }
            space.skew_clock(2 * HOUR as i64);
            thread::scope(|scope| {
                let scan = scope.spawn(|| contents(&space));
                eventually(|| !space.locks.registry.view().scans.is_empty());
                let grown =
                    script.extend_lock(&keys(&["other"])).and_then(|()| script.check_clock());
                script.abort();
                assert!(grown.is_err() && scan.join().unwrap().is_empty());
            });
        });
    }
}

#[test]
fn a_lock_that_waits_for_it_moves_after_the_scan_too() {
    let space = default_keyspace();
    as_worker(&space, 0, |script| {
        ["a", "b"].iter().for_each(|key| set(script, key, b"0", None));
        script.lock(keys(&["a"]), Undoable::Yes).unwrap();
        set(script, "a", b"1", None);
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut scratch = Scratch::default();
                scratch.contest.get_or_insert_default().losses = POLITE_LOSSES;
                let mut waiter = Access::new(&space, 0, Caller::Blocking, &mut scratch);
                waiter.lock(keys(&["a", "b"]), Undoable::No).unwrap();
                ["a", "b"].iter().for_each(|key| set(&mut waiter, key, b"2", None));
                waiter.commit();
            });
            eventually(|| space.locks.registry.view().locks.iter().any(|lock| lock.is_waiting()));
            let scan = scope.spawn(|| contents(&space));
            eventually(|| !space.locks.registry.view().scans.is_empty());
            script.extend_lock(&keys(&["other"])).unwrap();
            script.commit();
            assert_eq!(values(scan.join().unwrap()), "00");
        });
    });
}

/// Two keys expire at the same moment, between a transaction's reads of them.
#[test]
fn it_does_not_see_one_key_alive_and_its_twin_expired() {
    for order in [["a", "b"], ["b", "a"]] {
        let (space, expires) = (default_keyspace(), Some(unix_millis() + HOUR));
        as_worker(&space, 0, |script| {
            ["a", "b"].iter().for_each(|key| set(script, key, b"", expires));
            script.lock(keys(&["a"]), Undoable::Yes).unwrap();
            script.now();
            space.skew_clock(2 * HOUR as i64);
            assert!(!as_worker(&space, 1, |other| exists(other, "b")).unwrap());
            for key in order {
                script.extend_lock(&keys(&[key])).unwrap();
                assert_eq!(exists(script, key).unwrap(), key == "a");
            }
            assert!(script.check_clock().is_err());
        });
    }
}
