//! What cannot be tested from outside: openraft's own suite.

use std::thread::JoinHandle;

use clap::Parser;
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use skipkv_engine::disk::raft;
use skipkv_engine::disk::raft::{Opened, RaftLog, Types};
use tempfile::TempDir;

use super::machine::{Machine, StateMachine};
use crate::config::Config;
use crate::exec::Shared;

struct Stores;

struct Guard(
    RaftLog,
    Option<JoinHandle<()>>,
    #[expect(dead_code, reason = "kept until the end")] TempDir,
);

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.close();
        self.1.take().unwrap().join().unwrap();
    }
}

impl StoreBuilder<Types, RaftLog, StateMachine, Guard> for Stores {
    async fn build(&self) -> Result<(Guard, RaftLog, StateMachine), StorageError<Types>> {
        let directory = TempDir::new().unwrap();
        let Shared { keyspace, clients, .. } =
            Shared::new(Config::parse_from([""]), vec![], None, crate::commands::install());
        let Opened { log, log_thread, snapshots, loaded, .. } =
            raft::open(directory.path(), 1, None, &keyspace).unwrap();
        let machine = Machine::new(keyspace, clients, log.clone(), snapshots, loaded);
        Ok((Guard(log.clone(), Some(log_thread), directory), log, StateMachine(machine)))
    }
}

#[tokio::test]
async fn the_log_and_the_state_machine_pass_openrafts_suite() {
    Suite::test_all(Stores).await.unwrap();
}
