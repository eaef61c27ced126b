//! Starts a server's threads, and stops them in order.

use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use clap::Parser;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::StartError;
use crate::command::{Password, Shared};
use crate::config::Config;
use crate::keyspace::{Caller, Keyspace};
use crate::net::{self, Listener, Metrics};
use crate::persist::{self, Fsync, Store};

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
    control: Option<JoinHandle<()>>,
}

/// What SIGINT and SIGTERM do.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Signals {
    Stop,
    LeaveAlone,
}

impl Server {
    /// Starts a server on threads of its own, with the flags of `skipkv-server`. It accepts
    /// connections by the time this returns.
    pub fn start(flags: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Self, StartError> {
        let args = ["skipkv-server".into()].into_iter().chain(flags.into_iter().map(Into::into));
        let config =
            Config::try_parse_from(args).map_err(|error| StartError::from_usage(&error))?;
        Server::launch(config, Signals::LeaveAlone)
    }

    /// Where it listens.
    pub fn addr(&self) -> SocketAddr {
        self.shared.addr
    }

    pub(crate) fn launch(config: Config, signals: Signals) -> Result<Server, StartError> {
        Server::launch_with(config, signals, Store::open)
    }

    /// Tests give a store on a disk that they can break.
    pub(crate) fn launch_with(
        config: Config,
        signals: Signals,
        open_store: impl FnOnce(&Path, Fsync, &Arc<Keyspace>) -> Result<Store, persist::Error>,
    ) -> Result<Server, StartError> {
        let password = Password::load(&config)?;
        let tls = net::load_tls(&config.security)?;
        let (socket, addr) = net::bind(SocketAddr::new(config.bind, config.port), "--port")?;
        let metrics = Metrics::bind(&config)?;
        let mut shared = Shared::new(config, addr, password);
        if let Some(folder) = &shared.config.data_dir {
            let store = open_store(folder, shared.config.fsync, &shared.keyspace);
            shared.store = Some(store.map_err(|error| StartError(error.with_remedy()))?);
        }
        let shared = Arc::new(shared);

        let control = Listener::start(&shared, socket, tls)
            .and_then(|listener| spawn_control(Arc::clone(&shared), listener, metrics, signals))
            .map_err(|cause| StartError(format!("cannot start: {cause}; try fewer --threads")))?;
        let (backend, threads) = (shared.config.backend.name, shared.config.threads());
        tracing::info!("skipkv {} with {backend}, threads: {threads}", env!("CARGO_PKG_VERSION"));
        tracing::info!("listening on {addr}");
        Ok(Server { shared, control: Some(control) })
    }

    /// Waits for a signal or `SHUTDOWN` to stop the server. Fails with the cause if the log has.
    pub(crate) fn wait(mut self) -> Result<(), String> {
        self.join();
        tracing::info!("stopped");
        let failure = self.shared.store.as_ref().and_then(|store| store.status().log_failure);
        // The process is about to end, which frees millions of keys sooner than dropping them.
        std::mem::forget(self);
        failure.map_or(Ok(()), Err)
    }

    fn join(&mut self) {
        if let Some(control) = self.control.take() {
            // A panic has been reported already, where it happened.
            let _ = control.join();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.stop.notify_one();
        self.join();
    }
}

/// The thread that accepts connections until told to stop, and then stops all the others.
fn spawn_control(
    shared: Arc<Shared>,
    listener: Listener,
    metrics: Option<Metrics>,
    signals: Signals,
) -> io::Result<JoinHandle<()>> {
    let (keep_sweeping, sweeper) = spawn_sweeper(&shared)?;
    let (started, outcome) = mpsc::channel();
    // The runtime is made on its own thread, since the caller may be inside another one.
    let control = thread::Builder::new().name("control".into()).spawn(move || {
        let served = net::new_runtime().and_then(|runtime| {
            runtime.block_on(async {
                let stop = stop_requested(&shared, signals)?;
                metrics.map_or(Ok(()), |metrics| metrics.spawn(&shared))?;
                listener.serve_until(stop, || drop(started.send(Ok(())))).await
            })
        });
        drop(keep_sweeping);
        let _ = sweeper.join();
        shared.store.iter().for_each(Store::close);
        let _ = started.send(served);
    })?;
    outcome.recv().map_err(io::Error::other)?.map(|()| control)
}

fn stop_requested(shared: &Shared, signals: Signals) -> io::Result<impl Future<Output = ()>> {
    let listen = |kind| (signals == Signals::Stop).then(|| signal(kind)).transpose();
    let (interrupt, terminate) =
        (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    // Once this is caught, a log that reaches `ulimit -f` is a failed write and not the end.
    listen(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let received = async |signal: Option<Signal>| signal?.recv().await;
    Ok(async move {
        tokio::select! {
            () = shared.stop.notified() => {}
            Some(()) = received(interrupt) => {}
            Some(()) = received(terminate) => {}
        }
        tracing::info!("stopping once the requests under way are answered");
    })
}

/// The thread that removes expired keys and frees garbage, until the sender is dropped.
fn spawn_sweeper(shared: &Shared) -> io::Result<(mpsc::Sender<()>, JoinHandle<()>)> {
    let keyspace: Arc<Keyspace> = Arc::clone(&shared.keyspace);
    let caller = Caller::Worker(shared.config.threads());
    let (keep_sweeping, stopped) = mpsc::channel();
    let sweeper = thread::Builder::new().name("sweeper".into()).spawn(move || {
        let mut rest = Duration::ZERO;
        while stopped.recv_timeout(rest) == Err(RecvTimeoutError::Timeout) {
            rest = keyspace.sweep(caller);
        }
    })?;
    Ok((keep_sweeping, sweeper))
}
