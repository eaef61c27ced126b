//! Starts a server's threads, and stops them in order.

use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use skipkv_engine::disk::{Fsync, Store};
use skipkv_engine::{Caller, Keyspace, disk};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use crate::cluster::{Parts, Prepared};
use crate::config::{Config, Password};
use crate::exec::Shared;
use crate::net::{
    Evictor, InProcessStream, Listener, Metrics, Port, RaftThread, RuntimeThread, SentinelPort,
    Tls, UnixSocket, descriptors,
};
use crate::{StartError, config};

/// A running server. Dropping it finishes the requests under way and stops it.
///
/// ```
/// use std::io::{BufRead, BufReader, Write};
///
/// let server = skipkv_server::Server::start(["--port", "0"])?;
/// let mut socket = std::net::TcpStream::connect(server.addr())?;
/// socket.write_all(b"add 42\n")?;
/// assert_eq!(BufReader::new(socket).lines().next().unwrap()?, ":1");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Server {
    pub(crate) shared: Arc<Shared>,
    pub(crate) tls: Option<Arc<Tls>>,
    in_process: UnboundedSender<Box<dyn InProcessStream>>,
    control: Option<RuntimeThread>,
    evictor: Option<Evictor>,
    /// It runs until the sender is dropped.
    sweeper: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    sentinel: Option<SentinelPort>,
    raft: Option<RaftThread>,
    metrics: Option<Metrics>,
}

/// A server that has its sockets and its data, and has not yet taken a client.
pub(crate) struct Loaded {
    pub shared: Arc<Shared>,
    listener: Listener,
    sentinel: Option<Port>,
    raft: Option<RaftThread>,
    metrics: Option<Metrics>,
}

impl Loaded {
    /// Tests give a store on a disk that they can break.
    pub fn open(
        config: Config,
        open_store: impl FnOnce(&Path, Fsync, &Arc<Keyspace>) -> Result<Store, disk::Error>,
    ) -> Result<Loaded, StartError> {
        let (password, hosts) = (Password::load(&config)?, config.hosts());
        config.cluster.check(&hosts, config.fsync)?;
        let tls = Tls::load(&config, password.is_some())?;
        let port = Port::bind(&hosts, config.port, "--port")?;
        let metrics = config.metrics_port.map(|port| Port::bind(&hosts, port, "--metrics-port"));
        let members = config.cluster.port().map(|(port, flag)| Port::bind(&hosts, port, flag));
        let sentinel = config.cluster.sentinel_port;
        let sentinel = sentinel.map(|port| Port::bind(&hosts, port, "--sentinel-port"));
        let (members, sentinel) = (members.transpose()?, sentinel.transpose()?);
        let mut shared =
            Shared::new(config, port.addrs.clone(), password, crate::commands::install());
        let metrics =
            metrics.transpose()?.map(|port| Metrics::start(port, shared.keyspace.threads()));
        let metrics = metrics.transpose().map_err(cannot_start)?;
        let sentinel_port = sentinel.as_ref().map(|port| port.addrs[0].port());
        let raft =
            members.map(|port| join_cluster(&mut shared, port, sentinel_port, tls.as_deref()));
        let raft = raft.transpose()?;
        if let Some(path) = shared.config.data_dir.as_ref().filter(|_| raft.is_none()) {
            let store = open_store(path, shared.config.fsync, &shared.keyspace);
            shared.store = Some(store.map_err(|error| StartError(error.with_remedy()))?);
        }
        // After the data directory has been made, since the socket may be in it.
        let unix = shared.config.unix_socket.as_deref().map(UnixSocket::bind).transpose()?;
        log_start(&shared.config);
        Ok(Loaded {
            shared: Arc::new(shared),
            listener: Listener { port, unix, tls },
            sentinel,
            raft,
            metrics,
        })
    }

    /// `on_stop` is called when the server stops accepting.
    pub fn serve(self, on_stop: impl FnOnce() + Send + 'static) -> Result<Server, StartError> {
        let Loaded { shared, listener, sentinel, raft, metrics } = self;
        let (in_process, streams) = unbounded_channel();
        let mut server = Server {
            shared,
            tls: listener.tls.clone(),
            in_process,
            control: None,
            evictor: None,
            sweeper: None,
            sentinel: None,
            raft,
            metrics,
        };
        let (shared, config) = (&server.shared, &server.shared.config);
        server.sweeper = Some(spawn_sweeper(shared).map_err(cannot_start)?);
        server.evictor = Some(Evictor::start(shared).map_err(cannot_start)?);
        server.control = Some(listener.start(shared, streams, on_stop).map_err(cannot_start)?);
        if let Some((port, member)) = sentinel.zip(shared.member.clone()) {
            let started = SentinelPort::start(port, shared, member, server.tls.clone());
            server.sentinel = Some(started.map_err(cannot_start)?);
        }
        descriptors::check_room(config)?;
        if let Some(metrics) = &server.metrics {
            metrics.set_ready(shared);
        }

        for addr in &shared.addrs {
            tracing::info!("listening on {addr}");
        }
        if let Some(path) = &config.unix_socket {
            tracing::info!("listening at {path:?}");
        }
        Ok(server)
    }
}

