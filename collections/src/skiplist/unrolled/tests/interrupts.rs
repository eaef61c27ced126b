//! Stops a call at each of its steps in turn, and changes the list meanwhile.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use super::*;
use crate::schedule::on_each_step;

/// The keys that [`interrupt`] leaves alone, among all those below 32.
const STEADY: [[u8; 1]; 4] = [[3], [11], [19], [27]];

/// Runs `read`, and at its `stop`th step removes the other keys of `window` from a dense list, or
/// adds them to a sparse one, and moves the nodes at its start. A reader holds no lock, so that can
/// happen on the same thread. Returns whether the read took that many steps.
fn interrupt(
    read: &dyn Fn(&UnrolledSkipList<4>),
    dense: bool,
    window: Range<u8>,
    stop: u32,
) -> bool {
    let list = Rc::new(UnrolledSkipList::<4>::default());
    let keys = (0..32u8).map(|number| [number * 7 % 32]);
    for key in keys.filter(|key| dense || key[0] % 4 == 0 || STEADY.contains(key)) {
        list.add(&key, b"", &pin());
    }
    let steps = Rc::new(Cell::new(0));
    let (writer, taken) = (list.clone(), steps.clone());
    on_each_step(move || {
        if taken.replace(taken.get() + 1) == stop {
            for key in window.clone().map(|number| [number]).filter(|key| !STEADY.contains(key)) {
                let change =
                    || if dense { Change::Remove } else { Change::Put(Entry::new(&key, b"")) };
                writer.update(&key, &pin(), &mut |_| change());
            }
            writer.compact_nodes(
                &[window.start],
                Some(&[window.start + 1]),
                &Compaction::begin(),
                &pin(),
            );
        }
    });
    read(&list);
    on_each_step(|| ());
    steps.get() > stop
}

fn interrupt_everywhere(read: impl Fn(&UnrolledSkipList<4>)) {
    for dense in [false, true] {
        for window in (0..28).step_by(3).flat_map(|low| [low..low + 2, low..low + 5, low..32]) {
            let stops = (0..).take_while(|&stop| interrupt(&read, dense, window.clone(), stop));
            assert!(stops.count() > 0);
        }
    }
}

#[test]
fn a_move_may_stop_anywhere_while_the_leaf_on_its_left_splits() {
    let gives_up = |&stop: &u32| {
        let (list, guard) = (Rc::new(UnrolledSkipList::<4>::default()), &pin());
        (0..40).for_each(|number| assert!(list.add(&[number], b"", guard)));
        // A move locks the parent, so only a first child's neighbour can split meanwhile.
        let parent = list.descend(&mut Sought::new(&[20]), 1, list.ranker, guard);
        let (writer, left_key, taken) = (list.clone(), parent.node.low()[0] - 1, Cell::new(0));
        let left = parent.node.child(0).unwrap().prev().unwrap().version.load(Relaxed);
        let is_left_free = move |list: &UnrolledSkipList<4>| {
            let guard = &pin();
            let above = list.descend(&mut Sought::new(&[left_key]), 1, list.ranker, guard).node;
            above.child(above.count() - 1).unwrap().version.load(Relaxed) == left
        };
        on_each_step(move || {
            if taken.replace(taken.get() + 1) == stop && is_left_free(&writer) {
                (0..4).for_each(|more| assert!(writer.add(&[left_key, more], b"", &pin())));
            }
        });
        let old = parent.node.pointer(0).cast();
        let moved = list.replace(parent, 0);
        on_each_step(|| ());
        // SAFETY: a move that succeeds has taken the old node out of the list.
        moved.inspect(|()| unsafe { list.retire(old, guard) });
        check(&list);
        moved.is_none()
    };
    assert_eq!((0..16).filter(gives_up).count(), 2);
}

#[test]
fn a_lookup_may_stop_anywhere_while_nodes_split_and_merge() {
    interrupt_everywhere(|list| {
        let guard = &pin();
        let mut probes = STEADY.each_ref().map(|key| Probe::new(key));
        list.locate(&mut probes, guard);
        for probe in &probes {
            assert_eq!(list.get_at(probe, guard).map(EntryRef::key), Some(probe.key()));
            assert_eq!(list.get(probe.key(), guard).map(EntryRef::key), Some(probe.key()));
        }
    });
}

#[test]
fn a_scan_may_stop_anywhere_while_nodes_split_and_merge() {
    for direction in [Direction::Forward, Direction::Reverse] {
        interrupt_everywhere(|list| {
            let mut keys = keys_of(list, direction);
            if direction == Direction::Reverse {
                keys.reverse();
            }
            assert!(keys.is_sorted_by(|a, b| a < b), "{keys:?}");
            assert!(STEADY.iter().all(|key| keys.contains(&key.to_vec())), "{keys:?}");
        });
    }
}

#[test]
fn a_scan_that_vouches_for_itself_shows_the_keys_from_before_a_change_or_after_it() {
    let vouched = Cell::new([0, 0]);
    for direction in [Direction::Forward, Direction::Reverse] {
        interrupt_everywhere(|list| {
            // The steps of these scans are counted too, so only some stops fall in the checked one.
            let (before, mut keys) = (keys_of(list, direction), Vec::new());
            let is_whole =
                list.scan_and_check((Unbounded, Unbounded), direction, &pin(), &mut |entry| {
                    keys.push(entry.key().to_vec());
                    ControlFlow::Continue(())
                });
            assert!(!is_whole || keys == before || keys == keys_of(list, direction), "{keys:?}");
            vouched.update(|[no, yes]| [no + usize::from(!is_whole), yes + usize::from(is_whole)]);
        });
    }
    assert!(vouched.get().iter().all(|&count| count > 100), "{:?}", vouched.get());
}
