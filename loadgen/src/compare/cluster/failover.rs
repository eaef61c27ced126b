//! The time that a cluster takes no writes after its leader is killed.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::time::{MissedTickBehavior, interval, timeout};
use tokio::{runtime, select};

use super::rival::PATIENCE;
use crate::interrupt;

pub const PROBE_KEY: &str = "probe";
/// A write that went to the dead leader may never be answered, so new ones do not wait for it.
const PROBE_GAP: Duration = Duration::from_millis(10);
const PROBE_PATIENCE: Duration = Duration::from_millis(500);
/// The milliseconds from a member's return to the next kill. They vary, so that the kills fall
/// anywhere between two heartbeats.
const PAUSE: std::ops::Range<u64> = 500..1000;

/// A cluster that elects its leader. Members are known by their place in `addrs`.
pub trait Elective {
    fn addrs(&self) -> Vec<SocketAddr>;

    fn leader(&self) -> Result<usize>;

    /// Finds the leader, and has it acknowledge a write.
    fn write_on_leader(&self, round: u64) -> Result<usize>;

    fn kill(&mut self, member: usize) -> Result<()>;

    /// One write, on a new connection.
    fn probe(&self, addr: SocketAddr) -> LocalBoxFuture<'static, Result<()>>;

    /// Starts a killed member on its old data, and waits until it takes connections.
    fn respawn(&mut self, member: usize) -> Result<()>;

    /// As [`Self::respawn`], and waits until it has caught up.
    fn restart(&mut self, member: usize, round: u64) -> Result<()>;
}

/// Times one failover, and leaves the cluster whole again.
pub fn time(cluster: &mut dyn Elective, round: u64) -> Result<Duration> {
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    let leader = cluster.write_on_leader(round)?;
    let mut survivors = cluster.addrs();
    survivors.remove(leader);
    let killed = Instant::now();
    cluster.kill(leader)?;
    let acknowledged = runtime.block_on(first_write(cluster, &survivors))?;
    drop(runtime);
    cluster.restart(leader, round)?;
    sleep(Duration::from_millis(rand::random_range(PAUSE)));
    Ok(acknowledged - killed)
}

async fn first_write(cluster: &dyn Elective, survivors: &[SocketAddr]) -> Result<Instant> {
    let (started, mut ticks) = (Instant::now(), interval(PROBE_GAP));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    let mut probes = FuturesUnordered::new();
    loop {
        select! {
            Some(outcome) = probes.next() => if let Ok(Ok(())) = outcome {
                return Ok(Instant::now());
            },
            _ = ticks.tick() => {
                interrupt::check()?;
                ensure!(started.elapsed() < PATIENCE, "no write was taken for {PATIENCE:?}");
                let probe = |&addr| timeout(PROBE_PATIENCE, cluster.probe(addr));
                probes.extend(survivors.iter().map(probe));
            }
        }
    }
}
