//! How many blocked `POP`s a job wakes.

use std::task::Waker;

use super::*;

/// A waiter of a delay queue, which has a bound of its own.
fn join(space: &Arc<Keyspace>, queue: &str, bound: usize) -> Place {
    let interval = Interval { start: encode(queue), end: encode(format!("{queue}~{bound:03}")) };
    space.pops.join_line(0, &interval, 1, Waker::noop().clone())
}

#[test]
fn waiters_that_have_given_way_are_woken_one_at_a_time() {
    let (space, queues) = (Arc::new(default_keyspace()), ["a", "b"]);
    let mut waiters = queues.map(|queue| vec![join(&space, queue, 0)]);
    for bound in 1..100 {
        for (queue, waiters) in queues.iter().zip(&mut waiters) {
            let place = join(&space, queue, bound);
            place.wait(Look::Claimed(encode(format!("{queue}:job"))[..].into()));
            waiters.push(place);
        }
    }
    let woken = |places: &[Place]| Vec::from_iter(places.iter().map(Place::is_woken));
    for mut waiters in waiters {
        assert!(!woken(&waiters).contains(&true));
        while waiters.len() > 1 {
            drop(waiters.remove(0));
            assert_eq!(woken(&waiters).iter().rposition(|&is_woken| is_woken), Some(0));
        }
    }
}

#[test]
fn a_crowd_is_woken_as_far_as_there_are_keys_for_it() {
    for (waiters, jobs, expected) in [(200, 10, 10), (200, 1000, 64), (20, 10, 1)] {
        let space = Arc::new(default_keyspace());
        let mut places = Vec::from_iter((0..waiters).map(|_| join(&space, "a", 0)));
        let interval = Interval { start: encode("a"), end: encode("a~000") };
        as_worker(&space, 0, |access| {
            (0..jobs).for_each(|job| set(access, format!("a:{job}"), b"", None));
            drop(places.remove(0));
            assert_eq!(places.iter().filter(|place| place.is_woken()).count(), expected);
            let mut may_take = |place| {
                let look = access.look_for_keys(&interval, Direction::Forward, 1, Some(place));
                matches!(look, Ok(Look::Keys))
            };
            assert!(may_take(&places[9]) && may_take(&places[10]) == (jobs > 10));
        });
    }
}
