//! A frame is a message's length and its CRC-32, in four little-endian bytes each, and then its bytes.

use std::io;

use skipkv_engine::disk::raft::codec::Codec;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const HEAD_LEN: usize = 8;
/// A buffer that one large message has grown past this is given back.
const KEPT_CAPACITY: usize = 4 << 20;

pub struct FrameReader<'a, R> {
    pub(super) socket: R,
    /// What has arrived of the next frame. It is kept here so that a read can be cancelled.
    pub(super) buffer: &'a mut Vec<u8>,
    pub(super) longest: u32,
}

pub struct FrameWriter<'a, W> {
    pub(super) socket: W,
    pub(super) buffer: &'a mut Vec<u8>,
}

pub fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it sent bytes that are no message of a member's")
}

fn empty(buffer: &mut Vec<u8>) {
    buffer.clear();
    if buffer.capacity() > KEPT_CAPACITY {
        *buffer = Vec::new();
    }
}

impl<W: AsyncWrite + Unpin> FrameWriter<'_, W> {
    pub async fn send(&mut self, message: &impl Codec) -> io::Result<()> {
        self.buffer.clear();
        self.buffer.resize(HEAD_LEN, 0);
        message.put(self.buffer);
        let (head, body) = self.buffer.split_at_mut(HEAD_LEN);
        let len = u32::try_from(body.len()).map_err(io::Error::other)?;
        head[..4].copy_from_slice(&len.to_le_bytes());
        head[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
        self.socket.write_all(self.buffer).await?;
        empty(self.buffer);
        self.socket.flush().await
    }
}

impl<R: AsyncRead + Unpin> FrameReader<'_, R> {
    pub async fn receive<T: Codec>(&mut self) -> io::Result<T> {
        loop {
            if let Some(message) = self.receive_some().await? {
                return Ok(message);
            }
        }
    }

    /// Waits for more of the next message, and gives it if that was the last of it.
    pub async fn receive_some<T: Codec>(&mut self) -> io::Result<Option<T>> {
        while self.buffer.len() < HEAD_LEN {
            self.read_towards(HEAD_LEN).await?;
        }
        let [len, checksum] = [0, 4].map(|start| {
            u32::from_le_bytes(std::array::from_fn(|offset| self.buffer[start + offset]))
        });
        if len > self.longest {
            return Err(malformed());
        }
        let end = HEAD_LEN.saturating_add(len as usize);
        if self.buffer.len() < end {
            self.read_towards(end).await?;
        }
        if self.buffer.len() < end {
            return Ok(None);
        }
        let body = &self.buffer[HEAD_LEN..];
        let message = (crc32fast::hash(body) == checksum).then(|| T::from_bytes(body)).flatten();
        empty(self.buffer);
        message.map(Some).ok_or_else(malformed)
    }

    /// The buffer grows with what arrives, and not with what is announced.
    async fn read_towards(&mut self, end: usize) -> io::Result<()> {
        let missing = end - self.buffer.len();
        self.buffer.reserve(missing.min(1 << 20));
        match (&mut self.socket).take(missing as u64).read_buf(self.buffer).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}
