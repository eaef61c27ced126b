//! A one-member etcd of our own, on loopback ports and with a temporary data directory.

use std::ffi::OsString;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::child::{Child, did_not_start};
use crate::host;
use crate::output::printable;

pub struct Server {
    pub child: Child,
    pub addr: SocketAddr,
    /// Dropped after the child.
    _directory: TempDir,
}

impl Server {
    pub fn start(program: &Path, cores: &[usize]) -> Result<Server> {
        // etcd cannot run without a disk, so the nearest thing is a disk in memory.
        let directory = host::tmpfs().map_or_else(tempfile::tempdir, tempfile::tempdir_in);
        let directory = directory.context("cannot create a temporary directory")?;
        let (addr, peer_addr) = two_free_addresses()?;
        let flags = [
            format!("--listen-client-urls=http://{addr}"),
            format!("--advertise-client-urls=http://{addr}"),
            format!("--listen-peer-urls=http://{peer_addr}"),
            format!("--initial-advertise-peer-urls=http://{peer_addr}"),
            format!("--initial-cluster=default=http://{peer_addr}"),
            "--enable-grpc-gateway=false".into(),
            "--data-dir".into(),
        ];
        let flags = [&flags.map(OsString::from)[..], &[directory.path().join("data").into()]];
        let mut child = Child::spawn(Some(program), cores, &flags.concat())?;
        let ready = |log: &str| log.contains("ready to serve client requests").then_some(());
        child.wait_for(ready).with_context(|| did_not_start(program))?;
        Ok(Server { child, addr, _directory: directory })
    }
}

/// Its version, and where its data goes.
pub fn describe(program: &Path) -> Result<String> {
    let output = Child::spawn(Some(program), &[], &["--version".into()])?.finish();
    let output = output.with_context(|| did_not_start(program))?;
    let version = output.lines().find_map(|line| line.strip_prefix("etcd Version: "));
    let version = version.with_context(|| format!("{} is not etcd", program.display()))?;
    let place = if host::tmpfs().is_some() { "on a tmpfs" } else { "under `TMPDIR`" };
    Ok(format!("etcd {}, with its data directory {place}", printable(version.as_bytes())))
}

fn two_free_addresses() -> Result<(SocketAddr, SocketAddr)> {
    // Both are bound at once, so that they differ.
    let (first, second) = (TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?);
    Ok((first.local_addr()?, second.local_addr()?))
}
