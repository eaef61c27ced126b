//! A connection between two members: a `handshake`, and then requests one way and responses the other.
//!
//! `message` has those, and `frames` carries them.

mod frames;
mod handshake;
mod message;
mod parcel;
mod report;
mod tls;
mod trust;
mod witness;

use std::io;

use skipkv_engine::disk::raft::codec::Codec;
use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::net::TcpStream;

pub use self::frames::malformed;
use self::frames::{FrameReader, FrameWriter};
pub use self::handshake::{Contact, Credentials, Introduction, Refusal};
pub use self::message::{Appended, Envelope, Request, Response, Status};
pub use self::parcel::{Age, PARCEL_INTERVAL, Parcel, ParcelContents};
pub use self::report::{BudgetChange, Digest, Report};
pub use self::tls::MemberTls;
pub use self::trust::Trust;
pub use self::witness::Witness;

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
    incoming: Vec<u8>,
    outgoing: Vec<u8>,
    /// The longest frame that it takes. That is short until the other side has proved itself.
    longest: u32,
}

impl Connection {
    pub fn new(Transport { socket, binding }: Transport) -> Connection {
        let socket = BufReader::with_capacity(16 << 10, socket);
        Connection { socket, binding, incoming: Vec::new(), outgoing: Vec::new(), longest: 4 << 10 }
    }

    pub async fn send(&mut self, message: &impl Codec) -> io::Result<()> {
        FrameWriter { socket: &mut self.socket, buffer: &mut self.outgoing }.send(message).await
    }

    pub async fn receive<T: Codec>(&mut self) -> io::Result<T> {
        let Connection { socket, incoming: buffer, longest, .. } = self;
        FrameReader { socket, buffer, longest: *longest }.receive().await
    }

    /// Lets it send and receive at the same time.
    pub fn split(
        &mut self,
    ) -> (FrameReader<'_, impl AsyncRead + Unpin>, FrameWriter<'_, impl AsyncWrite + Unpin>) {
        let (reading, writing) = tokio::io::split(&mut self.socket);
        let reader =
            FrameReader { socket: reading, buffer: &mut self.incoming, longest: self.longest };
        (reader, FrameWriter { socket: writing, buffer: &mut self.outgoing })
    }
}
