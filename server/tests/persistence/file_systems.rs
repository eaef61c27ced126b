//! File systems that are small, lack an operation, or are unmounted.

use std::fs;
use std::process::Command;

use rustix::process::Signal;
use skipkv_testkit::eventually;

use super::{Connection, Folder, Process, Reply, assert_says};

/// A tmpfs on a data directory, which only the programs that it runs can see.
struct Tmpfs {
    /// An idle server, which keeps the mount namespace alive.
    holder: Process,
    folder: Folder,
}

impl Tmpfs {
    fn mount(options: &str) -> Tmpfs {
        let (folder, mut unshare) = (Folder::new(), Command::new("unshare"));
        fs::create_dir(&folder.path).unwrap();
        let script = r#"mount -t tmpfs -o "$1" tmpfs "$2" && exec "$0" --port 0 --threads 1"#;
        unshare.args(["--mount", "sh", "-c", script]).arg(Process::command().get_program());
        Tmpfs { holder: Process::spawn(unshare.args([options, &folder.path])), folder }
    }

    fn enter(&self) -> Command {
        let mut nsenter = Command::new("nsenter");
        nsenter.args(["--mount", "--target", &self.holder.id().to_string()]);
        nsenter
    }

    fn spawn(&self) -> (Process, Connection) {
        let mut command = self.enter();
        command.arg(Process::command().get_program());
        let process = Process::spawn(command.args(["--port=0", "--data-dir", &self.folder.path]));
        let connection = Connection::to(process.addr);
        (process, connection)
    }
}

/// Says how many values fitted.
fn fill(server: &mut Connection) -> usize {
    let value = "v".repeat(10_000);
    let mut replies = (0..200).map(|key| server.ask(&format!("SET {key} {value}")));
    replies.position(|reply| matches!(reply, Reply::Error(_))).unwrap()
}

#[test]
#[ignore = "needs root, unshare and nsenter"]
fn flushall_gets_a_server_off_a_full_tmpfs() {
    // With 2 inodes, the directory has room for one file.
    for (options, save) in [("size=1m", "OK"), ("size=1m,nr_inodes=2", "-ERR no snapshot...")] {
        let tmpfs = Tmpfs::mount(options);
        let (process, mut server) = tmpfs.spawn();
        server.check(&format!("SAVE => {save}"));
        assert!(fill(&mut server) > 90);
        server.check(
            "DEL 0 => -MISCONF cannot write to the data directory: No space left on device...
             FLUSHALL => OK",
        );
        let fitted = fill(&mut server);
        assert!(fitted > 90);
        drop(process);

        let (process, mut server) = tmpfs.spawn();
        server.check(&format!("DBSIZE => :{fitted}\n FLUSHALL => OK"));
        server.check(&format!("SET after {} => OK", "v".repeat(500_000)));
        drop(process);
        tmpfs.spawn().1.check("RANGE - + => [after]");
    }
}

#[test]
#[ignore = "needs root, unshare and nsenter"]
fn so_it_does_after_someone_has_removed_the_log_to_make_room() {
    // The keys that are saved first stay in the snapshot, and leave too little room for another.
    let tmpfs = Tmpfs::mount("size=1m");
    let (process, mut server) = tmpfs.spawn();
    server.check(&format!("SET saved {} => OK\n SAVE => OK", "v".repeat(300_000)));
    fill(&mut server);
    let removed = tmpfs.enter().arg("rm").arg(tmpfs.folder.file("log-00000002.skv")).status();
    assert!(removed.unwrap().success());
    server.check("SAVE => -ERR no snapshot was saved: No space...\n FLUSHALL => OK");
    server.check(&format!("SET after {} => OK", "v".repeat(900_000)));
    drop(process);
    tmpfs.spawn().1.check("RANGE - + => [after]");
}

#[test]
#[ignore = "needs root, unshare and nsenter"]
fn nothing_is_written_where_a_volume_was_mounted() {
    let tmpfs = Tmpfs::mount("size=1m");
    let (process, mut server) = tmpfs.spawn();
    let unmounted = tmpfs.enter().args(["umount", "--lazy", &tmpfs.folder.path]).status();
    assert!(unmounted.unwrap().success());
    eventually(|| server.ask("INCR n").to_string().contains("was unmounted"));
    process.signal(Signal::TERM);
    assert_eq!(process.wait().0.code(), Some(1));
    assert!(tmpfs.folder.files().is_empty());
}

#[test]
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn a_missing_operation_gets_one_warning() {
    use rustix::io::Errno;

    // Files are synced with fdatasync, so fsync is for directories alone.
    let [fsync, flock, fchmodat] =
        if cfg!(target_arch = "x86_64") { [74, 73, 268] } else { [82, 32, 53] };
    for (call, error, warning) in [
        (fsync, Errno::INVAL, "cannot sync the directory"),
        (fsync, Errno::NOTSUP, "cannot sync the directory"),
        (flock, Errno::NOLCK, "nothing keeps a second server out"),
        (flock, Errno::NOSYS, "nothing keeps a second server out"),
        (fchmodat, Errno::PERM, "private to their owner"),
    ] {
        let folder = Folder::new();
        let run = |count| {
            let mut command = Process::command();
            command.args(["--port=0", "--data-dir", &folder.path]);
            let process = Process::spawn_without(call, error, &mut command);
            Connection::to(process.addr).check(&format!("INCR n => :{count}\n SAVE => OK"));
            process.signal(Signal::TERM);
            let (status, logs) = process.wait();
            assert!(status.success(), "{logs}");
            logs
        };
        run(1);
        let logs = run(2);
        assert_eq!(logs.matches(warning).count(), 1, "{logs}");
        assert_says(&logs, &["WARN", &folder.path]);
    }
}
