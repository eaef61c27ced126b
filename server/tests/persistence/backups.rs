//! `BACKUP` and `restore`, and directories of copied snapshots.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use skipkv_testkit::{eventually, holds};

use super::{Connection, Folder, assert_says, folder_of_version, run};

/// More than the server reads ahead of a client.
fn fill(db: &mut Connection) {
    db.ask_all((0..4000).map(|n| format!("SET key:{n:04} {n:01000}")));
}

#[test]
fn a_backup_has_every_database_and_nothing_that_was_deleted() {
    let (in_memory, folder) = (skipkv_testkit::start(&[]), Folder::new());
    let (_running, on_disk) = folder.serve(&[]);
    for mut db in [Connection::to(in_memory.addr()), on_disk] {
        let cursor = db.cursor();
        db.check(
            "MSET 7 seven gone deleted-secret => OK
             DEL gone => :1
             SETRANGE long 3000000 end => :3000003
             SELECT 15 => OK
             SET lasting x PXAT 4102444800000 => OK",
        );
        let backup = db.backup();
        db.check("BACKUP NEXT => nil\n SET later 1 => OK");
        assert!(!holds(&backup, "deleted-secret"));

        let restored = Folder::new();
        let (code, report) = restored.try_restore(&backup);
        assert_eq!(code, 0, "{report}");
        assert_says(&report, &["3 keys", ", made 20", "restored into"]);
        restored.serve(&[]).1.check(&format!(
            "RANGE - + => [7, long]
             GETRANGE long -3 -1 => end
             CHANGES - + AFTER {cursor} => -COMPACTED ...
             SELECT 15 => OK
             RANGE - + WITHVALUES => [lasting, x]
             PEXPIRETIME lasting => :4102444800000"
        ));
    }
}

#[test]
fn a_backup_of_a_restored_server_has_the_newest_data() {
    let first = Folder::new();
    let (_running, mut db) = first.serve(&[]);
    let backups = Vec::from_iter((0..5).map(|n| (db.ask(&format!("SET n {n}")), db.backup()).1));
    let second = Folder::restored(&backups[4]);
    let (_running, mut db) = second.serve(&[]);
    db.ask_all((0..1000).map(|n| format!("SET {n} new")));
    Folder::restored(&db.backup()).serve(&[]).1.check("DBSIZE => :1001\n GET n => 4");
}

#[test]
fn an_empty_server_and_one_with_small_replies_are_backed_up() {
    let server = skipkv_testkit::start(&["--max-reply-size", "64"]);
    let mut db = Connection::to(server.addr());
    Folder::restored(&db.backup()).serve(&[]).1.check("DBSIZE => :0");
    db.check("SETRANGE a 999 x => :1000");
    Folder::restored(&db.backup()).serve(&[]).1.check("STRLEN a => :1000");
}

#[test]
fn writes_and_a_flush_go_on_during_a_backup_and_are_not_in_it() {
    let server = skipkv_testkit::start(&[]);
    let [mut reader, mut writer] = [(); 2].map(|()| Connection::to(server.addr()));
    fill(&mut writer);
    reader.check("BACKUP START => OK");
    writer.check(
        "SET key:3999 new => OK
         DEL key:3998 => :1
         SET key:4000 new => OK
         FLUSHALL => OK",
    );
    let restored = Folder::restored(&reader.rest_of_backup());
    restored.serve(&[]).1.check("DBSIZE => :4000\n GETRANGE key:3999 -4 -1 => 3999");
}

