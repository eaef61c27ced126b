//! Redis Sentinel's protocol, by which Redis's clients find the leader. Each member plays one
//! sentinel, and answers from its own view of the cluster.
//!
//! - `connection`: one client's loop of reading, writing and waiting.
//! - `conversation`: turns that client's bytes into replies, with no I/O.
//! - `commands`: the commands that any Redis port has. `subscriptions`: those that subscribe.
//! - `call`, `refusal`: what a command works with, and how it fails.
//! - `queries`: `SENTINEL`, `ROLE` and `INFO`.
//! - `roles`: the members as Sentinel's master, replicas and sentinels.
//! - `events`: what subscribers are told when those change.

mod call;
mod commands;
mod connection;
pub mod conversation;
pub mod events;
mod queries;
mod refusal;
mod roles;
mod subscriptions;
#[cfg(test)]
mod tests;

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{broadcast, watch};
use tokio::time::{Instant, timeout_at};

pub use self::connection::SentinelConnection;
use self::events::{Event, Observer};
use crate::cluster::View;
use crate::config::Password;

/// A subscriber that falls further behind is closed.
const QUEUED_EVENTS: usize = 256;

/// What the port's connections share.
pub struct Sentinel {
    name: String,
    password: Option<Arc<Password>>,
    view: watch::Receiver<View>,
    events: broadcast::Sender<Event>,
    leaderless_since: Mutex<Option<Instant>>,
    /// How long after a leader is lost a question about it waits for the next one.
    election_time: Duration,
    /// A client that leaves one batch of replies unread for this long is closed.
    write_time: Duration,
}

impl Sentinel {
    pub fn new(name: &str, password: Option<Arc<Password>>, view: watch::Receiver<View>) -> Self {
        Sentinel {
            name: name.to_owned(),
            password,
            view,
            events: broadcast::Sender::new(QUEUED_EVENTS),
            leaderless_since: Mutex::new(None),
            election_time: Duration::from_secs(2),
            write_time: Duration::from_secs(30),
        }
    }

    /// Publishes events as the view changes. It never returns.
    pub async fn observe(&self) {
        let (mut views, mut observer) = (self.view.clone(), Observer::default());
        loop {
            let view = views.borrow_and_update().clone();
            let since = self.leaderless_since.lock().unwrap_or_else(Instant::now);
            *self.leaderless_since.lock() = roles::master(&view).is_none().then_some(since);
            for event in observer.look(&self.name, &view) {
                // Sending fails when nobody has subscribed.
                let _ = self.events.send(event);
            }
            if views.changed().await.is_err() {
                return pending().await;
            }
        }
    }

    /// Waits for an election. The time counts from the leader's loss, so a member that stays cut off
    /// delays no client for long.
    async fn await_leader(&self) {
        let since = self.leaderless_since.lock().unwrap_or_else(Instant::now);
        let mut views = self.view.clone();
        let elected = views.wait_for(|view| roles::master(view).is_some());
        let _ = timeout_at(since + self.election_time, elected).await;
    }
}
