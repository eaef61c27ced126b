//! Which member a client talks to, and when it moves to another.
//!
//! With one address, nothing here is sent until the server shows that it is part of a cluster.

use std::borrow::Cow;
use std::io;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::time::{Instant, sleep};

use super::attempt::{Attempt, Evidence};
use super::search::{Found, PAUSE, Role, Search, Wanted};
use super::session::Session;
use crate::address::Address;
use crate::connection::Connection;
use crate::{Error, Options, Pipeline, Reply, Result};

/// How long a leader may owe a reply before the others are asked whether it still leads.
const SUSPICION_TIME: Duration = Duration::from_secs(1);
/// The most that a blocking command adds to [`SUSPICION_TIME`].
const BLOCK_ALLOWANCE: Duration = Duration::from_secs(4);
/// After a pause this long, the runtime may not have looked at the socket since the last call.
const IDLE_TIME: Duration = Duration::from_millis(1);

pub(crate) struct Route {
    in_cluster: bool,
    /// The member that a search found last.
    member: Option<Address>,
    standing: Standing,
    session: Session,
    last_used: Instant,
}

/// What is known of the member at the other end of the connection.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Unknown,
    Leads,
    /// It has refused a command that could not be sent again, so the next call moves first.
    Refuses,
    /// It has closed the connection, or is about to.
    Gone,
}

/// Why an exchange ended early.
enum ExchangeStop<E> {
    Caller(E),
    Connection(Error),
}

impl<E> From<Error> for ExchangeStop<E> {
    fn from(error: Error) -> Self {
        Self::Connection(error)
    }
}

impl Route {
    pub(crate) fn new(options: &Options) -> Self {
        Self {
            in_cluster: options.address.is_list(),
            member: None,
            standing: Standing::Unknown,
            session: Session::default(),
            last_used: Instant::now(),
        }
    }

    #[cfg(feature = "flags")]
    pub(crate) fn member(&self) -> Option<&Address> {
        self.member.as_ref()
    }

    /// Whether the next call that is free to do so moves to the leader.
    pub(crate) fn is_leaving(&self) -> bool {
        self.standing == Standing::Refuses
    }

    /// Forgets the watch, for a caller that reports its loss itself.
    pub(crate) fn forget_watch(&mut self) {
        self.session.is_watching = false;
    }

    /// Opens a new connection, without the settings that commands made on an earlier one.
    pub(crate) async fn open(&mut self, options: &Options) -> Result<Connection> {
        (self.session, self.standing) = (Session::default(), Standing::Unknown);
        match self.in_cluster {
            true => self.move_to(Wanted::LeaderOrAny, options).await,
            false => options.open_at(&options.address, &Pipeline::new()).await,
        }
    }

    /// Whether a member has closed the connection between calls, as a deposed leader does.
    pub(crate) async fn is_gone(&mut self, connection: &mut Connection) -> bool {
        if self.in_cluster && self.standing != Standing::Gone {
            if self.last_used.elapsed() >= IDLE_TIME {
                tokio::task::yield_now().await;
            }
            if connection.is_closed() {
                self.standing = Standing::Gone;
            }
        }
        self.standing == Standing::Gone
    }

    /// Replaces a connection that is known to be of no use, before anything is sent on it.
    pub(crate) async fn prepare(
        &mut self,
        options: &Options,
        slot: &mut Option<Connection>,
    ) -> Result<()> {
        let Some(connection) = slot else { return Ok(()) };
        match (self.is_gone(connection).await, self.session.can_move()) {
            (true, true) => *slot = Some(self.move_to(Wanted::LeaderOrAny, options).await?),
            (true, false) => {
                *slot = None;
                let closed = io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed it");
                return Err(Error::Io(closed));
            }
            (false, true) if self.is_leaving() => {
                // If no leader is found, only this call fails, and the next one searches again.
                self.standing = Standing::Unknown;
                *slot = Some(self.move_to(Wanted::Leader, options).await?);
            }
            (false, _) => {}
        }
        Ok(())
    }

    async fn move_to(&mut self, wanted: Wanted, options: &Options) -> Result<Connection> {
        let search = Search { options, last: self.member.as_ref(), setup: &self.session.setup() };
        let found = Box::pin(search.run(wanted, options.failover_deadline())).await?;
        Ok(self.arrive(found))
    }

