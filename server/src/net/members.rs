//! The thread that runs Raft, and takes connections from the other members.

use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use skipkv_engine::Threads;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::short_lived::ShortLived;
use super::tcp::{Port, TcpAcceptor};
use super::thread::RuntimeThread;
use crate::cluster::wire::MemberTls;
use crate::cluster::{Member, Prepared, Transport};

/// Runs until it is dropped.
pub struct RaftThread {
    // Fields are dropped in this order, so the thread is told to end before it is joined.
    _keep_running: oneshot::Sender<()>,
    _thread: RuntimeThread,
}

impl RaftThread {
    /// Returns once the member has applied what its log knows to be committed.
    pub fn start(
        prepared: Prepared,
        port: Port,
        tls: Option<Arc<MemberTls>>,
        threads: &Threads,
    ) -> io::Result<(RaftThread, Arc<Member>)> {
        for addr in &port.addrs {
            tracing::info!("members connect at {addr}");
        }
        let ((keep_running, dropped), (started, outcome)) = (oneshot::channel(), mpsc::channel());
        let thread = RuntimeThread::start(threads, "raft", move || {
            let acceptor = port.into_acceptor()?;
            Ok(async move {
                let serve = async |member: Arc<Member>| {
                    let _ = started.send(Ok(Arc::clone(&member)));
                    let stop = async {
                        let _ = dropped.await;
                        member.end_relay().await;
                    };
                    tokio::select! {
                        () = stop => {}
                        () = member.watch_senders() => {}
                        () = accept(acceptor, Arc::clone(&member), tls) => {}
                    }
                };
                if let Err(cause) = prepared.run(serve).await {
                    let _ = started.send(Err(cause));
                }
            })
        })?;
        let thread = RaftThread { _keep_running: keep_running, _thread: thread };
        Ok((thread, outcome.recv().map_err(io::Error::other)??))
    }
}

async fn accept(mut acceptor: TcpAcceptor, member: Arc<Member>, tls: Option<Arc<MemberTls>>) {
    let mut handshakes = ShortLived::default();
    loop {
        let Ok(socket) = acceptor.accept().await else {
            // If the process has run out of file descriptors, trying again at once would spin.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        let (Ok(from), Ok(())) = (socket.peer_addr(), Transport::tune(&socket)) else { continue };
        let (member, tls) = (Arc::clone(&member), tls.clone());
        let transport = async |socket| match tls {
            Some(tls) => tls.accept(socket).await,
            None => Ok(Transport::plain(socket)),
        };
        handshakes.spawn(socket, |socket| member.accept(from.ip(), transport(socket))).await;
    }
}
