//! What operators, disks and clocks do to a member. [`Cluster::revive`] undoes none of it.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::preload::Syncs;
use super::{Cluster, Id};

/// A member's directory as it was at one moment.
pub struct DirectoryCopy(TempDir);

impl Cluster {
    /// It takes effect at once, also on syncs that are waiting, and lasts across restarts.
    pub fn set_syncs(&self, id: Id, syncs: Syncs) {
        self.note(format!("syncs of {id}: {syncs:?}"));
        self[id].preload().set_syncs(syncs);
    }

    /// Sets its wall clock to the machine's plus an offset, and leaves its monotonic clock alone.
    pub fn set_clock(&self, id: Id, offset_millis: i64) {
        self.note(format!("clock of {id}: {offset_millis:+} ms"));
        self[id].preload().set_clock(offset_millis);
    }

    /// A member that runs is paused meanwhile, so the copy is like a snapshot of its disk.
    pub fn copy_directory(&self, id: Id) -> DirectoryCopy {
        self.note(format!("copy the directory of {id}"));
        let copy = TempDir::new_in(self.folder.path()).unwrap();
        self[id].while_paused(|| copy_files(&self[id].data, copy.path()));
        DirectoryCopy(copy)
    }

    /// Replaces the directory of a member that is down.
    pub fn put_back(&self, id: Id, copy: &DirectoryCopy) {
        self.wipe(id);
        self.note(format!("put a copy in the directory of {id}"));
        copy_files(copy.0.path(), &self[id].data);
    }

    /// Empties the directory of a member that is down.
    pub fn wipe(&self, id: Id) {
        assert!(!self[id].is_running(), "member {id} is running");
        self.note(format!("wipe {id}"));
        if self[id].data.exists() {
            fs::remove_dir_all(&self[id].data).unwrap();
        }
        fs::create_dir(&self[id].data).unwrap();
    }

    /// Deletes the files whose names start so, even while it runs, and counts them.
    pub fn delete_files(&self, id: Id, start: &str) -> usize {
        self.note(format!("delete {start}* of {id}"));
        let files = fs::read_dir(&self[id].data).unwrap().flatten();
        let named = files.filter(|file| file.file_name().to_string_lossy().starts_with(start));
        Vec::from_iter(named).iter().filter(|file| fs::remove_file(file.path()).is_ok()).count()
    }

    /// Waits until a member has removed the file of its log that has this number.
    #[track_caller]
    pub fn await_purge(&self, id: Id, number: u64) {
        let file = self[id].data.join(format!("raft-{number:08}.skv"));
        crate::until("a member cuts its log", || (!file.exists()).then_some(()));
    }

    /// Waits for a member to exit with an error, and gives what it has logged since its start.
    #[track_caller]
    pub fn await_failure(&mut self, id: Id) -> String {
        let status = self[id].await_exit();
        self.note(format!("{id} has ended with {status}"));
        assert!(status.code().is_some_and(|code| code != 0), "member {id} ended with {status}");
        self[id].log()
    }
}

fn copy_files(from: &Path, to: &Path) {
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}
