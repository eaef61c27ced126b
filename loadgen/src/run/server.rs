//! Chooses the server for a run: the one named, the one at the default address, or a new one.

use std::env;
use std::io::{self, ErrorKind};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use skipkv_client::flags::Address;

use super::args::{Args, Target};
use super::report::Subject;
use crate::child::Server;
use crate::flags::UsageError;
use crate::output::note;
use crate::store::{Dialect, Endpoint, Records, Refusal, Remote};

const REDIS_ADDR: &str = "127.0.0.1:6379";
const RETRY_GAP: Duration = Duration::from_millis(250);

pub struct Chosen {
    pub store: Remote,
    /// The process, if we started it.
    own: Option<Server>,
}

impl Chosen {
    /// Stops a server of our own, or removes our keys from someone else's.
    pub fn clean_up(self) -> Result<()> {
        if self.own.is_some() {
            return Ok(());
        }
        let prefix = String::from_utf8_lossy(self.store.records.prefix());
        // A server at its limit of clients needs a moment to notice that ours have gone.
        let again = |_| {
            sleep(RETRY_GAP);
            self.store.remove_keys()
        };
        let removed = self.store.remove_keys().or_else(again).or_else(again);
        removed.with_context(|| format!("keys may be left under {prefix}"))
    }
}

pub fn find_or_start(args: &Args) -> Result<(Chosen, Subject)> {
    let (endpoint, own) = match find(args).map_err(unusable)? {
        Some(endpoint) => (endpoint, None),
        None => {
            let server = start(args)?;
            (Endpoint::plain(server.addr), Some(server))
        }
    };
    let subject = identify(&endpoint, args.target).map_err(unusable)?;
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
    Ok((Chosen { store: Remote { endpoint, dialect, records }, own }, subject))
}

/// The running server that the flags or the environment mean, if there is one.
fn find(args: &Args) -> Result<Option<Endpoint>> {
    if args.backend.is_some() {
        if args.target == Target::Redis {
            bail!("--backend chooses skipkv's structure, so it does not go with --target redis");
        }
        return Ok(None);
    }
    let given = args.server.any_given();
    let (options, named) = match args.target {
        // The variables say where skipkv is, not Redis.
        Target::Redis if !given => (args.security.options(REDIS_ADDR)?, false),
        _ => (args.server.options(&args.security)?, given || env::var_os("SKIPKV_ADDR").is_some()),
    };
    let endpoint = Endpoint::new(&options)?;
    let nobody_there = |error: anyhow::Error| {
        let kind = error.downcast_ref().map(io::Error::kind);
        matches!(kind, Some(ErrorKind::ConnectionRefused | ErrorKind::NotFound))
    };
    Ok((named || !endpoint.connect().is_err_and(nobody_there)).then_some(endpoint))
}

fn start(args: &Args) -> Result<Server> {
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

fn identify(endpoint: &Endpoint, target: Target) -> Result<Subject> {
    let (addr, mut connection) = (&endpoint.addr, endpoint.connect()?);
    let info = connection.info().map_err(|error| explain(error, endpoint))?;
    let is_skipkv = info.get("server_name").is_some_and(|name| name == "skipkv");
    let (server, backend) = match (target, is_skipkv) {
        (Target::Skipkv, true) => ("skipkv", Some(connection.backend()?)),
        (Target::Redis, false) => ("redis", None),
        (Target::Skipkv, false) => bail!("{addr} is not skipkv; for Redis, add --target redis"),
        (Target::Redis, true) => bail!("{addr} is skipkv; leave out --target redis"),
    };
    Ok(Subject { server: Some(server), backend, addr: Some(addr.to_string()) })
}

/// Says which flag may be missing, given how the first command failed.
fn explain(error: anyhow::Error, endpoint: &Endpoint) -> anyhow::Error {
    let advice = match error.downcast_ref() {
        Some(Refusal(reply)) if reply.starts_with("NOAUTH") => {
            " (give --password-file, or set SKIPKV_PASSWORD)"
        }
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
