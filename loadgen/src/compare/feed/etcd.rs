//! etcd as a [`FeedSubject`]: `Put` and `EtcdWatch`. One thread runs all its clients.

use std::path::Path;
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use tokio::runtime::{self, Runtime};
use tokio::{select, task, time};

use super::subject::{FeedSubject, check_received};
use crate::compare::contender::CLIENTS;
use crate::compare::data::Data;
use crate::etcd::{self, EtcdClient, EtcdServer, EtcdWatch};
use crate::interrupt;
use crate::outcome::Outcome;
use crate::store::{Pace, Records};
use crate::workload::{Distribution, Mix, Op, Plan, Workload};

pub struct Etcd {
    server: EtcdServer,
    data: Data,
    records: Records,
    blocked: Vec<EtcdWatch>,
    runtime: Runtime,
}

impl Etcd {
    pub fn start(program: &Path, cores: &[usize], data: Data) -> Result<Etcd> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let server = EtcdServer::start(program, cores)?;
        Ok(Etcd { server, data, records: data.records(), blocked: Vec::new(), runtime })
    }

    async fn connect(&self) -> Result<EtcdClient> {
        interrupt::check()?;
        EtcdClient::connect(self.server.addr).await
    }

    /// A watch on a connection of its own.
    async fn watch(&self, prefix: &[u8], after: Option<i64>) -> Result<EtcdWatch> {
        self.connect().await?.watch(prefix, after).await
    }

    async fn put(&self, client: &EtcdClient, key: u64) -> Result<i64> {
        client.put(self.records.key(key), self.records.value.clone()).await
    }

    async fn put_uniform(&self, plan: &Plan) -> Result<Outcome> {
        self.drive(&self.data.workload(&Mix::only(Op::Set)), plan).await
    }

    async fn drive(&self, workload: &Workload, plan: &Plan) -> Result<Outcome> {
        etcd::drive(self.server.addr, &self.records, workload, plan).await
    }

    /// Waits for the next changes, checks their values, and returns their number.
    async fn read(&self, watch: &mut EtcdWatch) -> Result<u64> {
        interrupt::check()?;
        let changes = watch.next().await?;
        changes.iter().try_for_each(|change| self.records.check_value(&change.value))?;
        Ok(changes.len() as u64)
    }

    /// Reads on from `changes` until there is one for each write.
    async fn read_rest(&self, watch: &mut EtcdWatch, mut changes: u64, writes: u64) -> Result<()> {
        while changes < writes {
            changes += self.read(watch).await?;
        }
        check_received(changes, writes)
    }
}

impl FeedSubject for Etcd {
    fn pid(&self) -> u32 {
        self.server.child.pid()
    }

    fn load(&mut self) -> Result<()> {
        let keys = self.data.keys;
        let workload = Workload::new(Mix::only(Op::Set), keys, Distribution::EachOnce(0..keys));
        let plan = Plan { ops: Some(keys), ..Plan::new(CLIENTS, 64) };
        self.runtime.block_on(self.drive(&workload, &plan)).map(drop)
    }

    fn write(&self, plan: &Plan) -> Result<Outcome> {
        self.runtime.block_on(self.put_uniform(plan))
    }

    fn write_followed(&self, plan: &Plan) -> Result<(Outcome, u64)> {
        self.runtime.block_on(async {
            let (mut watch, mut in_time) = (self.watch(b"", None).await?, 0);
            let mut writing = pin!(self.put_uniform(plan));
            let outcome = loop {
                select! {
                    outcome = &mut writing => break outcome?,
                    changes = self.read(&mut watch) => in_time += changes?,
                }
            };
            let writes = outcome.operations();
            self.read_rest(&mut watch, in_time, writes).await?;
            Ok((outcome, writes - in_time))
        })
    }

    fn block_readers(&mut self, prefixes: &[Vec<u8>]) -> Result<()> {
        for prefix in prefixes {
            let watch = self.runtime.block_on(self.watch(prefix, None))?;
            self.blocked.push(watch);
        }
        Ok(())
    }

    fn check_blocked(&mut self) -> Result<()> {
        self.runtime.block_on(async {
            // The connections take in what has arrived only while the runtime runs.
            time::sleep(Duration::from_millis(10)).await;
            for watch in &mut self.blocked {
                let woken = watch.next().now_or_never().transpose()?.is_some();
                ensure!(!woken, "check failed: a reader of another range was woken");
            }
            Ok(())
        })
    }

    fn time_writes(&self, pace: &mut Pace) -> Result<()> {
        self.runtime.block_on(async {
            let (client, mut watch) = (self.connect().await?, self.watch(b"", None).await?);
            let mut puts = FuturesUnordered::new();
            // This spins, as the client of skipkv does. tokio's timers are too coarse to pace by.
            while !pace.is_done()? {
                puts.extend(pace.next_due().map(|key| self.put(&client, key)));
                while let Some(Some(reply)) = puts.next().now_or_never() {
                    reply?;
                }
                task::yield_now().await;
                for change in watch.next().now_or_never().transpose()?.unwrap_or_default() {
                    pace.arrived(self.records.number(&change.key)?)?;
                }
            }
            while puts.try_next().await?.is_some() {}
            Ok(())
        })
    }

    fn catch_up(&self, backlog: &Plan) -> Result<Duration> {
        self.runtime.block_on(async {
            let client = self.connect().await?;
            let before = self.put(&client, 0).await?;
            let writes = self.put_uniform(backlog).await?.operations();
            let start = Instant::now();
            let mut watch = client.watch(b"", Some(before)).await?;
            self.read_rest(&mut watch, 0, writes).await?;
            Ok(start.elapsed())
        })
    }
}
