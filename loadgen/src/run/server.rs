//! Chooses the server for a run: the one named, the one at the default address, or a new one.

use std::env;
use std::io::{self, ErrorKind};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use skipkv_client::Options;
use skipkv_client::flags::{self, Address};
use tokio::runtime;

use super::args::{RunArgs, Target};
use super::report::Subject;
use crate::child::Server;
use crate::flags::UsageError;
use crate::output::{note, printable};
use crate::store::{Dialect, Endpoint, ErrorReply, Records, Remote};

const REDIS_ADDR: &str = "127.0.0.1:6379";
const PASSWORD_ADVICE: &str = " (give --password-file, or set SKIPKV_PASSWORD)";
const RETRY_GAP: Duration = Duration::from_millis(250);

pub struct Chosen {
    pub store: Remote,
    /// The server's process, if loadgen started it.
    own: Option<Server>,
    /// The options that reach the members, if the server is a cluster's leader.
    cluster: Option<Options>,
}

impl Chosen {
    /// Stops a server of our own, or removes our keys from someone else's.
    pub fn clean_up(mut self) -> Result<()> {
        if self.own.is_some() {
            return Ok(());
        }
        let prefix = String::from_utf8_lossy(self.store.records.prefix()).into_owned();
        // A server at its limit of clients needs a moment to notice that ours have gone.
        let mut removed = self.remove_keys();
        for _ in 0..2 {
            removed = removed.or_else(|_| {
                sleep(RETRY_GAP);
                self.remove_keys()
            });
        }
        removed.with_context(|| format!("keys may be left under {prefix}"))
    }

    fn remove_keys(&mut self) -> Result<()> {
        if let Some(cluster) = &self.cluster {
            self.store.endpoint = find_leader(cluster)?;
        }
        self.store.remove_keys()
    }
}

pub fn find_or_start(args: &RunArgs) -> Result<(Chosen, Subject)> {
    let (mut endpoint, mut options, own) = match find(args).map_err(unusable)? {
        Some((endpoint, options)) => (endpoint, Some(options), None),
        None => {
            let server = start(args)?;
            (Endpoint::plain(server.addr), None, Some(server))
        }
    };
    let (mut subject, follows) = identify(&endpoint, args.target).map_err(unusable)?;
    let cluster = options.take_if(|options| match flags::address(options) {
        Address::Unix(_) => false,
        address => follows || address.is_list(),
    });
    if let Some(cluster) = cluster.as_ref().filter(|_| follows) {
        endpoint = find_leader(cluster).map_err(unusable)?;
        (subject, _) = identify(&endpoint, args.target).map_err(unusable)?;
    }
    let records = if own.is_none() {
        let prefix = format!("loadgen:{:012x}:", rand::random::<u64>() >> 16);
        note(format_args!("Using the running {subject}, under the key prefix {prefix}"));
        args.records(&prefix)
    } else {
        note(format_args!("Started {subject} for this run"));
        if args.has_records() {
            args.records("user:")
        } else {
            Records::integers(args.value_size())
        }
    };
    let dialect = match args.target {
        Target::Skipkv => Dialect::Skipkv,
        Target::Redis => Dialect::for_redis(&args.workload().mixes[0]),
    };
    Ok((Chosen { store: Remote { endpoint, dialect, records }, own, cluster }, subject))
}

/// The running server that the flags or the environment mean, if there is one.
fn find(args: &RunArgs) -> Result<Option<(Endpoint, Options)>> {
    if args.backend.is_some() {
        if args.target == Target::Redis {
            bail!("--backend chooses skipkv's structure, so it does not go with --target redis");
        }
        return Ok(None);
    }
    let given = args.server.any_given();
    let (options, named) = match args.target {
        // The environment variables say where skipkv is, so they do not apply to Redis.
        Target::Redis if !given => (args.security.options(REDIS_ADDR)?, false),
        _ => (args.server.options(&args.security)?, given || env::var_os("SKIPKV_ADDR").is_some()),
    };
    if flags::address(&options).is_list() {
        return Ok(Some((find_leader(&options)?, options)));
    }
    let endpoint = Endpoint::new(&options)?;
    let nobody_there = |error: anyhow::Error| {
        let kind = error.downcast_ref().map(io::Error::kind);
        matches!(kind, Some(ErrorKind::ConnectionRefused | ErrorKind::NotFound))
    };
    Ok((named || !endpoint.connect().is_err_and(nobody_there)).then_some((endpoint, options)))
}

fn find_leader(cluster: &Options) -> Result<Endpoint> {
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    match runtime.block_on(flags::find_leader(cluster)) {
        Ok(leader) => Endpoint::new(&leader),
        Err(error) => {
            let reason = printable(error.to_string().as_bytes());
            let advice = if reason.starts_with("NOAUTH") { PASSWORD_ADVICE } else { "" };
            bail!("cannot find the leader: {reason}{advice}")
        }
    }
}

fn start(args: &RunArgs) -> Result<Server> {
    if args.security.tls || args.security.cacert.is_some() {
        let advice = "a server that loadgen starts has no TLS; name a running one with --addr, \
                      or leave out --tls and --cacert";
        bail!(UsageError(advice.into()));
    }
    match (args.target, args.backend) {
        (Target::Redis, _) => Server::redis(None, &[], &[]),
        (Target::Skipkv, None) => Server::skipkv(None, &[], &[]),
        (Target::Skipkv, Some(backend)) => {
            Server::skipkv(None, &[], &["--backend".into(), backend.name.into()])
        }
    }
}

/// Checks what kind of server this is, and says whether it is a follower in a skipkv cluster.
fn identify(endpoint: &Endpoint, target: Target) -> Result<(Subject, bool)> {
    let (addr, mut connection) = (&endpoint.addr, endpoint.connect()?);
    let info = connection.info().map_err(|error| explain(error, endpoint))?;
    let is_skipkv = info.get("server_name").is_some_and(|name| name == "skipkv");
    let (server, backend) = match (target, is_skipkv) {
        (Target::Skipkv, true) => ("skipkv", Some(connection.backend()?)),
        (Target::Redis, false) => ("redis", None),
        (Target::Skipkv, false) => bail!("{addr} is not skipkv; for Redis, add --target redis"),
        (Target::Redis, true) => bail!("{addr} is skipkv; leave out --target redis"),
    };
    let follows = is_skipkv && info.get("role").is_some_and(|role| role == "slave");
    Ok((Subject { server: Some(server), backend, addr: Some(addr.to_string()) }, follows))
}

/// Says which flag may be missing, given how the first command failed.
fn explain(error: anyhow::Error, endpoint: &Endpoint) -> anyhow::Error {
    let advice = match error.downcast_ref() {
        Some(ErrorReply(reply)) if reply.starts_with("NOAUTH") => PASSWORD_ADVICE,
        None if endpoint.tls.is_none() && matches!(endpoint.addr, Address::Tcp(_)) => {
            " (if it expects TLS, give --tls or --cacert)"
        }
        _ => "",
    };
    anyhow!("cannot use the server at {}: {error:#}{advice}", endpoint.addr)
}

fn unusable(error: anyhow::Error) -> UsageError {
    UsageError(format!("{error:#}"))
}
