//! A disk that fills up or fails: nothing is acknowledged falsely, and the directory still opens.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use super::ledger::{Ledger, WRITERS, everything, verify};
use super::simulated::{Simulated, Step};
use super::{Connection, ONLY_WHEN_ASKED, Policy, Reply, eventually, read, serve, texts};

const CAUSE: &str = "the disk is full";

pub fn fail_if(fails: bool) -> io::Result<()> {
    if fails { Err(io::Error::new(ErrorKind::StorageFull, CAUSE)) } else { Ok(()) }
}

pub fn fail_at(disk: &Simulated, steps: &'static [Step]) {
    disk.before_each_step(|_, step| fail_if(steps.contains(&step)));
}

/// Fails `count` steps from the `first`, under writes and snapshots. Says if it came to that.
fn survives(fsync: &str, first: usize, count: usize) -> bool {
    let context = format!("{fsync}, failing {count} from step {first}");
    let (disk, ledger) = (Simulated::default(), Ledger::default());
    let server = serve(&disk, fsync, ONLY_WHEN_ASKED).unwrap();
    let connect = || Connection::to(server.addr());
    let steps = Arc::new(AtomicUsize::new(0));
    let counted = steps.clone();
    disk.before_each_step(move |_, step| match step {
        Step::Read | Step::Truncate => Ok(()),
        _ => fail_if((first..first + count).contains(&counted.fetch_add(1, SeqCst))),
    });

    let assert_explained = |error: &str| assert!(error.contains(CAUSE), "{context}: {error}");
    let acknowledged = thread::scope(|scope| {
        let writers: [_; WRITERS] = std::array::from_fn(|writer| {
            let (ledger, mut server) = (&ledger, connect());
            let mut write = move || {
                ledger.write(writer, 1, &mut server).map_err(|error| assert_explained(&error))
            };
            scope.spawn(move || (0..5).take_while(|_| write().is_ok()).count() as u64)
        });
        scope.spawn(|| {
            (0..3)
                .filter_map(|_| ledger.observe(&mut connect()).err())
                .for_each(|error| assert_explained(&error))
        });
        for reply in connect().ask_all(["SAVE", "SAVE"]) {
            if let Reply::Error(error) = reply {
                assert_explained(&error);
            }
        }
        writers.map(|writer| writer.join().unwrap())
    });
    assert_eq!(ledger.promised(), acknowledged, "{context}: a refused write was shown");
    // Removing expired keys is a write too, and may be the one that fails.
    eventually(|| matches!(connect().ask("DBSIZE"), Reply::Integer(_)));
    let reached = steps.load(SeqCst) > first;

    // Exactly what was acknowledged, in memory and in the directory.
    let (mut server, promised) = (connect(), ledger.promised());
    verify(&everything(&mut server), promised, promised, &context);
    verify(&texts(read(&disk.image()).expect(&context)), promised, promised, &context);

    fail_at(&disk, &[]);
    server.check("SAVE => OK");
    let ledger = Ledger::starting_at(promised);
    ledger.write(0, 4, &mut server).expect(&context);
    verify(&texts(read(&disk.image()).expect(&context)), ledger.sent(), ledger.sent(), &context);
    reached
}

#[test]
fn any_step_may_fail_once_or_for_good() {
    for (fsync, count) in [("always", 1), ("always", 1000), ("everysec", 1), ("everysec", 1000)] {
        let reached = (0..).take_while(|&first| survives(fsync, first, count)).count();
        assert!(reached > 20, "two snapshots take more than {reached} steps");
    }
}

#[test]
fn only_the_replies_that_rest_on_a_lost_write_become_errors() {
    for (fsync, steps) in
        [("always", &[Step::Sync]), ("always", &[Step::Write]), ("never", &[Step::Write])]
    {
        let disk = Simulated::default();
        let server = serve(&disk, fsync, ONLY_WHEN_ASKED).unwrap();
        let mut server = Connection::to(server.addr());
        server.check("MSET a old b old => OK\n PEXPIREAT b 9000000000000 => :1");
        fail_at(&disk, steps);
        let replies =
            server.ask_all(["GET a", "MSET a new b new c new", "ECHO between", "GET a", "PING"]);
        let replies = Reply::Array(replies).texts();
        assert_eq!([&replies[0], &replies[2], &replies[4]], ["old", "between", "PONG"]);
        assert!(replies[1].starts_with("-MISCONF") && replies[1].contains(CAUSE), "{replies:?}");
        // The read may have had a turn of its own, after the undoing.
        assert!(replies[3] == replies[1] || replies[3] == "old", "{replies:?}");
        server.check(
            "MGET a b c => [old, old, nil]
             PEXPIRETIME b => :9000000000000
             DBSIZE => :2
             DEL a => -MISCONF cannot write to the data directory: the disk is full...",
        );
    }
}

