//! Real processes on real folders. Tests on a disk that can be broken are in `src/persist/tests`.

mod check;
#[path = "../common/mod.rs"]
mod common;
mod crashes;
#[cfg(target_os = "linux")]
mod file_systems;
mod interference;
mod ledger;
mod restarts;

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use common::{Connection, Process, Reply};
use skipkv_server::Server;
use tempfile::TempDir;

/// The path of a data folder that does not exist yet.
struct Folder {
    path: String,
    _parent: TempDir,
}

impl Folder {
    fn new() -> Folder {
        let parent = TempDir::new().unwrap();
        Folder { path: parent.path().join("my data").to_str().unwrap().into(), _parent: parent }
    }

    /// A copy of the folder that the first release of a format wrote. Never write those again.
    fn of_version(version: impl std::fmt::Display) -> Folder {
        let folder = Folder::new();
        fs::create_dir(&folder.path).unwrap();
        let source = format!("{}/tests/persistence/version-{version}", env!("CARGO_MANIFEST_DIR"));
        for file in fs::read_dir(source).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), PathBuf::from(&folder.path).join(file.file_name())).unwrap();
        }
        folder
    }

    fn file(&self, name: &str) -> PathBuf {
        PathBuf::from(&self.path).join(name)
    }

    fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let files = fs::read_dir(&self.path).unwrap().map(Result::unwrap);
        files
            .map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap()))
            .collect()
    }

    fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = fs::read(self.file(name)).unwrap();
        change(&mut bytes);
        fs::write(self.file(name), bytes).unwrap();
    }

    fn serve(&self, flags: &[&str]) -> (Server, Connection) {
        let server = common::start(&[&["--data-dir", &self.path], flags].concat());
        let connection = Connection::to(server.addr());
        (server, connection)
    }

    fn spawn(&self, flags: &[&str]) -> (Process, Connection) {
        let process = Process::start(&[&["--data-dir", &self.path], flags].concat());
        let connection = Connection::to(process.addr);
        (process, connection)
    }

    /// What a server that refuses to start on it says.
    fn refusal(&self) -> String {
        let (code, text) = run(&["--port", "0", "--data-dir", &self.path]);
        assert_eq!(code, 1, "{text}");
        text
    }
}

/// Runs the program to its end, and gives the exit code and all that it printed.
fn run(args: &[&str]) -> (i32, String) {
    let output = Process::command().args(args).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "expected {parts:?} in: {text}");
}
