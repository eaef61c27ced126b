//! Opening a connection, and asking one thing at a time outside the timed runs.

use std::collections::HashMap;
use std::fmt;
use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use skipkv_client::Options;
use skipkv_client::flags::{self, Address};
use skipkv_protocol::{Token, encode_request, read_token};
use socket2::Socket;

use super::stream::{Stream, Tls};
use crate::output::printable;

/// How long a server may say nothing while it owes a reply.
pub const PATIENCE: Duration = Duration::from_secs(60);
const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
const FIRST_BUFFER_SIZE: usize = 16 * 1024;

/// An error reply.
#[derive(Debug)]
pub struct ErrorReply(pub String);

impl fmt::Display for ErrorReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the server replied: {}", self.0)
    }
}

impl std::error::Error for ErrorReply {}

/// A server's address and the way in.
#[derive(Clone)]
pub struct Endpoint {
    pub addr: Address,
    /// The commands that give the password and select the database.
    greeting: Vec<Vec<Vec<u8>>>,
    pub tls: Option<Tls>,
}

impl Endpoint {
    pub fn plain(addr: impl ToString) -> Endpoint {
        Endpoint { addr: Address::Tcp(addr.to_string()), greeting: Vec::new(), tls: None }
    }

    pub fn new(options: &Options) -> Result<Endpoint> {
        Ok(Endpoint {
            addr: flags::address(options).clone(),
            greeting: flags::greeting(options),
            tls: flags::tls_settings(options)?.map(|(config, name)| Tls { config, name }),
        })
    }

    pub fn connect(&self) -> Result<Connection> {
        let stream = self.open().with_context(|| format!("cannot connect to {}", self.addr))?;
        let mut connection =
            Connection { stream, buffer: vec![0; FIRST_BUFFER_SIZE], parsed: 0, filled: 0 };
        for command in &self.greeting {
            connection.call(command).context("cannot log in")?;
        }
        Ok(connection)
    }

    fn open(&self) -> io::Result<Stream> {
        let socket: Socket = match &self.addr {
            Address::Tcp(addr) => open_tcp(addr)?.into(),
            Address::Unix(path) => UnixStream::connect(path)?.into(),
        };
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Stream::new(socket, self.tls.as_ref())
    }
}

