//! A connection between two members: a `handshake`, and then a `message` each way by turns.
//!
//! Each is a frame: its length and its CRC-32, in four little-endian bytes each, and then its bytes.

mod handshake;
mod message;
mod tls;

use std::io;

use skipkv_engine::disk::raft::codec::Codec;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

pub use self::handshake::{Contact, Credentials, Introduction, Refusal};
pub use self::message::{Appended, Envelope, Request, Response, Status};

const HEAD_LEN: usize = 8;
/// A buffer that one large message has grown past this is given back.
const KEPT_CAPACITY: usize = 4 << 20;

pub trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Sync + Unpin> Socket for S {}

/// A socket, and the channel binding of its TLS session, if it has one.
pub struct Transport {
    socket: Box<dyn Socket>,
    binding: Option<[u8; 32]>,
}

impl Transport {
    pub fn plain(socket: impl Socket + 'static) -> Transport {
        Transport { socket: Box::new(socket), binding: None }
    }

    /// Sends small messages at once, and notices in the end if the other machine has gone.
    pub fn tune(socket: &TcpStream) -> io::Result<()> {
        let keepalive = socket2::TcpKeepalive::new().with_time(std::time::Duration::from_secs(30));
        socket2::SockRef::from(socket).set_tcp_keepalive(&keepalive)?;
        socket.set_nodelay(true)
    }
}

pub struct Connection {
    socket: BufReader<Box<dyn Socket>>,
    binding: Option<[u8; 32]>,
    buffer: Vec<u8>,
    /// The longest frame that it takes. That is short until the other side has proved itself.
    longest: u32,
}

pub fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it sent bytes that are no message of a member's")
}

impl Connection {
    pub fn new(Transport { socket, binding }: Transport) -> Connection {
        let socket = BufReader::with_capacity(16 << 10, socket);
        Connection { socket, binding, buffer: Vec::new(), longest: 4 << 10 }
    }

    pub async fn send(&mut self, message: &impl Codec) -> io::Result<()> {
        self.buffer.clear();
        self.buffer.resize(HEAD_LEN, 0);
        message.put(&mut self.buffer);
        let (head, body) = self.buffer.split_at_mut(HEAD_LEN);
        let len = u32::try_from(body.len()).map_err(io::Error::other)?;
        head[..4].copy_from_slice(&len.to_le_bytes());
        head[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        self.socket.write_all(&self.buffer).await?;
        self.shrink();
        self.socket.flush().await
    }

    pub async fn receive<T: Codec>(&mut self) -> io::Result<T> {
        let (len, checksum) = (self.socket.read_u32_le().await?, self.socket.read_u32_le().await?);
        if len > self.longest {
            return Err(malformed());
        }
        // The buffer grows with what arrives, and not with what is announced.
        self.buffer.clear();
        let mut body = (&mut self.socket).take(len.into());
        while body.limit() > 0 {
            self.buffer.reserve(body.limit().min(1 << 20) as usize);
            if body.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let is_whole = crc32fast::hash(&self.buffer) == checksum;
        let message = is_whole.then(|| T::from_bytes(&self.buffer)).flatten();
        self.shrink();
        message.ok_or_else(malformed)
    }

    fn shrink(&mut self) {
        if self.buffer.capacity() > KEPT_CAPACITY {
            self.buffer = Vec::new();
        }
    }
}
