//! A closed loop of `Put`s. A batch of concurrent calls on one connection stands for a pipeline.

use std::net::SocketAddr;
use std::time::Instant;

use anyhow::Result;
use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;

use super::EtcdClient;
use crate::interrupt;
use crate::outcome::Outcome;
use crate::store::Records;
use crate::workload::{Generator, Op, Plan, Workload};

/// Puts the key of each request, whatever its operation.
pub async fn drive(
    addr: SocketAddr,
    records: &Records,
    workload: &Workload,
    plan: &Plan,
) -> Result<Outcome> {
    let start = Instant::now();
    let drive_client = async |number| -> Result<Outcome> {
        let (client, mut outcome) = (EtcdClient::connect(addr).await?, Outcome::default());
        let mut generator = Generator::new(workload, plan.seed, number);
        let tally = outcome.tally_mut(Op::Set);
        while tally.count < plan.quota(number) {
            interrupt::check()?;
            let count = (plan.quota(number) - tally.count).min(plan.pipeline as u64);
            let (batch, sent) = (generator.batch(count), Instant::now());
            let mut puts: FuturesUnordered<_> = batch
                .map(|request| client.put(records.key(request.key), records.value.clone()))
                .collect();
            while puts.try_next().await?.is_some() {
                tally.count_one(true);
                tally.record_latency(sent.elapsed().as_nanos() as u64);
            }
            if plan.duration.is_some_and(|duration| start.elapsed() >= duration) {
                break;
            }
        }
        Ok(outcome)
    };
    let parts = try_join_all((0..plan.clients).map(drive_client)).await?;
    Ok(Outcome::merged(&parts, start.elapsed()))
}