fn log_start(config: &Config) {
    let (version, backend) = (env!("CARGO_PKG_VERSION"), config.backend.name);
    let place = match &config.data_dir {
        Some(path) => format!("the data directory is {path:?}"),
        None => "the data is in memory only, and is lost at the stop (see --data-dir)".into(),
    };
    tracing::info!("skipkv {version} with {backend}, threads: {}; {place}", config.threads());
}

/// Loads a member's data directory, and starts Raft.
fn join_cluster(
    shared: &mut Shared,
    port: Port,
    sentinel_port: Option<u16>,
    tls: Option<&Tls>,
) -> Result<RaftThread, StartError> {
    let tls = tls.and_then(Tls::for_members);
    let parts = Parts {
        keyspace: Arc::clone(&shared.keyspace),
        clients: Arc::clone(&shared.clients),
        hub: Arc::clone(&shared.pubsub),
        password: shared.password.clone(),
        tls: tls.clone(),
        stop: Arc::clone(&shared.stop),
        client_port: shared.addr().port(),
        sentinel_port,
    };
    let prepared = Prepared::open(&shared.config, parts)?;
    let (thread, member) = RaftThread::start(prepared, port, tls, shared.keyspace.threads())
        .map_err(|cause| StartError(format!("cannot start as a member: {cause}")))?;
    shared.member = Some(member);
    Ok(thread)
}

fn cannot_start(cause: io::Error) -> StartError {
    StartError(format!("cannot start: {cause}; try fewer --threads"))
}

impl Server {
    /// Starts a server on threads of its own, with the flags of `skipkv-server`. It accepts
    /// connections by the time this returns.
    pub fn start(flags: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, StartError> {
        let args = ["skipkv-server".into()].into_iter().chain(flags.into_iter().map(Into::into));
        let config = config::parse::<Config>(args).map_err(|error| config::explain(&error))?;
        Loaded::open(config, Store::open)?.serve(|| ())
    }

    /// Where it listens: the first address, if there are several.
    pub fn addr(&self) -> SocketAddr {
        self.shared.addr()
    }

    /// Serves a client that has no socket: a worker reads requests from `stream`, and writes the
    /// replies to it. The workers take new clients in turn. The stream is dropped when the
    /// connection ends, or at once if the server takes no more clients.
    pub fn serve_in_process(&self, stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) {
        let _ = self.in_process.send(Box::new(stream));
    }

    /// Waits for a signal or `SHUTDOWN` to stop the server. Fails if the log had, or a thread.
    pub(crate) fn wait(mut self) -> Result<(), String> {
        self.join();
        tracing::info!("stopped");
        let failure = self.shared.persistence().and_then(|status| status.log_failure);
        let failure = failure.map(|cause| format!("stopped unable to write the log: {cause}"));
        let stopped = self.shared.member.as_ref().and_then(|member| member.failure());
        let failure = stopped.map(str::to_owned).or(failure);
        let death = self.shared.keyspace.threads().death();
        let failure = failure.or(death.map(|death| format!("stopped after {death}")));
        // The process is about to end, which frees millions of keys sooner than dropping them.
        std::mem::forget(self);
        failure.map_or(Ok(()), Err)
    }

    fn join(&mut self) {
        self.control = None;
        self.evictor = None;
        // Only now, so that it can name the next leader.
        self.sentinel = None;
        if let Some((keep_sweeping, sweeper)) = self.sweeper.take() {
            drop(keep_sweeping);
            let _ = sweeper.join();
        }
        if let Some(store) = &self.shared.store {
            store.close();
        }
        self.raft = None;
        self.metrics = None;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.stop.notify_one();
        self.join();
    }
}

/// The thread that removes expired keys and frees garbage.
fn spawn_sweeper(shared: &Arc<Shared>) -> io::Result<(mpsc::Sender<()>, JoinHandle<()>)> {
    let keyspace: Arc<Keyspace> = Arc::clone(&shared.keyspace);
    let caller = Caller::Worker(shared.config.threads());
    let swept = Arc::clone(shared);
    let (keep_sweeping, stopped) = mpsc::channel();
    let sweeper = shared.keyspace.threads().spawn("sweeper", move || {
        let mut rest = Duration::ZERO;
        while stopped.recv_timeout(rest) == Err(RecvTimeoutError::Timeout) {
            swept.sweep_messages();
            let role = swept.member.as_ref().map(|member| member.enter());
            rest = match &role {
                Some(role) if role.tenure().is_none() => keyspace.sweep_as_replica(caller),
                _ => keyspace.sweep(caller),
            };
        }
    })?;
    Ok((keep_sweeping, sweeper))
}
