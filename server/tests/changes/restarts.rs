//! Which cursors a new run of the server honours.

use rustix::process::Signal;
use skipkv_testkit::{Connection, Folder, Mirror, eventually, run};

use super::serve;

const WRITES: &str = "MSET a 1 b 2;APPEND a x;PEXPIREAT b 9000000000000;DEL a;DELRANGE b c";

/// Runs `work` on a server, and ends that with `signal`.
fn in_one_run<T>(folder: &Folder, signal: Signal, work: impl FnOnce(&mut Connection) -> T) -> T {
    let (process, mut db) = folder.spawn(&[]);
    let result = work(&mut db);
    process.signal(signal);
    process.wait();
    result
}

#[test]
fn a_cursor_outlives_a_stop_a_kill_and_a_snapshot() {
    for (signal, last) in [
        (Signal::TERM, "PING"),
        (Signal::KILL, "PING"),
        (Signal::TERM, "SAVE"),
        (Signal::KILL, "SAVE"),
    ] {
        let folder = Folder::new();
        let (first, before) = in_one_run(&folder, signal, |db| {
            db.run("SET early 1");
            let first = db.cursor();
            db.run(&format!("{WRITES};{last};{WRITES}"));
            let before = db.since(&first).unwrap();
            db.run(&format!("SET unread 1;{last}"));
            (first, before)
        });
        assert_eq!(before.changes.len(), 12);
        // Nobody asks for changes in this run.
        in_one_run(&folder, signal, |db| db.run(&format!("DEL unread;{last}")));

        let (_server, mut db) = folder.serve(&[]);
        db.run("SET late 1");
        let (all, rest) = (db.since(&first).unwrap(), db.since(&before.cursor).unwrap());
        assert_eq!(rest.text(), "set unread 1 nil; del unread; set late 1 nil");
        assert_eq!(all.changes, [before.changes, rest.changes].concat());
    }
}

#[test]
fn cursors_outlive_restarts_with_no_writes() {
    for first in ["PING", "SET a 1"] {
        let (folder, mut cursors) = (Folder::new(), Vec::<String>::new());
        for (signal, request) in [
            (Signal::KILL, first),
            (Signal::KILL, "PING"),
            (Signal::TERM, "PING"),
            (Signal::KILL, "SAVE"),
            (Signal::KILL, "PING"),
        ] {
            in_one_run(&folder, signal, |db| {
                db.run(request);
                for cursor in &cursors {
                    assert_eq!(db.since(cursor).expect("compacted").changes, []);
                }
                cursors.push(db.cursor());
            });
        }
        in_one_run(&folder, Signal::KILL, |db| db.run("SET b 1"));
        let (_server, mut db) = folder.serve(&[]);
        for cursor in &cursors {
            assert_eq!(db.since(cursor).expect("compacted").text(), "set b 1 nil");
        }
    }
}

#[test]
fn a_key_that_expires_while_the_server_is_down_is_reported() {
    let folder = Folder::new();
    let cursor = in_one_run(&folder, Signal::KILL, |db| {
        let cursor = db.cursor();
        db.run("SET a 1 PX 5");
        cursor
    });
    let (_server, mut db) = folder.serve(&[]);
    let set = db.page(&format!("CHANGES - + AFTER {cursor} LIMIT 1"));
    let expired = db.page(&format!("CHANGES - + AFTER {} BLOCK 0", set.cursor));
    assert_eq!([set.text(), expired.text()], ["set a", "expired a"]);
}

#[test]
fn a_restart_with_less_history_compacts_only_the_older_cursors() {
    for last in ["PING", "SAVE"] {
        let folder = Folder::new();
        let (old, recent) = in_one_run(&folder, Signal::KILL, |db| {
            let old = db.cursor();
            db.flood(256);
            let recent = db.cursor();
            db.run(&format!("SET a 1;{last}"));
            (old, recent)
        });
        let (_server, mut db) = folder.serve(&["--history-size", "64KiB"]);
        assert!(db.history_bytes() <= 64 << 10);
        db.assert_compacted(&old);
        assert_eq!(db.since(&recent).expect("compacted").text(), "set a 1 nil");
    }
}

