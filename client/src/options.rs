//! Where and how to connect.

use std::time::Duration;
use std::{fmt, io};

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::args::command;
use crate::connection::{Connection, Socket};
use crate::tls::server_name;
use crate::{Client, Error, Pipeline, Reply, Result, Tls, ToBytes};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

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
    pub(crate) addr: String,
    pub(crate) user: Option<Vec<u8>>,
    pub(crate) password: Option<Vec<u8>>,
    pub(crate) name: Option<String>,
    pub(crate) database: u32,
    pub(crate) tls: Option<Tls>,
    pub(crate) timeout: Option<Duration>,
}

impl Options {
    /// Plain TCP to `HOST:PORT`, with no password and a time-out of 30 seconds.
    pub fn new(addr: impl Into<String>) -> Self {
        Self {
            addr: addr.into(),
            user: None,
            password: None,
            name: None,
            database: 0,
            tls: None,
            timeout: Some(DEFAULT_TIMEOUT),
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
        Self { database, ..self }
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
    #[must_use]
    pub fn timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self { timeout: timeout.into(), ..self }
    }

    /// Opens a connection, and authenticates if there is a password.
    pub async fn connect(&self) -> Result<Client> {
        Ok(Client::new(self.clone(), self.open().await?))
    }

    pub(crate) async fn open(&self) -> Result<Connection> {
        let limit = self.timeout.unwrap_or(DEFAULT_TIMEOUT);
        let socket =
            tokio::time::timeout(limit, self.open_socket()).await.unwrap_or_else(|_| {
                let cause = format!("no answer within {limit:?}");
                Err(self.unreachable(io::Error::new(io::ErrorKind::TimedOut, cause)))
            })?;
        let mut connection = Connection::new(socket);
        let mut greeting = Pipeline::new();
        if let Some(password) = &self.password {
            greeting.push::<()>(command("AUTH").args(&self.user).arg(password));
        }
        if let Some(name) = &self.name {
            greeting.raw(["CLIENT", "SETNAME", name]);
        }
        if self.database != 0 {
            greeting.push::<()>(command("SELECT").arg(self.database));
        }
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

    async fn open_socket(&self) -> Result<Box<dyn Socket>> {
        if self.addr.rsplit_once(':').is_none_or(|(_host, port)| port.parse::<u16>().is_err()) {
            let addr = &self.addr;
            return Err(Error::Invalid(format!(
                "the address {addr:?} is not HOST:PORT, such as 127.0.0.1:7379"
            )));
        }
        let tcp = TcpStream::connect(&self.addr).await.map_err(|e| self.unreachable(e))?;
        tcp.set_nodelay(true).map_err(|e| self.unreachable(e))?;
        let Some(tls) = &self.tls else { return Ok(Box::new(tcp)) };
        match TlsConnector::from(tls.config.clone()).connect(server_name(&self.addr)?, tcp).await {
            Ok(socket) => Ok(Box::new(socket)),
            Err(error) => {
                let cause = format!("the TLS handshake failed: {error}");
                Err(self.unreachable(io::Error::new(error.kind(), cause)))
            }
        }
    }

    fn unreachable(&self, cause: io::Error) -> Error {
        Error::Connect { addr: self.addr.clone(), cause }
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("addr", &self.addr)
            .field("user", &self.user.as_deref().map(String::from_utf8_lossy))
            .field("password", &self.password.as_ref().map(|_| "hidden"))
            .field("name", &self.name)
            .field("database", &self.database)
            .field("tls", &self.tls)
            .field("timeout", &self.timeout)
            .finish()
    }
}
