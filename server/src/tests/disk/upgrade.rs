//! A directory of format version 1, opened by this version with a crash or a failure at any step.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::ledger::{Texts, everything};
use super::simulated::{Image, Simulated, Step};
use super::{Connection, ONLY_WHEN_ASKED, read, salvaged, serve, texts};

/// The fixture as a clean stop left it, and with padding after its log as a kill would.
fn old_folders() -> [Image; 2] {
    let snapshot = include_bytes!("../../../tests/persistence/version-1/snapshot-00000002.skv");
    let log = include_bytes!("../../../tests/persistence/version-1/log-00000002.skv");
    [0, 5000].map(|padding| {
        Image::from([
            ("snapshot-00000002.skv".into(), snapshot.to_vec()),
            ("log-00000002.skv".into(), [&log[..], &vec![0; padding]].concat()),
        ])
    })
}

/// A server shows `expected`, and a write to another database is kept beside it.
#[track_caller]
fn assert_goes_on(disk: &Simulated, expected: &Texts, context: &str) {
    let running = serve(disk, "always", ONLY_WHEN_ASKED).expect(context);
    let mut server = Connection::to(running.addr());
    assert!(everything(&mut server) == *expected, "{context}");
    server.check("SELECT 1 => OK\n APPEND new 1 => :1");
    let mut found = texts(read(&disk.image()).expect(context));
    assert!(found.remove("1/new").is_some() && found == *expected, "{context}");
}

#[test]
fn a_kill_or_a_power_cut_at_any_step_of_the_upgrade_loses_nothing() {
    let mut random = SmallRng::seed_from_u64(6);
    for image in old_folders() {
        let (disk, expected) = (Simulated::holding(&image), texts(read(&image).unwrap()));
        assert_eq!(expected.len(), 9);
        let states = Arc::new(Mutex::new(Vec::new()));
        let recorded = states.clone();
        disk.before_each_step(move |disk, step| {
            recorded.lock().extend((step != Step::Read).then(|| disk.state()));
            Ok(())
        });
        let running = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
        Connection::to(running.addr()).check("SAVE => OK");
        drop(running);
        assert!(
            disk.image().values().all(|file| file[8] == 3),
            "a snapshot replaces the old files"
        );

        for (index, state) in states.lock().iter().enumerate() {
            assert_goes_on(
                &Simulated::in_state(state.clone()),
                &expected,
                &format!("kill {index}"),
            );
            for (cut, image) in state.after_each_cut(&mut random) {
                let context = format!("{cut:?} {index}");
                assert!(texts(salvaged(&image)) == expected, "{context}");
                assert_goes_on(&Simulated::holding(&image), &expected, &context);
            }
        }
    }
}

#[test]
fn with_no_room_to_upgrade_the_old_data_is_served_and_writes_wait() {
    let [image, _] = old_folders();
    let expected = texts(read(&image).unwrap());
    // Making the new log, writing its header, and closing the old one.
    for first in 0..3 {
        let (disk, steps) = (Simulated::holding(&image), AtomicUsize::new(0));
        disk.before_each_step(move |_, step| match step {
            Step::Create | Step::Write if steps.fetch_add(1, SeqCst) >= first => {
                Err(io::ErrorKind::StorageFull.into())
            }
            _ => Ok(()),
        });
        let running = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
        let mut server = Connection::to(running.addr());
        assert!(everything(&mut server) == expected);
        server.check("SET a 1 => -MISCONF...");
        assert_goes_on(&Simulated::holding(&disk.image()), &expected, "restarted with room");
        disk.before_each_step(|_, _| Ok(()));
        server.check("SAVE => OK\n SET a 1 => OK");
        assert_eq!(texts(read(&disk.image()).unwrap()).len(), expected.len() + 1);
    }
}
