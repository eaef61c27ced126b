//! Where and how to connect.

use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

use tokio::time::Instant;
use tokio_rustls::TlsConnector;

use crate::address::Address;
use crate::args::{Words, command};
use crate::connection::{Connection, Socket};
use crate::tls::server_name;
use crate::{Error, Pipeline, Reply, Result, Tls, ToBytes};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_FAILOVER_TIMEOUT: Duration = Duration::from_secs(10);
/// Stands in for a time that is too long to add to the clock.
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// The settings of a connection.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), skipkv_client::Error> {
/// # let server = skipkv_server::Server::start(["--port", "0"]).unwrap();
/// # let addr = server.addr().to_string();
/// use std::time::Duration;
///
/// let options = skipkv_client::Options::new(addr).timeout(Duration::from_secs(60));
/// let mut client = options.connect().await?;
/// client.ping().await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Options {
    pub(crate) address: Address,
    pub(crate) user: Option<Vec<u8>>,
    pub(crate) password: Option<Vec<u8>>,
    pub(crate) name: Option<String>,
    /// `None` until one is named, which tells `export` and `import` to take them all.
    pub(crate) database: Option<u32>,
    pub(crate) tls: Option<Tls>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) failover_timeout: Option<Duration>,
}

impl Options {
    /// Plain TCP to `HOST:PORT`, with no password and a time-out of 30 seconds.
    ///
    /// For a [cluster](crate::Client#clusters), give its members with commas between them.
    pub fn new(addr: impl Into<String>) -> Self {
        Self::at(Address::Tcp(addr.into()))
    }

    /// Like [`new`](Self::new), for the Unix socket at `path`. It cannot be used with
    /// [TLS](Self::tls).
    pub fn unix_socket(path: impl Into<PathBuf>) -> Self {
        Self::at(Address::Unix(path.into()))
    }

    fn at(address: Address) -> Self {
        Self {
            address,
            user: None,
            password: None,
            name: None,
            database: None,
            tls: None,
            timeout: Some(DEFAULT_TIMEOUT),
            failover_timeout: None,
        }
    }

    /// Authenticates each new connection with this password.
    #[must_use]
    pub fn password(self, password: impl ToBytes) -> Self {
        Self { password: Some(password.to_bytes().into_owned()), ..self }
    }

    /// The user whose [password](Self::password) it is, on a Redis or Valkey that has ACL users.
    #[must_use]
    pub fn user(self, user: impl ToBytes) -> Self {
        Self { user: Some(user.to_bytes().into_owned()), ..self }
    }

    /// Selects this database on each new connection, instead of 0.
    #[must_use]
    pub fn database(self, database: u32) -> Self {
        Self { database: Some(database), ..self }
    }

    /// Gives each new connection a name, without spaces, to be shown in `CLIENT LIST`.
    #[must_use]
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Connects over TLS.
    #[must_use]
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    /// How long to wait to connect, and how long a call may go without sending or receiving a byte.
    ///
    /// A large pipeline that keeps moving never times out. To bound a whole call, wrap it in
    /// [`tokio::time::timeout`]. `None` waits for replies for ever, and 30 seconds to connect.
    /// A command that blocks gets the time that it asks to wait on top of this.
    #[must_use]
    pub fn timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self { timeout: timeout.into(), ..self }
    }

    /// How long a call may look for a [cluster](crate::Client#clusters)'s leader, and send again what was
    /// refused. By default that is 10 seconds, or the [time-out](Self::timeout) if that is shorter.
    ///
    /// With zero, nothing is sent again. Members always get a second to say who leads.
    #[must_use]
    pub fn failover_timeout(self, timeout: Duration) -> Self {
        Self { failover_timeout: Some(timeout), ..self }
    }

    pub(crate) fn connect_time(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    pub(crate) fn failover_deadline(&self) -> Instant {
        let default = self.connect_time().min(DEFAULT_FAILOVER_TIMEOUT);
        Instant::now() + self.failover_timeout.unwrap_or(default).min(YEAR)
    }

    /// Connects to one server, and sends the greeting and then `setup`.
    pub(crate) async fn open_at(&self, address: &Address, setup: &Pipeline) -> Result<Connection> {
        let limit = self.connect_time();
        let socket =
            tokio::time::timeout(limit, self.open_socket(address)).await.unwrap_or_else(|_| {
                let cause = format!("no answer within {limit:?}");
                Err(unreachable(address, io::Error::new(io::ErrorKind::TimedOut, cause)))
            })?;
        let mut connection = Connection::new(socket);
        let mut greeting = Pipeline::new();
        for words in self.greeting() {
            greeting.push::<()>(words);
        }
        greeting.push_all(setup);
        let check = |reply| match reply {
            // A server that does not know `AUTH` quotes its arguments back.
            Reply::Error(mut message) => {
                message.truncate(message.find(", with args").unwrap_or(message.len()));
                Err(Error::Server(message))
            }
            _ => Ok(()),
        };
        connection.exchange(&greeting, Some(limit), check).await?;
        Ok(connection)
    }

    /// The commands that start each connection.
    pub(crate) fn greeting(&self) -> impl Iterator<Item = Words> {
        let auth = self.password.as_ref().map(|word| command("AUTH").args(&self.user).arg(word));
        let name = self.name.as_ref().map(|name| command("CLIENT").arg("SETNAME").arg(name));
        let select = self.database.filter(|&db| db != 0).map(|db| command("SELECT").arg(db));
        [auth, name, select].into_iter().flatten()
    }

    async fn open_socket(&self, address: &Address) -> Result<Box<dyn Socket>> {
        address.check()?;
        let plain = async { address.open().await.map_err(|e| unreachable(address, e)) };
        let Some(tls) = &self.tls else { return plain.await };
        let name = server_name(address)?;
        match TlsConnector::from(tls.config.clone()).connect(name, plain.await?).await {
            Ok(socket) => Ok(Box::new(socket)),
            Err(error) => {
                let cause = format!("the TLS handshake failed: {error}");
                Err(unreachable(address, io::Error::new(error.kind(), cause)))
            }
        }
    }
}

fn unreachable(address: &Address, cause: io::Error) -> Error {
    Error::Connect { addr: address.to_string(), cause }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("addr", &self.address.to_string())
            .field("user", &self.user.as_deref().map(String::from_utf8_lossy))
            .field("password", &self.password.as_ref().map(|_| "hidden"))
            .field("name", &self.name)
            .field("database", &self.database.unwrap_or(0))
            .field("tls", &self.tls)
            .field("timeout", &self.timeout)
            .finish()
    }
}