#[test]
fn a_backup_has_all_of_a_transaction_or_none_and_every_acknowledged_one() {
    let (in_memory, folder) = (skipkv_testkit::start(&[]), Folder::new());
    let (on_disk, _) = folder.serve(&["--fsync", "never"]);
    for server in [in_memory, on_disk] {
        let (acknowledged, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
        let backups = thread::scope(|scope| {
            scope.spawn(|| {
                let mut db = Connection::to(server.addr());
                let both = ["MULTI", "SELECT 0", "INCR n", "SELECT 1", "INCR n", "EXEC"];
                // The loop lets a backup begin between the script's two writes.
                let script = "EVAL \"for db = 0, 1 do redis.call('SELECT', db) \
                              redis.call('INCR', 'n') for _ = 1, 1e5 * (1 - db) do end end\" 0";
                while !is_done.load(SeqCst) {
                    db.ask_all(both.into_iter().chain([script]));
                    acknowledged.fetch_add(2, SeqCst);
                }
            });
            let mut db = Connection::to(server.addr());
            let mut take = |_| {
                let before = acknowledged.load(SeqCst);
                eventually(|| acknowledged.load(SeqCst) > before);
                (acknowledged.load(SeqCst), db.backup())
            };
            let backups = Vec::from_iter((0..10).map(&mut take));
            is_done.store(true, SeqCst);
            backups
        });
        for (acknowledged, backup) in backups {
            let restored = Folder::restored(&backup);
            let replies = restored.serve(&[]).1.ask_all(["INCR n", "SELECT 1", "INCR n"]);
            assert_eq!(replies[0].integer(), replies[2].integer());
            assert!(replies[0].integer() > acknowledged as i64);
        }
    }
}

#[test]
fn a_script_that_is_under_way_is_whole_though_it_makes_a_database() {
    let server = skipkv_testkit::start(&[]);
    let [mut scripted, mut reader] = [(); 2].map(|()| Connection::to(server.addr()));
    // Its lock covers both keys from the start, so it counts as coming before the backup.
    let wait = "local start = redis.call('TIME') repeat local now = redis.call('TIME') \
                until (now[1] - start[1]) * 1e6 + now[2] - start[2] > 500000";
    let wait = format!("EVAL \"{wait}\" 0");
    scripted.ask_all(["MULTI", "SET a 1", &wait, "SELECT 9", "SET b 1"]);
    scripted.send_all(["EXEC"]).unwrap();
    eventually(|| reader.info("running_scripts") == "1" || reader.stat("keys") == 2);
    let restored = Folder::restored(&reader.backup());
    let replies = restored.serve(&[]).1.ask_all(["EXISTS a", "SELECT 9", "EXISTS b"]);
    assert_eq!(replies[0].integer(), replies[2].integer());
}

#[test]
fn only_a_few_backups_run_at_once_and_one_ends_with_its_connection() {
    let server = skipkv_testkit::start(&[]);
    let mut db = Connection::to(server.addr());
    fill(&mut db);
    db.check("BACKUP NEXT => -ERR this connection has no backup under way...");
    let mut stalled = [(); 4].map(|()| Connection::to(server.addr()));
    stalled.iter_mut().for_each(|other| other.check("BACKUP START => OK"));
    db.check("BACKUP START => -ERR 4 backups are under way...\n SET a 1 => OK");
    drop(stalled);
    eventually(|| db.ask("BACKUP START").to_string() == "OK");
}

#[test]
fn no_damaged_or_shortened_backup_is_restored() {
    let server = skipkv_testkit::start(&[]);
    let mut db = Connection::to(server.addr());
    db.check("MSET a 1 b 2 => OK");
    let backup = db.backup();
    for at in (8..backup.len()).step_by(7) {
        let mut flipped = backup.clone();
        flipped[at] ^= 0x10;
        for damaged in [&flipped, &backup[..at]] {
            let folder = Folder::new();
            let (code, report) = folder.try_restore(damaged);
            assert!(code == 1 && report.contains("is damaged"), "at {at}: {report}");
            assert!(!fs::exists(&folder.path).unwrap());
        }
    }
}

#[test]
fn restore_names_a_wrong_file_and_leaves_data_alone() {
    let used = folder_of_version(2);
    let before = used.files();
    let (snapshot, log) = (&before["snapshot-00000002.skv"], &before["log-00000002.skv"]);
    for (folder, file, cause) in [
        (&used, &snapshot[..], "already holds skipkv data"),
        (&Folder::new(), log, "it is a log"),
        (&Folder::new(), b"", "it is empty"),
        (&Folder::new(), br#"{"key":"a","value":"1"}"#, "skipkv-cli import"),
    ] {
        let (code, report) = folder.try_restore(file);
        assert!(code == 2 && report.contains(cause), "{report}");
    }
    assert_says(&run(&["restore", &used.path, "--data-dir", "unused"]).1, &["it is a directory"]);
    assert_eq!(used.files(), before);
}

#[test]
fn a_snapshot_of_each_version_restores_as_check_salvages_it() {
    for version in ["1", "2", "2-feed", "2-member", "3", "3-member"] {
        let (copies, salvaged) = (folder_of_version(version), Folder::new());
        let mut files = copies.files();
        let snapshot = files.remove("snapshot-00000002.skv").unwrap();
        files.keys().for_each(|name| fs::remove_file(copies.file(name)).unwrap());
        assert_eq!(run(&["check", &copies.path, "--backup", "--salvage", &salvaged.path]).0, 0);
        let [restored, salvaged] = [Folder::restored(&snapshot), salvaged]
            .map(|folder| folder.serve(&[]).1.ask("RANGE - + WITHVALUES").to_string());
        assert!(restored == salvaged && restored != "[]", "{version}: {restored}");
    }
}

#[test]
fn a_backup_of_version_3_restores_whole() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/persistence/version-3-backup.skv");
    assert_says(&run(&["check", path]).1, &["3 keys, made 2026-12-31T", "the backup is whole"]);
    Folder::restored(&fs::read(path).unwrap()).serve(&[]).1.check(
        "RANGE - + WITHVALUES => [a, 11, lasting, x]
         PEXPIRETIME lasting => :4102444800000
         SELECT 3 => OK
         GET b => 2",
    );
}

fn save_and_copy(db: &mut Connection, from: &Folder, to: &Folder) {
    db.check("SAVE => OK");
    fs::create_dir_all(&to.path).unwrap();
    for (name, bytes) in from.files().into_iter().filter(|(name, _)| name.starts_with("snapshot")) {
        fs::write(to.file(&name), bytes).unwrap();
    }
}

#[test]
fn copied_snapshots_of_several_histories_are_refused() {
    let (first, copies, second) = (Folder::new(), Folder::new(), Folder::new());
    let (_running, mut db) = first.serve(&[]);
    for _ in 0..5 {
        db.ask("INCR old");
        save_and_copy(&mut db, &first, &copies);
    }
    assert_eq!(run(&["check", &copies.path, "--backup", "--salvage", &second.path]).0, 0);
    let (_running, mut db) = second.serve(&[]);
    db.check("SET new 1 => OK");
    save_and_copy(&mut db, &second, &copies);

    let target = Folder::new();
    let salvage = ["--salvage", &target.path];
    for flags in [&["--backup"][..], &salvage, &["--backup", salvage[0], salvage[1]]] {
        let (code, report) = run(&[&["check", &copies.path], flags].concat());
        assert_eq!(code, 1, "{report}");
        assert_says(&report, &["snapshot-00000002.skv is of another history", "00000006.skv"]);
    }
    assert!(!fs::exists(&target.path).unwrap());
}

#[test]
fn a_start_removes_no_file_that_the_newest_snapshot_does_not_follow_from() {
    let (folder, other) = (Folder::new(), Folder::new());
    folder.serve(&[]).1.check("SET own 1 => OK\n SAVE => OK\n SAVE => OK");
    let (_running, mut db) = other.serve(&[]);
    db.check("SET restored 1 => OK");
    save_and_copy(&mut db, &other, &folder);
    let before = folder.files();
    assert_says(folder.refusal(), &["snapshot-00000002.skv is of another history"]);
    assert_eq!(folder.files(), before);
}

#[test]
fn a_lower_number_with_newer_data_is_refused() {
    let (folder, copies) = (Folder::new(), Folder::new());
    folder.serve(&[]).1.check("SET a 1 => OK");
    let put_back = Folder::copy_of(&folder.path);
    let (_running, mut db) = folder.serve(&[]);
    db.check("SAVE => OK");
    save_and_copy(&mut db, &folder, &copies);
    let (_running, mut db) = put_back.serve(&[]);
    db.check("SET a 2 => OK");
    save_and_copy(&mut db, &put_back, &copies);
    let (code, report) = run(&["check", &copies.path, "--backup"]);
    assert!(code == 1 && report.contains("a lower number but newer data"), "{report}");
}

#[test]
fn a_backup_whose_old_values_outgrow_a_quarter_of_the_limit_is_given_up() {
    let process = skipkv_testkit::Process::start(&["--max-memory", "64MiB"]);
    let [mut reader, mut writer] = [(); 2].map(|()| Connection::to(process.addr));
    let value = "v".repeat(1 << 19);
    let mut set_all = || writer.ask_all((0..64).map(|n| format!("SET {n} {value}")));
    set_all();
    reader.check("BACKUP START => OK");
    set_all();
    process.await_log("was given up", 1);
    let last = reader.ask_all(["BACKUP NEXT"; 10]).pop().unwrap().to_string();
    assert_says(&last, &["-ERR the backup was given up", "--max-memory"]);
}

#[test]
fn a_server_does_not_start_empty_on_an_unfinished_restore_or_beside_a_backup() {
    let server = skipkv_testkit::start(&[]);
    let backup = Connection::to(server.addr()).backup();
    let unfinished = Folder::restored(&backup);
    let log = "log-00000001.skv";
    fs::rename(unfinished.file(log), unfinished.file(&format!("{log}.tmp"))).unwrap();
    assert_says(unfinished.refusal(), &["was not finished"]);
    assert_eq!(unfinished.try_restore(&backup).0, 0);

    let misplaced = Folder::new();
    fs::create_dir(&misplaced.path).unwrap();
    fs::write(misplaced.file("monday.skv"), &backup).unwrap();
    assert_says(misplaced.refusal(), &["monday.skv", "skipkv-server restore"]);
    assert_eq!(misplaced.files().len(), 1);
}

#[test]
fn the_history_of_version_2_ages_from_the_upgrade() {
    let folder = folder_of_version("2-feed");
    assert_ne!(folder.serve(&[]).1.info("history_bytes"), "0");
    thread::sleep(std::time::Duration::from_millis(1010));
    assert_eq!(folder.serve(&["--history-age", "1"]).1.info("history_bytes"), "0");
}
