//! `backup`.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::ExitCode;

use skipkv_testkit::cluster::{Cluster, PASSWORD};
use skipkv_testkit::mock;
use tempfile::TempDir;

use super::{Cli, command, run};

fn path(directory: &TempDir, name: &str) -> String {
    directory.path().join(name).to_str().unwrap().into()
}

fn restore(directory: &TempDir, file: &str) -> Cli {
    let data = path(directory, "restored");
    // The server would otherwise take over the logs and the panics of every test in this program.
    let _ = tracing::subscriber::set_global_default(tracing::subscriber::NoSubscriber::new());
    let code = skipkv_server::run(["skipkv-server", "restore", file, "--data-dir", &data]);
    assert_eq!(code, ExitCode::SUCCESS);
    Cli::start(&["--data-dir", &data])
}

#[test]
fn a_backup_is_private_overwrites_nothing_and_restores() {
    let (cli, directory) = (Cli::start(&[]), TempDir::new().unwrap());
    let file = path(&directory, "my backup.skv");
    cli.run(&[], "set a 1\nselect 3\nsetrange long 20000000 x\n").ok();
    assert!(cli.run(&["backup", &file], "").ok().starts_with("backed up 2 keys to "));
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);

    let first = fs::read(&file).unwrap();
    cli.ok("set a 2");
    cli.run(&["backup", &file], "").fails(1, "exists; give a new name");
    assert!(fs::read(&file).unwrap() == first);
    let restored = restore(&directory, &file);
    assert_eq!(restored.run(&[], "get a\nselect 3\nstrlen long\n").ok(), "1\nOK\n20000001\n");

    let second = path(&directory, "second");
    let report = cli.run(&["--json", "backup", &second], "").ok();
    let bytes = fs::metadata(&second).unwrap().len();
    assert_eq!(report, format!("{{\"file\":\"{second}\",\"keys\":2,\"bytes\":{bytes}}}\n"));
}

#[test]
fn a_backup_that_breaks_off_leaves_no_file() {
    let server = mock(|request| match request {
        "BACKUP NEXT" => "*3\r\n$4\r\npart\r\n:1\r\n:2\r\n-ERR it was given up\r\n".into(),
        _ => "+OK\r\n".into(),
    });
    let directory = TempDir::new().unwrap();
    let args = ["backup", &path(&directory, "backup.skv")];
    run(&mut command(&server.to_string(), &args), b"").fails(1, "it was given up");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn a_backup_that_is_killed_leaves_no_file() {
    let (directory, silent) = (TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let args = ["backup", &path(&directory, "backup.skv")];
    let mut child = command(&silent.local_addr().unwrap().to_string(), &args).spawn().unwrap();
    let _connection = silent.accept().unwrap();
    child.kill().and_then(|()| child.wait()).unwrap();
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn a_follower_is_backed_up_with_the_latest_write() {
    let (cluster, directory) = (Cluster::embedded_with_password(), TempDir::new().unwrap());
    let at =
        |addr: &str, args: &[&str]| run(command(addr, args).env("SKIPKV_PASSWORD", PASSWORD), b"");
    let file = path(&directory, "backup.skv");
    at(&cluster.addr_list(), &["set", "a", "1"]).ok();
    at(&cluster.follower_addr(), &["backup", &file]).ok();
    assert_eq!(restore(&directory, &file).ok("get a"), "1\n");
}

#[test]
fn what_a_backup_cannot_honour_is_refused() {
    let (cli, directory) = (Cli::start(&[]), TempDir::new().unwrap());
    cli.run(&["backup", "-"], "").fails(2, "not to standard output");
    cli.run(&["--db", "1", "backup", &path(&directory, "a")], "").fails(2, "every database");
    cli.run(&["backup", &path(&directory, "missing/a")], "").fails(1, "cannot write");
    let mut mistyped = cli.command(&["backup", &path(&directory, "a")]);
    run(mistyped.env("SKIPKV_ADDRESS", "db:7379"), b"").fails(2, "use SKIPKV_ADDR");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}
