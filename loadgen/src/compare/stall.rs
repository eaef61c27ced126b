//! How long a read and a write of one key wait while the server removes all the others.

use std::panic::resume_unwind;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};

use super::bench::Bench;
use super::contender::{Contender, PATIENCE};
use super::data::{DataKind, TEXT_PREFIX};
use super::setup::{Setup, Side};
use super::table::{Better, Line, millis, nothing};
use crate::{host, interrupt};

const OTHER_KEY: &str = "other";
const OTHER_VALUE: &str = "value";
const READ: &[&str] = &["GET", OTHER_KEY];
const WRITE: &[&str] = &["SET", OTHER_KEY, OTHER_VALUE];

const PROBE_GAP: Duration = Duration::from_millis(1);
/// Time for the probes to get going before the job starts.
const LEAD: Duration = Duration::from_millis(20);
/// A job is over once it adds under this share of a core to the probes' own, for [`CALM`].
const CALM_SHARE: f64 = 0.08;
const CALM: Duration = Duration::from_millis(400);
/// Time for a server to notice that keys have expired.
const NOTICE: Duration = Duration::from_millis(1200);

/// Redis's only way to remove a prefix atomically.
const DELPREFIX_SCRIPT: &str =
    "for _, key in ipairs(redis.call('KEYS', ARGV[1] .. '*')) do redis.call('DEL', key) end";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StallJob {
    Delprefix,
    Flushall,
    Expiry,
}

impl StallJob {
    fn describe(self) -> &'static str {
        match self {
            StallJob::Delprefix => "DELPREFIX (a script on Redis)",
            StallJob::Flushall => "FLUSHALL (ASYNC on Redis)",
            StallJob::Expiry => "expiry in one millisecond",
        }
    }

    /// Does the part that is not to be timed, and returns the rest.
    fn prepare(self, server: &Contender) -> Result<Box<dyn FnOnce() -> Result<()>>> {
        let mut connection = server.connect()?;
        let command: &[&str] = match (self, server.side) {
            (StallJob::Delprefix, Side::Skipkv) => &["DELPREFIX", TEXT_PREFIX],
            (StallJob::Delprefix, Side::Peer(_)) => {
                // Past this limit Redis would answer with an error instead of making clients wait.
                connection.call(&["CONFIG", "SET", "lua-time-limit", "600000"])?;
                &["EVAL", DELPREFIX_SCRIPT, "0", TEXT_PREFIX]
            }
            (StallJob::Flushall, Side::Skipkv) => &["FLUSHALL"],
            (StallJob::Flushall, Side::Peer(_)) => &["FLUSHALL", "ASYNC"],
            (StallJob::Expiry, _) => {
                let noticed = expire_together(server)? + NOTICE;
                return Ok(Box::new(move || {
                    sleep(noticed.duration_since(SystemTime::now()).unwrap_or_default());
                    Ok(())
                }));
            }
        };
        Ok(Box::new(move || connection.call(command).map(drop)))
    }
}

/// Probes from before the job until the server has calmed down.
pub fn during(bench: &Bench, job: StallJob, fsync: Option<&'static str>) -> Result<Vec<Line>> {
    let data = bench.data(DataKind::Text);
    let [read, write, left] = bench.take_turns(&mut bench.sides(), |&mut side, _| {
        let server = bench.loaded(side, data, Setup::with_fsync(fsync)?)?;
        server.connect()?.call(WRITE)?;
        let (probes_share, _) = probing(&server, job, || core_share(&server))?;
        let (run, full) = (job.prepare(&server)?, server.growth()?);
        let ((), [read, write]) = probing(&server, job, || {
            run()?;
            until_calm_and_cleared(&server, probes_share + CALM_SHARE)
        })?;
        Ok([millis(read), millis(write), 100.0 * server.growth()? / full])
    })?;
    let log = fsync.map(|fsync| format!(", fsync {fsync}")).unwrap_or_default();
    let measure =
        format!("{}, {}{log}: worst GET of another key, ms", job.describe(), data.describe());
    Ok(vec![
        bench.line(measure, Better::Less, &read, |versus| {
            format!("memory still held {} %", versus.both(&left))
        }),
        bench.line("the same: worst SET of that key, ms".into(), Better::Less, &write, nothing),
    ])
}

