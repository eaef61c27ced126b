//! How a worker's bytes come and go: through io_uring, tokio's sockets, or TLS on those.

use std::io;
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use skipkv_uring::Ring;
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};
use tokio::task::{LocalSet, spawn_local};
use tokio::time::timeout;

use super::connection::{Home, serve};
use super::in_process::InProcessStream;
use super::tls::Tls;
use crate::session::Session;

pub const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub enum Transport {
    Uring,
    Tokio,
    /// For TCP. The Unix socket's clients get tokio's plain sockets.
    Tls(Arc<Tls>),
}

/// A client's socket, on its way to a worker.
pub enum Accepted {
    Tcp(std::net::TcpStream),
    Unix(UnixStream),
    InProcess(Box<dyn InProcessStream>),
}

/// Runs one worker's tasks.
pub struct EventLoop {
    transport: Transport,
    ring: Option<Ring>,
    runtime: Runtime,
}

pub fn new_runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().thread_name("blocking").enable_all().build()
}

/// A worker that sleeps in its ring cannot fire tokio's timers, so this runtime has a thread for it.
fn new_helper_runtime() -> io::Result<Runtime> {
    Builder::new_multi_thread().worker_threads(1).thread_name("timers").enable_all().build()
}

impl EventLoop {
    /// Fails if the transport is io_uring and the system has none to give.
    pub fn new(transport: Transport) -> io::Result<EventLoop> {
        let ring = matches!(transport, Transport::Uring).then(Ring::new).transpose()?;
        let runtime = if ring.is_some() { new_helper_runtime() } else { new_runtime() }?;
        Ok(EventLoop { transport, ring, runtime })
    }

    /// Runs `main`, and the local tasks that it spawns until it ends.
    pub fn run(&self, main: impl Future<Output = ()>) {
        let _inside = self.runtime.enter();
        let tasks = LocalSet::new();
        let mut all = pin!(tasks.run_until(main));
        let Some(ring) = &self.ring else { return self.runtime.block_on(all) };
        while let Err(cause) = ring.block_on(all.as_mut()) {
            tracing::warn!("clients must wait: io_uring failed: {cause}; see --no-io-uring");
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Starts a connection's task. Each kind of stream has its own, so that a plain connection is
    /// not as large as one with TLS. An error is a socket that the runtime would not take.
    pub fn spawn(&self, socket: Accepted, session: Box<Session>, home: Rc<Home>) -> io::Result<()> {
        match (socket, &self.ring, &self.transport) {
            (Accepted::InProcess(stream), ..) => spawn_local(serve(stream, session, home)),
            (Accepted::Tcp(socket), Some(ring), _) => {
                spawn_local(serve(ring.adopt(socket.into()), session, home))
            }
            (Accepted::Unix(socket), Some(ring), _) => {
                spawn_local(serve(ring.adopt(socket.into()), session, home))
            }
            (Accepted::Tcp(socket), _, Transport::Tls(tls)) => {
                spawn_local(serve_tls(tls.clone(), TcpStream::from_std(socket)?, session, home))
            }
            (Accepted::Tcp(socket), ..) => {
                spawn_local(serve(TcpStream::from_std(socket)?, session, home))
            }
            (Accepted::Unix(socket), ..) => {
                spawn_local(serve(tokio::net::UnixStream::from_std(socket)?, session, home))
            }
        };
        Ok(())
    }
}

async fn serve_tls(tls: Arc<Tls>, socket: TcpStream, session: Box<Session>, home: Rc<Home>) {
    match Box::pin(timeout(HANDSHAKE_TIME, tls.accept(socket))).await {
        Ok(Ok(stream)) => serve(Box::new(stream), session, home).await,
        Ok(Err(cause)) => tracing::debug!("no TLS with {}: {cause}", session.client.addr),
        Err(_) => tracing::debug!("no TLS with {} after {HANDSHAKE_TIME:?}", session.client.addr),
    }
}
