//! A data directory, and servers on it.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use skipkv_server::Server;
use tempfile::TempDir;

use super::{Connection, Process};

/// The path of a data directory that does not exist yet.
pub struct Folder {
    pub path: String,
    _parent: TempDir,
}

impl Folder {
    pub fn new() -> Folder {
        let parent = TempDir::new().unwrap();
        Folder { path: parent.path().join("my data").to_str().unwrap().into(), _parent: parent }
    }

    /// A new directory with the files of `source`.
    pub fn copy_of(source: &str) -> Folder {
        let folder = Folder::new();
        fs::create_dir(&folder.path).unwrap();
        for file in fs::read_dir(source).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), PathBuf::from(&folder.path).join(file.file_name())).unwrap();
        }
        folder
    }

    pub fn file(&self, name: &str) -> PathBuf {
        PathBuf::from(&self.path).join(name)
    }

    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let files = fs::read_dir(&self.path).unwrap().map(Result::unwrap);
        files
            .map(|file| (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap()))
            .collect()
    }

    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = fs::read(self.file(name)).unwrap();
        change(&mut bytes);
        fs::write(self.file(name), bytes).unwrap();
    }

    pub fn serve(&self, flags: &[&str]) -> (Server, Connection) {
        let server = super::start(&[&["--data-dir", &self.path], flags].concat());
        let connection = Connection::to(server.addr());
        (server, connection)
    }

    /// What a server that refuses to start on it says.
    pub fn refusal(&self) -> String {
        let (code, text) = run(&["--port", "0", "--data-dir", &self.path]);
        assert_eq!(code, 1, "{text}");
        text
    }

    pub fn spawn(&self, flags: &[&str]) -> (Process, Connection) {
        let process = Process::start(&[&["--data-dir", &self.path], flags].concat());
        let connection = Connection::to(process.addr);
        (process, connection)
    }
}

/// Runs the program to its end, and gives the exit code and all that it printed.
pub fn run(args: &[&str]) -> (i32, String) {
    let output = Process::command().args(args).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}