fn open_tcp(addr: &str) -> io::Result<TcpStream> {
    let mut socket = Err(io::Error::other("the name has no address"));
    for addr in addr.to_socket_addrs()? {
        socket = socket.or_else(|_| TcpStream::connect_timeout(&addr, CONNECT_PATIENCE));
    }
    let socket = socket?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

pub struct Connection {
    pub(super) stream: Stream,
    buffer: Vec<u8>,
    parsed: usize,
    filled: usize,
}

impl Connection {
    /// Reads more input, and says whether there was any.
    pub(super) fn fill(&mut self) -> Result<bool> {
        if self.parsed > 0 {
            self.buffer.copy_within(self.parsed..self.filled, 0);
            self.filled -= self.parsed;
            self.parsed = 0;
        }
        if self.filled == self.buffer.len() {
            self.buffer.resize(2 * self.filled, 0);
        }
        let count = self.stream.receive(&mut self.buffer[self.filled..])?;
        self.filled += count.unwrap_or(0);
        Ok(count.is_some())
    }

    /// Sends all of `output` and empties it, on a blocking socket.
    pub(super) fn send(&mut self, output: &mut Vec<u8>) -> Result<()> {
        ensure!(self.stream.send(output)?, "the server read nothing for {PATIENCE:?}");
        Ok(())
    }

    /// [`fill`](Self::fill) on a blocking socket.
    pub(super) fn await_input(&mut self) -> Result<()> {
        ensure!(self.fill()?, "the server said nothing for {PATIENCE:?}");
        Ok(())
    }

    /// The next reply element among those read.
    #[inline]
    pub(super) fn token(&mut self) -> Result<Option<Token<'_>>> {
        let found = read_token(&self.buffer[self.parsed..self.filled])?;
        Ok(found.map(|(token, length)| {
            self.parsed += length;
            token
        }))
    }

    /// Runs a command, and returns the strings and numbers of its reply with any nesting flattened.
    pub fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Result<Vec<Vec<u8>>> {
        self.call_all([command])
    }

    /// [`call`](Self::call) for a pipeline whose replies are few enough to wait in the socket.
    pub fn call_all<Word: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[Word]>>,
    ) -> Result<Vec<Vec<u8>>> {
        let (mut request, mut owed) = (Vec::new(), 0usize);
        for command in commands {
            encode_request(&mut request, command.as_ref());
            owed += 1;
        }
        self.send(&mut request)?;
        let mut items = Vec::new();
        while owed > 0 {
            let Some(token) = self.token()? else {
                self.await_input()?;
                continue;
            };
            owed = (owed - 1).saturating_add(elements(token));
            match token {
                Token::Error(message) => return Err(ErrorReply(printable(message)).into()),
                Token::Simple(text) | Token::Bulk(text) => items.push(text.to_vec()),
                Token::Integer(number) => items.push(number.to_string().into()),
                _ => {}
            }
        }
        Ok(items)
    }

    pub fn number(&mut self, command: &[impl AsRef<[u8]>]) -> Result<u64> {
        let reply = printable(&self.call(command)?.concat());
        reply.parse().with_context(|| format!("expected a count, but the server replied {reply}"))
    }

    /// The fields of `INFO`.
    pub fn info(&mut self) -> Result<HashMap<String, String>> {
        let text = self.call(&["INFO"])?.concat();
        let text = String::from_utf8_lossy(&text);
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        Ok(fields.map(|(name, value)| (name.into(), printable(value.as_bytes()))).collect())
    }

    /// A count in `INFO`.
    pub fn statistic(&mut self, name: &str) -> Result<u64> {
        let count = self.info()?.get(name).and_then(|count| count.parse().ok());
        count.with_context(|| format!("INFO has no count of {name}"))
    }

    /// The name of a skipkv server's backend.
    pub fn backend(&mut self) -> Result<String> {
        let stats = self.call(&["STATS"])?;
        let pair = stats.chunks_exact(2).find(|pair| pair[0] == b"backend");
        Ok(printable(&pair.context("STATS names no backend")?[1]))
    }

    /// Follows a `SCAN` to its end, and hands over each page that has any keys.
    pub fn scan(
        &mut self,
        pattern: &[u8],
        count: &[u8],
        mut page: impl FnMut(&mut Connection, &[Vec<u8>]) -> Result<()>,
    ) -> Result<()> {
        let mut cursor = b"0".to_vec();
        loop {
            let reply = self.call(&[b"SCAN", &cursor[..], b"MATCH", pattern, b"COUNT", count])?;
            let (next, keys) = reply.split_first().context("SCAN returned no cursor")?;
            if !keys.is_empty() {
                page(self, keys)?;
            }
            if next == b"0" {
                return Ok(());
            }
            cursor.clone_from(next);
        }
    }
}

/// How many more elements this one announces.
#[inline]
pub fn elements(token: Token<'_>) -> usize {
    match token {
        Token::Array(count) => count,
        Token::Map(pairs) => pairs.saturating_mul(2),
        _ => 0,
    }
}

/// Waits until a connection is ready, and notes in `events` what each of them is ready for. Each
/// comes with whether it has output to send.
pub fn wait_for_any<'c>(
    connections: impl Iterator<Item = (&'c Connection, bool)>,
    timeout: Duration,
    events: &mut Vec<PollFlags>,
) -> Result<()> {
    // The list borrows the sockets, so it cannot be kept. It is on the stack for the usual numbers.
    let mut sockets: smallvec::SmallVec<[PollFd; 64]> = connections
        .map(|(connection, has_output)| {
            let wanted = if has_output { PollFlags::IN | PollFlags::OUT } else { PollFlags::IN };
            PollFd::new(&connection.stream.socket, wanted)
        })
        .collect();
    match poll(&mut sockets, Some(&Timespec::try_from(timeout)?)) {
        Ok(_) | Err(Errno::INTR) => {}
        Err(error) => return Err(error).context("cannot wait for the sockets"),
    }
    events.clear();
    events.extend(sockets.iter().map(PollFd::revents));
    Ok(())
}
