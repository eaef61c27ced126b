//! Files and directories that are removed or replaced under a running server.

use std::fs;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use rustix::process::Signal;
use skipkv_testkit::eventually;

use super::{Connection, Folder, Process, Reply, assert_says, folder_of_version};

const LOG: &str = "log-00000002.skv";
const SNAPSHOT: &str = "snapshot-00000002.skv";

/// A server with a snapshot and a log. Beside its directory is `backup`, an older copy of it.
struct Scene {
    process: Process,
    server: Connection,
    folder: Folder,
}

impl Scene {
    fn new(fsync: &str) -> Scene {
        let folder = Folder::new();
        let (process, mut server) = folder.spawn(&["--fsync", fsync]);
        server.check("SET saved 1 => OK\n SAVE => OK\n SET logged 2 => OK");
        let mut scene = Scene { process, server, folder };
        scene.interfere(r#"cp -R "$DIR" backup"#);
        scene.server.check("SET latest 3 => OK");
        scene
    }

    /// Runs a shell script in the directory's parent, as one step for the server.
    fn interfere(&self, script: &str) {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).current_dir(self.folder.file("x").ancestors().nth(2).unwrap());
        let files = [("DIR", ""), ("LOG", LOG), ("SNAPSHOT", SNAPSHOT)];
        for (name, file) in files {
            shell.env(name, self.folder.file(file).components().as_path());
        }
        self.process.frozen(|| assert!(shell.status().unwrap().success(), "{script}"));
    }

    fn await_info(&mut self, line: &str) {
        eventually(|| self.server.ask("INFO persistence").to_string().contains(line));
    }

    /// Gives the exit code and the logs.
    fn stop(self, signal: Signal) -> (Option<i32>, String, Folder) {
        self.process.signal(signal);
        let (status, logs) = self.process.wait();
        (status.code(), logs, self.folder)
    }
}

fn assert_holds_everything(folder: &Folder) {
    folder.serve(&[]).1.check("MGET saved logged latest => [1, 2, 3]");
}

/// Each case waits about a second for the server, so they run side by side.
fn for_each<T: Sync>(cases: &[T], test: impl Fn(&T) + Sync) {
    thread::scope(|scope| cases.iter().for_each(|case| drop(scope.spawn(|| test(case)))));
}