#[test]
fn a_restart_with_more_history_does_not_hide_a_gap_in_it() {
    for last in ["PING", "SAVE"] {
        let folder = Folder::new();
        let (process, mut db) = folder.spawn(&["--history-size", "4KiB"]);
        let old = db.cursor();
        db.flood(16);
        eventually(|| db.history_bytes() == 0);
        db.run("SET unrecorded 1");
        let recent = db.cursor();
        db.run(&format!("SET a 1;{last}"));
        drop(process);

        let (_server, mut db) = folder.serve(&[]);
        assert!(db.since(&old).is_none_or(|page| page.changes.len() == 18));
        assert_eq!(db.since(&recent).expect("compacted").text(), "set a 1 nil");
    }
}

#[test]
fn a_range_delete_is_not_misread_under_the_other_key_order() {
    let folder = Folder::new();
    let mut mirror = in_one_run(&folder, Signal::KILL, |db| {
        db.run("MSET 1 x 2 x 10 x 25 x 100 x");
        let mirror = Mirror::start(db, "RANGE - +", false).unwrap();
        db.run("DELRANGE 2 30");
        mirror
    });
    let (_server, mut db) = folder.serve(&["--key-order", "bytes"]);
    let keys = db.since(&mirror.cursor).map(|page| {
        mirror.apply(&page);
        Vec::from_iter(mirror.entries.into_keys())
    });
    assert!(keys.as_ref().is_none_or(|keys| *keys == [&b"1"[..], b"100"]), "{keys:?}");
}

/// A cursor from before each of some writes, and one from after them.
fn cursors_among_writes(db: &mut Connection) -> Vec<String> {
    let mut cursors = vec![db.cursor()];
    for write in WRITES.split(';') {
        db.run(write);
        cursors.push(db.cursor());
    }
    cursors
}

/// Checks that the cursors are refused before, while and after the server passes their revisions.
#[track_caller]
fn assert_foreign(db: &mut Connection, cursors: &[String]) {
    db.cursor();
    for _ in 0..2 * cursors.len() {
        cursors.iter().for_each(|cursor| db.assert_compacted(cursor));
        db.run("INCR n");
    }
}

#[test]
fn a_cursor_from_another_history_is_compacted() {
    let (folder, other, salvaged) = (Folder::new(), Folder::new(), Folder::new());
    let in_memory = cursors_among_writes(&mut serve(&[]).1);
    let on_disk = cursors_among_writes(&mut folder.serve(&[]).1);
    let (code, report) = run(&["check", &folder.path, "--salvage", &salvaged.path]);
    assert_eq!(code, 0, "{report}");
    let cursors = [in_memory, on_disk].concat();
    assert_foreign(&mut serve(&[]).1, &cursors);
    assert_foreign(&mut other.serve(&[]).1, &cursors);
    assert_foreign(&mut salvaged.serve(&[]).1, &cursors);
}

#[test]
fn a_directory_that_is_put_back_compacts_the_cursors_that_it_never_reached() {
    let folder = Folder::new();
    // The copy is taken in the middle of a run, as a snapshot of the file system would be.
    let (shared, copy, mut lost) = in_one_run(&folder, Signal::KILL, |db| {
        db.run("SET early 1");
        let shared = db.cursor();
        db.run("SET kept 1");
        let copy = Folder::copy_of(&folder.path);
        db.run("SET lost 1");
        (shared, copy, cursors_among_writes(db))
    });
    lost.extend(in_one_run(&folder, Signal::TERM, cursors_among_writes));

    for last in ["PING", "SAVE", "PING"] {
        in_one_run(&copy, Signal::KILL, |db| {
            assert_foreign(db, &lost);
            let page = db.since(&shared).expect("compacted");
            assert!(page.text().starts_with("set kept 1 nil; set n 1 nil; "), "{}", page.text());
            db.run(last);
        });
    }
}
