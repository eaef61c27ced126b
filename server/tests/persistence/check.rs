//! Folders that are torn, damaged or too new: the start, `check`, and salvage.

use std::fs;

use super::{Folder, assert_says, folder_of_version, run};

const SNAPSHOT: &str = "snapshot-00000002.skv";
const LOG: &str = "log-00000002.skv";

#[track_caller]
fn check(args: &[&str], code: i32, parts: &[&str]) {
    let (found, text) = run(&[&["check"], args].concat());
    assert_eq!(found, code, "{text}");
    assert_says(&text, parts);
}

#[test]
fn a_torn_tail_is_reported_by_check_and_cut_off_by_a_start() {
    let folder = folder_of_version(1);
    check(&[&folder.path], 0, &[SNAPSHOT, "8 keys", LOG, "5 changes", "ok: a server will open"]);
    folder.edit(LOG, |log| log.truncate(log.len() - 3));
    let before = folder.files();
    check(&[&folder.path], 0, &["torn tail"]);
    assert_eq!(folder.files(), before);

    let (process, mut server) = folder.spawn(&[]);
    assert_says(&process.first_logs, &["WARN", "torn tail", LOG, "offset"]);
    // The last frame set both keys.
    server.check("EXISTS later long => :0\n GET 9 => nine\n SET after 1 => OK");
    drop(process);
    folder.serve(&[]).1.check("GET after => 1");
}

#[test]
fn damage_stops_the_start_and_salvage_keeps_what_precedes_it() {
    let (folder, salvaged) = (folder_of_version(1), Folder::new());
    // The first frame, which sets 9 to nine, ends at offset 52.
    folder.edit(LOG, |log| log[75] ^= 4);
    let before = folder.files();
    assert_says(folder.refusal(), &[LOG, "damaged at offset 52", "--salvage"]);
    check(&[&folder.path], 1, &[LOG, "damaged at offset 52"]);
    check(&[&folder.path, "--salvage", &folder.path], 2, &["already holds"]);
    check(&[&folder.path, "--salvage", &salvaged.path], 0, &["salvaged 9 "]);
    check(&[&folder.path, "--salvage", &salvaged.path], 2, &["already holds"]);
    assert_eq!(folder.files(), before);
    salvaged.serve(&[]).1.check("MGET 9 removed later => [nine, soon, nil]");
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let folder = folder_of_version(1);
    folder.edit(SNAPSHOT, |snapshot| {
        snapshot[8] = 4;
        let checksum = crc32fast::hash(&snapshot[..20]);
        snapshot[20..24].copy_from_slice(&checksum.to_le_bytes());
    });
    let before = folder.files();
    assert_says(folder.refusal(), &[SNAPSHOT, "format version 4", "newer skipkv"]);
    check(&[&folder.path], 2, &["format version 4"]);
    assert_eq!(folder.files(), before);
}

#[test]
fn a_copied_snapshot_is_restored_as_the_manual_says() {
    let (folder, backup, restored) = (Folder::new(), Folder::new(), Folder::new());
    let (_running, mut server) = folder.serve(&[]);
    server.check("SET a 1 => OK\n SAVE => OK\n SET a 2 => OK");
    fs::create_dir(&backup.path).unwrap();
    fs::copy(folder.file(SNAPSHOT), backup.file(SNAPSHOT)).unwrap();
    assert_says(backup.refusal(), &[LOG, "is missing"]);
    check(&[&backup.path, "--backup"], 0, &["ok: the backup is whole"]);
    check(&[&backup.path, "--backup", "--salvage", &restored.path], 0, &["ok: ", "salvaged 1 "]);
    restored.serve(&[]).1.check("GET a => 1");
    check(&[&backup.path, "--salvage", &Folder::new().path], 0, &["is missing", "salvaged 1 "]);
}

#[test]
fn a_damaged_backup_fails_and_restores_nothing() {
    let flipped: fn(&mut Vec<u8>) = |snapshot| snapshot[60] ^= 1;
    for damage in [flipped, |snapshot| snapshot.truncate(60), |snapshot| snapshot.truncate(24)] {
        let (backup, restored) = (folder_of_version(1), Folder::new());
        fs::remove_file(backup.file(LOG)).unwrap();
        backup.edit(SNAPSHOT, damage);
        let (code, report) = run(&["check", &backup.path, "--backup"]);
        assert!(code == 1 && report.contains("is damaged") && !report.contains("torn"), "{report}");
        check(&[&backup.path, "--backup", "--salvage", &restored.path], 1, &["is damaged"]);
        assert!(!fs::exists(&restored.path).unwrap());
    }
}

#[test]
fn check_creates_nothing_for_a_wrong_path() {
    let (folder, target) = (Folder::new(), Folder::new());
    check(&[&folder.path], 2, &[&folder.path, "No such file"]);
    fs::create_dir(&folder.path).unwrap();
    check(&[&folder.path, "--salvage", &target.path], 2, &["holds no skipkv data"]);
    assert!(!fs::exists(&target.path).unwrap());
}
