//! What one connection's commands leave for its later ones.

use skipkv_engine::{Db, KeptTicket};

use super::backup::Backup;
use super::blocked::Blocked;
use super::scripts::{Reruns, Trial};
use super::shared::Shared;
use super::task::Task;
use crate::pubsub::Subscriptions;

/// What commands can change about their connection, besides what [`Client`](crate::clients::Client) has.
pub struct ClientState {
    pub authenticated: bool,
    pub closing: bool,
    /// `None` unless it subscribes to something.
    pub subscriptions: Option<Box<Subscriptions>>,
    /// `None` unless its next request has `BLOCK`, and has had a try.
    pub blocked: Option<Box<Blocked>>,
    /// `None` unless its next request waits for another part of the server.
    pub task: Option<Box<Task>>,
    /// `None` unless its next request has had a script stopped.
    pub reruns: Option<Box<Reruns>>,
    pub trial: Trial,
    /// It has sent `READONLY`.
    pub reads_stale: bool,
    /// From its last `CHANGES`, if that timed out.
    pub kept_ticket: Option<Box<KeptTicket>>,
    pub following: Option<Following>,
    /// From its last `BACKUP START`.
    pub backup: Option<Box<Backup>>,
}

impl ClientState {
    pub fn new(shared: &Shared) -> ClientState {
        let authenticated = shared.password.is_none();
        ClientState {
            authenticated,
            closing: false,
            subscriptions: None,
            blocked: None,
            task: None,
            reruns: None,
            trial: Trial::None,
            reads_stale: false,
            kept_ticket: None,
            following: None,
            backup: None,
        }
    }
}

/// What a connection follows with `BLOCK` and `WITHVALUES`.
#[derive(Clone, Copy)]
pub struct Following {
    pub db: Db,
    /// The revision of its latest cursor. To go back from there is to start anew.
    pub after: u64,
    /// The last flush that it has passed.
    pub flush: u64,
}
