//! Running commands, pipelines and transactions on one connection.

use std::fmt;

use crate::args::{Words, command};
use crate::cluster::{MemberRefusal, Route};
use crate::connection::Connection;
use crate::reply::FromReply;
use crate::{Error, Options, Pipeline, Replies, Reply, Result, ToBytes};

/// One connection to a server. Give each task its own; a [`Pipeline`] is the way to go faster.
///
/// # Time-outs and cancellation
///
/// Every call may be cancelled. When a call is dropped half-way, times out or loses its connection,
/// that connection is closed, so no later call can read its reply. Its commands may have run, may
/// still run, or may never run. The next call connects and authenticates again. Whatever
/// [`raw`](Self::raw) commands had set up on the old connection (`MULTI`, `WATCH`, `CLIENT SETNAME`)
/// is gone then, so use [`watch`](Self::watch) and [`transaction`](Self::transaction) for those,
/// and [`select`](Self::select) for `SELECT`.
///
/// # Clusters
///
/// Given several addresses, as in `a:7379,b:7379,c:7379`, a client connects to the leader. Given
/// one, it stays with that member until a command is refused there. A client on a Unix socket never
/// moves.
///
/// What a member refuses with `READONLY` or `CLUSTERDOWN` did not run, and is sent to the leader,
/// for up to the [failover time-out](Options::failover_timeout). After that the refusal is the
/// reply. The new connection gets the old one's `AUTH`, `SELECT`, `HELLO` and name. A refusal is
/// also the reply where sending again could change the outcome: while keys are watched, in a
/// `MULTI` from an earlier call, and in a pipeline where a later command may have had an effect.
///
/// A command whose fate is unknown is never sent again. It fails with an [`Error::Server`] that
/// starts `UNCERTAIN`, with [`Error::Io`], or with [`Error::Timeout`], which comes early if a silent
/// leader has been replaced. The next call goes to the new leader.
pub struct Client {
    options: Options,
    /// A call takes the connection out, and puts it back only if every request got its reply.
    connection: Option<Connection>,
    route: Route,
    watch: Watch,
}

#[derive(Clone, Copy, PartialEq)]
enum Watch {
    Off,
    On,
    /// The connection that watched is gone, so a change may have gone unseen.
    Lost,
}

impl Options {
    /// Opens a connection, and authenticates if there is a password.
    pub async fn connect(&self) -> Result<Client> {
        let mut route = Route::new(self);
        let connection = route.open(self).await?;
        Ok(Client::new(self.clone(), route, connection))
    }
}

impl Client {
    /// Connects to `HOST:PORT`, or to a [cluster](Self#clusters), with the default [`Options`].
    pub async fn connect(addr: impl Into<String>) -> Result<Self> {
        Options::new(addr).connect().await
    }

    pub(crate) fn new(options: Options, route: Route, connection: Connection) -> Self {
        Self { options, connection: Some(connection), route, watch: Watch::Off }
    }

    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    /// The server or member that it last connected to.
    #[cfg(feature = "flags")]
    pub(crate) fn address(&self) -> &crate::address::Address {
        self.route.member().unwrap_or(&self.options.address)
    }

    /// The settings and the connection, which is opened again if it was lost.
    pub(crate) async fn into_parts(mut self) -> Result<(Options, Route, Connection)> {
        let connection = self.take_connection().await?;
        Ok((self.options, self.route, connection))
    }

    async fn take_connection(&mut self) -> Result<Connection> {
        self.route.prepare(&self.options, &mut self.connection).await?;
        if let Some(connection) = self.connection.take() {
            return Ok(connection);
        }
        if self.watch == Watch::On {
            self.watch = Watch::Lost;
        }
        self.route.open(&self.options).await
    }

    /// Runs a pipeline. Other clients' commands may come between its commands.
    pub async fn run(&mut self, pipeline: &Pipeline) -> Result<Replies> {
        let mut replies = Vec::with_capacity(pipeline.len());
        let keep = |reply| {
            replies.push(reply);
            Ok::<_, Error>(())
        };
        self.run_each(pipeline, keep).await?;
        Ok(Replies(replies))
    }

    /// Runs a pipeline and hands over each reply as it arrives, so that they need not all fit in
    /// memory. An error from `on_reply` cancels the call.
    pub async fn run_each<E: From<Error>>(
        &mut self,
        pipeline: &Pipeline,
        on_reply: impl FnMut(Reply) -> Result<(), E>,
    ) -> Result<(), E> {
        pipeline.encoded()?;
        let connection = self.take_connection().await?;
        self.connection =
            Some(self.route.run(&self.options, connection, pipeline, on_reply).await?);
        Ok(())
    }

