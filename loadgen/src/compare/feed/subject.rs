//! What the rows ask of a server that has a change feed.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::compare::contender::{Turn, wait_until_idle};
use crate::host;
use crate::outcome::Outcome;
use crate::store::Pace;
use crate::workload::Plan;

/// A running server with text keys. Its writes are uniform over them.
pub trait FeedSubject {
    fn pid(&self) -> u32;

    /// Adds all the keys.
    fn load(&mut self) -> Result<()>;

    /// Writes in a closed loop.
    fn write(&self, plan: &Plan) -> Result<Outcome>;

    /// Writes while a reader follows every key, and waits until it has each change.
    /// Also returns how many it lacked when the last write was acknowledged.
    fn write_followed(&self, plan: &Plan) -> Result<(Outcome, u64)>;

    /// Has a new connection wait for a change under each prefix.
    fn block_readers(&mut self, prefixes: &[Vec<u8>]) -> Result<()>;

    /// Checks that all those readers are still waiting, and have been sent nothing.
    fn check_blocked(&mut self) -> Result<()>;

    /// Sends the paced writes while a reader follows every key.
    fn time_writes(&self, pace: &mut Pace) -> Result<()>;

    /// Writes, and then times a reader that starts from before those writes.
    fn catch_up(&self, backlog: &Plan) -> Result<Duration>;
}

impl dyn FeedSubject {
    pub fn settle(&self) -> Result<()> {
        wait_until_idle(self.pid(), 1, || Ok(false))
    }

    /// Counts the CPU time of `write`, with any work that the server puts off until afterwards.
    pub fn timed(&self, write: impl FnOnce() -> Result<Outcome>) -> Result<Turn> {
        let before = host::cpu_seconds(self.pid())?;
        let outcome = write()?;
        self.settle()?;
        Ok((outcome, host::cpu_seconds(self.pid())? - before))
    }
}

pub fn check_received(changes: u64, writes: u64) -> Result<()> {
    ensure!(
        changes == writes,
        "check failed: the reader got {changes} changes for {writes} writes"
    );
    Ok(())
}
