//! One port, on each address of `--bind`.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::task::Poll;

use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;

use crate::StartError;
use crate::config::Host;

pub const BACKLOG: i32 = 4096;
/// With port 0, the port that the first address gets may be taken on another, so it tries again.
const TRIES_FOR_A_FREE_PORT: usize = 8;

/// Sockets that listen. Clients wait in their backlogs until a [`TcpAcceptor`] takes them.
pub struct Port {
    sockets: Vec<TcpListener>,
    pub addrs: Vec<SocketAddr>,
}

pub struct TcpAcceptor(Vec<tokio::net::TcpListener>);

impl Port {
    /// Listens on each host. An error names `flag` as the way to choose another port.
    pub fn bind(hosts: &[Host], port: u16, flag: &str) -> Result<Port, StartError> {
        let mut tries_left = if port == 0 { TRIES_FOR_A_FREE_PORT } else { 0 };
        // `::` takes IPv4 clients too, unless they have a socket of their own.
        let only_v6 = hosts.iter().any(|host| host.ip.is_ipv4());
        'again: loop {
            let mut bound = Port { sockets: Vec::new(), addrs: Vec::new() };
            for host in hosts {
                let port = bound.addrs.first().map_or(port, SocketAddr::port);
                let addr = SocketAddr::new(host.ip, port);
                match bound.listen(addr, only_v6) {
                    Ok(()) => {}
                    Err(cause) if cause.kind() == ErrorKind::AddrInUse && tries_left > 0 => {
                        tries_left -= 1;
                        continue 'again;
                    }
                    Err(cause) if host.is_optional => tracing::warn!("leaving out {addr}: {cause}"),
                    Err(cause) => return Err(refusal(addr, flag, &cause)),
                }
            }
            return Ok(bound);
        }
    }

    fn listen(&mut self, addr: SocketAddr, only_v6: bool) -> io::Result<()> {
        let socket = Socket::new(Domain::for_address(addr), Type::STREAM, None)?;
        if only_v6 && addr.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&addr.into())?;
        socket.listen(BACKLOG)?;
        let socket = TcpListener::from(socket);
        self.addrs.push(socket.local_addr()?);
        self.sockets.push(socket);
        Ok(())
    }

    /// Hands the sockets to the current runtime.
    pub fn into_acceptor(self) -> io::Result<TcpAcceptor> {
        let sockets = self.sockets.into_iter().map(tokio::net::TcpListener::from_std);
        sockets.collect::<Result<_, _>>().map(TcpAcceptor)
    }
}

fn refusal(addr: SocketAddr, flag: &str, cause: &io::Error) -> StartError {
    StartError(match cause.kind() {
        ErrorKind::AddrInUse => {
            format!("{addr} is in use; stop what listens there, or choose another {flag}")
        }
        _ => format!("cannot listen on {addr}: {cause}; choose another --bind or {flag}"),
    })
}

impl TcpAcceptor {
    pub async fn accept(&mut self) -> io::Result<TcpStream> {
        // The sockets take turns to be asked first, so that a busy one keeps no other waiting.
        self.0.rotate_left(1);
        poll_fn(|cx| {
            let ready = self.0.iter().map(|socket| socket.poll_accept(cx)).find(Poll::is_ready);
            ready.unwrap_or(Poll::Pending).map_ok(|(stream, _)| stream)
        })
        .await
    }
}
