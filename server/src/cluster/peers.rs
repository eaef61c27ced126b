//! The other members, and connections to them.
//!
//! A request has a connection to itself until it is answered, so a heartbeat never queues behind
//! entries, and one that is given up leaves no stray response.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::outbox::Outbox;
use super::wire::{
    Connection, Contact, Credentials, Envelope, Refusal, Request, Response, Status, Transport,
};
use crate::config::Address;

const CONNECT_TIME: Duration = Duration::from_secs(2);
const MOST_IDLE: usize = 8;
/// A member that has not answered for this long counts as unreachable.
const SILENCE: Duration = Duration::from_millis(1500);

pub struct Peers {
    pub credentials: Credentials,
    /// A member that still lacks this entry is sent a snapshot, so that the log can be purged.
    pub overdue_index: AtomicU64,
    uses_tls: bool,
    known: Mutex<BTreeMap<u64, Arc<Peer>>>,
    /// When each warning was last logged.
    warnings: Mutex<HashMap<String, Instant>>,
}

pub struct Peer {
    pub id: u64,
    pub address: Address,
    pub outbox: Outbox,
    /// The leader has a majority of members that answer sooner.
    pub is_spare: AtomicBool,
    idle: Mutex<Vec<Connection>>,
    pub seen: Mutex<Seen>,
}

/// What a member has last said of itself.
#[derive(Clone, Default)]
pub struct Seen {
    pub contact: Option<Contact>,
    pub applied: u64,
    /// A moving average.
    pub round_trip: Duration,
    /// `None` if the latest try has failed.
    pub at: Option<Instant>,
}

impl Seen {
    pub fn is_reachable(&self) -> bool {
        self.at.is_some_and(|at| at.elapsed() < SILENCE)
    }
}

impl Peer {
    pub fn new(id: u64, address: Address) -> Arc<Peer> {
        let (outbox, is_spare, idle, seen) = Default::default();
        Arc::new(Peer { id, address, outbox, is_spare, idle, seen })
    }
}

pub async fn within<T>(time: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(time, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

/// How long a member gets to take this much and answer.
pub fn time_for(bytes: usize) -> Duration {
    const SLOWEST_BYTES_PER_MILLI: usize = 1 << 10;
    Duration::from_millis((2000 + bytes / SLOWEST_BYTES_PER_MILLI) as u64)
}

impl Peers {
    pub fn new(credentials: Credentials, uses_tls: bool) -> Peers {
        let (overdue_index, known, warnings) = Default::default();
        Peers { credentials, overdue_index, uses_tls, known, warnings }
    }

    /// A member of the cluster, at the address that the membership gives.
    pub fn at(&self, id: u64, address: &str) -> Arc<Peer> {
        let (address, mut known) = (address.parse().unwrap_or_default(), self.known.lock());
        if known.get(&id).is_none_or(|peer| peer.address != address) {
            known.insert(id, Peer::new(id, address));
        }
        Arc::clone(&known[&id])
    }

    pub fn get(&self, id: u64) -> Option<Arc<Peer>> {
        self.known.lock().get(&id).cloned()
    }

    pub fn for_each(&self, visit: impl FnMut(&Arc<Peer>)) {
        self.known.lock().values().for_each(visit);
    }

    pub fn retain(&self, keep: impl Fn(u64) -> bool) {
        self.known.lock().retain(|&id, _| keep(id));
    }

    /// Logs a warning, unless it has done so lately. Members try again several times a second.
    pub fn warn(&self, message: String) {
        const QUIET_TIME: Duration = Duration::from_secs(10);
        const MOST_WARNINGS: usize = 32;
        let mut warnings = self.warnings.lock();
        warnings.retain(|_, at| at.elapsed() < QUIET_TIME);
        if warnings.len() < MOST_WARNINGS && !warnings.contains_key(&message) {
            tracing::warn!("{message}");
            warnings.insert(message, Instant::now());
        }
    }

    pub async fn connect(&self, peer: &Peer) -> io::Result<Connection> {
        let Peer { id, address, .. } = peer;
        let dial = async {
            let socket = TcpStream::connect((&*address.host, address.port)).await?;
            Transport::tune(&socket)?;
            let meet = async {
                let mut connection = Connection::new(match self.uses_tls {
                    true => Transport::start_tls(socket).await?,
                    false => Transport::plain(socket),
                });
                let introduction = self.credentials.greet(&mut connection, *id).await?;
                peer.seen.lock().contact = Some(introduction.contact);
                Ok(connection)
            };
            meet.await.map_err(|cause| match Refusal::of(&cause) {
                Some(_) => cause,
                None => io::Error::other(format!(
                    "{cause}; is that its port for Raft traffic, and do both or neither use TLS?"
                )),
            })
        };
        within(CONNECT_TIME, dial).await.inspect_err(|cause| {
            if let Some(refusal) = Refusal::of(cause) {
                self.warn(format!("cannot work with member {id} at {address}: {refusal}"));
            }
        })
    }

    pub async fn exchange(&self, on: &mut Connection, request: Request) -> io::Result<Response> {
        let (group, cluster) = self.credentials.log.with_identity(|own| (own.group, own.cluster));
        on.send(&Envelope { group, cluster, request }).await?;
        on.receive().await
    }

    /// Sends a request once, and waits this long for its response.
    pub async fn call(
        &self,
        peer: &Peer,
        request: Request,
        time: Duration,
    ) -> io::Result<Response> {
        let attempt = async {
            let idle = peer.idle.lock().pop();
            let mut connection = match idle {
                Some(connection) => connection,
                None => Box::pin(self.connect(peer)).await?,
            };
            let response = self.exchange(&mut connection, request).await?;
            let mut idle = peer.idle.lock();
            if idle.len() < MOST_IDLE {
                idle.push(connection);
            }
            Ok(response)
        };
        // Whatever broke one connection has probably broken the others.
        within(time, attempt).await.inspect_err(|_| peer.idle.lock().clear())
    }

    pub async fn ask_status(&self, peer: &Peer) -> io::Result<Status> {
        let status = match self.call(peer, Request::Status, SILENCE).await {
            Ok(Response::Status(status)) => Ok(status),
            Ok(_) => Err(super::wire::malformed()),
            Err(cause) => Err(cause),
        };
        let mut seen = peer.seen.lock();
        seen.at = status.is_ok().then(Instant::now);
        status.inspect(|status| seen.applied = status.applied)
    }
}
