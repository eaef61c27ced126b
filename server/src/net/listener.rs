//! Accepts connections and deals them to the workers; ends those that are idle or stuck.

use std::future::pending;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use socket2::{SockRef, TcpKeepalive};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{interval, sleep, timeout};

use super::in_process::InProcessStream;
use super::linger::linger;
use super::short_lived::ShortLived;
use super::tcp::Port;
use super::thread::RuntimeThread;
use super::tls::Tls;
use super::transport::{Accepted, HANDSHAKE_TIME, Transport};
use super::unix::UnixSocket;
use super::worker::Worker;
use super::{descriptors, tcp, unix};
use crate::clients::{Client, Ending, Endpoint};
use crate::config::KEEPALIVE;
use crate::exec::Shared;
use crate::session::Session;

/// A client that has filled its backlog and reads nothing for this long is deadlocked, and is closed.
const JAM_TIME: Duration = Duration::from_secs(60);
/// How long a client gets to give the password while others are being turned away.
const LOGIN_TIME: Duration = Duration::from_secs(2);
/// How long connections get to finish when the server stops.
const GRACE: Duration = Duration::from_secs(5);

/// Where clients come in.
pub struct Listener {
    pub port: Port,
    pub unix: Option<UnixSocket>,
    pub tls: Option<Arc<Tls>>,
}

struct Dealer {
    shared: Arc<Shared>,
    workers: Vec<Worker>,
    tls: Option<Arc<Tls>>,
    tls_refusals: ShortLived,
    last_warning: Option<Instant>,
    /// A connection was refused or had to wait since the last look at idle ones.
    crowded: bool,
}

impl Listener {
    /// Starts the workers, and the thread that accepts until `shared.stop` is notified. That one
    /// then calls `on_stop`, hands over any leadership, lets the connections finish, and stops the workers.
    pub fn start(
        self,
        shared: &Arc<Shared>,
        in_process: UnboundedReceiver<Box<dyn InProcessStream>>,
        on_stop: impl FnOnce() + Send + 'static,
    ) -> io::Result<RuntimeThread> {
        let Listener { port, unix, tls } = self;
        let mut dealer = Dealer {
            shared: Arc::clone(shared),
            workers: start_workers(shared, tls.clone())?,
            tls,
            tls_refusals: ShortLived::default(),
            last_warning: None,
            crowded: false,
        };
        RuntimeThread::start(shared.keyspace.threads(), "control", move || {
            let tcp = port.into_acceptor()?;
            let unix = unix.map(UnixSocket::into_acceptor).transpose()?;
            Ok(async move {
                dealer.accept_until_stopped(tcp, unix, in_process).await;
                on_stop();
                if let Some(member) = &dealer.shared.member {
                    member.retire().await;
                }
                dealer.finish().await;
            })
        })
    }
}

/// Starts the workers. Either all of them use io_uring, or none does.
fn start_workers(shared: &Shared, tls: Option<Arc<Tls>>) -> io::Result<Vec<Worker>> {
    let start = |transport: Transport| -> io::Result<Vec<Worker>> {
        let pool = Arc::default();
        let start =
            |index| Worker::start(index, &shared.keyspace, transport.clone(), Arc::clone(&pool));
        (0..shared.config.threads()).map(start).collect()
    };
    match tls {
        Some(tls) => start(Transport::Tls(tls)),
        None if shared.config.no_io_uring => start(Transport::Tokio),
        None => match start(Transport::Uring).and_then(leave_room) {
            Ok(workers) => {
                shared.uses_io_uring.store(true, Relaxed);
                Ok(workers)
            }
            Err(cause) => start(Transport::Tokio).inspect(|_| {
                tracing::info!("io_uring is not available, so ordinary sockets are used: {cause}");
            }),
        },
    }
}

/// Fails if the workers leave clients too few descriptors. With io_uring each takes nearly twice as many.
fn leave_room(workers: Vec<Worker>) -> io::Result<Vec<Worker>> {
    const LEAST_ROOM: u64 = 12;
    let has_room = descriptors::room() >= LEAST_ROOM;
    has_room.then_some(workers).ok_or_else(|| io::Error::other("too few files may be open"))
}

async fn accept_if_any(unix: &Option<unix::UnixAcceptor>) -> io::Result<UnixStream> {
    let Some(unix) = unix else { return pending().await };
    unix.accept().await
}

impl Dealer {
    async fn accept_until_stopped(
        &mut self,
        mut tcp: tcp::TcpAcceptor,
        mut unix: Option<unix::UnixAcceptor>,
        mut in_process: UnboundedReceiver<Box<dyn InProcessStream>>,
    ) {
        let (shared, mut each_second) =
            (Arc::clone(&self.shared), interval(Duration::from_secs(1)));
        loop {
            tokio::select! {
                () = shared.stop.notified() => break,
                _ = each_second.tick() => {
                    self.end_idle_connections();
                    if let Some(unix) = &mut unix {
                        unix.restore_file();
                    }
                }
                // Dealing fails only if the client has gone already.
                accepted = tcp.accept() => match accepted {
                    Ok(socket) => drop(self.deal_tcp(socket).await),
                    Err(cause) => self.back_off(&cause).await,
                },
                accepted = accept_if_any(&unix) => match accepted {
                    Ok(socket) => drop(self.deal_unix(socket)),
                    Err(cause) => self.back_off(&cause).await,
                },
                Some(stream) = in_process.recv() => self.deal_in_process(stream),
            }
        }
        shared.is_stopping.store(true, Relaxed);
        tracing::info!("stopping once the requests under way are answered");
    }

