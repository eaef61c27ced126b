//! Transactions that lock more keys as they go.

use std::thread;

use super::*;

fn keys(names: &[&str]) -> LockSet {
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
    let mut script = Access::new(&space, 0, Caller::Blocking, &mut scratch);
    script.lock(keys(&["a"]), Undoable::Yes).unwrap();
    script.extend_lock(&keys(&["b"])).unwrap();
    as_worker(&space, 0, |other| {
        other.lock(keys(&["c"]), Undoable::Yes).unwrap();
        other.extend_lock(&keys(&["d"])).unwrap();
        assert!(other.extend_lock(&keys(&["b"])).is_err());
        assert!(script.extend_lock(&keys(&["d"])).is_err());
    });
    let wanted = script.take_wanted().unwrap();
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
                eventually(|| !space.locks.view().lists.scans.is_empty());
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
            assert!(script.extend_lock(&keys(&["x:lasting"])).is_ok());
            assert!(script.extend_lock(&keys(&["x:brief"])).is_err());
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
                eventually(|| !space.locks.view().lists.scans.is_empty());
                let grown = script.extend_lock(&keys(&["other"]));
                script.abort();
                assert!(grown.is_err() && scan.join().unwrap().is_empty());
            });
        });
    }
}

#[test]
fn a_lock_that_waits_for_it_moves_after_the_scan_too() {
    let (space, mut scratches) = (default_keyspace(), <[Scratch; 3]>::default());
    let mut numbered = scratches.iter_mut().zip(0..);
    let [mut script, mut holder, mut next] = [(); 3].map(|()| {
        let (scratch, number) = numbered.next().unwrap();
        Access::new(&space, 0, Caller::Worker(number), scratch)
    });
    let await_waiter = || eventually(|| space.locks.view().lists.locks[0].has_waiters());
    ["a", "b"].iter().for_each(|key| set(&mut script, key, b"0", None));
    holder.lock(keys(&["x"]), Undoable::No).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut scratch = Scratch::default();
            let mut waiter = Access::new(&space, 0, Caller::Blocking, &mut scratch);
            waiter.lock(keys(&["a", "b", "x", "y"]), Undoable::No).unwrap();
            ["a", "b"].iter().for_each(|key| set(&mut waiter, key, b"2", None));
            waiter.commit();
        });
        // It keeps its place in the list only after it has given way three times.
        for key in ["y", "x"] {
            await_waiter();
            next.lock(keys(&[key]), Undoable::No).unwrap();
            holder.commit();
            std::mem::swap(&mut holder, &mut next);
        }
        await_waiter();
        script.lock(keys(&["a"]), Undoable::Yes).unwrap();
        set(&mut script, "a", b"1", None);
        holder.commit();
        await_waiter();

        let scan = scope.spawn(|| contents(&space));
        eventually(|| !space.locks.view().lists.scans.is_empty());
        script.extend_lock(&keys(&["other"])).unwrap();
        script.commit();
        assert_eq!(values(scan.join().unwrap()), "00");
    });
}
