//! A member of a cluster: its parts, and its start and stop.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Instant;

use openraft::async_runtime::WatchReceiver;
use openraft::type_config::alias::WatchReceiverOf;
use openraft::{BasicNode, RaftMetrics, SnapshotPolicy};
use parking_lot::Mutex;
use skipkv_engine::codec::random_number;
use skipkv_engine::disk::raft::{Membership, Opened, RaftLog, Types};
use skipkv_engine::disk::{Policy, SnapshotSchedule, raft};
use skipkv_engine::{KeyOrder, Keyspace};
use tokio::runtime::Handle;
use tokio::sync::Notify;

use super::arrivals::Arrivals;
use super::machine::Raft;
use super::machine::{Machine, StateMachine};
use super::monitor::Monitor;
use super::network::Network;
use super::outbox::Outbox;
use super::peers::Peers;
use super::rounds::Rounds;
use super::timing::Timing;
use super::wire::{Contact, Credentials, MemberTls, Witness};
use crate::StartError;
use crate::clients::Clients;
use crate::config::{Address, Config, Password};
use crate::pubsub::Hub;

pub struct Member {
    pub(super) id: u64,
    /// Those in `--cluster`, unless it was started with `--join`.
    pub(super) founders: Option<Membership>,
    pub(super) raft: Raft,
    pub(super) metrics: WatchReceiverOf<Types, RaftMetrics<Types>>,
    pub(super) log: RaftLog,
    pub(super) machine: Arc<Machine>,
    pub(super) peers: Arc<Peers>,
    pub(super) monitor: Monitor,
    pub(super) saves: SnapshotSchedule,
    /// Each of these rounds brings a follower up to date, and then notifies `caught_up`.
    pub(super) catch_ups: Rounds,
    pub(super) caught_up: Notify,
    /// When the leader may next expire keys for a follower's read.
    pub(super) expires_from: Mutex<Instant>,
    pub(super) clients: Arc<Clients>,
    pub(super) hub: Arc<Hub>,
    pub(super) outbox: Outbox,
    pub(super) arrivals: Arrivals,
    runtime: Handle,
    stop: Arc<Notify>,
    failure: OnceLock<String>,
}

/// What a member shares with the rest of its server.
pub struct Parts {
    pub keyspace: Arc<Keyspace>,
    pub clients: Arc<Clients>,
    pub hub: Arc<Hub>,
    pub password: Option<Arc<Password>>,
    pub tls: Option<Arc<MemberTls>>,
    /// Stops the server.
    pub stop: Arc<Notify>,
    pub client_port: u16,
    pub sentinel_port: Option<u16>,
}

/// A member whose snapshot has been loaded, and that has not yet spoken to the others.
pub struct Prepared {
    id: u64,
    parts: Parts,
    machine: Arc<Machine>,
    peers: Arc<Peers>,
    founders: Option<Membership>,
    most_backlog: usize,
    log: OpenLog,
}

/// Closes the log when it is dropped.
struct OpenLog(RaftLog, Option<JoinHandle<()>>);

impl Drop for OpenLog {
    fn drop(&mut self) {
        self.0.close();
        let _ = self.1.take().map(JoinHandle::join);
    }
}

fn raft_config(timing: &Timing) -> io::Result<openraft::Config> {
    let lease = timing.lease().as_millis() as u64;
    let config = openraft::Config {
        heartbeat_interval: timing.heartbeat_interval().as_millis() as u64,
        // openraft takes its lease from the longer of these. `elections` decides when to stand.
        election_timeout_min: lease / 2,
        election_timeout_max: lease,
        enable_elect: false,
        enable_pre_vote: Some(true),
        // A leader that restarts has forgotten which batches it proposed.
        enable_leader_restore: Some(false),
        backoff: Some("10ms 20ms 40ms ...100ms".into()),
        broadcast_submitted_on_append: Some(true),
        max_payload_entries: 4096,
        // Snapshots and purges go by bytes, which `saving` counts.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        ..Default::default()
    };
    config.validate().map_err(io::Error::other)
}

/// openraft keeps only the text of a storage error, behind its own names for what it was doing.
fn explain(error: impl ToString) -> io::Error {
    let text = error.to_string();
    io::Error::other(text.rsplit("std::io::error::Error: ").next().unwrap_or(&text))
}

