//! Stops a call at each of its steps in turn, and runs a script of other calls before it goes on.
//!
//! All on one thread, so every such schedule is tried and none depends on luck. It also shows
//! progress, since a script that waited for the stopped call would never end.

use std::cell::RefCell;
use std::rc::Rc;

use super::histories::Call::{self, *};
use super::histories::{CALLS, History, is_linearizable, perform};
use super::ledger::Ledger;
use super::{bytes, contents, create};
use crate::schedule::on_each_step;
use crate::skiplist::height::FORCED;
use crate::{Direction, OrderedMap, pin};

/// The stopped call is for this key. Its neighbours are two apart, so others fit between.
const KEY: usize = 4;
const NEIGHBOURS: [usize; 3] = [2, 6, 8];
const KEYS: usize = 10;

type Script = &'static [(Call, usize)];

const WRITES: &[Script] = &[
    &[(Remove, 4), (Get, 4)],
    &[(Set, 4), (Get, 4)],
    &[(Remove, 4), (Add, 4), (Get, 4)],
    &[(Add, 4), (RemoveAt, 4)],
    &[(Add, 3), (Add, 5)],
    &[(Add, 5), (Remove, 6)],
    &[(Remove, 2), (Add, 3), (Set, 4)],
    &[(Remove, 6), (Remove, 8)],
    &[(Remove, 2), (Remove, 4), (Remove, 6), (Add, 5)],
];
const READS: &[Script] = &[&[(Get, 4), (Contains, 6), (GetAt, 4), (GetAt, 8), (Contains, 4)]];

/// The heights of the towers at the start, of the stopped call's, and of the script's.
const HEIGHTS: [[usize; 3]; 4] = [[3, 3, 3], [1, 3, 2], [3, 2, 1], [2, 1, 3]];

/// Runs `call` on a new map, and `script` at its `stop`th step. `None` if it has fewer steps.
fn interrupt(
    name: &str,
    (present, heights): (bool, [usize; 3]),
    (stop, script): (usize, Script),
    call: &impl Fn(&dyn OrderedMap) -> History,
) -> Option<(Box<dyn OrderedMap>, History)> {
    let map = Rc::new(create(name));
    FORCED.set(Some(heights[0]));
    let keys = NEIGHBOURS.into_iter().chain(present.then_some(KEY));
    let history = Rc::new(RefCell::new(History::from_iter(keys.map(|k| perform(&**map, Add, k)))));

    let mut steps = 0..;
    on_each_step({
        let (map, history) = (Rc::clone(&map), Rc::clone(&history));
        move || {
            if steps.next() == Some(stop) {
                FORCED.set(Some(heights[2]));
                history.borrow_mut().extend(script.iter().map(|&(c, k)| perform(&**map, c, k)));
                FORCED.set(Some(heights[1]));
            }
        }
    });
    FORCED.set(Some(heights[1]));
    let before = history.borrow().len();
    let own = call(&**map);
    on_each_step(|| ());
    FORCED.set(None);

    let mut history = history.take();
    if history.len() == before {
        return None;
    }
    history.extend(own);
    history.extend((0..KEYS).map(|key| perform(&**map, Get, key)));
    Some((Rc::into_inner(map).expect("the hook is gone"), history))
}

/// Tries every schedule. Then, with all garbage freed, no map may hold a removed node, whether by
/// keeping it allocated or by still linking to it.
fn explore(name: &str, scripts: &[Script], call: impl Fn(&dyn OrderedMap) -> History) {
    let (ledger, mut maps) = (Ledger::new(), Vec::new());
    for start in HEIGHTS.into_iter().flat_map(|heights| [(false, heights), (true, heights)]) {
        for &script in scripts {
            let run = |stop| ledger.track(|| interrupt(name, start, (stop, script), &call));
            for (stop, (map, history)) in (0..).map_while(run).enumerate() {
                assert!(is_linearizable(&history), "{name}, {start:?}, step {stop}: {history:?}");
                maps.push(map);
            }
        }
    }
    assert!(maps.len() >= 2 * HEIGHTS.len() * scripts.len(), "{name} takes no steps");

    let keys: Vec<_> = maps.iter().map(|map| contents(&**map, Direction::Forward).len()).collect();
    // A map is its box and its head, and a key is a node and an entry.
    ledger.settles_at(2 * maps.len() + 2 * keys.iter().sum::<usize>());
    for (map, keys) in maps.into_iter().zip(keys) {
        let removed = (0..KEYS).rev().filter(|&key| map.remove(&bytes(key), &pin()).is_some());
        assert_eq!(removed.count(), keys, "{name}");
    }
    ledger.settles_at(0);
}

#[test]
fn a_lock_free_call_may_stop_anywhere() {
    for name in ["lockfree-list", "lockfree-skiplist"] {
        for call in CALLS {
            explore(name, WRITES, |map| vec![perform(map, call, KEY)]);
        }
    }
}

#[test]
fn a_lazy_read_may_stop_anywhere() {
    for name in ["lazy-list", "lazy-skiplist"] {
        for key in [KEY, 8] {
            explore(name, WRITES, |map| vec![perform(map, Get, key)]);
        }
    }
}

#[test]
fn reads_step_over_a_half_done_write() {
    for name in ["lazy-list", "lockfree-list", "lazy-skiplist", "lockfree-skiplist"] {
        for call in [Set, Remove] {
            explore(name, READS, |map| vec![perform(map, call, KEY)]);
        }
    }
}

#[test]
fn a_scan_without_locks_may_stop_anywhere() {
    for name in
        ["optimistic-list", "lazy-list", "lockfree-list", "lazy-skiplist", "lockfree-skiplist"]
    {
        for (direction, script) in WRITES.iter().flat_map(|script| {
            [Direction::Forward, Direction::Reverse].map(|direction| (direction, *script))
        }) {
            explore(name, &[script], |map| {
                let mut keys = Vec::from_iter(contents(map, direction).iter().map(|pair| pair.0));
                if direction == Direction::Reverse {
                    keys.reverse();
                }
                assert!(keys.is_sorted_by(|a, b| a < b), "{name}: {keys:?}");
                let stays = |key: &usize| !script.contains(&(Remove, *key));
                assert!(NEIGHBOURS.iter().filter(|key| stays(key)).all(|key| keys.contains(key)));
                History::new()
            });
        }
    }
}
