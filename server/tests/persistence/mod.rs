//! Real processes on real folders. Tests on a disk that can be broken are in `src/persist/tests`.

mod backups;
mod check;
mod crashes;
#[cfg(target_os = "linux")]
mod file_systems;
mod interference;
#[cfg(target_os = "linux")]
mod large;
mod ledger;
mod restarts;

use skipkv_testkit::{Connection, Folder, Process, Reply, assert_says, run};

/// A copy of the folder that the first release of a format wrote. Never write those again.
fn folder_of_version(version: impl std::fmt::Display) -> Folder {
    let package = env!("CARGO_MANIFEST_DIR");
    Folder::copy_of(&format!("{package}/tests/persistence/version-{version}"))
}