    fn arrive(&mut self, Found { address, connection, leads }: Found) -> Connection {
        self.member = Some(address);
        self.standing = if leads { Standing::Leads } else { Standing::Unknown };
        connection
    }

    /// Runs a pipeline, and returns the connection that it ended on.
    pub(crate) async fn run<E: From<Error>>(
        &mut self,
        options: &Options,
        mut connection: Connection,
        pipeline: &Pipeline,
        mut on_reply: impl FnMut(Reply) -> Result<(), E>,
    ) -> Result<Connection, E> {
        let timeout = options.timeout.map(|limit| limit.saturating_add(pipeline.block_time));
        // A password that is meant for a Unix socket must not go out over the network.
        let may_move = matches!(options.address, Address::Tcp(_));
        let (mut pipeline, mut deadline) = (Cow::Borrowed(pipeline), None);
        loop {
            let (last, setup) = (self.member.as_ref(), self.session.setup());
            let mut attempt = Attempt::new(&pipeline, &mut self.session);
            {
                let take = |reply| attempt.take(reply, &mut on_reply).map_err(ExchangeStop::Caller);
                let leader = last.filter(|_| self.standing == Standing::Leads);
                let search = Search { options, last, setup: &setup };
                let replaced = until_replaced(leader, search, pipeline.block_time);
                let exchange = connection.exchange(&pipeline, timeout, take);
                let outcome = match select(pin!(exchange), pin!(replaced)).await {
                    Either::Left((outcome, _)) => outcome,
                    Either::Right((waited, _)) => Err(Error::Timeout(waited).into()),
                };
                match outcome {
                    Ok(()) => {}
                    Err(ExchangeStop::Caller(error)) => return Err(error),
                    Err(ExchangeStop::Connection(error)) => {
                        self.in_cluster |= may_move && attempt.uncertainty == Evidence::Refused;
                        attempt.release(&mut on_reply)?;
                        return Err(error.into());
                    }
                }
            }

            let doubt = if self.in_cluster { Evidence::Claimed } else { Evidence::Refused };
            if may_move && attempt.uncertainty >= doubt {
                (self.in_cluster, self.standing) = (true, Standing::Gone);
            } else if may_move && attempt.evidence != Evidence::None {
                // A deposed leader closes its connections. So if this one says that it follows,
                // it never led while the script ran, and the script wrote nothing.
                let needs_proof = attempt.has_claim || attempt.evidence == Evidence::Claimed;
                let mut is_proven = !needs_proof;
                if needs_proof && attempt.is_outside_transaction() {
                    match Role::ask(&mut connection, options.connect_time()).await {
                        Ok(role) => is_proven = matches!(role, Role::Follower(_)),
                        Err(_) => self.standing = Standing::Gone,
                    }
                }
                if self.standing != Standing::Gone
                    && (is_proven || attempt.evidence == Evidence::Refused)
                {
                    (self.in_cluster, self.standing) = (true, Standing::Refuses);
                }
                if let Some((rest, setup)) = attempt.repeat().filter(|_| is_proven) {
                    let search = Search { options, last, setup: &setup };
                    if let Some(found) = Box::pin(search_again(search, &mut deadline)).await {
                        (connection, pipeline) = (self.arrive(found), Cow::Owned(rest));
                        continue;
                    }
                    self.standing = Standing::Unknown;
                }
            }
            attempt.release(&mut on_reply)?;
            self.last_used = Instant::now();
            return Ok(connection);
        }
    }
}

/// Searches for the leader until the deadline, which the call's first refusal sets.
async fn search_again(search: Search<'_>, deadline: &mut Option<Instant>) -> Option<Found> {
    if deadline.is_some() {
        sleep(PAUSE).await;
    }
    let deadline = *deadline.get_or_insert_with(|| search.options.failover_deadline());
    if Instant::now() >= deadline {
        return None;
    }
    search.run(Wanted::Leader, deadline).await.ok()
}

/// Waits until a frozen or cut-off leader has been replaced, and returns how long that took.
async fn until_replaced(leader: Option<&Address>, search: Search<'_>, block: Duration) -> Duration {
    let Some(leader) = leader else { return std::future::pending().await };
    let started = Instant::now();
    loop {
        sleep(SUSPICION_TIME + block.min(BLOCK_ALLOWANCE)).await;
        if Box::pin(search.is_replaced(leader)).await {
            return Duration::from_secs(started.elapsed().as_secs());
        }
    }
}
