//! A flush takes its database's values out of the history, and so does age.

use std::thread::sleep;
use std::time::Duration;

use skipkv_testkit::{Connection, Folder, eventually, holds};

fn is_in_snapshot(folder: &Folder, db: &mut Connection, text: &str) -> bool {
    db.check("SAVE => OK");
    folder.files().values().any(|file| holds(file, text))
}

#[test]
fn a_flush_takes_out_its_own_databases_values_and_no_change() {
    let folder = Folder::new();
    let (running, mut db) = folder.serve(&[]);
    let cursor = db.cursor();
    db.run("SET a secret; APPEND a -secret; DEL a; SELECT 1; SET b other; SELECT 0");
    assert!(is_in_snapshot(&folder, &mut db, "secret"));
    db.run("MULTI; FLUSHDB; SET c after; EXEC");

    let check = |db: &mut Connection| {
        db.check(&format!("CHANGES - + AFTER {cursor} WITHVALUES => -COMPACTED a flush has..."));
        let changes = db.page(&format!("CHANGES - + AFTER {cursor}")).text();
        assert_eq!(changes, "set a; patch a; del a; delrange - +, set c");
        let changes = db.page(&format!("PREFIXCHANGES c AFTER {cursor} WITHVALUES")).text();
        assert_eq!(changes, "delrange - +, set c after nil");
        db.run("SELECT 1");
        assert_eq!(db.since(&cursor).unwrap().text(), "set b other nil");
    };
    check(&mut db);
    drop((db, running));
    // The first restart has the flush in the log, and the second in the snapshot.
    for _ in 0..2 {
        let (_running, mut db) = folder.serve(&[]);
        check(&mut db);
        assert!(!is_in_snapshot(&folder, &mut db, "secret"));
    }
}

#[test]
fn a_flush_of_all_reaches_a_database_that_only_the_history_has() {
    let folder = Folder::new();
    let (running, mut db) = folder.serve(&[]);
    db.cursor();
    db.run("SELECT 5; SET a secret; DEL a; SAVE");
    drop((db, running));
    let (_running, mut db) = folder.serve(&[]);
    assert!(is_in_snapshot(&folder, &mut db, "secret"));
    db.run("FLUSHALL");
    assert!(!is_in_snapshot(&folder, &mut db, "secret"));
}

#[test]
fn a_reader_that_has_caught_up_goes_on_through_a_flush() {
    let server = skipkv_testkit::start(&[]);
    let mut db = Connection::to(server.addr());
    db.cursor();
    db.run("SET a 1");
    let cursor = db.cursor();
    db.run("FLUSHALL; FLUSHALL; SET b 2");
    assert_eq!(db.since(&cursor).unwrap().text(), "delrange - +; set b 2 nil");
}

#[test]
fn old_changes_are_forgotten_and_a_current_cursor_stays_good() {
    let folder = Folder::new();
    let (_running, mut db) = folder.serve(&["--history-age", "200ms"]);
    let old = db.cursor();
    db.run("SET a secret; DEL a");
    let current = db.cursor();
    eventually(|| !is_in_snapshot(&folder, &mut db, "secret"));
    db.assert_compacted(&old);
    assert_eq!(db.since(&current).unwrap().text(), "");
    assert_eq!(db.history_bytes(), 0);
}

#[test]
fn a_change_keeps_its_age_over_a_restart() {
    for writes in ["SET a secret; DEL a", "SET a secret; DEL a; SAVE"] {
        let folder = Folder::new();
        let (running, mut db) = folder.serve(&[]);
        let cursor = db.cursor();
        db.run(writes);
        drop((db, running));
        assert!(folder.serve(&[]).1.since(&cursor).is_some());
        sleep(Duration::from_millis(1010));
        folder.serve(&["--history-age", "1"]).1.assert_compacted(&cursor);
    }
}

#[test]
fn a_history_that_has_ended_does_not_come_back_with_a_restart() {
    let folder = Folder::new();
    let (running, mut db) = folder.serve(&["--history-age", "100ms"]);
    db.cursor();
    // Once the only cursor is too old, a write no longer adds to the history.
    eventually(|| {
        sleep(Duration::from_millis(250));
        db.run("SET a 1");
        db.history_bytes() == 0
    });
    db.run("SET b secret; DEL a b; FLUSHALL");
    drop((db, running));
    let (_running, mut db) = folder.serve(&[]);
    assert!(!is_in_snapshot(&folder, &mut db, "secret"));
    let cursor = db.cursor();
    db.run("SET c 1");
    assert_eq!(db.since(&cursor).unwrap().text(), "set c 1 nil");
}

#[test]
fn a_connection_that_is_following_gets_the_values_just_before_a_flush_once() {
    let server = skipkv_testkit::start(&[]);
    let [mut reader, mut db] = [(); 2].map(|()| Connection::to(server.addr()));
    let follow = |cursor: &str| format!("CHANGES - + AFTER {cursor} BLOCK 1 WITHVALUES");
    let old = reader.page(&follow(&db.cursor())).cursor;
    db.run("SET a 1; FLUSHALL");
    db.check(&format!("{} => -COMPACTED ...", follow(&old)));
    let page = reader.page(&follow(&old));
    assert_eq!(page.text(), "set a 1 nil; delrange - +");
    assert_eq!(reader.page(&follow(&page.cursor)).text(), "");
    reader.check(&format!("{} => -COMPACTED ...", follow(&old)));

    let passed = reader.page(&follow(&db.cursor())).cursor;
    db.run("SET b 2");
    assert_eq!(reader.page(&follow(&db.cursor())).text(), "");
    db.run("FLUSHALL");
    reader.check(&format!("{} => -COMPACTED ...", follow(&passed)));
}
