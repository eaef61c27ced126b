//! How long requests and catching up take when the members are far apart. The load is beside them.

use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::failover::Elective;
use super::rival::{self, MEMBERS, Rival, retry_patiently};
use crate::compare::data::Data;
use crate::interrupt;

pub const ROUND_TRIP: Duration = Duration::from_millis(60);
const VALUE: &[u8] = &[b'x'; 32];

pub trait Distant: Rival + Elective {
    fn client(&self, member: usize) -> Result<Box<dyn KeyClient>>;
}

/// A connection with one request in flight at a time.
pub trait KeyClient: Send {
    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()>;

    /// A linearizable read. A missing key gives no bytes.
    fn get(&mut self, key: &[u8]) -> Result<Vec<u8>>;
}

#[derive(Clone, Copy)]
pub enum Request {
    Write,
    Read,
}

/// Waits until every member serves reads.
pub fn await_members(cluster: &dyn Distant) -> Result<()> {
    for member in 0..MEMBERS {
        retry_patiently(|| cluster.client(member)?.get(b"absent"))?;
    }
    Ok(())
}

/// The time that each request took, from clients of the leader that each have a key of their own.
pub fn latencies(
    cluster: &dyn Distant,
    request: Request,
    clients: usize,
    duration: Duration,
) -> Result<Vec<Duration>> {
    let leader = cluster.leader()?;
    let clients = (0..clients).map(|_| cluster.client(leader)).collect::<Result<Vec<_>>>()?;
    let times = thread::scope(|scope| {
        let start = |(number, mut client): (u64, Box<dyn KeyClient>)| {
            scope.spawn(move || time_requests(&mut *client, number, request, duration))
        };
        let threads: Vec<_> = (0..).zip(clients).map(start).collect();
        let join = |thread: thread::ScopedJoinHandle<_>| thread.join().expect("a client panicked");
        threads.into_iter().map(join).collect::<Result<Vec<_>>>()
    })?;
    Ok(times.concat())
}

fn time_requests(
    client: &mut dyn KeyClient,
    number: u64,
    request: Request,
    duration: Duration,
) -> Result<Vec<Duration>> {
    let (key, mut random) = (format!("client:{number}"), SmallRng::seed_from_u64(number));
    client.set(key.as_bytes(), VALUE)?;
    let (started, mut times) = (Instant::now(), Vec::new());
    while times.is_empty() || started.elapsed() < duration {
        interrupt::check()?;
        // Clients that never paused would fall into step, and share every round trip.
        sleep(random.random_range(Duration::ZERO..ROUND_TRIP / 2));
        let sent = Instant::now();
        match request {
            Request::Write => client.set(key.as_bytes(), VALUE)?,
            Request::Read => {
                ensure!(client.get(key.as_bytes())? == VALUE, "check failed: a value is wrong");
            }
        }
        times.push(sent.elapsed());
    }
    Ok(times)
}

/// Has a follower of an empty cluster miss all of `data`, and times it from its start until it
/// serves a read.
pub fn catch_up(cluster: &mut dyn Distant, data: Data) -> Result<Duration> {
    let follower = (cluster.leader()? + 1) % MEMBERS;
    cluster.kill(follower)?;
    rival::load(cluster, data)?;
    let (records, started) = (data.records(), Instant::now());
    cluster.respawn(follower)?;
    let value = retry_patiently(|| cluster.client(follower)?.get(&records.key(data.keys - 1)))?;
    let elapsed = started.elapsed();
    ensure!(value == records.value, "check failed: the follower lacks a value");
    retry_patiently(|| cluster.check_rested())?;
    Ok(elapsed)
}
