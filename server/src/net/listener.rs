//! Accepts connections and deals them to the workers; ends those that are idle or stuck.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::time::{interval, sleep};
use tokio_rustls::TlsAcceptor;

use super::transport::Transport;
use super::worker::Worker;
use crate::StartError;
use crate::clients::Ending;
use crate::command::Shared;
use crate::config::KEEPALIVE;
use crate::session::Session;

/// A client that neither reads nor can send for this long is waiting for itself.
const JAM_TIME: Duration = Duration::from_secs(60);
/// How long a client gets to give the password while others are being turned away.
const LOGIN_TIME: Duration = Duration::from_secs(2);
/// How long connections get to finish when the server stops.
const GRACE: Duration = Duration::from_secs(5);

/// Listens on `addr`, whose port `flag` sets, and gives the address it got.
pub fn bind(addr: SocketAddr, flag: &str) -> Result<(TcpListener, SocketAddr), StartError> {
    let listen = || {
        let socket = Socket::new(Domain::for_address(addr), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&addr.into())?;
        socket.listen(4096)?;
        let listener = TcpListener::from(socket);
        listener.local_addr().map(|addr| (listener, addr))
    };
    listen().map_err(|cause| {
        StartError(match cause.kind() {
            ErrorKind::AddrInUse => {
                format!("{addr} is in use; stop what listens there, or choose another {flag}")
            }
            _ => format!("cannot listen on {addr}: {cause}; choose another --bind or {flag}"),
        })
    })
}

pub struct Listener {
    socket: TcpListener,
    dealer: Dealer,
}

struct Dealer {
    shared: Arc<Shared>,
    workers: Vec<Worker>,
    last_warning: Option<Instant>,
    /// A connection was refused or had to wait since the last look at idle ones.
    crowded: bool,
}

impl Listener {
    /// Starts the workers.
    pub fn start(
        shared: &Arc<Shared>,
        socket: TcpListener,
        tls: Option<TlsAcceptor>,
    ) -> io::Result<Listener> {
        let workers = start_workers(shared, tls)?;
        let shared = Arc::clone(shared);
        let dealer = Dealer { shared, workers, last_warning: None, crowded: false };
        Ok(Listener { socket, dealer })
    }

    /// Calls `ready`, accepts until `stop`, lets the connections finish, and stops the workers.
    pub async fn serve_until(self, stop: impl Future, ready: impl FnOnce()) -> io::Result<()> {
        let (socket, mut dealer) = (tokio::net::TcpListener::from_std(self.socket)?, self.dealer);
        let (mut stop, mut each_second) = (pin!(stop), interval(Duration::from_secs(1)));
        ready();
        loop {
            tokio::select! {
                _ = &mut stop => break,
                _ = each_second.tick() => dealer.end_idle_connections(),
                accepted = socket.accept() => match accepted {
                    // An error here is a client that has gone already.
                    Ok((socket, _)) => drop(socket.into_std().and_then(|socket| dealer.deal(socket))),
                    Err(cause) => dealer.back_off(&cause).await,
                },
            }
        }
        drop(socket);
        dealer.finish().await;
        Ok(())
    }
}

/// All use io_uring, or none does.
fn start_workers(shared: &Shared, tls: Option<TlsAcceptor>) -> io::Result<Vec<Worker>> {
    let start = |transport: Transport| -> io::Result<Vec<Worker>> {
        let start = |index| Worker::start(index, &shared.keyspace, transport.clone());
        (0..shared.config.threads()).map(start).collect()
    };
    match tls {
        Some(tls) => start(Transport::Tls(tls)),
        None if shared.config.no_io_uring => start(Transport::Tokio),
        None => match start(Transport::Uring) {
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

impl Dealer {
    fn deal(&mut self, mut socket: TcpStream) -> io::Result<()> {
        let Shared { clients, config, stats, .. } = &*self.shared;
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
        let most = config.max_clients;
        let Some(client) = clients.admit(socket.peer_addr()?, socket.local_addr()?, most) else {
            stats.connections_refused.add(1);
            self.no_room(format_args!("refusing connections: there are {most} (--max-clients)"));
            // Closing with a request unread would reset the connection and lose the error.
            let _ = socket.read(&mut [0; 4096]);
            let error = format!("-ERR max number of clients reached ({most}, --max-clients)\r\n");
            return socket.write_all(error.as_bytes());
        };
        stats.connections_accepted.add(1);
        let worker = &self.workers[client.id as usize % self.workers.len()];
        worker.serve(socket, Session::new(Arc::clone(&self.shared), client));
        Ok(())
    }

    /// Out of file descriptors, the socket stays readable, and trying again at once would spin.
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
                let addr = client.addr;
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
        clients.list().iter().for_each(|client| client.end(Ending::AfterReplies));
        while clients.count() > 0 && began.elapsed() < GRACE {
            sleep(Duration::from_millis(5)).await;
        }
        // This stops their scripts, which the workers would wait for.
        clients.list().iter().for_each(|client| client.end(Ending::Now));
    }
}