const LOSSES: [(&str, &str); 11] = [
    (r#"rm -r "$DIR"; ln -s gone/too "$DIR""#, "was removed, renamed or replaced"),
    (r#"rm "$LOG""#, "log-00000002.skv\" was removed or renamed"),
    (r#"rm "$SNAPSHOT""#, "snapshot-00000002.skv\" was removed or renamed"),
    (r#"mv "$LOG" "$LOG.1""#, "was removed or renamed"),
    (r#"mv "$LOG" "$LOG.1"; : > "$LOG""#, "was emptied"),
    (r#"cp "$LOG" "$LOG.1"; : > "$LOG""#, "was emptied"),
    (r#": > "$SNAPSHOT""#, "was emptied"),
    (r#"rm "$DIR"/*"#, "was removed or renamed"),
    (r#"rm -r "$DIR""#, "was removed, renamed or replaced"),
    (r#"mv "$DIR" moved"#, "was removed, renamed or replaced"),
    (r#"mv "$DIR" moved; mkdir "$DIR""#, "was removed, renamed or replaced"),
];

#[test]
fn an_idle_server_writes_again_what_has_gone() {
    for_each(&LOSSES, |(script, cause)| {
        let mut scene = Scene::new("always");
        scene.interfere(script);
        scene.await_info("rdb_saves:2");
        scene.server.check("SET after 4 => OK");
        assert_says(scene.folder.refusal(), &["in use by another skipkv process"]);
        let (_, logs, folder) = scene.stop(Signal::KILL);
        assert_says(&logs, &[cause, "works again"]);
        assert_holds_everything(&folder);
        folder.serve(&[]).1.check("GET after => 4");
    });
}

#[test]
fn so_does_one_that_takes_a_write_and_is_stopped_at_once() {
    for_each(&LOSSES, |(script, cause)| {
        let mut scene = Scene::new("everysec");
        scene.interfere(script);
        let after = if scene.server.ask("SET after 4").to_string() == "OK" { "4" } else { "nil" };
        let (code, logs, folder) = scene.stop(Signal::TERM);
        assert_eq!(code, Some(0), "{logs}");
        assert_says(&logs, &[cause]);
        assert_holds_everything(&folder);
        folder.serve(&[]).1.check(&format!("GET after => {after}"));
    });
}

#[test]
fn under_load_exactly_the_acknowledged_writes_are_kept() {
    for_each(&["always", "everysec"], |fsync| {
        let (mut scene, is_done) = (Scene::new(fsync), AtomicBool::new(false));
        let addr = scene.process.addr;
        let write = || {
            let (mut server, mut acknowledged) = (Connection::to(addr), 0);
            while !is_done.load(SeqCst) {
                let replies = server.ask_all(["INCR n"; 3]);
                acknowledged += replies.iter().filter(|r| matches!(r, Reply::Integer(_))).count();
            }
            acknowledged
        };
        let acknowledged: usize = thread::scope(|scope| {
            let writers = [scope.spawn(write), scope.spawn(write)];
            scene.interfere(r#": > "$LOG""#);
            scene.await_info("rdb_saves:2");
            scene.interfere(r#"rm -r "$DIR""#);
            scene.await_info("rdb_saves:3");
            is_done.store(true, SeqCst);
            writers.map(|writer| writer.join().unwrap()).iter().sum()
        });
        let (_, _, folder) = scene.stop(Signal::KILL);
        folder.serve(&[]).1.check(&format!("GET n => {acknowledged}"));
    });
}

#[test]
fn an_earlier_log_is_missed_too() {
    let folder = folder_of_version(1);
    let (process, mut server) = folder.spawn(&[]);
    let keys = server.ask("RANGE - +");
    fs::remove_file(folder.file(LOG)).unwrap();
    process.signal(Signal::TERM);
    assert!(process.wait().0.success());
    assert_eq!(folder.serve(&[]).1.ask("RANGE - +"), keys);
}

const INTRUSIONS: [&str; 9] = [
    r#"cp backup/* "$DIR""#,
    r#"mv backup/* "$DIR""#,
    r#"cp "$LOG" copy; mv copy "$LOG""#,
    r#"dd if=/dev/null of="$LOG" bs=30 seek=1 2> /dev/null"#,
    r#"echo more >> "$SNAPSHOT""#,
    r#"cp "$SNAPSHOT" "$DIR/snapshot-00000003.skv""#,
    r#"rm "$DIR"/*; cp backup/log-* "$DIR/log-00000001.skv""#,
    r#"mv "$DIR" moved; mv backup "$DIR""#,
    r#"rm -r "$DIR"; cp -R backup "$DIR""#,
];

#[test]
fn files_from_elsewhere_are_left_alone_and_the_stop_fails() {
    for fsync in ["always", "never"] {
        for_each(&INTRUSIONS, |script| {
            let mut scene = Scene::new(fsync);
            scene.interfere(script);
            let files = scene.folder.files();
            scene.await_info("aof_last_write_status:err");
            scene.server.check(
                "SET after 4 => -MISCONF...
                 FLUSHALL => -MISCONF...
                 SAVE => -ERR no snapshot was saved...
                 MGET saved logged latest => [1, 2, 3]",
            );
            let (code, logs, folder) = scene.stop(Signal::TERM);
            assert_eq!(code, Some(1), "{script}: {logs}");
            assert!(folder.files() == files, "{script}");
        });
    }
}

#[test]
fn the_data_is_saved_once_those_files_are_moved_away() {
    for_each(&INTRUSIONS, |script| {
        let mut scene = Scene::new("always");
        scene.interfere(script);
        scene.await_info("aof_last_write_status:err");
        scene.interfere(r#"mkdir away; mv "$DIR"/* away"#);
        scene.await_info("aof_last_write_status:ok");
        assert_holds_everything(&scene.stop(Signal::KILL).2);
    });
}

#[test]
fn a_hole_that_a_truncation_and_a_write_leave_is_noticed() {
    let mut scene = Scene::new("never");
    let size = scene.folder.files()[LOG].len();
    scene.interfere(&format!(r#"dd if=/dev/null of="$LOG" bs={} seek=1 2> /dev/null"#, size - 1));
    scene.server.ask("SET after 4");
    let (code, logs, _) = scene.stop(Signal::TERM);
    assert_eq!(code, Some(1), "{logs}");
}

#[test]
fn a_log_that_is_restored_over_a_new_empty_one_is_kept() {
    let (old, new) = (Folder::new(), Folder::new());
    old.serve(&[]).1.check("SET restored 1 => OK");
    let (process, _) = new.spawn(&[]);
    let backup = &old.files()["log-00000001.skv"];
    process.frozen(|| fs::write(new.file("log-00000001.skv"), backup).unwrap());
    process.signal(Signal::TERM);
    assert_eq!(process.wait().0.code(), Some(1));
    new.serve(&[]).1.check("GET restored => 1");
}

#[test]
fn a_directory_that_another_server_has_taken_stays_with_that_one() {
    let (mut scene, mut second) = (Scene::new("always"), None);
    scene.process.frozen(|| {
        fs::remove_dir_all(&scene.folder.path).unwrap();
        second = Some(scene.folder.spawn(&[]));
    });
    let (process, mut second) = second.unwrap();
    second.check("SET theirs 1 => OK\n SAVE => OK");
    scene.await_info("aof_last_write_status:err");
    let (code, logs, folder) = scene.stop(Signal::TERM);
    assert_eq!(code, Some(1));
    assert_says(&logs, &["holds other skipkv files"]);
    drop(process);
    folder.serve(&[]).1.check("RANGE - + => [theirs]");
}

#[test]
fn harmless_changes_go_unremarked() {
    let scene = Scene::new("always");
    scene.interfere(
        r#"touch "$DIR"/* "$DIR/notes"; chmod 640 "$LOG"; ln "$SNAPSHOT" linked
           cp "$SNAPSHOT" copy; mv copy "$SNAPSHOT"; mv "$DIR" moved; ln -s moved "$DIR""#,
    );
    let (code, logs, _) = scene.stop(Signal::TERM);
    assert!(code == Some(0) && !logs.contains("refusing"), "{logs}");
}

#[test]
fn a_relative_path_keeps_its_meaning_when_the_working_directory_goes() {
    for (path, is_lost) in [("../data", false), ("data", true), (".", true)] {
        let (folder, mut command) = (Folder::new(), Process::command());
        let work = folder.file("work");
        fs::create_dir_all(&work).unwrap();
        let process =
            Process::spawn(command.args(["--port=0", "--data-dir", path]).current_dir(&work));
        Connection::to(process.addr).check("SET k v => OK");
        process.frozen(|| fs::remove_dir_all(&work).unwrap());
        process.signal(Signal::TERM);
        let (status, logs) = process.wait();
        assert!(status.success() && logs.contains("refusing") == is_lost, "{path}: {logs}");
        fs::create_dir_all(&work).unwrap();
        Connection::to(Process::spawn(&mut command).addr).check("GET k => v");
    }
}

#[test]
fn a_backup_that_is_restored_beside_the_marker_of_a_flushall_is_kept() {
    for marker in ["snapshot-00000003.skv.flush", "log-00000001.skv.flush"] {
        let folder = folder_of_version(2);
        fs::write(folder.file(marker), "").unwrap();
        let files = folder.files();
        assert_says(folder.refusal(), &[marker, "remove the marker"]);
        assert_says(&super::run(&["check", &folder.path]).1, &[marker]);
        assert!(folder.files() == files);

        [LOG, SNAPSHOT].iter().for_each(|name| fs::remove_file(folder.file(name)).unwrap());
        assert_says(&super::run(&["check", &folder.path]).1, &["no data"]);
        folder.serve(&[]).1.check("DBSIZE => :0");
    }
}
