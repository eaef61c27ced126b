//! A disk that the data alone has filled, and `FLUSHALL` as the way out.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::ledger::{Texts, everything};
use super::simulated::{Room, Simulated, Step};
use super::{Connection, ONLY_WHEN_ASKED, Policy, Reply, Stall, eventually, read, serve, texts};
use crate::Server;

fn set(key: usize) -> String {
    format!("SET {key} {}", "v".repeat(3000))
}

/// A server that refuses writes on a disk with no block or inode left, and the data that it holds.
fn filled(fsync: &str, snapshots: usize) -> (Simulated, Server, Texts) {
    let disk = Simulated::default();
    let running = serve(&disk, fsync, ONLY_WHEN_ASKED).unwrap();
    let mut server = Connection::to(running.addr());
    server.check("MSET old 1 deleted 1 => OK\n MOVE old 1 => :1");
    (0..snapshots).for_each(|_| server.check("SAVE => OK"));
    server.check("DEL deleted => :1");
    disk.set_capacity(Room { blocks: 12, ..disk.used() });
    assert!((0..100).any(|key| matches!(server.ask(&set(key)), Reply::Error(_))));
    disk.set_capacity(disk.used());
    let data = everything(&mut server);
    (disk, running, data)
}

#[track_caller]
fn assert_takes_writes(disk: &Simulated, server: &mut Connection, context: &str) {
    (0..5).for_each(|key| assert_eq!(server.ask(&set(key)).to_string(), "OK", "{context}"));
    assert!(texts(read(&disk.image()).expect(context)) == everything(server), "{context}");
}

#[test]
fn flushall_makes_room_also_after_a_restart() {
    for (fsync, snapshots) in [("always", 0), ("always", 2), ("everysec", 0), ("never", 2)] {
        for restarts in [false, true] {
            let (disk, mut running, _) = filled(fsync, snapshots);
            Connection::to(running.addr()).check(
                "DEL 0 => -MISCONF...
                 FLUSHDB => -MISCONF...
                 SAVE => -ERR no snapshot was saved...",
            );
            if restarts {
                drop(running);
                running = serve(&disk, fsync, ONLY_WHEN_ASKED).unwrap();
            }
            let mut server = Connection::to(running.addr());
            server.check("FLUSHALL => OK\n DBSIZE => :0");
            assert_takes_writes(&disk, &mut server, fsync);
            let names: Vec<_> = disk.image().into_keys().collect();
            match snapshots {
                0 => assert_eq!(names, ["log-00000001.skv"]),
                _ => assert_eq!(names, ["log-00000004.skv", "snapshot-00000004.skv"]),
            }
        }
    }
}

#[test]
fn a_crash_at_any_step_leaves_all_the_data_or_none() {
    let mut random = SmallRng::seed_from_u64(6);
    for snapshots in [0, 2] {
        let (disk, running, before) = filled("always", snapshots);
        let states = Arc::new(Mutex::new(Vec::new()));
        let recorded = states.clone();
        disk.before_each_step(move |disk, step| {
            recorded.lock().extend((step != Step::Read).then(|| disk.state()));
            Ok(())
        });
        Connection::to(running.addr()).check("FLUSHALL => OK");
        let (mut states, capacity) = (states.lock().clone(), Room { blocks: 12, ..disk.used() });
        let acknowledged = states.len();
        states.push(disk.state());

        for (index, state) in states.iter().enumerate() {
            let cuts = state.after_each_cut(&mut random).into_iter();
            let disks = cuts.map(|(_, image)| Simulated::holding(&image));
            for disk in disks.chain([Simulated::in_state(state.clone())]) {
                let context = format!("{snapshots} snapshots, step {index}");
                let checked = texts(read(&disk.image()).expect(&context));
                disk.set_capacity(capacity);
                let running = serve(&disk, "always", ONLY_WHEN_ASKED).expect(&context);
                let mut server = Connection::to(running.addr());
                let found = everything(&mut server);
                assert!(found == checked, "{context}");
                assert!(found.is_empty() || found == before && index < acknowledged, "{context}");
                server.check("FLUSHALL => OK");
                assert_takes_writes(&disk, &mut server, &context);
            }
        }
    }
}

