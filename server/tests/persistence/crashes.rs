//! A server that is killed, stopped under load, or out of room.

use std::io::Write;
use std::thread;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use skipkv_collections::BACKENDS;
use skipkv_testkit::effort;

use super::ledger::{Ledger, WRITERS, everything, verify};
use super::{Connection, Folder, Process, Reply, assert_says};

/// Writes, reads and takes snapshots until `signal`, which comes `delay` after a first reply.
fn load_until(signal: Signal, delay: Duration, process: &Process, ledger: &Ledger) {
    let connect = || Connection::to(process.addr);
    let assert_gone = |cause: String| {
        assert!(!cause.starts_with(char::is_uppercase) || cause.contains("os error"), "{cause}")
    };
    ledger.write(0, 1, &mut connect()).unwrap();
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            let (mut server, depth) = (connect(), 1 + 2 * writer as u64);
            let mut write = move || ledger.write(writer, depth, &mut server).err();
            scope.spawn(move || assert_gone((0..).find_map(|_| write()).unwrap()));
        }
        let (mut reader, mut saver) = (connect(), connect());
        scope.spawn(move || {
            assert_gone((0..).find_map(|_| ledger.observe(&mut reader).err()).unwrap())
        });
        scope.spawn(move || {
            while let Ok(reply) = saver.socket().write_all(b"SAVE\n").and_then(|()| saver.read()) {
                assert_eq!(reply.to_string(), "OK");
            }
        });
        thread::sleep(delay);
        process.signal(signal);
    });
}

#[test]
fn kills_at_random_moments_lose_nothing_that_was_acknowledged_or_shown() {
    let (folder, mut random, mut ledger) =
        (Folder::new(), SmallRng::seed_from_u64(6), Ledger::default());
    let mut within_snapshots = 0;
    for round in 0..=34 * effort() {
        let backend = BACKENDS[round % BACKENDS.len()].name;
        let fsync = ["always", "everysec", "never"][round % 3];
        let order = ["numeric", "bytes"][round / 7 % 2];
        let flags =
            ["--backend", backend, "--fsync", fsync, "--key-order", order, "--threads", "2"];
        let (process, mut server) = folder.spawn(&flags);
        let context = format!("after kill {round}");
        let steps = verify(&everything(&mut server), ledger.promised(), ledger.sent(), &context);
        ledger = Ledger::starting_at(steps);

        let delay = Duration::from_micros(random.random_range(0..60_000));
        load_until(Signal::KILL, delay, &process, &ledger);
        process.wait();
        within_snapshots += usize::from(folder.files().len() > 2);
    }
    println!("steps: {:?}; kills within a snapshot: {within_snapshots}", ledger.promised());
    assert!(within_snapshots > 0 && ledger.promised().iter().all(|&steps| steps > 0));
}

#[test]
fn a_stop_under_load_leaves_a_whole_folder() {
    let (folder, ledger) = (Folder::new(), Ledger::default());
    let (process, _) = folder.spawn(&["--fsync", "everysec"]);
    load_until(Signal::TERM, Duration::from_millis(100), &process, &ledger);
    let (status, logs) = process.wait();
    assert!(status.success(), "{logs}");

    let (process, mut server) = folder.spawn(&[]);
    assert!(!process.first_logs.contains("torn"), "{}", process.first_logs);
    verify(&everything(&mut server), ledger.promised(), ledger.sent(), "after SIGTERM");
}

/// A limit on the size of files makes the kernel cut a write short and fail it, as a full disk does.
#[cfg(target_os = "linux")]
#[test]
fn with_no_room_writes_are_refused_and_reads_go_on() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    let limit_files = |process: &Process, current| {
        let limit = Rlimit { current, ..getrlimit(Resource::Fsize) };
        prlimit(Pid::from_raw(process.id() as i32), Resource::Fsize, limit).unwrap();
    };
    for fsync in ["always", "everysec"] {
        let folder = Folder::new();
        let (process, mut server) = folder.spawn(&["--fsync", fsync]);
        server.check(&format!("SET kept {} => OK\n SET n 0 => OK", "x".repeat(5000)));
        limit_files(&process, Some(5500));
        let replies = (0..100).map(|_| server.ask("INCR n"));
        let accepted = replies.take_while(|reply| matches!(reply, Reply::Integer(_))).count();
        assert!((1..100).contains(&accepted));

        limit_files(&process, Some(100));
        server.check(&format!(
            "GET n => {accepted}
             DEL kept => -MISCONF cannot write to the data directory: File too large...
             SAVE => -ERR no snapshot was saved: File too large...
             STRLEN kept => :5000"
        ));
        let info = server.ask("INFO persistence").to_string();
        assert_says(&info, &["aof_last_write_status:err", "rdb_last_bgsave_status:err"]);

        limit_files(&process, getrlimit(Resource::Fsize).current);
        server.check(&format!("SAVE => OK\n INCR n => :{}", accepted + 1));
        limit_files(&process, Some(1));
        server.check("INCR n => -MISCONF...");
        process.signal(Signal::TERM);
        let (status, logs) = process.wait();
        assert_eq!(status.code(), Some(1));
        assert_says(&logs, &["stopped unable to write the log: File too large"]);
        folder.serve(&[]).1.check(&format!("GET n => {}\n STRLEN kept => :5000", accepted + 1));
    }
}
