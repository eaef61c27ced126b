//! What a journal is told and when, rolling back, and snapshots.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use super::*;

/// Keeps every revision from now on for a sink that stores none by itself.
fn attach_sink(space: &Keyspace) {
    space.pipeline.attach_sink(0);
    space.set_journal(space.pipeline.clone());
}

#[test]
fn copied_and_shared_old_values_are_rolled_back_in_order() {
    let space = default_keyspace();
    attach_sink(&space);
    let mut random = SmallRng::seed_from_u64(1);
    let mut write = || {
        as_worker(&space, 0, |access| {
            for _ in 0..10 {
                (0..300).for_each(|_| edit_at_random(access, &mut random));
                transact_at_random(access, &mut random);
                access.commit();
            }
        });
    };
    for _ in 0..5 {
        write();
        space.pipeline.report_durable(space.pipeline.next_batch().unwrap().last);
        let before = contents(&space);
        write();
        space.pipeline.next_batch().unwrap();
        // Another thread has another lane.
        thread::scope(|scope| scope.spawn(&mut write).join().unwrap());
        write();
        space.roll_back(|undo| assert!(space.pipeline.report_lost(String::new(), undo) > 0));
        assert!(contents(&space) == before);
    }
}

#[test]
fn a_snapshot_lets_go_of_each_database_that_it_has_written() {
    let space = default_keyspace();
    as_worker(&space, 0, |access| {
        set(access, "k", b"", None);
        access.select(1);
        set(access, "k", &[0; 1 << 20], None);
    });
    let (first, mut owners) = (space.databases.get(0).share_table(&pin()), Vec::new());
    let write = |_: &[u8]| {
        owners.push(Arc::strong_count(&first));
        Continue(())
    };
    space.snapshot(|| Some(0), write);
    assert_eq!(owners[0], Arc::strong_count(&first));
}

/// Takes its time over each revision.
#[derive(Default)]
struct Slow {
    begun: AtomicUsize,
    finished: AtomicUsize,
}

impl Journal for Slow {
    fn refusal(&self) -> Option<String> {
        None
    }

    fn append(&self, _: &mut ChunkedBytes, _: Undo, _: bool) -> Option<u64> {
        self.begun.fetch_add(1, SeqCst);
        thread::sleep(Duration::from_millis(50));
        Some(self.finished.fetch_add(1, SeqCst) as u64 + 1)
    }

    fn hurry(&self) {}
}

#[test]
fn nobody_sees_a_write_before_the_journal_has_it() {
    let looks: [fn(&mut Access) -> bool; 4] = [
        |access| exists(access, "k").unwrap(),
        |access| access.count(&[Interval::everything()]).unwrap() == 1,
        |access| access.key_count().unwrap() == 1,
        |access| {
            let mut is_there = false;
            let keep = |old: Option<Record>| {
                is_there = old.is_some();
                Edit::Keep
            };
            access.update(&Probe::new(&encode("k")), keep).unwrap();
            is_there
        },
    ];
    for look in looks {
        let (space, journal) = (default_keyspace(), Arc::new(Slow::default()));
        space.set_journal(journal.clone());
        thread::scope(|scope| {
            scope.spawn(|| as_worker(&space, 0, |access| set(access, "k", b"", None)));
            eventually(|| journal.begun.load(SeqCst) == 1);
            assert!(as_worker(&space, 1, look));
            assert_eq!(journal.finished.load(SeqCst), 1);
        });
    }
}

#[test]
fn a_snapshot_that_begins_during_a_transaction_shows_none_of_it() {
    for seed in 0..40 {
        let (space, mut random) = (default_keyspace(), SmallRng::seed_from_u64(seed));
        as_worker(&space, 0, |access| (0..300).for_each(|_| edit_at_random(access, &mut random)));
        attach_sink(&space);
        let (before, loaded) = (contents(&space), default_keyspace());
        thread::scope(|scope| {
            as_worker(&space, 0, |access| {
                transact_at_random(access, &mut random);
                if seed % 4 == 0 {
                    access.flush();
                }
                let (cut, was_cut) = mpsc::channel();
                let write = |effects: &[u8]| {
                    loaded.load(Effect::decode(effects)).unwrap();
                    Continue(())
                };
                let space = &space;
                scope.spawn(move || space.snapshot(|| cut.send(()).ok().map(|()| 0), write));
                was_cut.recv().unwrap();
                edit_at_random(access, &mut random);
                access.commit();
            });
        });
        assert!(contents(&loaded) == before, "seed {seed}");
    }
}