impl Prepared {
    pub fn open(config: &Config, parts: Parts) -> Result<Prepared, StartError> {
        let (flags, data_dir) = (&config.cluster, config.data_dir.as_deref());
        let incomplete =
            || StartError("a member needs --member-id, --cluster and --data-dir".into());
        let ((id, own), path) = flags.own().zip(data_dir).ok_or_else(incomplete)?;
        let nodes = flags.members().map(|(id, address)| (id, BasicNode::new(address)));
        let nodes = BTreeMap::from_iter(nodes);
        let founders = Membership::new(vec![nodes.keys().copied().collect()], nodes).ok();
        let founders = founders.filter(|_| !flags.join);
        let Opened { log, log_thread, snapshots, loaded, is_upgraded } =
            raft::open(path, id, founders.as_ref(), &parts.keyspace)
                .map_err(|error| StartError(error.with_members_remedy(id)))?;

        let host = flags.advertise.as_ref().unwrap_or(&own.host).clone();
        let credentials = Credentials {
            log: log.clone(),
            witness: Witness::default(),
            password: parts.password.clone(),
            has_numeric_order: config.key_order() == KeyOrder::Numeric,
            databases: config.databases,
            contact: Contact {
                client: Address { host, port: parts.client_port },
                sentinel_port: parts.sentinel_port,
            },
        };
        let (keyspace, clients) = (Arc::clone(&parts.keyspace), Arc::clone(&parts.clients));
        let tls = parts.tls.clone();
        let machine = Machine::new(keyspace, clients, log.clone(), snapshots, loaded);
        machine.digests.verifies_first.store(is_upgraded, SeqCst);
        Ok(Prepared {
            id,
            parts,
            machine,
            peers: Arc::new(Peers::new(credentials, Timing::new(flags.election_timeout), tls)),
            founders,
            most_backlog: config.limits.backlog,
            log: OpenLog(log, Some(log_thread)),
        })
    }

    /// Applies the log as far as it is known to be committed, and starts Raft on the current runtime.
    /// The member then works until the future that `serve` makes for it ends.
    pub async fn run<F: Future<Output = ()>>(
        self,
        serve: impl FnOnce(Arc<Member>) -> F,
    ) -> io::Result<()> {
        let Prepared { id, parts, machine, peers, founders, most_backlog, log } = self;
        let (network, state) = (Network(Arc::clone(&peers)), StateMachine(Arc::clone(&machine)));
        let start = random_number();
        let previous_start = log.0.note_start(start).await?;
        let config = Arc::new(raft_config(&peers.timing)?);
        let raft = Raft::new(id, config, network, log.0.clone(), state).await;
        let raft = raft.map_err(explain)?;
        let member = Arc::new(Member {
            id,
            founders,
            metrics: raft.metrics(),
            raft,
            log: log.0.clone(),
            machine,
            peers,
            monitor: Monitor::new(id),
            saves: SnapshotSchedule::new(Policy::default(), 0),
            catch_ups: Rounds::default(),
            caught_up: Notify::new(),
            expires_from: Instant::now().into(),
            clients: parts.clients,
            hub: parts.hub,
            outbox: Outbox::new(start, previous_start, most_backlog),
            arrivals: Arrivals::new(),
            runtime: Handle::current(),
            stop: parts.stop,
            failure: OnceLock::new(),
        });
        let work = tokio::spawn(Arc::clone(&member).work());
        let (stop_work, mut serving) =
            (work.abort_handle(), std::pin::pin!(serve(Arc::clone(&member))));
        tokio::select! {
            () = &mut serving => stop_work.abort(),
            ended = work => {
                let cause = ended.unwrap_or_else(|_| io::Error::other("replication has a bug"));
                member.fail(log.0.failure().unwrap_or(cause.to_string()));
                let _ = member.raft.shutdown().await;
                serving.await;
            }
        }
        member.machine.is_closing.store(true, SeqCst);
        member.saves.close();
        let _ = member.raft.shutdown().await;
        // The log checks the files once more as it closes.
        drop(log);
        member.rescue_data().await;
        Ok(())
    }
}

impl Member {
    /// All that a member does by itself. It ends only with a failure.
    async fn work(self: Arc<Self>) -> io::Error {
        let form = async {
            if self.log.is_blank() {
                self.found_if_all_are_new().await?;
            }
            self.keep_leading().await
        };
        let ended = tokio::select! {
            ended = form => ended,
            () = self.keep_witnessing() => Ok(()),
            () = self.keep_watch() => Ok(()),
            () = self.keep_standing() => Ok(()),
            () = self.keep_checking_commits() => Ok(()),
            () = self.keep_catching_up() => Ok(()),
            () = self.keep_saving() => Ok(()),
            cause = self.keep_agreeing() => Err(cause),
        };
        let fatal = self.metrics.borrow_watched().running_state.clone().err();
        fatal.map(explain).or(ended.err()).unwrap_or_else(|| io::Error::other("Raft has stopped"))
    }

    /// Stops the server. The other members go on without it.
    pub(super) fn fail(&self, cause: String) {
        if self.failure.set(cause.clone()).is_ok() {
            tracing::error!("this member stops: {cause}");
        }
        self.machine.roles.close();
        self.saves.close();
        self.caught_up.notify_waiters();
        self.stop.notify_one();
    }

    /// Why it has stopped by itself, if it has.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Runs `work` beside Raft, whether or not the result is awaited. An error is a reply.
    pub(super) fn on_own_thread<W, F>(
        self: &Arc<Self>,
        work: W,
    ) -> impl Future<Output = Result<(), String>> + Send + Sync + use<W, F>
    where
        W: FnOnce(Arc<Member>) -> F,
        F: Future<Output = Result<(), String>> + Send + 'static,
    {
        let task = self.runtime.spawn(work(Arc::clone(self)));
        async { task.await.unwrap_or_else(|_| Err("ERR the server is stopping".into())) }
    }
}