/// Fails `count` steps from the `first`. Says if it came to that.
fn survives(snapshots: usize, first: usize, count: usize) -> bool {
    let context = format!("{snapshots} snapshots, failing {count} from step {first}");
    let (disk, running, before) = filled("always", snapshots);
    let steps = Arc::new(AtomicUsize::new(0));
    let counted = steps.clone();
    disk.before_each_step(move |_, step| {
        let fails =
            step != Step::Read && (first..first + count).contains(&counted.fetch_add(1, SeqCst));
        if fails { Err(io::Error::other("the disk is broken")) } else { Ok(()) }
    });
    let mut server = Connection::to(running.addr());
    let is_flushed = server.ask("FLUSHALL").to_string() == "OK";
    let reached = steps.load(SeqCst) > first;
    let expected = if is_flushed { Texts::new() } else { before };
    assert!(everything(&mut server) == expected, "{context}");
    disk.before_each_step(|_, _| Ok(()));

    let stored = texts(read(&disk.image()).expect(&context));
    if stored == expected {
        disk.set_capacity(Room { blocks: 100, inodes: 100 });
        server.check("SAVE => OK");
        assert_takes_writes(&disk, &mut server, &context);
    } else {
        // The marker could neither be synced nor taken back.
        assert!(stored.is_empty() && (first, count) == (1, 2), "{context}");
        server.check("SAVE => -ERR no snapshot was saved: something else has written...");
    }
    reached
}

#[test]
fn any_step_may_fail() {
    for (snapshots, count) in [(0, 1), (0, 2), (2, 1), (2, 2)] {
        let reached = (0..).take_while(|&first| survives(snapshots, first, count)).count();
        assert!(reached > 8, "erasing takes more than {reached} steps");
    }
}

#[test]
fn a_flushall_that_has_waited_for_a_rollback_is_not_reported_as_lost_with_it() {
    let (disk, running, _) = filled("always", 1);
    let connect = || Connection::to(running.addr());
    let (mut writer, mut server) = (connect(), connect());
    server.check("FLUSHALL => OK");
    // Both wait for the keyspace, and either may get it first.
    for _ in 0..10 {
        server.check("SET old 1 => OK");
        // The name sends the transaction to the blocking pool, where it waits without starting over.
        server.ask_all(["MULTI", "CLIENT SETNAME long", "FLUSHALL"]);
        let stall = Stall::at(&disk, Step::Truncate);
        writer.send_bytes(format!("SET large {}\n", "v".repeat(50_000)).as_bytes());
        stall.await_step();
        running.shared.keyspace.roll_back(|_| {
            drop(stall);
            server.send_bytes(b"EXEC\n");
            std::thread::sleep(Duration::from_millis(30));
        });
        assert_eq!(server.read().unwrap().to_string(), "[OK, OK]");
        writer.read().unwrap();
    }
    assert_takes_writes(&disk, &mut server, "after EXEC");
}

#[test]
fn room_is_made_unasked_once_every_key_has_expired() {
    let disk = Simulated::default();
    disk.set_capacity(Room { blocks: 12, inodes: 1 });
    let policy = Policy { retry_delay: Duration::from_millis(1), ..ONLY_WHEN_ASKED };
    let running = serve(&disk, "always", policy).unwrap();
    let mut server = Connection::to(running.addr());
    let is_refused = |reply| matches!(reply, Reply::Error(_));
    assert!((0..100).any(|key| is_refused(server.ask(&format!("{} EX 1000", set(key))))));
    running.shared.keyspace.skew_clock(2_000_000);
    eventually(|| !is_refused(server.ask(&set(0))));
    assert_eq!(read(&disk.image()).unwrap().len(), 1);
}
