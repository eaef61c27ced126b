//! What a command on this port works with.

use skipkv_protocol::ReplyWriter;

use super::subscriptions::EventSubscriptions;
use crate::cluster::View;
use crate::config::Password;

/// What a client has set up on its connection.
pub struct SentinelClient {
    pub id: u64,
    pub name: Vec<u8>,
    pub resp3: bool,
    pub is_authenticated: bool,
    pub has_quit: bool,
    pub subscriptions: EventSubscriptions,
}

/// All that a command can see and change.
pub struct Call<'a> {
    /// The cluster's name.
    pub name: &'a str,
    pub password: Option<&'a Password>,
    pub view: &'a View,
    pub client: &'a mut SentinelClient,
    pub reply: ReplyWriter<'a>,
}

impl SentinelClient {
    pub fn new(id: u64, password: Option<&Password>) -> SentinelClient {
        SentinelClient {
            id,
            name: Vec::new(),
            resp3: false,
            is_authenticated: password.is_none(),
            has_quit: false,
            subscriptions: EventSubscriptions::default(),
        }
    }
}
