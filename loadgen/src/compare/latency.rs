//! How long a client waits: at a steady rate, for a search, and while the server has a large job.

use std::panic::resume_unwind;
use std::thread::{self, sleep};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};

use super::bench::{Bench, Setup, Side, TEXT_PREFIX};
use super::contender::{Contender, PATIENCE};
use super::table::{Line, both};
use crate::outcome::median;
use crate::output::figure;
use crate::store::Connection;
use crate::workload::{Mix, Plan, scramble};
use crate::{host, interrupt};

const PING_GAP: Duration = Duration::from_millis(1);
/// A job is over once the server, `PING`s and all, uses under this share of a core for [`CALM`].
const CALM_SHARE: f64 = 0.12;
const CALM: Duration = Duration::from_millis(400);
/// Time for a server to notice that keys have expired.
const NOTICE: Duration = Duration::from_millis(1200);

/// Redis's only way to remove a prefix atomically.
const DELPREFIX_SCRIPT: &str =
    "for _, key in ipairs(redis.call('KEYS', ARGV[1] .. '*')) do redis.call('DEL', key) end";

pub fn open_loop(bench: &mut Bench, pipeline: usize) -> Result<Vec<Line>> {
    let (data, mix) = (bench.integers(), &Mix::thirds());
    bench.with_pair((data, None), |bench, pair| {
        let [[top_rate]] = bench.take_turns(&mut [&mut pair[1]], |redis, round| {
            let plan =
                Plan { duration: Some(bench.args.duration / 2), ..bench.turn(pipeline, round) };
            Ok([redis.run(mix, &plan)?.0.per_second()])
        })?;
        let rate = (top_rate / 2.0).max(1.0);
        // A turn ends at a count, so that a server that falls behind still owes every request.
        let ops = Some((rate * bench.args.duration.as_secs_f64()).ceil() as u64);
        let [p50, p99, p999] = bench.take_turns(pair, |server, round| {
            let plan =
                Plan { rate: Some(rate), ops, duration: None, ..bench.turn(pipeline, round) };
            let all = server.run(mix, &plan)?.0.total();
            Ok([0.5, 0.99, 0.999].map(|quantile| all.micros(quantile)))
        })?;
        let measure = format!(
            "add/remove/contains, {}, open loop at {} a second, pipeline {pipeline}: p99 µs",
            data.describe(),
            figure(rate)
        );
        let beside = format!("p50 {} µs; p99.9 {} µs", both(p50), both(p999));
        Ok(vec![Line::against_redis(measure, p99, beside)])
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    Keys,
    Scan,
}

/// Finds the 100 keys that differ only in their last two digits, a different hundred each time.
pub fn search(bench: &mut Bench, search: Search) -> Result<Vec<Line>> {
    const MOST_SEARCHES: u64 = 200;
    let data = bench.text();
    let find = |connection: &mut Connection, pattern: &[u8]| match search {
        Search::Keys => Ok(connection.call(&[b"KEYS", pattern])?.len()),
        Search::Scan => {
            let mut found = 0;
            let count = |_: &mut Connection, keys: &[Vec<u8>]| {
                found += keys.len();
                Ok(())
            };
            connection.scan(pattern, b"1000", count).map(|()| found)
        }
    };
    let [millis] = bench.with_pair((data, None), |bench, pair| {
        bench.take_turns(pair, |server, round| {
            let (mut connection, turn, mut times) = (server.connect()?, Instant::now(), Vec::new());
            for index in 0..MOST_SEARCHES {
                interrupt::check()?;
                let hundred = scramble(round * MOST_SEARCHES + index) % (data.keys() / 100);
                let pattern = format!("{TEXT_PREFIX}{hundred:010}*");
                let start = Instant::now();
                let found = find(&mut connection, pattern.as_bytes())?;
                times.push(millis(start.elapsed()));
                ensure!(found == 100, "check failed: {pattern} found {found} keys, not 100");
                if turn.elapsed() > bench.args.duration / 4 {
                    break;
                }
            }
            Ok([median(times)])
        })
    })?;
    let command = if search == Search::Keys { "KEYS" } else { "a whole SCAN with COUNT 1000" };
    let measure = format!("{command}, 100 of {}: ms", data.describe());
    Ok(vec![Line::against_redis(measure, millis, String::new())])
}

pub fn during_delprefix(bench: &mut Bench) -> Result<Vec<Line>> {
    worst_ping(bench, "DELPREFIX (a script on Redis)", |server| {
        let mut connection = server.connect()?;
        let command: &[&str] = match server.side {
            Side::Skipkv => &["DELPREFIX", TEXT_PREFIX],
            Side::Redis => {
                // Past this limit it would answer PING with an error instead of making it wait.
                connection.call(&["CONFIG", "SET", "lua-time-limit", "600000"])?;
                &["EVAL", DELPREFIX_SCRIPT, "0", TEXT_PREFIX]
            }
        };
        Ok(move || connection.call(command).map(drop))
    })
}

pub fn during_flushall(bench: &mut Bench) -> Result<Vec<Line>> {
    worst_ping(bench, "FLUSHALL (ASYNC on Redis)", |server| {
        let mut connection = server.connect()?;
        let command: &[&str] = match server.side {
            Side::Skipkv => &["FLUSHALL"],
            Side::Redis => &["FLUSHALL", "ASYNC"],
        };
        Ok(move || connection.call(command).map(drop))
    })
}

pub fn during_expiry(bench: &mut Bench) -> Result<Vec<Line>> {
    worst_ping(bench, "expiry in one millisecond", |server| {
        let deadline = expire_together(server)?;
        Ok(move || {
            sleep((deadline + NOTICE).duration_since(SystemTime::now()).unwrap_or_default());
            Ok(())
        })
    })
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

/// Sends `PING`s from before a job that removes every key until the server has calmed down.
fn worst_ping<Job: FnOnce() -> Result<()> + Send>(
    bench: &Bench,
    during: &str,
    prepare: impl Fn(&Contender) -> Result<Job>,
) -> Result<Vec<Line>> {
    let data = bench.text();
    let [worst, left] = bench.take_turns(&mut { Side::BOTH }, |&mut side, _| {
        let server = bench.loaded(side, data, Setup::default())?;
        let (job, full) = (prepare(&server)?, server.growth()?);
        let mut pinger = Pinger { connection: server.connect()?, worst: Duration::ZERO };
        pinger.ping()?;
        thread::scope(|scope| {
            let job = scope.spawn(job);
            while !job.is_finished() {
                pinger.ping()?;
            }
            job.join().unwrap_or_else(|panic| resume_unwind(panic))
        })?;
        pinger.until_calm_and_empty(&server)?;
        Ok([millis(pinger.worst), 100.0 * server.growth()? / full])
    })?;
    let measure = format!("{during}, {}: worst PING, ms", data.describe());
    Ok(vec![Line::against_redis(measure, worst, format!("memory still held {} %", both(left)))])
}

struct Pinger {
    connection: Connection,
    worst: Duration,
}

impl Pinger {
    fn ping(&mut self) -> Result<()> {
        interrupt::check()?;
        let start = Instant::now();
        self.connection.call(&["PING"])?;
        self.worst = self.worst.max(start.elapsed());
        sleep(PING_GAP);
        Ok(())
    }

    fn until_calm_and_empty(&mut self, server: &Contender) -> Result<()> {
        let started = Instant::now();
        loop {
            let (window, before) = (Instant::now(), host::cpu_seconds(server.pid())?);
            while window.elapsed() < CALM {
                self.ping()?;
            }
            let share =
                (host::cpu_seconds(server.pid())? - before) / window.elapsed().as_secs_f64();
            if share < CALM_SHARE && server.store.count_keys()? == 0 {
                return Ok(());
            }
            ensure!(started.elapsed() < PATIENCE, "keys or work are left after {PATIENCE:?}");
        }
    }
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}
