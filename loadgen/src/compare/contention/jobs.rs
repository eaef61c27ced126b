//! Consumers that empty a full queue: `POP … BLOCK` on skipkv, and `BLPOP` on the peers.

use anyhow::{Context, Result, bail};
use skipkv_protocol::{Token, encode_request};

use super::{check_distinct, measure, run_timed};
use crate::compare::bench::Bench;
use crate::compare::queue::{job_number, pop_command, push_command};
use crate::compare::setup::Threads;
use crate::compare::table::Line;
use crate::output::grouped;
use crate::store::{Errand, PATIENCE};

/// The jobs in each pipeline that fills the queue.
const FILL_PIPELINE: usize = 1000;

pub fn drain(bench: &mut Bench) -> Result<Vec<Line>> {
    let jobs = bench.args.scaled_down(200_000) as u64;
    let what = format!("blocking pops from a queue of {} jobs", grouped(jobs));
    measure(bench, &what, Threads::with_a_core_each(4), |server, crowd, duration| {
        let mut producer = server.connect()?;
        for first in (0..jobs).step_by(FILL_PIPELINE) {
            let numbers = (first..jobs).take(FILL_PIPELINE);
            producer.call_all(numbers.map(|job| push_command(server.side, job)))?;
        }
        server.settle()?;
        let command = pop_command(server.side, 2 * duration + PATIENCE);
        let mut pops = Pops { command, jobs, asked: 0, taken: Vec::new() };
        let timed = run_timed(server, crowd, &mut pops, duration)?;
        check_distinct(pops.taken, "job")?;
        Ok(timed)
    })
}

/// There is one pop for each job, so every pop must get one.
struct Pops {
    command: Vec<String>,
    jobs: u64,
    asked: u64,
    taken: Vec<u64>,
}

impl Errand for Pops {
    fn request(&mut self, output: &mut Vec<u8>) -> bool {
        if self.asked == self.jobs {
            return false;
        }
        self.asked += 1;
        encode_request(output, &self.command);
        true
    }

    fn reply(&mut self, last: Token<'_>) -> Result<()> {
        let Token::Bulk(value) = last else { bail!("check failed: a pop missed a waiting job") };
        let job = job_number(value).filter(|&job| job < self.jobs);
        self.taken.push(job.context("check failed: a job was never made")?);
        Ok(())
    }
}
