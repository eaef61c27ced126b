//! A work queue whose consumers block: `SET` and `POP` on skipkv, `RPUSH` and `BLPOP` on the peers.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::bench::Bench;
use super::contender::{CLIENTS, Contender};
use super::data::Data;
use super::setup::Side;
use super::table::{Better, Line};
use crate::race::{Signals, race, unwatched};
use crate::store::Connection;

/// Fewer than the consumers, so that those run out of jobs and block.
const PRODUCERS: usize = 4;
const CONSUMERS: usize = CLIENTS;

pub fn jobs(bench: &mut Bench) -> Result<Vec<Line>> {
    let mut servers = bench.start_all(Data::SMALL)?;
    let [per_cpu_second, per_second] = bench.take_turns(&mut servers, |server, _| {
        let ((jobs, elapsed), cpu_seconds) = server.timed(|_| run(server, bench.args.duration))?;
        Ok([cpu_seconds, elapsed.as_secs_f64()].map(|seconds| jobs as f64 / seconds))
    })?;
    let measure = format!(
        "a queue from {PRODUCERS} producers to {CONSUMERS} blocking consumers, pipeline 1: \
         jobs per CPU second"
    );
    Ok(vec![bench.line(measure, Better::More, &per_cpu_second, |versus| {
        format!("wall {} a second", versus.both(&per_second))
    })])
}

/// Adds a job, whose value is its number in 32 digits.
pub fn push_command(side: Side, job: u64) -> [String; 3] {
    let value = format!("{job:032}");
    match side {
        Side::Skipkv => ["SET".into(), format!("job:{job:012}"), value],
        Side::Peer(_) => ["RPUSH".into(), "jobs".into(), value],
    }
}

/// Takes a job, or waits this long for one. The reply ends with the job's value.
pub fn pop_command(side: Side, wait: Duration) -> Vec<String> {
    let millis = wait.as_millis().to_string();
    let seconds = wait.as_secs_f64().to_string();
    let words: &[&str] = match side {
        Side::Skipkv => &["POP", "[job:", "(job;", "WITHVALUES", "BLOCK", &millis],
        Side::Peer(_) => &["BLPOP", "jobs", &seconds],
    };
    words.iter().map(|&word| word.into()).collect()
}

pub fn job_number(value: &[u8]) -> Option<u64> {
    str::from_utf8(value).ok()?.parse().ok()
}

/// Returns the number of jobs, and the time until the last was taken.
fn run(server: &Contender, duration: Duration) -> Result<(u64, Duration)> {
    let clients = (0..PRODUCERS + CONSUMERS).map(|number| Ok((number, server.connect()?)));
    let clients = clients.collect::<Result<Vec<_>>>()?;
    let (side, jobs, producing) = (server.side, AtomicU64::new(0), AtomicUsize::new(PRODUCERS));
    let queue = JobQueue { side, jobs, producing, start: Instant::now() };
    let (takings, _) =
        race(clients, Some(duration), &mut unwatched, |(number, client), signals| {
            if number >= PRODUCERS {
                return queue.consume(client);
            }
            let result = queue.produce(client, signals);
            queue.producing.fetch_sub(1, SeqCst);
            result.map(|()| Takings::default())
        })?;
    let elapsed = takings.iter().map(|takings| takings.last).max().unwrap_or_default();
    let mut taken: Vec<_> = takings.into_iter().flat_map(|takings| takings.jobs).collect();
    taken.sort_unstable();
    let jobs = queue.jobs.into_inner();
    ensure!(taken.into_iter().eq(0..jobs), "check failed: a job was lost or taken twice");
    Ok((jobs, elapsed))
}

struct JobQueue {
    side: Side,
    /// How many have been made.
    jobs: AtomicU64,
    /// The producers that have not finished.
    producing: AtomicUsize,
    start: Instant,
}

/// The jobs that one consumer took, and when it took the last.
#[derive(Default)]
struct Takings {
    jobs: Vec<u64>,
    last: Duration,
}

impl JobQueue {
    fn produce(&self, mut client: Connection, signals: &Signals) -> Result<()> {
        while !signals.should_stop() {
            let job = self.jobs.fetch_add(1, SeqCst);
            client.call(&push_command(self.side, job))?;
        }
        Ok(())
    }

    fn consume(&self, mut client: Connection) -> Result<Takings> {
        let pop = pop_command(self.side, Duration::from_millis(100));
        let mut takings = Takings::default();
        loop {
            // An empty reply is the last only if it was asked for after the last job was made.
            let all_made = self.producing.load(SeqCst) == 0;
            match client.call(&pop)?.pop() {
                Some(value) => {
                    let job = job_number(&value);
                    takings.jobs.push(job.context("check failed: a job was never made")?);
                    takings.last = self.start.elapsed();
                }
                None if all_made => return Ok(takings),
                None => {}
            }
        }
    }
}
