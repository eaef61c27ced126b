//! A client's connection, which moves from member to member.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::seq::IteratorRandom;

use super::Id;
use crate::{Connection, Reply};

/// The members' addresses for clients.
pub type Addresses = Arc<Mutex<BTreeMap<Id, SocketAddr>>>;

pub struct Router {
    /// The member that the next request goes to.
    pub member: Id,
    addresses: Addresses,
    connection: Option<Connection>,
}

impl Router {
    pub fn new(addresses: &Addresses, member: Id) -> Router {
        Router { member, addresses: Arc::clone(addresses), connection: None }
    }

    /// `None` if the member is down.
    pub fn connection(&mut self) -> Option<&mut Connection> {
        // A write sent on a connection that is already closed would have an unknown fate.
        if !self.connection.as_ref().is_some_and(is_open) {
            let addr = *self.addresses.lock().get(&self.member)?;
            self.connection = Connection::try_to(addr).ok();
        }
        self.connection.as_mut()
    }

    pub fn disconnect(&mut self) {
        self.connection = None;
    }

    /// Moves to any member.
    pub fn wander(&mut self) {
        self.member = *self.addresses.lock().keys().choose(&mut rand::rng()).unwrap();
        self.disconnect();
    }

    /// Moves to the leader that an error names, or else to any member.
    pub fn redirect(&mut self, error: &Reply) {
        self.wander();
        let (text, addresses) = (error.to_string(), self.addresses.lock());
        let named = addresses.iter().find(|(_, addr)| text.contains(&addr.to_string()));
        self.member = named.map_or(self.member, |(&id, _)| id);
    }
}

fn is_open(connection: &Connection) -> bool {
    let socket = connection.socket();
    socket.set_nonblocking(true).unwrap();
    let is_quiet = socket.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    socket.set_nonblocking(false).unwrap();
    is_quiet
}
