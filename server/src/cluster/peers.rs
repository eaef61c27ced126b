//! The other members, and connections to them.
//!
//! A call shares its connection with no other, so a heartbeat never queues behind entries, and a
//! call that is given up leaves no stray response. `pipelining` sends many requests on one.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;

use super::timing::Timing;
use super::wire::{
    Connection, Contact, Credentials, Envelope, MemberTls, Refusal, Request, Response, Status,
    Transport,
};
use crate::config::Address;

const MOST_IDLE: usize = 8;
/// The shortest of this many round trips counts, so that a busy moment does not look like distance.
const ROUND_TRIP_SAMPLES: usize = 4;
/// Nor do some seconds of load look like it, among this many.
const DISTANCE_SAMPLES: usize = 32;

pub struct Peers {
    pub credentials: Credentials,
    /// A member that still lacks this entry is sent a snapshot, so that the log can be purged.
    pub overdue_index: AtomicU64,
    /// The snapshot could not be read for a member that needs it.
    pub has_unreadable_snapshot: AtomicBool,
    pub timing: Timing,
    tls: Option<Arc<MemberTls>>,
    known: Mutex<BTreeMap<u64, Arc<Peer>>>,
    /// When each warning was last logged.
    warnings: Mutex<HashMap<String, Instant>>,
}

#[derive(Default)]
pub struct Peer {
    pub id: u64,
    pub address: Address,
    /// The leader has a majority of members that answer sooner.
    pub is_spare: AtomicBool,
    /// When its data was found to have gone another way than this member's.
    pub contradicts_since: OnceLock<Instant>,
    /// The last entry of the latest snapshot that this member has begun to send it.
    pub snapshot_sent: AtomicU64,
    /// When it last got further with storing this member's entries or snapshot.
    progress_at: Mutex<Option<Instant>>,
    idle: Mutex<Vec<Connection>>,
    pub seen: Mutex<Seen>,
    round_trips: Mutex<VecDeque<Duration>>,
    /// When it last asked this member, as its leader, for a read index.
    pub read_at: Mutex<Option<Instant>>,
    /// The pipelined calls that have yet to be sent, and their wake-up.
    pub calls: Mutex<VecDeque<(Request, oneshot::Sender<Response>)>>,
    pub has_calls: Notify,
}

/// What a member has last said of itself.
#[derive(Clone, Default)]
pub struct Seen {
    pub contact: Option<Contact>,
    pub applied: u64,
    pub may_lead: bool,
    pub round_trip: Duration,
    /// The round trip that the link alone takes.
    pub distance: Duration,
    pub sync_time: Duration,
    pub answered_at: Option<Instant>,
    /// `None` if the latest try has failed.
    pub reachable_until: Option<Instant>,
}

impl Seen {
    pub fn is_reachable(&self) -> bool {
        self.reachable_until.is_some_and(|until| Instant::now() < until)
    }
}

impl Peer {
    pub fn new(id: u64, address: Address) -> Arc<Peer> {
        Arc::new(Peer { id, address, ..Peer::default() })
    }

    /// Keeps a connection on which every request has been answered.
    pub fn keep(&self, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.len() < MOST_IDLE {
            idle.push(connection);
        }
    }

    /// Whatever has broken one connection has probably broken the others.
    pub fn drop_idle(&self) {
        self.idle.lock().clear();
    }

    fn note_round_trip(&self, round_trip: Duration) {
        let (mut latest, mut seen) = (self.round_trips.lock(), self.seen.lock());
        latest.truncate(DISTANCE_SAMPLES - 1);
        latest.push_front(round_trip);
        let least = |count| latest.iter().take(count).copied().fold(round_trip, Duration::min);
        (seen.round_trip, seen.distance) = (least(ROUND_TRIP_SAMPLES), least(DISTANCE_SAMPLES));
    }

    pub fn note_progress(&self) {
        *self.progress_at.lock() = Some(Instant::now());
    }

    pub fn has_progressed_within(&self, time: Duration) -> bool {
        self.progress_at.lock().is_some_and(|at| at.elapsed() < time)
    }
}

pub async fn within<T>(time: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(time, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}

impl Peers {
    pub fn new(credentials: Credentials, timing: Timing, tls: Option<Arc<MemberTls>>) -> Peers {
        let (overdue_index, has_unreadable_snapshot, known, warnings) = Default::default();
        Peers { credentials, overdue_index, has_unreadable_snapshot, timing, tls, known, warnings }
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
                let mut connection = Connection::new(match &self.tls {
                    Some(tls) => tls.connect(socket).await?,
                    None => Transport::plain(socket),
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
        within(self.timing.connect_time(), dial).await.inspect_err(|cause| {
            if let Some(refusal) = Refusal::of(cause) {
                self.warn(format!("cannot work with member {id} at {address}: {refusal}"));
            }
        })
    }

    /// An idle connection, or else a new one.
    pub async fn take_connection(&self, peer: &Peer) -> io::Result<Connection> {
        let idle = peer.idle.lock().pop();
        match idle {
            Some(connection) => Ok(connection),
            None => Box::pin(self.connect(peer)).await,
        }
    }

    pub fn envelope(&self, request: Request) -> Envelope {
        let (group, cluster) = self.credentials.log.with_identity(|own| (own.group, own.cluster));
        Envelope { group, cluster, request }
    }

    pub async fn exchange(&self, on: &mut Connection, request: Request) -> io::Result<Response> {
        on.send(&self.envelope(request)).await?;
        loop {
            match on.receive().await? {
                Response::Working => {}
                response => return Ok(response),
            }
        }
    }

    /// Sends a request once, and waits this long for its response. Connecting has a time of its own.
    pub async fn call(
        &self,
        peer: &Peer,
        request: Request,
        time: Duration,
    ) -> io::Result<Response> {
        self.timed_call(peer, request, time).await.map(|(response, _)| response)
    }

    /// Also says how long the response took.
    async fn timed_call(
        &self,
        peer: &Peer,
        request: Request,
        time: Duration,
    ) -> io::Result<(Response, Duration)> {
        let mut connection = self.take_connection(peer).await?;
        let began = Instant::now();
        let response = within(time, self.exchange(&mut connection, request)).await;
        let response = response.inspect_err(|_| peer.drop_idle())?;
        peer.keep(connection);
        Ok((response, began.elapsed()))
    }

    pub async fn ask_status(&self, peer: &Peer) -> io::Result<Status> {
        let status = match self.timed_call(peer, Request::Status, self.timing.silence()).await {
            Ok((Response::Status(status), round_trip)) => {
                peer.note_round_trip(round_trip);
                Ok(status)
            }
            Ok(_) => Err(super::wire::malformed()),
            Err(cause) => Err(cause),
        };
        let mut seen = peer.seen.lock();
        seen.reachable_until = status.is_ok().then(|| Instant::now() + self.timing.silence());
        status.inspect(|status| {
            seen.answered_at = Some(Instant::now());
            seen.applied = status.applied;
            seen.may_lead = status.may_lead;
            seen.sync_time = Duration::from_millis(status.sync_millis);
        })
    }
}
