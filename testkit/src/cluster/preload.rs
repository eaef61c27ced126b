//! Faults of one member's clock and disk. The server has no hooks for them: `preload.c` is loaded
//! into its process, and obeys a file that is written here.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{env, iter};

/// What becomes of a member's calls to `fsync` and `fdatasync`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Syncs {
    Normal,
    /// Each takes this much longer.
    Slow(Duration),
    /// Each waits until the setting changes.
    Held,
    /// Each fails with `EIO`. What was written can still be read, as from the page cache.
    Failing,
}

/// The offsets of the fields of `struct faults`, and its size.
const CLOCK_OFFSET_MILLIS: u64 = 0;
const SYNC_DELAY_NANOS: u64 = 8;
const FAULTY_SYNCS: u64 = 16;
const SIZE: u64 = 24;

pub struct Preload {
    path: PathBuf,
    file: File,
}

impl Preload {
    pub fn new(path: PathBuf) -> Preload {
        let file = File::create_new(&path).unwrap();
        file.set_len(SIZE).unwrap();
        Preload { path, file }
    }

    pub fn load_into(&self, command: &mut Command) {
        // `LD_PRELOAD` cannot hold a path with a space in it, so the library is found by its name.
        let inherited = env::var_os("LD_LIBRARY_PATH");
        let others = inherited.iter().flat_map(env::split_paths);
        let folders = env::join_paths(iter::once(env!("OUT_DIR").into()).chain(others)).unwrap();
        command.env("LD_LIBRARY_PATH", folders).env("LD_PRELOAD", "libtestkit_preload.so");
        command.env("TESTKIT_FAULTS", &self.path);
    }

    pub fn set_clock(&self, offset_millis: i64) {
        self.write(CLOCK_OFFSET_MILLIS, offset_millis);
    }

    pub fn set_syncs(&self, syncs: Syncs) {
        let delay = match syncs {
            Syncs::Normal => 0,
            Syncs::Slow(delay) => delay.as_nanos().try_into().unwrap(),
            Syncs::Held => i64::MAX,
            Syncs::Failing => -1,
        };
        self.write(SYNC_DELAY_NANOS, delay);
    }

    pub fn faulty_syncs(&self) -> u64 {
        let mut bytes = [0; 8];
        self.file.read_exact_at(&mut bytes, FAULTY_SYNCS).unwrap();
        u64::from_ne_bytes(bytes)
    }

    fn write(&self, field: u64, value: i64) {
        self.file.write_all_at(&value.to_ne_bytes(), field).unwrap();
    }
}