    /// Runs a pipeline as one atomic step, between `MULTI` and `EXEC`.
    ///
    /// Returns `None`, with nothing run, if a [watched](Self::watch) key has changed or the
    /// connection that watched it was lost, or turns out not to be to a cluster's leader. In each
    /// case the watch ends. If the server refuses to queue a command, nothing runs and that refusal
    /// is the error. A command that fails while running does not undo the others.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), skipkv_client::Error> {
    /// # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
    /// # let mut client = skipkv_client::Client::connect(server.addr().to_string()).await?;
    /// client.set("title", "quiet").await?;
    /// loop {
    ///     client.watch(["title"]).await?;
    ///     let title = client.get("title").await?.unwrap_or_default();
    ///
    ///     let mut change = skipkv_client::Pipeline::new();
    ///     change.set("title", title.to_ascii_uppercase());
    ///     let edits = change.incr_by("edits", 1);
    ///     if let Some(replies) = client.transaction(&change).await? {
    ///         assert_eq!(replies.get(edits)?, 1);
    ///         break;
    ///     }
    /// }
    /// assert_eq!(client.get("title").await?.unwrap(), "QUIET");
    /// # Ok(()) }
    /// ```
    pub async fn transaction(&mut self, pipeline: &Pipeline) -> Result<Option<Replies>> {
        let transaction = pipeline.as_transaction()?;
        self.check_watch().await;
        if self.watch == Watch::Lost || (self.watch == Watch::On && self.connection.is_none()) {
            self.unwatch().await?;
            return Ok(None);
        }
        // If this fails the watch stays on, so that a retry cannot run without it.
        let mut queued = self.run(&transaction).await?;
        let was_watching = std::mem::replace(&mut self.watch, Watch::Off) == Watch::On;
        self.route.forget_watch();
        let is_refusal = |reply| MemberRefusal::of(reply) == Some(MemberRefusal::NotRun);
        let did_not_run = matches!(queued.0.last(), Some(Reply::Error(_)));
        if was_watching && self.route.is_leaving() && did_not_run && queued.0.iter().any(is_refusal)
        {
            return Ok(None);
        }
        let outcome = queued.0.pop().unwrap_or(Reply::Nil);
        queued.check()?;
        match outcome {
            Reply::Nil => Ok(None),
            Reply::Array(replies) => Ok(Some(Replies(replies))),
            other => other.unexpected("the replies of a transaction"),
        }
    }

    /// Makes the next [`transaction`](Self::transaction) run only if none of these keys changes
    /// before it.
    pub async fn watch(&mut self, keys: impl IntoIterator<Item = impl ToBytes>) -> Result<()> {
        self.check_watch().await;
        let outcome = self.call(command("WATCH").args(keys)).await;
        if outcome.is_ok() && self.watch == Watch::Off {
            self.watch = Watch::On;
        }
        outcome
    }

    /// Gives up a watch on a member that cannot run the transaction, so that the client can move.
    async fn check_watch(&mut self) {
        if let (Watch::On, Some(connection)) = (self.watch, &mut self.connection)
            && (self.route.is_gone(connection).await || self.route.is_leaving())
        {
            self.route.forget_watch();
            self.watch = Watch::Lost;
        }
    }

    /// Stops watching all keys.
    pub async fn unwatch(&mut self) -> Result<()> {
        self.call::<()>(command("UNWATCH")).await?;
        self.watch = Watch::Off;
        Ok(())
    }

    /// Changes to another database, also for any connection that replaces this one.
    pub async fn select(&mut self, database: u32) -> Result<()> {
        self.call::<()>(command("SELECT").arg(database)).await?;
        self.options.database = Some(database);
        Ok(())
    }

    /// Stops the server.
    pub async fn shutdown(mut self) -> Result<()> {
        // A server that obeys closes the connection, so first make sure that it is open now.
        self.ping().await?;
        match self.call(command("SHUTDOWN")).await {
            Err(Error::Io(_)) => Ok(()),
            outcome => outcome,
        }
    }

    pub(crate) async fn call<T: FromReply>(&mut self, words: Words) -> Result<T> {
        let mut pipeline = Pipeline::new();
        pipeline.push::<T>(words);
        T::from_reply(self.run(&pipeline).await?.0.pop().unwrap_or(Reply::Nil))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("options", &self.options).finish_non_exhaustive()
    }
}
