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
