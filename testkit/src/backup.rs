//! Backups, taken as `skipkv-cli backup` takes them.

use std::fs;

use super::{Connection, Folder, Reply, run};

impl Connection {
    #[track_caller]
    pub fn backup(&mut self) -> Vec<u8> {
        self.check("BACKUP START => OK");
        self.rest_of_backup()
    }

    #[track_caller]
    pub fn rest_of_backup(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        loop {
            match self.ask("BACKUP NEXT") {
                Reply::Nil => return bytes,
                chunk => bytes.extend_from_slice(chunk.items()[0].bytes()),
            }
        }
    }
}

impl Folder {
    /// Runs `skipkv-server restore` into it, and gives the exit code and the report.
    pub fn try_restore(&self, backup: &[u8]) -> (i32, String) {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, backup).unwrap();
        run(&["restore", file.path().to_str().unwrap(), "--data-dir", &self.path])
    }

    #[track_caller]
    pub fn restored(backup: &[u8]) -> Folder {
        let folder = Folder::new();
        let (code, report) = folder.try_restore(backup);
        assert_eq!(code, 0, "{report}");
        folder
    }
}

pub fn holds(file: &[u8], text: &str) -> bool {
    file.windows(text.len()).any(|window| window == text.as_bytes())
}
