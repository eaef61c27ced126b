//! Who is connected, and the way to tell a connection to end.

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU8, AtomicU16, AtomicU64, AtomicUsize, Ordering::Relaxed,
};
use std::task::Waker;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use skipkv_protocol::{Dialect, Form};

use crate::client_memory::Account;

#[derive(Default)]
pub struct Clients {
    connected: Mutex<BTreeMap<u64, Arc<Client>>>,
    last_id: AtomicU64,
    blocked: AtomicUsize,
}

/// A client counts as blocked until this is dropped.
pub struct CountedAsBlocked<'a>(&'a Clients, &'a Client);

impl Drop for CountedAsBlocked<'_> {
    fn drop(&mut self) {
        self.1.is_blocked.store(false, Relaxed);
        self.0.blocked.fetch_sub(1, Relaxed);
    }
}

/// How a connection has been told to end.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    AfterReplies = 1,
    Now = 2,
}

/// One end of a connection.
#[derive(Clone)]
pub enum Endpoint {
    Tcp(SocketAddr),
    /// The socket's path, as one printable word.
    Unix(Box<str>),
}

impl Endpoint {
    pub fn unix(path: &Path) -> Endpoint {
        let breaks_word = |c: char| c.is_control() || c.is_whitespace();
        Endpoint::Unix(path.to_string_lossy().replace(breaks_word, "?").into())
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(addr: SocketAddr) -> Endpoint {
        Endpoint::Tcp(addr)
    }
}

/// Redis gives a Unix socket the port 0, and clients expect one.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Endpoint::Tcp(addr) => addr.fmt(f),
            Endpoint::Unix(path) => write!(f, "{path}:0"),
        }
    }
}

/// The part of a connection that other threads can see.
pub struct Client {
    pub id: u64,
    pub addr: Endpoint,
    pub local_addr: Endpoint,
    pub labels: Mutex<Labels>,
    pub resp3: AtomicBool,
    /// The database it has selected.
    pub db: AtomicU16,
    /// Where its latest command is in the table, if it has sent one.
    pub last_command: AtomicU8,
    /// It has sent all that will be held for it, and reads nothing.
    pub jammed: AtomicBool,
    /// Its part of `--max-client-memory`, without the messages in its inbox.
    pub account: Account,
    /// It has given the password, though it may have sent `RESET` since.
    pub knows_password: AtomicBool,
    /// How many channels, and how many patterns, it subscribes to.
    pub subscriptions: [AtomicUsize; 2],
    /// The ticket of its latest messages that had to wait for a write to be durable, or 0.
    pub message_ticket: AtomicU64,
    is_blocked: AtomicBool,
    connected_at: Instant,
    active_after_millis: AtomicU64,
    ending: AtomicU8,
    waker: Mutex<Waker>,
}

/// What a client says about itself: printable ASCII without spaces.
#[derive(Default)]
pub struct Labels {
    pub name: Box<str>,
    pub library: Box<str>,
    pub library_version: Box<str>,
}

impl Clients {
    /// Adds a client unless there are `most` already.
    pub fn admit(&self, addr: Endpoint, local_addr: Endpoint, most: usize) -> Option<Arc<Client>> {
        let mut connected = self.connected.lock();
        if connected.len() >= most {
            return None;
        }
        let client = Arc::new(Client {
            id: self.last_id.fetch_add(1, Relaxed) + 1,
            addr,
            local_addr,
            labels: Mutex::default(),
            resp3: AtomicBool::new(false),
            db: AtomicU16::new(0),
            last_command: AtomicU8::new(u8::MAX),
            jammed: AtomicBool::new(false),
            account: Account::default(),
            knows_password: AtomicBool::new(false),
            subscriptions: Default::default(),
            message_ticket: AtomicU64::new(0),
            is_blocked: AtomicBool::new(false),
            connected_at: Instant::now(),
            active_after_millis: AtomicU64::new(0),
            ending: AtomicU8::new(0),
            waker: Mutex::new(Waker::noop().clone()),
        });
        connected.insert(client.id, Arc::clone(&client));
        Some(client)
    }

    pub fn remove(&self, client: &Client) {
        self.connected.lock().remove(&client.id);
    }

    /// Gives a counted reference to a client, which must be connected.
    pub fn share(&self, client: &Client) -> Arc<Client> {
        Arc::clone(&self.connected.lock()[&client.id])
    }

    pub fn count(&self) -> usize {
        self.connected.lock().len()
    }

    /// How many wait in a command with `BLOCK`.
    pub fn blocked(&self) -> usize {
        self.blocked.load(Relaxed)
    }

    pub fn count_as_blocked<'a>(&'a self, client: &'a Client) -> CountedAsBlocked<'a> {
        client.is_blocked.store(true, Relaxed);
        self.blocked.fetch_add(1, Relaxed);
        CountedAsBlocked(self, client)
    }

    /// The connected clients, oldest first.
    pub fn list(&self) -> Vec<Arc<Client>> {
        self.connected.lock().values().cloned().collect()
    }
}

impl Client {
    /// How replies to a request of this form are spelled.
    #[inline]
    pub fn dialect(&self, form: Form) -> Dialect {
        match form {
            Form::Line => Dialect::Line,
            Form::Array if self.resp3.load(Relaxed) => Dialect::Resp3,
            Form::Array => Dialect::Resp2,
        }
    }

    pub fn is_subscriber(&self) -> bool {
        self.subscriptions.iter().any(|count| count.load(Relaxed) > 0)
    }

    pub fn is_blocked(&self) -> bool {
        self.is_blocked.load(Relaxed)
    }

    pub fn age(&self) -> Duration {
        self.connected_at.elapsed()
    }

    /// The time since bytes last went either way.
    pub fn idle(&self) -> Duration {
        self.age().saturating_sub(Duration::from_millis(self.active_after_millis.load(Relaxed)))
    }

    pub fn mark_active(&self, now: Instant) {
        self.active_after_millis.store((now - self.connected_at).as_millis() as u64, Relaxed);
    }

    /// Notes that the client waits for the server, so it is not idle until it is next marked active.
    pub fn mark_waiting(&self) {
        self.active_after_millis.store(u64::MAX, Relaxed);
    }

    /// Gives the waker of the connection's task, before it first looks at [`ending`](Self::ending).
    pub fn attach(&self, waker: Waker) {
        *self.waker.lock() = waker;
    }

    /// The waker of the connection's task.
    pub fn waker(&self) -> Waker {
        self.waker.lock().clone()
    }

    pub fn end(&self, ending: Ending) {
        self.ending.fetch_max(ending as u8, Relaxed);
        self.wake();
    }

    pub fn wake(&self) {
        self.waker.lock().wake_by_ref();
    }

    #[inline]
    pub fn ending(&self) -> Option<Ending> {
        let told = self.ending.load(Relaxed);
        [Ending::AfterReplies, Ending::Now].into_iter().find(|&ending| ending as u8 == told)
    }
}
