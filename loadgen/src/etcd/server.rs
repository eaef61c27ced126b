//! etcd members of our own, on loopback ports and with temporary data directories.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::child::{Child, did_not_start, free_addresses};
use crate::host;
use crate::output::printable;

/// What starts a member, and starts it again with the data that it had.
pub struct Member {
    pub addr: SocketAddr,
    /// Where it listens for the other members.
    pub peer_addr: SocketAddr,
    program: PathBuf,
    cores: Vec<usize>,
    flags: Vec<OsString>,
}

impl Member {
    /// The members of a new cluster, each with a directory in `folder`. If proxies stand between
    /// them, `dialled` has the address of each one's proxy.
    pub fn plan(
        program: &Path,
        cores: &[usize],
        count: usize,
        folder: &Path,
        dialled: Option<&[SocketAddr]>,
    ) -> Result<Vec<Self>> {
        let addrs = free_addresses(2 * count)?;
        let (for_clients, for_peers) = addrs.split_at(count);
        let dialled = dialled.unwrap_or(for_peers);
        let peers: Vec<_> = (0..count).map(|at| format!("m{at}=http://{}", dialled[at])).collect();
        let member = |at: usize| {
            let (addr, peer_addr) = (for_clients[at], for_peers[at]);
            let flags = [
                format!("--name=m{at}"),
                format!("--listen-client-urls=http://{addr}"),
                format!("--advertise-client-urls=http://{addr}"),
                format!("--listen-peer-urls=http://{peer_addr}"),
                format!("--initial-advertise-peer-urls=http://{}", dialled[at]),
                format!("--initial-cluster={}", peers.join(",")),
                "--enable-grpc-gateway=false".into(),
                "--data-dir".into(),
            ];
            let mut flags = flags.map(OsString::from).to_vec();
            flags.push(folder.join(format!("m{at}")).into());
            Member { addr, peer_addr, program: program.into(), cores: cores.into(), flags }
        };
        Ok((0..count).map(member).collect())
    }

    pub fn spawn(&self) -> Result<Child> {
        Child::spawn(Some(&self.program), &self.cores, &self.flags)
    }

    /// A member is not ready until a majority has been spawned.
    pub fn wait_until_ready(&self, child: &mut Child) -> Result<()> {
        let ready = |log: &str| log.contains("ready to serve client requests").then_some(());
        child.wait_for(ready).with_context(|| did_not_start(&self.program))
    }
}

/// A cluster of one, with its data in memory if that can be done.
pub struct EtcdServer {
    pub child: Child,
    pub addr: SocketAddr,
    /// The directory is declared last, so that it is removed after the child has ended.
    _directory: TempDir,
}

impl EtcdServer {
    pub fn start(program: &Path, cores: &[usize]) -> Result<EtcdServer> {
        // etcd cannot run without a disk, so the nearest thing is a disk in memory.
        let directory = host::tmpfs().map_or_else(tempfile::tempdir, tempfile::tempdir_in);
        let directory = directory.context("cannot create a temporary directory")?;
        let member = Member::plan(program, cores, 1, directory.path(), None)?.remove(0);
        let mut child = member.spawn()?;
        member.wait_until_ready(&mut child)?;
        Ok(EtcdServer { child, addr: member.addr, _directory: directory })
    }

    /// Where its data goes, for a sentence.
    pub fn place() -> &'static str {
        if host::tmpfs().is_some() { "on a tmpfs" } else { "under `TMPDIR`" }
    }
}

/// Its name and version.
pub fn describe(program: &Path) -> Result<String> {
    let output = Child::spawn(Some(program), &[], &["--version".into()])?.finish();
    let output = output.with_context(|| did_not_start(program))?;
    let version = output.lines().find_map(|line| line.strip_prefix("etcd Version: "));
    let version = version.with_context(|| format!("{} is not etcd", program.display()))?;
    Ok(format!("etcd {}", printable(version.as_bytes())))
}
