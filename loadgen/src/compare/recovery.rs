//! What snapshots cost: the memory to write one, and the time to start from one.

use std::ops::ControlFlow;
use std::panic::resume_unwind;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::bench::Bench;
use super::contender::{Contender, is_saving};
use super::data::{Data, DataKind};
use super::setup::{Setup, Side};
use super::table::{Better, Line};
use crate::store::{Connection, ErrorReply, Store};
use crate::workload::{Mix, Op, Plan};
use crate::{host, interrupt};

const SAMPLE_GAP: Duration = Duration::from_millis(10);

/// Each server starts from a fresh snapshot with an empty log, which is its quickest way.
pub fn restart(bench: &mut Bench) -> Result<Vec<Line>> {
    bench.forget_servers();
    let data = bench.data(DataKind::Text).tenfold();
    let prepare = |side| -> Result<(Side, Setup)> {
        let server = loaded_without_rewrites(bench, side, data)?;
        start_snapshot(&mut server.connect()?, side)?;
        server.settle()?;
        Ok((side, server.stop()?))
    };
    let mut folders = bench.sides().into_iter().map(prepare).collect::<Result<Vec<_>>>()?;
    let [seconds, cpu_seconds] = bench.take_turns(&mut folders, |(side, setup), _| {
        let start = Instant::now();
        let server = bench.start(*side, data, setup.clone())?;
        let keys = server.store.count_keys()?;
        let figures = [start.elapsed().as_secs_f64(), host::cpu_seconds(server.pid())?];
        ensure!(keys == data.keys, "check failed: {keys} of {} keys came back", data.keys);
        Ok(figures)
    })?;
    let measure = format!("start from a snapshot of {}: seconds", data.describe());
    Ok(vec![bench.line(measure, Better::Less, &seconds, |versus| {
        format!("CPU {} s", versus.both(&cpu_seconds))
    })])
}

pub fn snapshot(bench: &mut Bench) -> Result<Vec<Line>> {
    bench.forget_servers();
    let data = bench.data(DataKind::Text);
    // Each turn has a fresh process. Otherwise a later snapshot would fit in the memory that an
    // earlier one freed.
    let [added, seconds] = bench.take_turns(&mut bench.sides(), |&mut side, round| {
        let server = loaded_without_rewrites(bench, side, data)?;
        let (pid, mut connection) = (server.pid(), server.connect()?);
        let before = host::resident_bytes(pid)?;
        let (writes, lead) = (data.workload(&Mix::only(Op::Set)), bench.args.duration / 10);
        let (peak, time) = thread::scope(|scope| {
            let snapshot = scope.spawn(move || {
                sleep(lead);
                watch_snapshot(&mut connection, side, pid)
            });
            let until_saved = &mut |_, _| match snapshot.is_finished() {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            };
            let plan = Plan { duration: None, ..bench.turn(64, round) };
            server.store.drive(&writes, &plan, until_saved)?;
            snapshot.join().unwrap_or_else(|panic| resume_unwind(panic))
        })?;
        Ok([100.0 * (peak as f64 / before as f64 - 1.0), time.as_secs_f64()])
    })?;
    let measure = format!("snapshot of {} under set, pipeline 64: % more memory", data.describe());
    Ok(vec![bench.line(measure, Better::Less, &added, |versus| {
        format!("takes {} s", versus.both(&seconds))
    })])
}

/// Takes a snapshot, and returns the peak memory of the server with its forks, and the time taken.
fn watch_snapshot(connection: &mut Connection, side: Side, pid: u32) -> Result<(u64, Duration)> {
    start_snapshot(connection, side)?;
    let (start, mut peak) = (Instant::now(), 0);
    loop {
        interrupt::check()?;
        peak = peak.max(host::family_bytes(pid)?);
        if !is_saving(connection)? {
            return Ok((peak, start.elapsed()));
        }
        sleep(SAMPLE_GAP);
    }
}

fn start_snapshot(connection: &mut Connection, side: Side) -> Result<()> {
    // With a log, Redis starts from the snapshot that a rewrite makes, not from BGSAVE's.
    let command = if side == Side::Skipkv { "BGSAVE" } else { "BGREWRITEAOF" };
    match connection.call(&[command]) {
        // The server has just begun one by itself, which serves as well.
        Err(error) if error.is::<ErrorReply>() && is_saving(connection)? => Ok(()),
        reply => reply.map(drop),
    }
}

/// Loading is not measured, and Redis would spend much of it rewriting its growing log.
fn loaded_without_rewrites(bench: &Bench, side: Side, data: Data) -> Result<Contender> {
    let mut server = bench.start(side, data, Setup::logged("everysec")?)?;
    if side != Side::Skipkv {
        server.connect()?.call(&["CONFIG", "SET", "auto-aof-rewrite-percentage", "0"])?;
    }
    server.load()?;
    Ok(server)
}