#[test]
fn writes_resume_unasked_once_the_disk_works() {
    let disk = Simulated::default();
    let policy = Policy { retry_delay: Duration::from_millis(1), ..ONLY_WHEN_ASKED };
    let server = serve(&disk, "always", policy).unwrap();
    let mut server = Connection::to(server.addr());
    fail_at(&disk, &[Step::Write]);
    server.check("INCR n => -MISCONF...");
    fail_at(&disk, &[]);
    eventually(|| server.ask("INCR n") == Reply::Integer(1));
}

#[test]
fn a_failed_background_sync_stops_writes_and_keeps_what_was_acknowledged() {
    let disk = Simulated::default();
    let server = serve(&disk, "everysec", ONLY_WHEN_ASKED).unwrap();
    let mut server = Connection::to(server.addr());
    fail_at(&disk, &[Step::Sync]);
    let mut accepted = 0;
    eventually(|| {
        let refused = server.ask("INCR n").to_string().contains(CAUSE);
        accepted += usize::from(!refused);
        refused
    });
    server.check(&format!("GET n => {accepted}"));
    assert_eq!(texts(read(&disk.image()).unwrap())["n"], accepted.to_string());
}

#[test]
fn every_kind_of_lost_write_is_undone_without_reading_the_disk() {
    let long = "x".repeat(20_000);
    for writes in [
        "SET a new;DEL b;SET new 1",
        "APPEND long more;SETRANGE long 5 patch;APPEND a more;PERSIST b;PEXPIRE long 100000",
        "DELRANGE a b;SET a again;POP - +",
        "MOVE a 1;RENAME long b;SELECT 1;FLUSHDB;SET c 1;FLUSHALL;SELECT 0",
    ] {
        for writes in [writes.into(), format!("MULTI;{writes};EXEC")] {
            let disk = Simulated::default();
            let running = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
            let mut server = Connection::to(running.addr());
            server.check(&format!(
                "MSET a old other old long {long} => OK
                 SET b old PXAT 9000000000000 => OK
                 MOVE other 1 => :1"
            ));
            let (before, bytes) = (everything(&mut server), server.stat("memory_bytes"));
            fail_at(&disk, &[Step::Write, Step::Read, Step::Rename]);
            let replies = Reply::Array(server.ask_all(writes.split(';'))).to_string();
            assert!(replies.contains("-MISCONF"), "{replies}");
            assert!(everything(&mut server) == before, "{writes}");
            assert_eq!(server.stat("memory_bytes"), bytes, "{writes}");
            fail_at(&disk, &[]);
            server.check("SAVE => OK");
            assert!(texts(read(&disk.image()).unwrap()) == before, "{writes}");
        }
    }
}

#[test]
fn a_key_that_expires_during_the_snapshot_that_ends_a_failure_stays_gone() {
    let disk = Simulated::default();
    let running = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
    let mut server = Connection::to(running.addr());
    server.check("SET t brief PX 1500 => OK");
    fail_at(&disk, &[Step::Write]);
    assert!(matches!(server.ask("SET refused x"), Reply::Error(_)));

    let (addr, was_saved) = (running.addr(), Arc::new(AtomicUsize::new(0)));
    let saved = Arc::clone(&was_saved);
    disk.before_each_step(move |disk, step| {
        let draft = disk.image().remove("snapshot-00000002.skv.tmp").unwrap_or_default();
        if step == Step::Rename && draft.windows(5).any(|bytes| bytes == b"brief") {
            saved.fetch_add(1, SeqCst);
            eventually(|| Connection::to(addr).ask("GET t") == Reply::Nil);
        }
        Ok(())
    });
    server.check("SAVE => OK");
    assert_eq!(was_saved.load(SeqCst), 1);
    server.check("GET t => nil");
    assert!(read(&disk.image()).unwrap().is_empty());
}

#[test]
fn a_start_needs_no_room() {
    let disk = Simulated::default();
    let running = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
    Connection::to(running.addr()).check("SET a 1 => OK");
    fail_at(&disk, &[Step::Create, Step::Write]);
    drop(running);
    let running = serve(&disk, "always", ONLY_WHEN_ASKED).unwrap();
    Connection::to(running.addr()).check("GET a => 1");
}

#[test]
fn hundreds_of_logs_are_written_loaded_and_removed_with_a_few_open_files() {
    let disk = Simulated::default();
    let running = serve(&disk, "everysec", ONLY_WHEN_ASKED).unwrap();
    let mut server = Connection::to(running.addr());
    // Each snapshot fails at its last rename, after the log has moved on to a new file.
    disk.before_each_step(|disk, step| {
        let is_log_draft = |name: &String| name.starts_with("log") && name.ends_with(".tmp");
        fail_if(step == Step::Rename && !disk.image().keys().any(is_log_draft))
    });
    (0..200).for_each(|_| drop(server.ask_all(["INCR n", "SAVE"])));
    drop(running);
    assert_eq!(disk.image().len(), 201);
    fail_at(&disk, &[]);
    let running = serve(&disk, "everysec", ONLY_WHEN_ASKED).unwrap();
    Connection::to(running.addr()).check("GET n => 200\n SAVE => OK");
    assert_eq!(disk.image().len(), 2);
    assert!(disk.most_open_files() <= 5, "{}", disk.most_open_files());
}
