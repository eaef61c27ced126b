//! Keeps the members alike in their data, their time and their budget. Each adds a [`Report`] to its
//! status, and acts on those that it hears.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep;

use super::Member;
use super::peers::Peer;
use super::wire::{Report, Status};

impl Member {
    pub(super) fn report(&self) -> Report {
        let (machine, clock) = (&self.machine, self.machine.keyspace.clock());
        let (digest_begun, digest) = machine.digests.own();
        Report {
            digest,
            digest_begun,
            snapshots: self.saves.status().completed,
            cluster_time: clock.origin().map(|_| clock.read_micros()),
            system_time: clock.system_micros(),
            flags: machine.flag_budgets.to_report(),
        }
    }

    /// Takes a status that has just arrived.
    pub(super) fn hear_report(&self, id: u64, status: &Status, round_trip: Duration) {
        self.machine.digests.hear_report(id, &status.report);
        self.machine.flag_budgets.hear(id, status.report.flags);
        self.hear_time(id, status, round_trip);
    }

    /// Settles the time and the budget that a tenure will begin with. After a failover this member
    /// knows both already. Otherwise it needs the reports of a majority.
    pub(super) async fn prepare_to_lead(&self) {
        let began = Instant::now();
        let is_ready = || self.knows_budget() && self.establish_time(began.elapsed());
        if !is_ready() {
            let voters = Vec::from_iter(self.membership().voter_ids());
            let peers = voters.into_iter().filter_map(|id| self.peers.get(id));
            let mut asking = std::pin::pin!(join_all(peers.map(|peer| self.keep_hearing(peer))));
            let mut has_peers = true;
            while !is_ready() {
                tokio::select! {
                    _ = &mut asking, if has_peers => has_peers = false,
                    () = sleep(Duration::from_millis(2)) => {}
                }
            }
        }
        self.apply_budget();
    }

    /// Asks for reports more often than the probes do.
    async fn keep_hearing(&self, peer: Arc<Peer>) {
        loop {
            let asked_at = Instant::now();
            if let Ok(status) = self.peers.ask_status(&peer).await {
                self.hear_report(peer.id, &status, asked_at.elapsed());
            }
            sleep(Duration::from_millis(50)).await;
        }
    }

    /// Returns only if this member must stop.
    pub(super) async fn keep_agreeing(self: &Arc<Self>) -> io::Error {
        let work = async {
            tokio::join!(
                self.keep_time(),
                self.keep_budget(),
                self.keep_stepping_aside(),
                self.keep_verifying(),
            )
        };
        tokio::select! {
            cause = self.until_outvoted() => io::Error::other(cause),
            _ = work => unreachable!("none of these ends"),
        }
    }
}
