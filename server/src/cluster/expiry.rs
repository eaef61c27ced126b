//! Keeps a follower from showing a key after its time.
//!
//! A follower cannot go by a clock, since a write that it has yet to apply may have extended a key's
//! life. So before the leader gives it a read index, the leader removes the keys that have expired. If
//! that would take long, it records a [horizon](skipkv_engine::RemovalRules::horizon) instead.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::{Member, Role};

/// The longest that the leader spends on removing keys before a follower's read.
const EXPIRY_TIME: Duration = Duration::from_millis(2);
/// After a try that has failed, the keys are left to the sweeper for this long.
const QUIET_TIME: Duration = Duration::from_millis(40);

impl Member {
    /// Afterwards, no key that had expired at the call shows at the pipeline's last revision.
    pub(super) async fn expire_for_follower(&self, role: &Role) {
        assert!(role.tenure().is_some(), "only a leader expires keys");
        if !self.remove_due_keys() {
            let keyspace = &self.machine.keyspace;
            let mut horizon = keyspace.next_horizon();
            while !horizon.try_record(keyspace) {
                sleep(Duration::from_millis(1)).await;
            }
        }
    }

    /// Says whether it has removed them all.
    fn remove_due_keys(&self) -> bool {
        let mut quiet_until = self.expires_from.lock();
        if Instant::now() < *quiet_until {
            return false;
        }
        let is_done = self.machine.keyspace.expire_due(EXPIRY_TIME);
        if !is_done {
            *quiet_until = Instant::now() + QUIET_TIME;
        }
        is_done
    }
}
