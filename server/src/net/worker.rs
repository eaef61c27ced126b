//! A thread that serves its share of the connections.
//!
//! Each has a single-threaded runtime. A connection never moves, so its socket, buffers and
//! allocations stay in one core's cache, and no thread is woken only to steal work.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::connection;
use super::pool::Pool;
use super::trim::Trimmer;
use crate::keyspace::Keyspace;
use crate::session::Session;

/// The most threads in one worker's blocking pool. They are started as long commands need them.
const BLOCKING_THREADS: usize = 512;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

pub struct Worker {
    runtime: Handle,
    home: Arc<Home>,
    keep_running: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

/// What a worker's connections share.
pub struct Home {
    pub index: usize,
    pub pool: Pool,
    /// A request has come since the worker last looked.
    pub active: AtomicBool,
}

pub fn new_runtime() -> io::Result<Runtime> {
    let mut builder = Builder::new_current_thread();
    builder.enable_all().max_blocking_threads(BLOCKING_THREADS).thread_name("blocking").build()
}

impl Worker {
    pub fn start(index: usize, keyspace: &Arc<Keyspace>) -> io::Result<Worker> {
        let runtime = new_runtime()?;
        let handle = runtime.handle().clone();
        let (keep_running, mut stopped) = oneshot::channel();
        let home = Arc::new(Home { index, pool: Pool::default(), active: AtomicBool::new(false) });
        let (own_home, mut trimmer) = (Arc::clone(&home), Trimmer::new(keyspace));
        let thread = thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
            runtime.block_on(async {
                let mut rest = Duration::ZERO;
                while timeout(rest, &mut stopped).await.is_err() {
                    rest = trimmer.tick(own_home.active.swap(false, Relaxed));
                }
            });
        })?;
        Ok(Worker { runtime: handle, home, keep_running: Some(keep_running), thread: Some(thread) })
    }

    pub fn serve(&self, socket: TcpStream, tls: Option<&TlsAcceptor>, session: Box<Session>) {
        let home = Arc::clone(&self.home);
        let socket = {
            let _inside = self.runtime.enter();
            tokio::net::TcpStream::from_std(socket)
        };
        let Ok(socket) = socket else { return };
        // Two kinds of task, so that a plain connection is not as large as one with TLS.
        let Some(tls) = tls.cloned() else {
            self.runtime.spawn(connection::serve(socket, session, home));
            return;
        };
        self.runtime.spawn(async move {
            let addr = session.client.addr;
            match Box::pin(timeout(HANDSHAKE_TIME, tls.accept(socket))).await {
                Ok(Ok(stream)) => connection::serve(Box::new(stream), session, home).await,
                Ok(Err(cause)) => tracing::debug!("no TLS with {addr}: {cause}"),
                Err(_) => tracing::debug!("no TLS with {addr} after {HANDSHAKE_TIME:?}"),
            }
        });
    }
}

/// Drops the worker's connections, and waits for any long command to end.
impl Drop for Worker {
    fn drop(&mut self) {
        self.keep_running = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
