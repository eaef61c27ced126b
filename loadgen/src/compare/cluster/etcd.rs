//! etcd as a rival: three members with their default settings.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tempfile::TempDir;
use tokio::runtime::{self, Runtime};

use super::distance::{Distant, KeyClient, ROUND_TRIP};
use super::failover::{Elective, PROBE_KEY};
use super::links::Links;
use super::rival::{self, MEMBERS, Rival, data, retry_patiently};
use crate::child::Child;
use crate::compare::bench::Bench;
use crate::compare::data::Data;
use crate::etcd::{self, EtcdClient, Member, Status};
use crate::outcome::Outcome;
use crate::store::Records;
use crate::workload::{Plan, Workload};

pub struct EtcdCluster {
    records: Records,
    runtime: Runtime,
    members: Vec<Member>,
    children: Vec<Child>,
    _links: Option<Links>,
    /// The folder is declared last, so that it is removed after the children have ended.
    _folder: TempDir,
}

impl EtcdCluster {
    /// Starts and loads a cluster, if `--etcd` names a program.
    pub fn start(bench: &Bench) -> Result<Option<EtcdCluster>> {
        let Some(program) = &bench.args.etcd else { return Ok(None) };
        let etcd = EtcdCluster::empty(bench, program, data(bench), None)?;
        rival::load(&etcd, data(bench))?;
        Ok(Some(etcd))
    }

    /// An empty cluster for `data`, whose members are [`ROUND_TRIP`] apart.
    pub fn distant(bench: &Bench, program: &Path, data: Data) -> Result<Self> {
        EtcdCluster::empty(bench, program, data, Some(Links::bind(MEMBERS, ROUND_TRIP)?))
    }

    fn empty(bench: &Bench, program: &Path, data: Data, mut links: Option<Links>) -> Result<Self> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let (folder, dialled) = (rival::folder()?, links.as_ref().map(|links| &links.addrs[..]));
        let members = Member::plan(program, bench.all_cores(), MEMBERS, folder.path(), dialled)?;
        if let Some(links) = &mut links {
            links.forward_to(members.iter().map(|member| member.peer_addr));
        }
        let mut children = members.iter().map(Member::spawn).collect::<Result<Vec<_>>>()?;
        for (member, child) in members.iter().zip(&mut children) {
            member.wait_until_ready(child)?;
        }
        let records = data.records();
        Ok(EtcdCluster { records, runtime, members, children, _links: links, _folder: folder })
    }

    fn running(&self) -> impl Iterator<Item = usize> {
        (0..MEMBERS).filter(|&member| !self.children[member].has_ended())
    }

    fn status(&self, member: usize) -> Result<Status> {
        let addr = self.members[member].addr;
        self.runtime.block_on(async { EtcdClient::connect(addr).await?.status().await })
    }
}

impl Rival for EtcdCluster {
    fn pids(&self) -> Vec<u32> {
        self.running().map(|member| self.children[member].pid()).collect()
    }

    fn drive(&self, workload: &Workload, plan: &Plan) -> Result<Outcome> {
        let addr = self.members[self.leader()?].addr;
        self.runtime.block_on(etcd::drive(addr, &self.records, workload, plan))
    }

    fn check_rested(&self) -> Result<()> {
        let revision = |member| Ok(self.status(member)?.revision);
        let revisions = self.running().map(revision).collect::<Result<Vec<_>>>()?;
        ensure!(revisions.iter().all(|&one| one == revisions[0]), "an etcd has not caught up");
        Ok(())
    }
}

impl Elective for EtcdCluster {
    fn addrs(&self) -> Vec<SocketAddr> {
        self.members.iter().map(|member| member.addr).collect()
    }

    fn leader(&self) -> Result<usize> {
        retry_patiently(|| {
            for member in self.running() {
                if self.status(member)?.leads {
                    return Ok(member);
                }
            }
            bail!("etcd has no leader")
        })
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

    fn respawn(&mut self, member: usize) -> Result<()> {
        self.children[member] = self.members[member].spawn()?;
        self.members[member].wait_until_ready(&mut self.children[member])
    }

    fn restart(&mut self, member: usize, _round: u64) -> Result<()> {
        self.respawn(member)?;
        retry_patiently(|| self.check_rested())
    }
}

impl Distant for EtcdCluster {
    fn client(&self, member: usize) -> Result<Box<dyn KeyClient>> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let client = runtime.block_on(EtcdClient::connect(self.members[member].addr))?;
        Ok(Box::new(BlockingClient { client, runtime }))
    }
}

struct BlockingClient {
    client: EtcdClient,
    runtime: Runtime,
}

impl KeyClient for BlockingClient {
    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.runtime.block_on(self.client.put(key.into(), value.into())).map(drop)
    }

    fn get(&mut self, key: &[u8]) -> Result<Vec<u8>> {
        Ok(self.runtime.block_on(self.client.get(key.into()))?.unwrap_or_default())
    }
}
