//! skipkv as a rival: a cluster, or one server that syncs every write.

use std::ffi::OsString;
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use skipkv_protocol::encode_request;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::distance::{Distant, KeyClient, ROUND_TRIP};
use super::failover::{Elective, PROBE_KEY};
use super::links::Links;
use super::rival::{self, MEMBERS, Rival, data, retry_patiently};
use crate::child::{Server, free_addresses};
use crate::compare::bench::Bench;
use crate::compare::contender::is_saving;
use crate::compare::data::Data;
use crate::outcome::Outcome;
use crate::race::unwatched;
use crate::store::{Connection, Dialect, Endpoint, Remote};
use crate::workload::{Plan, Workload};

/// This key is written just before the leader is killed, and looked for afterwards.
const LAST_KEY: &str = "last";

pub struct SkipkvCluster<'a> {
    bench: &'a Bench<'a>,
    data: Data,
    servers: Vec<Server>,
    /// What each server was started with.
    flags: Vec<Vec<OsString>>,
    _links: Option<Links>,
    /// The folder is declared last, so that it is removed after the servers have ended.
    _folder: TempDir,
}

impl<'a> SkipkvCluster<'a> {
    pub fn cluster(bench: &'a Bench) -> Result<Self> {
        let addrs = free_addresses(MEMBERS)?;
        SkipkvCluster::start(bench, data(bench), member_flags(&addrs, &addrs))?.loaded()
    }

    pub fn alone(bench: &'a Bench) -> Result<Self> {
        SkipkvCluster::start(bench, data(bench), vec![vec!["--fsync=always".into()]])?.loaded()
    }

    /// An empty cluster for `data`, whose members are [`ROUND_TRIP`] apart.
    pub fn distant(bench: &'a Bench, data: Data) -> Result<Self> {
        let mut links = Links::bind(MEMBERS, ROUND_TRIP)?;
        let listening = free_addresses(MEMBERS)?;
        let flags = member_flags(&links.addrs, &listening);
        links.forward_to(listening);
        Ok(SkipkvCluster { _links: Some(links), ..SkipkvCluster::start(bench, data, flags)? })
    }

    fn start(bench: &'a Bench, data: Data, flags: Vec<Vec<String>>) -> Result<Self> {
        let folder = rival::folder()?;
        let with_directory = |(at, flags): (usize, Vec<String>)| {
            let directory = ["--data-dir".into(), folder.path().join(at.to_string()).into()];
            flags.into_iter().map(OsString::from).chain(directory).collect()
        };
        let flags: Vec<Vec<_>> = flags.into_iter().enumerate().map(with_directory).collect();
        let start = |flags: &Vec<_>| bench.start_skipkv(bench.all_cores(), flags.clone());
        let servers = flags.iter().map(start).collect::<Result<_>>()?;
        Ok(SkipkvCluster { bench, data, servers, flags, _links: None, _folder: folder })
    }

    fn loaded(self) -> Result<Self> {
        rival::load(&self, self.data)?;
        Ok(self)
    }

    fn running(&self) -> impl Iterator<Item = usize> {
        (0..self.servers.len()).filter(|&member| !self.servers[member].child.has_ended())
    }

    /// The same cluster, with the connections shared among its members.
    pub fn every_member(&self) -> impl Rival {
        EveryMember(self)
    }

    fn endpoint(&self, member: usize) -> Endpoint {
        Endpoint::plain(self.servers[member].addr)
    }

    fn connect(&self, member: usize) -> Result<Connection> {
        self.endpoint(member).connect()
    }

    fn drive_on(&self, on: &[Endpoint], workload: &Workload, plan: &Plan) -> Result<Outcome> {
        let (dialect, records) = (Dialect::Skipkv, self.data.records());
        let store = Remote { endpoint: on[0].clone(), dialect, records };
        store.drive_on(on, workload, plan, &mut unwatched)
    }
}

