//! Comparing the members' data.
//!
//! The leader puts a record in the log, and each member takes a digest as it passes that. Each then
//! reports its digest to all, and judges itself. So the leader is not trusted more than another, and a
//! member that was down is compared when it comes back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::comparison::{Absence, Comparison};
use super::wire::Request;
use super::{Member, NO_MAJORITY};

const TICK: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// A member that has not reached the revision in this time is behind. The digest itself may take longer.
const CATCHING_UP_TIME: Duration = Duration::from_secs(5);
/// A digest reads all the data, so snapshots cause no more than one in this time.
const QUIET_TIME: Duration = Duration::from_secs(60);
const FAREWELL_TIME: Duration = Duration::from_secs(2);
const OUTGROWN: &str = "INCOMPLETE the values that were replaced meanwhile took over a quarter of \
                        --max-memory; try again when there are fewer writes";

impl Member {
    /// `MEMBER VERIFY`. If it succeeds, [`last_agreement`](Self::last_agreement) is its reply.
    pub fn verify(self: &Arc<Self>) -> impl Future<Output = Result<(), String>> + use<> {
        self.on_own_thread(async |member| member.compare_in_turn().await.map(drop))
    }

    pub fn last_agreement(&self) -> String {
        self.machine.digests.last_agreement.lock().clone()
    }

    /// The last comparison that this member has had a part in since its start.
    pub fn comparison(&self) -> Option<Comparison> {
        self.machine.digests.comparison(self.id, &self.membership())
    }

    /// One comparison runs at a time, and answers all the requests that came before it began.
    async fn compare_in_turn(&self) -> Result<String, String> {
        let (digests, asked_at) = (&self.machine.digests, Instant::now());
        let mut last_order = digests.last_order.lock().await;
        if let Some((_, reply)) = last_order.as_ref().filter(|(began, _)| *began > asked_at) {
            return reply.clone();
        }
        let (began, reply) = (Instant::now(), self.compare().await);
        if let Ok(agreement) = &reply {
            digests.last_agreement.lock().clone_from(agreement);
        }
        *last_order = Some((began, reply.clone()));
        reply
    }

    async fn compare(&self) -> Result<String, String> {
        let revision = self.order_digest().await?;
        let others = self.membership().nodes().map(|(&id, _)| id).collect::<Vec<_>>();
        let await_other = async |id| Some((id, self.await_digest(id, revision).await.err()?));
        let absent = join_all(others.into_iter().filter(|&id| id != self.id).map(await_other));
        let absent = Vec::from_iter(absent.await.into_iter().flatten());
        loop {
            if let Some(comparison) = self.comparison().filter(|it| it.revision == revision) {
                return comparison.reply(&absent);
            } else if self.machine.digests.own().0 != Some(revision) {
                let is_leading = self.machine.roles.is_leading();
                return Err(if is_leading { OUTGROWN } else { NO_MAJORITY }.into());
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Has every member take a digest, and gives its revision once that is committed.
    async fn order_digest(&self) -> Result<u64, String> {
        let (role, keyspace) = (self.enter(), Arc::clone(&self.machine.keyspace));
        let tenure = role.tenure().cloned().ok_or_else(|| self.write_refusal())?;
        let order = move || {
            let _keeps_tenure = role;
            keyspace.order_digest()
        };
        let scan = spawn_blocking(order).await.map_err(|_| "ERR the server is stopping")?;
        let revision = scan.revision;
        if !self.settle(&tenure, revision, false).await {
            return Err(NO_MAJORITY.into());
        }
        self.machine.take_digest(scan);
        Ok(revision)
    }

    /// Waits for as long as another member is working on the digest.
    async fn await_digest(&self, id: u64, revision: u64) -> Result<(), Absence> {
        let (digests, began, mut has_failed) = (&self.machine.digests, Instant::now(), false);
        let peer = self.peers.get(id).ok_or(Absence::Down)?;
        loop {
            let report = self.peers.ask_status(&peer).await.ok().map(|status| status.report);
            if let Some(report) = &report {
                digests.hear_report(id, report);
            }
            let is_late = began.elapsed() > CATCHING_UP_TIME.max(self.peers.timing.patience());
            match report {
                _ if digests.has_heard(id, revision) => return Ok(()),
                Some(report) if is_late && report.digest_begun != Some(revision) => {
                    return Err(Absence::Behind);
                }
                None if has_failed => return Err(Absence::Down),
                // One failure may only mean that an idle connection had been closed.
                _ => has_failed = report.is_none(),
            }
            sleep(POLL_INTERVAL.max(began.elapsed() / 10).min(TICK)).await;
        }
    }

    /// While it leads, orders a comparison after an upgrade, and after any member has taken a snapshot.
    pub(super) async fn keep_verifying(&self) {
        let digests = &self.machine.digests;
        loop {
            sleep(TICK).await;
            digests.count_snapshots(self.id, self.saves.status().completed);
            let is_first = self.leader().is_some() && digests.verifies_first.swap(false, Relaxed);
            if (digests.take_new_snapshot() || is_first) && self.machine.roles.is_leading() {
                let (Ok(reply) | Err(reply)) = self.compare_in_turn().await;
                let cause = if is_first { "the upgrade" } else { "a snapshot" };
                tracing::info!("compared the members' data after {cause}: {reply}");
                sleep(QUIET_TIME).await;
            }
        }
    }

    /// Logs each difference, and returns once a majority has other data than this member.
    pub(super) async fn until_outvoted(&self) -> String {
        let mut logged = None;
        loop {
            sleep(TICK).await;
            let Some(comparison) = self.comparison() else { continue };
            if let Some(verdict) = comparison.verdict(self.id) {
                self.take_leave(verdict.clone()).await;
                return verdict;
            }
            let difference = comparison.difference();
            if let Some(news) = difference.as_ref().filter(|_| difference != logged) {
                tracing::error!("{news}");
            }
            logged = difference;
        }
    }

    /// Keeps this member from starting again, and tells the others, which would take it to be merely down.
    async fn take_leave(&self, verdict: String) {
        let (recording, mut peers) = (self.record_divergence(verdict), Vec::new());
        if let (_, Some(digest)) = self.machine.digests.own() {
            self.peers.for_each(|peer| peers.push(Arc::clone(peer)));
            let mut calls = Vec::new();
            for peer in &peers {
                calls.push(self.peers.call(peer, Request::LastDigest(digest), FAREWELL_TIME));
            }
            join_all(calls).await;
        }
        recording.await;
    }
}
