//! The network between the members, which a test can cut and slow down.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread::{self, sleep};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use socket2::SockRef;

use super::Id;
use super::delay_line::delay_line;
use crate::Port;

/// A dialer starts with this, four bytes of version and eight of its id.
pub const MAGIC: &[u8; 8] = b"skipkvRF";

/// The most bytes that pass at once on a link that drops large packets.
pub const LARGE_PACKET: usize = 1400;

/// What becomes of the traffic from one member to another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    Open,
    /// Its requests and its answers are late by this much, however many there are.
    Slow(Duration),
    /// A connection stalls at its first large packet, as in TCP, until the link is mended.
    DropsLarge,
    /// Its requests and its answers arrive once the link is mended, even if it has given them up.
    Stalled,
    /// Its requests and its answers vanish. A connection that lost any is reset by the mending.
    Silent,
    /// The connections that it dials are reset. It still answers on those that the other dials.
    Reset,
}

#[derive(Clone, Default)]
pub struct Proxy(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// A pair that is missing is open.
    links: HashMap<(Id, Id), Link>,
    /// Every link has this delay, half each way, besides that of [`Link::Slow`].
    round_trip: Duration,
    wires: Vec<Weak<Wire>>,
    overheard: Option<Vec<u8>>,
}

/// One connection. Each array has the dialer first.
struct Wire {
    ids: [Id; 2],
    sockets: [TcpStream; 2],
    has_lost: [AtomicBool; 2],
    is_reset: AtomicBool,
}

/// The address at which the others reach one member. It closes when dropped.
pub struct Door {
    pub port: Port,
    is_closed: Arc<AtomicBool>,
}

impl Proxy {
    pub fn door(&self, id: Id, behind: SocketAddr) -> Door {
        let door = Door { port: Port::claim(), is_closed: Arc::default() };
        let listener = TcpListener::bind(door.port.addr).unwrap();
        let (proxy, is_closed) = (self.clone(), Arc::clone(&door.is_closed));
        thread::spawn(move || {
            for dialer in listener.incoming().take_while(|_| !is_closed.load(SeqCst)).flatten() {
                let proxy = proxy.clone();
                thread::spawn(move || proxy.carry(dialer, id, behind));
            }
        });
        door
    }

    pub fn set(&self, from: Id, to: Id, link: Link) {
        self.change(|links| _ = links.insert((from, to), link));
    }

    /// Sets the links between two sides, both ways.
    pub fn part(&self, side: &[Id], other_side: &[Id], link: Link) {
        let pairs = side.iter().flat_map(|&a| other_side.iter().map(move |&b| [(a, b), (b, a)]));
        self.change(|links| links.extend(pairs.flatten().map(|pair| (pair, link))));
    }

    pub fn mend(&self) {
        self.change(HashMap::clear);
    }

    pub fn set_round_trip(&self, round_trip: Duration) {
        self.0.state.lock().round_trip = round_trip;
    }

    /// Starts to keep a copy of all traffic.
    pub fn listen_in(&self) {
        self.0.state.lock().overheard = Some(Vec::new());
    }

    pub fn has_overheard(&self, text: &str) -> bool {
        let state = self.0.state.lock();
        memchr::memmem::find(state.overheard.as_ref().unwrap(), text.as_bytes()).is_some()
    }

    fn change(&self, edit: impl FnOnce(&mut HashMap<(Id, Id), Link>)) {
        let mut state = self.0.state.lock();
        edit(&mut state.links);
        for wire in state.wires.iter().filter_map(Weak::upgrade) {
            let has_gap = |end: usize| {
                wire.has_lost[end].load(SeqCst) && state.link(&wire, end) != Link::Silent
            };
            if state.link(&wire, 0) == Link::Reset || has_gap(0) || has_gap(1) {
                wire.reset();
            }
        }
        self.0.changed.notify_all();
    }

