//! Chooses the server for a run: the one named, the one on the default port, or a new one.

use std::env;
use std::io::{self, ErrorKind};

use anyhow::{Context, Result, bail};

use super::args::{Args, Target};
use super::report::Subject;
use crate::child::Server;
use crate::cli::UsageError;
use crate::output::note;
use crate::store::{Connection, Dialect, Endpoint, Records, Refusal, Remote};

const SKIPKV_PORT: u16 = 7379;
const REDIS_PORT: u16 = 6379;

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
        self.store.remove_keys().with_context(|| format!("keys may be left under {prefix}"))
    }
}

pub fn find_or_start(args: &Args) -> Result<(Chosen, Subject)> {
    let (endpoint, own) = match find(args).map_err(|error| UsageError(format!("{error:#}")))? {
        Some(endpoint) => (endpoint, None),
        None => {
            let server = start(args)?;
            (Endpoint::plain(server.addr), Some(server))
        }
    };
    let subject = endpoint.connect().and_then(|mut on| identify(&mut on, args.target, &endpoint));
    let subject = subject.map_err(|error| UsageError(explain(&error)))?;
    let records = if own.is_none() {
        let prefix = format!("loadgen:{:012x}:", rand::random::<u64>() >> 16);
        note(format_args!("Using the running {subject}, under the key prefix {prefix}"));
        Records::text(&prefix, args.value_size())
    } else {
        note(format_args!("Started {subject} for this run"));
        match args.preset {
            Some(_) => Records::text("user:", args.value_size()),
            None => Records::integers(args.value_size()),
        }
    };
    let dialect = match args.target {
        Target::Skipkv => Dialect::Skipkv,
        Target::Redis => Dialect::for_redis(&args.workload().mixes[0]),
    };
    Ok((Chosen { store: Remote { endpoint, dialect, records }, own }, subject))
}

/// The running server that the flags mean, if there is one.
fn find(args: &Args) -> Result<Option<Endpoint>> {
    if let Some(addr) = &args.addr {
        return endpoint(args, addr).map(Some);
    }
    if args.backend.is_some() {
        if args.target == Target::Redis {
            bail!("--backend chooses skipkv's structure, so it does not go with --target redis");
        }
        return Ok(None);
    }
    let endpoint = endpoint(args, &format!("127.0.0.1:{}", default_port(args.target)?))?;
    let nobody_there = |error: anyhow::Error| {
        error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == ErrorKind::ConnectionRefused)
    };
    Ok((!endpoint.connect().is_err_and(nobody_there)).then_some(endpoint))
}

fn endpoint(_args: &Args, addr: &str) -> Result<Endpoint> {
    Ok(Endpoint::plain(addr))
}

/// The port that the server would listen on if it were started here with no flags.
fn default_port(target: Target) -> Result<u16> {
    match (target, env::var("SKIPKV_PORT")) {
        (Target::Redis, _) => Ok(REDIS_PORT),
        (Target::Skipkv, Ok(port)) => port.parse().context("SKIPKV_PORT is not a port number"),
        (Target::Skipkv, Err(_)) => Ok(SKIPKV_PORT),
    }
}

fn start(args: &Args) -> Result<Server> {
    match (args.target, args.backend) {
        (Target::Redis, _) => Server::redis(&[], &[]),
        (Target::Skipkv, None) => Server::skipkv(None, &[], &[]),
        (Target::Skipkv, Some(backend)) => {
            Server::skipkv(None, &[], &["--backend".into(), backend.name.into()])
        }
    }
}

fn identify(connection: &mut Connection, target: Target, endpoint: &Endpoint) -> Result<Subject> {
    let addr = &endpoint.addr;
    let info = connection.info().with_context(|| format!("cannot use the server at {addr}"))?;
    let is_skipkv = info.get("server_name").is_some_and(|name| name == "skipkv");
    let (server, backend) = match (target, is_skipkv) {
        (Target::Skipkv, true) => ("skipkv", Some(connection.backend()?)),
        (Target::Redis, false) => ("redis", None),
        (Target::Skipkv, false) => bail!("{addr} is not skipkv; for Redis, add --target redis"),
        (Target::Redis, true) => bail!("{addr} is skipkv; leave out --target redis"),
    };
    Ok(Subject { server: Some(server), backend, addr: Some(addr.clone()) })
}

fn explain(error: &anyhow::Error) -> String {
    match error.downcast_ref() {
        Some(Refusal(reply)) if reply.starts_with("NOAUTH") => {
            format!("{error:#} (give --password-file, or set SKIPKV_PASSWORD)")
        }
        _ => format!("{error:#}"),
    }
}
