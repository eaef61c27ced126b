//! skipkv as a [`FeedSubject`]: `SET` and `CHANGES`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Context, Result, ensure};

use super::subject::{FeedSubject, check_received};
use crate::compare::contender::Contender;
use crate::outcome::Outcome;
use crate::race::unwatched;
use crate::store::{BlockedReaders, Follower, Pace, Store};
use crate::workload::{Mix, Op, Plan};

pub struct Skipkv {
    server: Contender,
    blocked: BlockedReaders,
}

impl Skipkv {
    pub fn new(server: Contender) -> Skipkv {
        Skipkv { server, blocked: BlockedReaders::default() }
    }
}

impl FeedSubject for Skipkv {
    fn pid(&self) -> u32 {
        self.server.pid()
    }

    fn load(&mut self) -> Result<()> {
        self.server.load()
    }

    fn write(&self, plan: &Plan) -> Result<Outcome> {
        let workload = self.server.data.workload(&Mix::only(Op::Set));
        self.server.store.drive(&workload, plan, &mut unwatched)
    }

    fn write_followed(&self, plan: &Plan) -> Result<(Outcome, u64)> {
        let mut follower = Follower::start(&self.server.store)?;
        let (written, received) = (AtomicBool::new(false), AtomicU64::new(0));
        thread::scope(|scope| {
            let reader = scope.spawn(|| -> Result<u64> {
                loop {
                    // An empty reply is the last only if it was asked for after the last write.
                    let written = written.load(SeqCst);
                    if !follower.read()? && written {
                        return Ok(follower.count());
                    }
                    received.store(follower.count(), SeqCst);
                }
            });
            let outcome = self.write(plan);
            let in_time = received.load(SeqCst);
            written.store(true, SeqCst);
            let changes = reader.join().unwrap_or_else(|cause| panic::resume_unwind(cause));
            let (outcome, changes) = (outcome?, changes.context("the reader failed")?);
            check_received(changes, outcome.operations())?;
            Ok((outcome, changes - in_time))
        })
    }

    fn block_readers(&mut self, prefixes: &[Vec<u8>]) -> Result<()> {
        self.blocked = BlockedReaders::start(&self.server.store.endpoint, prefixes)?;
        Ok(())
    }

    fn check_blocked(&mut self) -> Result<()> {
        let blocked = self.blocked.are_blocked(&self.server.store.endpoint)?;
        ensure!(blocked, "check failed: INFO no longer counts every reader as blocked");
        Ok(())
    }

    fn time_writes(&self, pace: &mut Pace) -> Result<()> {
        Follower::start(&self.server.store)?.time_writes(pace)
    }

    fn catch_up(&self, backlog: &Plan) -> Result<Duration> {
        let mut follower = Follower::start(&self.server.store)?;
        let writes = self.write(backlog)?.operations();
        let start = Instant::now();
        while follower.count() < writes && follower.read()? {}
        let elapsed = start.elapsed();
        check_received(follower.count(), writes)?;
        Ok(elapsed)
    }
}
