//! Founding a cluster.
//!
//! An empty directory may be a lost one, so it takes more than the flags: either every founder is there
//! and has no cluster, or someone sends `MEMBER FOUND`. A lone founder has nobody to ask, and so always
//! needs the command.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use skipkv_engine::disk::raft::{Identity, Membership};
use tokio::time::{sleep, timeout};

use super::Member;
use super::membership::Change;
use super::peers::Peer;

/// Members of an earlier cluster look for their founders several times a second, and so stop a wiped one
/// within this time.
const LISTENING_TIME: Duration = Duration::from_millis(400);
const ASK_INTERVAL: Duration = Duration::from_millis(50);
const LOOK_INTERVAL: Duration = Duration::from_millis(5);
/// How long `MEMBER FOUND` waits for the first leader.
const FIRST_ELECTION_TIME: Duration = Duration::from_secs(30);

/// What the other founders say of themselves.
#[derive(Default, PartialEq)]
struct RollCall {
    absent: Vec<u64>,
    /// Those that were started with `--join`, or with another `--cluster`.
    unwilling: Vec<u64>,
    /// One that is in a cluster already.
    in_cluster: Option<u64>,
}

async fn poll_until(is_done: impl Fn() -> bool) {
    while !is_done() {
        sleep(LOOK_INTERVAL).await;
    }
}

impl Member {
    /// For a member with no log: founds the cluster if that needs no command, or says what is missing.
    pub(super) async fn found_if_all_are_new(&self) -> io::Result<()> {
        let Some(founders) = &self.founders else {
            tracing::info!("waiting to be added with MEMBER ADD");
            return Ok(());
        };
        let others = self.other_founders(founders);
        if others.is_empty() {
            tracing::warn!(
                "this member has no data, and waits; send it MEMBER FOUND to start a new cluster, \
                 unless it has been in one that still exists"
            );
            return Ok(());
        }
        tokio::select! {
            () = self.until_all_are_new(&others) => self.initialize(founders).await,
            // Another founder was quicker, and has sent the log.
            () = poll_until(|| !self.log.is_blank()) => Ok(()),
        }
    }

    async fn until_all_are_new(&self, others: &[Arc<Peer>]) {
        let mut last = RollCall::default();
        sleep(LISTENING_TIME).await;
        loop {
            let call = self.call_roll(others).await;
            match &call {
                _ if call == RollCall::default() => return,
                _ if call == last => {}
                RollCall { in_cluster: Some(id), .. } => {
                    tracing::info!("member {id} is in a cluster already; waiting for its leader");
                }
                RollCall { unwilling, .. } if !unwilling.is_empty() => tracing::warn!(
                    "waiting, since members {unwilling:?} have --join or another --cluster; give \
                     all founders the same flags, or send this member MEMBER FOUND"
                ),
                RollCall { absent, .. } => tracing::info!(
                    "waiting for members {absent:?}, since a new cluster needs all its founders; \
                     MEMBER FOUND starts it with a majority"
                ),
            }
            last = call;
            sleep(ASK_INTERVAL).await;
        }
    }

    fn other_founders(&self, founders: &Membership) -> Vec<Arc<Peer>> {
        let others = founders.nodes().filter(|&(&id, _)| id != self.id);
        others.map(|(&id, node)| Peer::new(id, node.addr.parse().unwrap_or_default())).collect()
    }

    async fn call_roll(&self, others: &[Arc<Peer>]) -> RollCall {
        let answers = join_all(others.iter().map(|peer| self.peers.ask_status(peer))).await;
        let (mut call, own) =
            (RollCall::default(), self.founders.as_ref().map(Identity::founders_of));
        for (peer, answer) in others.iter().zip(answers) {
            match answer {
                Ok(status) if status.has_formed => call.in_cluster = Some(peer.id),
                Ok(status) => call.unwilling.extend((status.founders != own).then_some(peer.id)),
                Err(cause) => {
                    self.heed_refusal(&cause);
                    call.absent.push(peer.id);
                }
            }
        }
        call
    }

    async fn initialize(&self, founders: &Membership) -> io::Result<()> {
        let own = Identity::founders_of(founders);
        let is_free = self.log.with_identity(|it| it.founders.is_none_or(|it| it == own));
        if is_free && self.log.is_blank() && self.failure().is_none() {
            self.log.change_identity(|identity| identity.founders = Some(own)).await?;
            // This fails if another founder has been quicker, which is just as good.
            let nodes = founders.nodes().map(|(&id, node)| (id, node.clone()));
            let _ = self.raft.initialize(BTreeMap::from_iter(nodes)).await;
        }
        Ok(())
    }

    /// Founds a cluster of the members in `--cluster`, and waits until it has a leader.
    pub fn found(self: &Arc<Self>) -> impl Change + use<> {
        self.on_own_thread(async |member| {
            if member.cluster_id().is_some() {
                return Err("ERR this member is in a cluster already".into());
            }
            let Some(founders) = &member.founders else {
                return Err(
                    "ERR this member was started with --join, and waits for MEMBER ADD".into()
                );
            };
            let others = member.other_founders(founders);
            let RollCall { absent, in_cluster, .. } = member.call_roll(&others).await;
            if let Some(id) = in_cluster {
                return Err(format!("ERR member {id} is in a cluster already"));
            } else if 2 * absent.len() > others.len() {
                return Err(format!(
                    "ERR members {absent:?} cannot be reached, and a cluster needs a majority"
                ));
            }
            member.initialize(founders).await.map_err(|cause| format!("ERR {cause}"))?;
            let has_formed = poll_until(|| member.cluster_id().is_some());
            let late = |_| "ERR no leader has been elected yet; see this member's log".into();
            timeout(FIRST_ELECTION_TIME, has_formed).await.map_err(late)
        })
    }
}
