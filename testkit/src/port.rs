//! Ports that stay a member's own while it is down.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use socket2::{Domain, Socket, Type};

/// Below those that systems give to outgoing connections and to listeners on port 0.
const PORTS: Range<usize> = 20_000..32_000;

/// Ports are taken in turn, so that one is not used again while someone may still dial it.
static NEXT: LazyLock<AtomicUsize> = LazyLock::new(|| rand::random_range(PORTS).into());

pub struct Port {
    pub addr: SocketAddr,
    /// The UDP port of the same number is a lock that other test processes see too.
    _claim: UdpSocket,
}

impl Port {
    pub fn claim() -> Port {
        let claim = |_| {
            let number = PORTS.start + NEXT.fetch_add(1, Relaxed) % PORTS.len();
            let addr = SocketAddr::from((Ipv4Addr::LOCALHOST, number as u16));
            let _claim = UdpSocket::bind(addr).ok()?;
            is_free(addr).then_some(Port { addr, _claim })
        };
        PORTS.into_iter().find_map(claim).expect("no free port")
    }
}

/// It binds without listening. A child that another thread is starting has a copy of the socket for
/// a moment, and a copy of a listener would keep the member from binding.
fn is_free(addr: SocketAddr) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&addr.into()).is_ok()
}