/// The flags of members that dial each other at one set of addresses, and listen at another.
fn member_flags(dialled: &[SocketAddr], listening: &[SocketAddr]) -> Vec<Vec<String>> {
    let cluster: Vec<_> = (1..).zip(dialled).map(|(id, addr)| format!("{id}={addr}")).collect();
    let flags = |(id, addr): (usize, &SocketAddr)| {
        vec![
            format!("--member-id={id}"),
            format!("--cluster={}", cluster.join(",")),
            format!("--cluster-port={}", addr.port()),
        ]
    };
    (1..).zip(listening).map(flags).collect()
}

impl Rival for SkipkvCluster<'_> {
    fn pids(&self) -> Vec<u32> {
        self.running().map(|member| self.servers[member].child.pid()).collect()
    }

    fn drive(&self, workload: &Workload, plan: &Plan) -> Result<Outcome> {
        self.drive_on(&[self.endpoint(self.leader()?)], workload, plan)
    }

    fn check_rested(&self) -> Result<()> {
        for member in self.running() {
            let mut connection = self.connect(member)?;
            // A linearizable read is answered only once the member has caught up.
            let (keys, wanted) = (connection.number(&["DBSIZE"])?, self.data.keys);
            ensure!(keys == wanted, "check failed: a member has {keys} of {wanted} keys");
            ensure!(!is_saving(&mut connection)?, "a member is still writing a snapshot");
        }
        Ok(())
    }
}

struct EveryMember<'a>(&'a SkipkvCluster<'a>);

impl Rival for EveryMember<'_> {
    fn pids(&self) -> Vec<u32> {
        self.0.pids()
    }

    fn drive(&self, workload: &Workload, plan: &Plan) -> Result<Outcome> {
        let all: Vec<_> = (0..self.0.servers.len()).map(|at| self.0.endpoint(at)).collect();
        self.0.drive_on(&all, workload, plan)
    }

    fn check_rested(&self) -> Result<()> {
        self.0.check_rested()
    }
}

impl Elective for SkipkvCluster<'_> {
    fn addrs(&self) -> Vec<SocketAddr> {
        self.servers.iter().map(|server| server.addr).collect()
    }

    fn leader(&self) -> Result<usize> {
        let leads = |&member: &usize| {
            let role = self.connect(member).and_then(|mut on| on.call(&["ROLE"]));
            role.is_ok_and(|role| role.first().is_some_and(|role| role == b"master"))
        };
        retry_patiently(|| self.running().find(leads).context("there is no leader"))
    }

    fn write_on_leader(&self, round: u64) -> Result<usize> {
        let leader = self.leader()?;
        self.connect(leader)?.call(&["SET", LAST_KEY, &round.to_string()])?;
        Ok(leader)
    }

    fn kill(&mut self, member: usize) -> Result<()> {
        self.servers[member].child.kill()
    }

    fn probe(&self, addr: SocketAddr) -> LocalBoxFuture<'static, Result<()>> {
        async move {
            let (mut request, mut reply) = (Vec::new(), [0; 3]);
            encode_request(&mut request, &["SET", PROBE_KEY, ""]);
            let mut socket = TcpStream::connect(addr).await?;
            socket.write_all(&request).await?;
            socket.read_exact(&mut reply).await?;
            ensure!(&reply == b"+OK", "the write was refused");
            Ok(())
        }
        .boxed_local()
    }

    fn respawn(&mut self, member: usize) -> Result<()> {
        let flags = self.flags[member].clone();
        self.servers[member] = self.bench.start_skipkv(self.bench.all_cores(), flags)?;
        Ok(())
    }

    fn restart(&mut self, member: usize, round: u64) -> Result<()> {
        self.respawn(member)?;
        let last = retry_patiently(|| self.connect(member)?.call(&["GET", LAST_KEY]))?.concat();
        ensure!(last == round.to_string().as_bytes(), "check failed: a write was lost");
        Ok(())
    }
}

impl Distant for SkipkvCluster<'_> {
    fn client(&self, member: usize) -> Result<Box<dyn KeyClient>> {
        Ok(Box::new(self.connect(member)?))
    }
}

impl KeyClient for Connection {
    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.call(&[b"SET", key, value]).map(drop)
    }

    fn get(&mut self, key: &[u8]) -> Result<Vec<u8>> {
        Ok(self.call(&[b"GET", key])?.concat())
    }
}
