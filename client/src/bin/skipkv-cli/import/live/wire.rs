//! A RESP2 connection on which a string is read in pieces, where a `Client` would hold it whole.

use std::io;
use std::time::Duration;

use skipkv_client::flags::{self, Socket, within};
use skipkv_client::{Error, Options, Result};
use skipkv_protocol::{Token, parse_integer, read_token};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, ReadHalf, WriteHalf};

const PIECE: usize = 64 << 10;

pub enum Element {
    Status(String),
    Error(String),
    Integer(i64),
    Nil,
    Array(usize),
    /// A string of this length, which has yet to be read with [`Reader::piece`].
    Bulk(usize),
}

pub struct Reader {
    socket: BufReader<ReadHalf<Box<dyn Socket>>>,
    timeout: Option<Duration>,
    line: Vec<u8>,
    /// The length of the piece that was lent out last.
    lent: usize,
}

pub struct Writer {
    socket: WriteHalf<Box<dyn Socket>>,
    timeout: Option<Duration>,
}

pub async fn open(options: &Options) -> Result<(Reader, Writer)> {
    let (read, write) = tokio::io::split(flags::open_socket(options).await?);
    let (socket, timeout) = (BufReader::with_capacity(PIECE, read), flags::timeout(options));
    Ok((Reader { socket, timeout, line: Vec::new(), lent: 0 }, Writer { socket: write, timeout }))
}

impl Reader {
    pub async fn element(&mut self) -> Result<Element> {
        let line = self.line().await?;
        if let [b'$', digits @ .., b'\r', b'\n'] = line
            && let Some(Ok(len)) = parse_integer(digits).map(usize::try_from)
        {
            return Ok(Element::Bulk(len));
        }
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match read_token(line).map_err(|error| Error::Protocol(error.to_string()))? {
            Some((Token::Simple(status), _)) => Ok(Element::Status(text(status))),
            Some((Token::Error(message), _)) => Ok(Element::Error(text(message))),
            Some((Token::Integer(number), _)) => Ok(Element::Integer(number)),
            Some((Token::Null, _)) => Ok(Element::Nil),
            Some((Token::Array(len), _)) => Ok(Element::Array(len)),
            _ => Err(unexpected("RESP2")),
        }
    }

    /// The next bytes of a string, of which `left` remain. At its end it gives `None`.
    pub async fn piece(&mut self, left: &mut usize) -> Result<Option<&[u8]>> {
        if *left == 0 {
            let ended = self.line().await? == b"\r\n";
            return if ended { Ok(None) } else { Err(unexpected("the end of a string")) };
        }
        self.fill().await?;
        self.lent = self.socket.buffer().len().min(*left);
        *left -= self.lent;
        Ok(Some(&self.socket.buffer()[..self.lent]))
    }

    async fn line(&mut self) -> Result<&[u8]> {
        self.line.clear();
        while !self.line.ends_with(b"\n") {
            if self.line.len() > PIECE {
                return Err(unexpected("a line end"));
            }
            self.fill().await?;
            let held = self.socket.buffer();
            self.lent = held.iter().position(|&byte| byte == b'\n').map_or(held.len(), |at| at + 1);
            self.line.extend_from_slice(&held[..self.lent]);
        }
        Ok(&self.line)
    }

    /// Moves past what was lent, and waits until there is more.
    async fn fill(&mut self) -> Result<()> {
        self.socket.consume(std::mem::take(&mut self.lent));
        if self.socket.buffer().is_empty()
            && within(self.timeout, self.socket.fill_buf()).await?.is_empty()
        {
            let closed = io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed it");
            return Err(Error::Io(closed));
        }
        Ok(())
    }
}

impl Writer {
    pub async fn send(&mut self, bytes: &[u8]) -> Result<()> {
        for piece in bytes.chunks(PIECE) {
            within(self.timeout, self.socket.write_all(piece)).await?;
        }
        within(self.timeout, self.socket.flush()).await
    }
}

pub fn unexpected(wanted: &str) -> Error {
    Error::Protocol(format!("expected {wanted}"))
}