    fn carry(&self, mut dialer: TcpStream, to: Id, behind: SocketAddr) -> io::Result<()> {
        let mut start = [0; 20];
        dialer.read_exact(&mut start)?;
        // TCP's own handshake takes a round trip.
        let round_trip = self.0.state.lock().round_trip;
        sleep(round_trip);
        // TLS hides the dialer, so its links cannot be cut.
        let id = start.strip_prefix(MAGIC).map(|rest| rest[4..].try_into().unwrap());
        let wire = Arc::new(Wire {
            ids: [id.map_or(0, Id::from_le_bytes), to],
            sockets: [dialer, TcpStream::connect(behind)?],
            has_lost: Default::default(),
            is_reset: false.into(),
        });
        wire.sockets.iter().try_for_each(|socket| socket.set_nodelay(true))?;
        let mut state = self.0.state.lock();
        state.wires.retain(|wire| wire.strong_count() > 0);
        state.wires.push(Arc::downgrade(&wire));
        drop(state);
        thread::scope(|scope| {
            scope.spawn(|| self.pump(&wire, 1, &[]));
            self.pump(&wire, 0, &start);
        });
        Ok(())
    }

    /// Passes on what one end sends, after `start`, which has been read already.
    fn pump(&self, wire: &Wire, end: usize, start: &[u8]) {
        let mut source = start.chain(&wire.sockets[end]);
        let mut buffer = vec![0; 256 << 10];
        thread::scope(|scope| {
            // A delay line costs a thread, so it is made only once there is a delay.
            let mut line = None;
            let make_line = || {
                let (inlet, outlet) = delay_line();
                scope.spawn(move || outlet.for_each(|chunk| wire.deliver(1 - end, &chunk)));
                inlet
            };
            loop {
                let len = source.read(&mut buffer).unwrap_or(0);
                let chunk = &buffer[..len];
                match self.admit(wire, end, chunk) {
                    Some(Duration::ZERO) if line.is_none() => wire.deliver(1 - end, chunk),
                    Some(delay) => line.get_or_insert_with(make_line).send(chunk, delay),
                    None => {}
                }
                if chunk.is_empty() || wire.is_reset.load(SeqCst) {
                    return;
                }
            }
        });
    }

    /// Waits while the link holds a chunk back. Gives its delay, or `None` if it is lost.
    fn admit(&self, wire: &Wire, end: usize, chunk: &[u8]) -> Option<Duration> {
        let mut state = self.0.state.lock();
        if let Some(overheard) = &mut state.overheard {
            overheard.extend(chunk);
        }
        self.0.changed.wait_while(&mut state, |state| match state.link(wire, end) {
            Link::Stalled => true,
            Link::DropsLarge => chunk.len() > LARGE_PACKET,
            _ => false,
        });
        match state.link(wire, end) {
            Link::Silent => {
                wire.has_lost[end].store(true, SeqCst);
                None
            }
            Link::Reset if end == 0 => {
                wire.reset();
                None
            }
            Link::Slow(delay) => Some(state.round_trip / 2 + delay),
            _ => Some(state.round_trip / 2),
        }
    }
}

impl State {
    fn link(&self, wire: &Wire, end: usize) -> Link {
        self.links.get(&(wire.ids[end], wire.ids[1 - end])).copied().unwrap_or(Link::Open)
    }
}

impl Wire {
    /// An empty chunk is the end of the stream.
    fn deliver(&self, end: usize, chunk: &[u8]) {
        let mut socket = &self.sockets[end];
        if self.is_reset.load(SeqCst) {
            return;
        }
        if chunk.is_empty() {
            let _ = socket.shutdown(Shutdown::Write);
        } else if socket.write_all(chunk).is_err() {
            self.reset();
        }
    }

    /// Wakes both pumps. The sockets then close without lingering, which sends the resets.
    fn reset(&self) {
        self.is_reset.store(true, SeqCst);
        for socket in &self.sockets {
            let _ = SockRef::from(socket).set_linger(Some(Duration::ZERO));
            let _ = socket.shutdown(Shutdown::Read);
        }
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        self.is_closed.store(true, SeqCst);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.port.addr);
    }
}