/// Gives every key the same deadline, soon after the last of them gets it.
fn expire_together(server: &Contender) -> Result<SystemTime> {
    const BATCH: u64 = 1000;
    let mut connection = server.connect()?;
    let mut set_deadlines = |keys: u64, deadline: SystemTime| -> Result<Duration> {
        let at = deadline.duration_since(UNIX_EPOCH)?.as_millis().to_string();
        let start = Instant::now();
        for first in (0..keys).step_by(BATCH as usize) {
            interrupt::check()?;
            let command = |key| ["PEXPIREAT".into(), format!("{TEXT_PREFIX}{key:012}"), at.clone()];
            let replies = connection.call_all((first..keys.min(first + BATCH)).map(command))?;
            ensure!(replies.iter().all(|reply| reply == b"1"), "check failed: a key is missing");
        }
        Ok(start.elapsed())
    };
    // A tenth of the keys, given a distant deadline, show how long all of them will take.
    let sample = set_deadlines(server.keys / 10, SystemTime::now() + 100 * PATIENCE)?;
    let deadline = SystemTime::now() + 20 * sample + Duration::from_millis(500);
    set_deadlines(server.keys, deadline)?;
    ensure!(SystemTime::now() < deadline, "the deadline passed before every key had it");
    Ok(deadline)
}

/// Runs `work`, and also returns the longest that a read and a write took meanwhile.
fn probing<T>(
    server: &Contender,
    job: StallJob,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, [Duration; 2])> {
    let (endpoint, done) = (&server.store.endpoint, AtomicBool::new(false));
    let probe = |command: &[&str], answer: &str| -> Result<Duration> {
        let (mut connection, mut worst) = (endpoint.connect()?, Duration::ZERO);
        while !done.load(Relaxed) {
            let start = Instant::now();
            let reply = connection.call(command)?;
            worst = worst.max(start.elapsed());
            // FLUSHALL takes this key too, until the next write brings it back.
            let flushed = job == StallJob::Flushall && command == READ && reply.is_empty();
            ensure!(
                flushed || reply == [answer.as_bytes()],
                "check failed: a wrong reply to {}",
                command.join(" ")
            );
            sleep(PROBE_GAP);
        }
        Ok(worst)
    };
    thread::scope(|scope| {
        // Each probe has its own connection. On a shared one, the probe that met the stall would
        // hide it from the other.
        let probes = [scope.spawn(|| probe(READ, OTHER_VALUE)), scope.spawn(|| probe(WRITE, "OK"))];
        sleep(LEAD);
        let result = work();
        done.store(true, Relaxed);
        let [read, write] =
            probes.map(|probe| probe.join().unwrap_or_else(|panic| resume_unwind(panic)));
        Ok((result?, [read?, write?]))
    })
}

/// The share of a core that the server uses over the next [`CALM`].
fn core_share(server: &Contender) -> Result<f64> {
    interrupt::check()?;
    let (start, before) = (Instant::now(), host::cpu_seconds(server.pid())?);
    sleep(CALM);
    Ok((host::cpu_seconds(server.pid())? - before) / start.elapsed().as_secs_f64())
}

fn until_calm_and_cleared(server: &Contender, calm_share: f64) -> Result<()> {
    let started = Instant::now();
    // The one key that stays is the probes' own.
    while core_share(server)? >= calm_share || server.store.count_keys()? > 1 {
        ensure!(started.elapsed() < PATIENCE, "keys or work are left after {PATIENCE:?}");
    }
    let kept = server.connect()?.call(READ)? == [OTHER_VALUE.as_bytes()];
    ensure!(kept, "check failed: the key {OTHER_KEY} is lost");
    Ok(())
}
