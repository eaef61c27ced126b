//! `--sentinel-port`: the thread that accepts there, and who gets in.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::descriptors;
use super::linger::linger;
use super::short_lived::ShortLived;
use super::tcp::{Port, TcpAcceptor};
use super::thread::RuntimeThread;
use super::tls::Tls;
use super::transport::HANDSHAKE_TIME;
use crate::cluster::Member;
use crate::config::KEEPALIVE;
use crate::exec::Shared;
use crate::sentinel::{Sentinel, SentinelConnection};

/// The port stays open this long after a stop, so that subscribers hear of the handover.
const FAREWELL: Duration = Duration::from_millis(50);

/// Serves until it is dropped.
pub struct SentinelPort {
    // Fields are dropped in this order, so the thread is told to end before it is joined.
    _keep_serving: oneshot::Sender<()>,
    _thread: RuntimeThread,
}

struct SentinelAcceptor {
    sentinel: Arc<Sentinel>,
    tls: Option<Arc<Tls>>,
    /// The limit is `--max-clients`, since any client of the cluster may keep a connection here.
    most: usize,
    connections: JoinSet<()>,
    /// The connections that have yet to log in, oldest first. Sending to one closes it.
    strangers: VecDeque<oneshot::Sender<()>>,
    refusals: ShortLived,
    last_warning: Option<Instant>,
}

trait SentinelStream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> SentinelStream for S {}

impl SentinelPort {
    pub fn start(
        port: Port,
        shared: &Shared,
        member: Arc<Member>,
        tls: Option<Arc<Tls>>,
    ) -> io::Result<SentinelPort> {
        for addr in &port.addrs {
            tracing::info!("answering as a sentinel on {addr}");
        }
        let Shared { config, password, keyspace, .. } = shared;
        let sentinel =
            Arc::new(Sentinel::new(&config.cluster.name, password.clone(), member.watch()));
        let door = SentinelAcceptor {
            sentinel: Arc::clone(&sentinel),
            tls,
            most: config.max_clients(),
            connections: JoinSet::new(),
            strangers: VecDeque::new(),
            refusals: ShortLived::default(),
            last_warning: None,
        };
        let (keep_serving, dropped) = oneshot::channel();
        let thread = RuntimeThread::start(keyspace.threads(), "sentinel", move || {
            let acceptor = port.into_acceptor()?;
            let stopped = async move {
                let _ = dropped.await;
                // This publishes the view, which may not show the handover yet.
                member.view();
                sleep(FAREWELL).await;
            };
            Ok(async move {
                tokio::select! {
                    () = stopped => {}
                    () = sentinel.observe() => {}
                    () = door.accept(acceptor) => {}
                }
            })
        })?;
        Ok(SentinelPort { _keep_serving: keep_serving, _thread: thread })
    }
}

impl SentinelAcceptor {
    async fn accept(mut self, mut acceptor: TcpAcceptor) {
        for id in 1.. {
            let Ok(socket) = acceptor.accept().await else {
                // If the process has run out of file descriptors, trying again at once would spin.
                sleep(Duration::from_millis(50)).await;
                continue;
            };
            while self.connections.try_join_next().is_some() {}
            if self.connections.len() >= self.most {
                self.close_oldest_stranger().await;
            }
            if descriptors::is_reserved(&socket) {
                self.close_oldest_stranger().await;
                self.refuse(socket, "the limit on open files").await;
            } else if self.connections.len() >= self.most {
                self.refuse(socket, "--max-clients").await;
            } else {
                self.admit(socket, id);
            }
        }
    }

    /// Makes room, since otherwise clients without the password could hold every place.
    async fn close_oldest_stranger(&mut self) {
        while let Some(stranger) = self.strangers.pop_front() {
            if stranger.send(()).is_ok() {
                self.connections.join_next().await;
                return;
            }
        }
    }

    fn admit(&mut self, socket: TcpStream, id: u64) {
        if self.strangers.len() > 2 * self.connections.len() {
            self.strangers.retain(|stranger| !stranger.is_closed());
        }
        let (stranger, displaced) = oneshot::channel();
        self.strangers.push_back(stranger);
        let (sentinel, tls) = (Arc::clone(&self.sentinel), self.tls.clone());
        self.connections.spawn(async move {
            if let Err(cause) = serve(&sentinel, id, socket, tls, displaced).await {
                tracing::debug!("closing a connection to the Sentinel port: {cause}");
            }
        });
    }

    async fn refuse(&mut self, socket: TcpStream, limit: &str) {
        let count = self.connections.len();
        if self.last_warning.is_none_or(|last| last.elapsed() > Duration::from_secs(10)) {
            self.last_warning = Some(Instant::now());
            tracing::warn!("refusing Sentinel connections: there are {count} ({limit})");
        }
        let error = format!("-ERR max number of clients reached ({count}, {limit})\r\n");
        let tls = self.tls.clone();
        let tell = |socket| async move {
            if let Ok(Ok(mut stream)) = timeout(HANDSHAKE_TIME, open(socket, tls)).await
                && stream.write_all(error.as_bytes()).await.is_ok()
            {
                linger(stream).await;
            }
        };
        self.refusals.spawn(socket, tell).await;
    }
}

async fn serve(
    sentinel: &Sentinel,
    id: u64,
    socket: TcpStream,
    tls: Option<Arc<Tls>>,
    displaced: oneshot::Receiver<()>,
) -> io::Result<()> {
    let log_in = async {
        let mut connection = SentinelConnection::new(sentinel, id, open(socket, tls).await?);
        connection.log_in().await.map(|()| connection)
    };
    let connection = tokio::select! {
        // `SentinelAcceptor` waits for a displaced task to end, so it must end even if it could now log in.
        biased;
        _ = displaced => return Err(ErrorKind::ConnectionAborted.into()),
        connection = timeout(HANDSHAKE_TIME, log_in) => connection??,
    };
    linger(connection.serve().await?).await;
    Ok(())
}

async fn open(socket: TcpStream, tls: Option<Arc<Tls>>) -> io::Result<Box<dyn SentinelStream>> {
    socket.set_nodelay(true)?;
    SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    Ok(match tls {
        Some(tls) => Box::new(Box::pin(tls.accept(socket)).await?),
        None => Box::new(socket),
    })
}