    async fn deal_tcp(&mut self, socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        // The kernel would queue megabytes for each client that does not read, beyond any limit of
        // ours. This does not limit the bytes in flight. A kernel without the option still serves.
        #[cfg(target_os = "linux")]
        let _ = SockRef::from(&socket).set_tcp_notsent_lowat(128 << 10);
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        let (addr, local_addr) = (socket.peer_addr()?.into(), socket.local_addr()?.into());
        let (is_reserved, socket) = (descriptors::is_reserved(&socket), socket.into_std()?);
        match (self.admit(addr, local_addr, is_reserved), self.tls.clone()) {
            (Ok(client), _) => self.deal(Accepted::Tcp(socket), client),
            (Err(error), None) => refuse(socket, &error)?,
            (Err(error), Some(tls)) => {
                let refuse = |socket| refuse_over_tls(tls, socket, error);
                self.tls_refusals.spawn(TcpStream::from_std(socket)?, refuse).await;
            }
        }
        Ok(())
    }

    fn deal_unix(&mut self, socket: UnixStream) -> io::Result<()> {
        let addr = Endpoint::unix(self.shared.config.unix_socket.as_deref().unwrap_or("".as_ref()));
        match self.admit(addr.clone(), addr, descriptors::is_reserved(&socket)) {
            Ok(client) => self.deal(Accepted::Unix(socket), client),
            Err(error) => refuse(socket, &error)?,
        }
        Ok(())
    }

    fn deal_in_process(&mut self, stream: Box<dyn InProcessStream>) {
        let addr = Endpoint::unix("in-process".as_ref());
        if let Ok(client) = self.admit(addr.clone(), addr, false) {
            self.deal(Accepted::InProcess(stream), client);
        }
    }

    /// Fails with the reply for a client that there is no room for.
    fn admit(
        &mut self,
        addr: Endpoint,
        local_addr: Endpoint,
        has_reserved_descriptor: bool,
    ) -> Result<Arc<Client>, String> {
        let Shared { clients, config, stats, .. } = &*self.shared;
        let (most, limit) = match has_reserved_descriptor {
            true => (clients.count(), "the limit on open files"),
            false => match clients.admit(addr, local_addr, config.max_clients()) {
                Some(client) => return Ok(client),
                None => (config.max_clients(), "--max-clients"),
            },
        };
        stats.connections_refused.add(1);
        self.no_room(format_args!("refusing connections: there are {most} ({limit})"));
        Err(format!("-ERR max number of clients reached ({most}, {limit})\r\n"))
    }

    fn deal(&self, socket: Accepted, client: Arc<Client>) {
        self.shared.stats.connections_accepted.add(1);
        let worker = &self.workers[client.id as usize % self.workers.len()];
        worker.serve(socket, Session::new(Arc::clone(&self.shared), client));
    }

    /// Without a free descriptor the socket stays readable, so accepting again at once would spin.
    async fn back_off(&mut self, cause: &io::Error) {
        if cause.kind() != ErrorKind::ConnectionAborted {
            self.no_room(format_args!("new connections must wait: {cause}; see `ulimit -n`"));
            sleep(Duration::from_millis(50)).await;
        }
    }

    fn no_room(&mut self, message: std::fmt::Arguments) {
        self.crowded = true;
        if self.last_warning.is_none_or(|last| last.elapsed() > Duration::from_secs(10)) {
            self.last_warning = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }

    fn end_idle_connections(&mut self) {
        // Otherwise anyone, without the password, could hold every place for ever.
        let login_is_due = std::mem::take(&mut self.crowded) && self.shared.password.is_some();
        let seconds = self.shared.idle_timeout.load(Relaxed);
        let most = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
        for client in self.shared.clients.list() {
            let is_unauthenticated =
                !client.knows_password.load(Relaxed) && client.age() > LOGIN_TIME;
            if client.jammed.load(Relaxed) && client.idle() > JAM_TIME {
                let addr = &client.addr;
                tracing::warn!("closing {addr}: it sent --max-backlog and reads no replies");
                client.end(Ending::Now);
            } else if most.is_some_and(|most| client.idle() > most && !client.is_subscriber())
                || (login_is_due && is_unauthenticated)
            {
                client.end(Ending::Now);
            }
        }
    }

    async fn finish(self) {
        let (clients, began) = (&self.shared.clients, Instant::now());
        for client in &clients.list() {
            client.end(Ending::AfterReplies);
        }
        while clients.count() > 0 && began.elapsed() < GRACE {
            sleep(Duration::from_millis(5)).await;
        }
        // This stops their scripts, which the workers would wait for.
        for client in &clients.list() {
            client.end(Ending::Now);
        }
    }
}

fn refuse(mut socket: impl Read + Write, error: &str) -> io::Result<()> {
    // Closing with a request unread would reset the connection and lose the error.
    let _ = socket.read(&mut [0; 4096]);
    socket.write_all(error.as_bytes())
}

/// A TLS client can read the error only after a handshake.
async fn refuse_over_tls(tls: Arc<Tls>, socket: TcpStream, error: String) {
    if let Ok(Ok(mut stream)) = timeout(HANDSHAKE_TIME, tls.accept(socket)).await
        && stream.write_all(error.as_bytes()).await.is_ok()
    {
        linger(stream).await;
    }
}
