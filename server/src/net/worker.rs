//! A thread that serves its share of the connections.
//!
//! Each has a single-threaded runtime. A connection never moves, so its socket, buffers and
//! allocations stay in one core's cache, and no thread is woken only to steal work.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::TcpStream;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::{Builder, LocalOptions, Runtime};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::connection;
use super::pool::Pool;
use super::trim::Trimmer;
use crate::keyspace::Keyspace;
use crate::session::{Prefetcher, Session};

/// The most threads in one worker's blocking pool. They are started as long commands need them.
const BLOCKING_THREADS: usize = 512;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

pub struct Worker {
    /// The thread runs until this is dropped.
    arrivals: Option<UnboundedSender<Arrival>>,
    thread: Option<JoinHandle<()>>,
}

/// A connection on its way to a worker.
type Arrival = (TcpStream, Box<Session>);

/// What a worker's connections share.
#[derive(Default)]
pub struct Home {
    pub index: usize,
    pub pool: RefCell<Pool>,
    pub prefetcher: RefCell<Prefetcher>,
    /// A request has come since the worker last looked.
    pub active: Cell<bool>,
}

pub fn new_runtime() -> io::Result<Runtime> {
    runtime_builder().build()
}

fn runtime_builder() -> Builder {
    let mut builder = Builder::new_current_thread();
    builder.enable_all().max_blocking_threads(BLOCKING_THREADS).thread_name("blocking");
    builder
}

impl Worker {
    pub fn start(
        index: usize,
        keyspace: &Arc<Keyspace>,
        tls: Option<&TlsAcceptor>,
    ) -> io::Result<Worker> {
        let (trimmer, tls) = (Trimmer::new(keyspace), tls.cloned());
        let (arrivals, arrived) = mpsc::unbounded_channel();
        let (started, outcome) = std::sync::mpsc::channel();
        let thread = thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
            let ran = runtime_builder().build_local(LocalOptions::default()).map(|runtime| {
                let home = Rc::new(Home { index, ..Home::default() });
                runtime.spawn_local(tidy(trimmer, Rc::clone(&home)));
                let _ = started.send(Ok(()));
                runtime.block_on(serve_arrivals(arrived, tls, home));
            });
            let _ = started.send(ran);
        })?;
        let worker = Worker { arrivals: Some(arrivals), thread: Some(thread) };
        outcome.recv().map_err(io::Error::other)?.map(|()| worker)
    }

    pub fn serve(&self, socket: TcpStream, session: Box<Session>) {
        if let Some(arrivals) = &self.arrivals {
            let _ = arrivals.send((socket, session));
        }
    }
}

/// Drops the worker's connections, and waits for any long command to end.
impl Drop for Worker {
    fn drop(&mut self) {
        self.arrivals = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn tidy(mut trimmer: Trimmer, home: Rc<Home>) {
    loop {
        sleep(trimmer.tick(home.active.take())).await;
    }
}

/// Each kind of stream has its own kind of task, so that a plain one is not as large as one with TLS.
async fn serve_arrivals(
    mut arrived: UnboundedReceiver<Arrival>,
    tls: Option<TlsAcceptor>,
    home: Rc<Home>,
) {
    while let Some((socket, session)) = arrived.recv().await {
        let home = Rc::clone(&home);
        if let Ok(socket) = tokio::net::TcpStream::from_std(socket) {
            match &tls {
                Some(tls) => spawn_local(serve_tls(tls.clone(), socket, session, home)),
                None => spawn_local(connection::serve(socket, session, home)),
            };
        }
    }
}

async fn serve_tls(
    tls: TlsAcceptor,
    socket: tokio::net::TcpStream,
    session: Box<Session>,
    home: Rc<Home>,
) {
    let addr = session.client.addr;
    match Box::pin(timeout(HANDSHAKE_TIME, tls.accept(socket))).await {
        Ok(Ok(stream)) => connection::serve(Box::new(stream), session, home).await,
        Ok(Err(cause)) => tracing::debug!("no TLS with {addr}: {cause}"),
        Err(_) => tracing::debug!("no TLS with {addr} after {HANDSHAKE_TIME:?}"),
    }
}
