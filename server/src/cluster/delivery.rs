//! Gives the other members' messages to the subscribers here, and closes those who may have missed one.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use skipkv_engine::codec::take_bytes;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::Member;
use super::arrivals::Receipt;
use super::wire::{Parcel, malformed};

/// A parcel up to this size is delivered on the thread that also sends heartbeats.
const QUICK_BYTES: usize = 4 << 10;
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

impl Member {
    pub(super) async fn deliver(&self, sender: u64, parcel: Parcel) -> io::Result<()> {
        let mut record = self.arrivals.record(sender).lock_owned().await;
        let Receipt { lost_at, messages } = record.receive(parcel);
        if let Some(lost_at) = lost_at {
            let cause =
                format!("member {sender} has restarted, or could not send all its messages");
            self.close_subscribers(lost_at, &cause);
        }
        let (messages, hub) = (messages.unwrap_or_default(), Arc::clone(&self.hub));
        let is_quick = messages.len() <= QUICK_BYTES && {
            let mut rest = &messages[..];
            let words = std::iter::from_fn(|| take_bytes(&mut rest));
            !words.step_by(2).any(|channel| hub.is_slow_to_match(channel))
        };
        let mut deliver = move || {
            let rest = &mut &messages[..];
            while !rest.is_empty() {
                let (channel, message) =
                    take_bytes(rest).zip(take_bytes(rest)).ok_or_else(malformed)?;
                hub.publish(channel, message);
            }
            record.await_next();
            Ok(())
        };
        if is_quick { deliver() } else { spawn_blocking(deliver).await? }
    }

    /// Closes the subscribers whenever a member falls silent, since it may have had messages for them.
    /// It never returns.
    pub async fn watch_senders(&self) {
        let patience = Parcel::patience(0);
        loop {
            sleep(WATCH_INTERVAL).await;
            let membership = self.membership();
            // A learner may be silent for long, while it loads the data.
            for voter in membership.voter_ids().filter(|&id| id != self.id) {
                self.arrivals.record(voter);
            }
            for sender in self.arrivals.take_silent(|id| membership.get_node(&id).is_some()) {
                self.close_subscribers(Instant::now(), &format!("member {sender} is silent"));
            }
            // The others may be going on without this member, so nobody should wait here for long.
            if self.time_without_leader() > patience {
                self.close_subscribers(Instant::now() - patience, "there is no leader");
            }
        }
    }

    fn close_subscribers(&self, older_than: Instant, cause: &str) {
        if self.hub.close_subscribers(older_than) > 0 {
            self.peers
                .warn(format!("closing the subscribers that may have missed messages: {cause}"));
        }
    }
}
