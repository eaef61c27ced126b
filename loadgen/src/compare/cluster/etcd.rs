//! etcd as a rival: three members with their default settings.

use std::net::SocketAddr;

use anyhow::{Result, bail, ensure};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tempfile::TempDir;
use tokio::runtime::{self, Runtime};

use super::failover::{Elective, PROBE_KEY};
use super::rival::{self, MEMBERS, Rival, data, retry_patiently};
use crate::child::Child;
use crate::compare::bench::Bench;
use crate::etcd::{self, EtcdClient, Member, Status};
use crate::outcome::Outcome;
use crate::store::Records;
use crate::workload::{Plan, Workload};

pub struct EtcdCluster {
    records: Records,
    runtime: Runtime,
    members: Vec<Member>,
    children: Vec<Child>,
    /// The folder is declared last, so that it is removed after the children have ended.
    _folder: TempDir,
}

impl EtcdCluster {
    /// Starts and loads a cluster, if `--etcd` names a program.
    pub fn start(bench: &Bench) -> Result<Option<EtcdCluster>> {
        let Some(program) = &bench.args.etcd else { return Ok(None) };
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let (folder, data) = (rival::folder()?, data(bench));
        let members = Member::plan(program, bench.all_cores(), MEMBERS, folder.path())?;
        let mut children = members.iter().map(Member::spawn).collect::<Result<Vec<_>>>()?;
        for (member, child) in members.iter().zip(&mut children) {
            member.wait_until_ready(child)?;
        }
        let etcd =
            EtcdCluster { records: data.records(), runtime, members, children, _folder: folder };
        rival::load(&etcd, data)?;
        Ok(Some(etcd))
    }

    fn status(&self, member: &Member) -> Result<Status> {
        self.runtime.block_on(async { EtcdClient::connect(member.addr).await?.status().await })
    }

    fn leader(&self) -> Result<usize> {
        retry_patiently(|| {
            for (at, member) in self.members.iter().enumerate() {
                if self.status(member)?.leads {
                    return Ok(at);
                }
            }
            bail!("etcd has no leader")
        })
    }
}

impl Rival for EtcdCluster {
    fn pids(&self) -> Vec<u32> {
        self.children.iter().map(Child::pid).collect()
    }

    fn drive(&self, workload: &Workload, plan: &Plan) -> Result<Outcome> {
        let addr = self.members[self.leader()?].addr;
        self.runtime.block_on(etcd::drive(addr, &self.records, workload, plan))
    }

    fn check_rested(&self) -> Result<()> {
        let revision = |member| Ok(self.status(member)?.revision);
        let revisions = self.members.iter().map(revision).collect::<Result<Vec<_>>>()?;
        ensure!(revisions.iter().all(|&one| one == revisions[0]), "an etcd has not caught up");
        Ok(())
    }
}

impl Elective for EtcdCluster {
    fn addrs(&self) -> Vec<SocketAddr> {
        self.members.iter().map(|member| member.addr).collect()
    }

    fn write_on_leader(&self, _round: u64) -> Result<usize> {
        let leader = self.leader()?;
        self.runtime.block_on(self.probe(self.members[leader].addr))?;
        Ok(leader)
    }

    fn kill(&mut self, member: usize) -> Result<()> {
        self.children[member].kill()
    }

    fn probe(&self, addr: SocketAddr) -> LocalBoxFuture<'static, Result<()>> {
        async move { EtcdClient::connect(addr).await?.put(PROBE_KEY.into(), Vec::new()).await.map(drop) }
            .boxed_local()
    }

    fn restart(&mut self, member: usize, _round: u64) -> Result<()> {
        self.children[member] = self.members[member].spawn()?;
        self.members[member].wait_until_ready(&mut self.children[member])?;
        retry_patiently(|| self.check_rested())
    }
}
