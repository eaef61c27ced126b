//! As much of gRPC as a benchmark needs: calls that send one message, over plain HTTP/2.

use std::net::SocketAddr;

use anyhow::{Context, Result, bail, ensure};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use h2::client::SendRequest;
use h2::{RecvStream, SendStream};
use http::{HeaderMap, Request};
use prost::Message;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::output::printable;
use crate::store::{ErrorReply, PATIENCE};

/// Each message follows a byte that says whether it is compressed, and four with its length.
const HEAD_SIZE: usize = 5;
/// Large enough that HTTP/2's flow control never holds the server back.
const WINDOW: u32 = 16 << 20;

/// One connection, which carries any number of calls at a time.
pub struct Channel {
    addr: SocketAddr,
    sender: SendRequest<Bytes>,
}

impl Channel {
    pub async fn connect(addr: SocketAddr) -> Result<Channel> {
        let socket = TcpStream::connect(addr).await;
        let socket = socket.with_context(|| format!("cannot connect to {addr}"))?;
        socket.set_nodelay(true)?;
        let (sender, connection) = h2::client::Builder::new()
            .initial_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .handshake(socket)
            .await?;
        // If the connection fails, so do its calls.
        tokio::spawn(connection);
        Ok(Channel { addr, sender })
    }

    /// Calls a method that has one reply.
    pub async fn unary<R: Message + Default>(&self, path: &str, body: &impl Message) -> Result<R> {
        let mut replies = self.call(path, body, true).await?;
        let reply = replies.next().await?.context("the server sent no reply")?;
        ensure!(replies.next::<R>().await?.is_none(), "the server sent a reply too many");
        Ok(reply)
    }

    /// Calls a method that goes on replying for as long as our side of the call is open.
    pub async fn streaming(&self, path: &str, body: &impl Message) -> Result<Replies> {
        self.call(path, body, false).await
    }

    async fn call(&self, path: &str, body: &impl Message, close: bool) -> Result<Replies> {
        let head = Request::post(format!("http://{}{path}", self.addr))
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            .body(())?;
        let mut frame = BytesMut::with_capacity(HEAD_SIZE + body.encoded_len());
        frame.put_u8(0);
        frame.put_u32(body.encoded_len().try_into()?);
        body.encode(&mut frame)?;
        let mut sender = patiently(self.sender.clone().ready()).await??;
        let (response, mut requests) = sender.send_request(head, false)?;
        requests.send_data(frame.freeze(), close)?;
        let (head, stream) = patiently(response).await??.into_parts();
        ensure!(head.status.is_success(), "the server replied with HTTP status {}", head.status);
        check_status(&head.headers)?;
        Ok(Replies { stream, buffer: BytesMut::new(), _requests: requests })
    }
}

pub struct Replies {
    stream: RecvStream,
    buffer: BytesMut,
    _requests: SendStream<Bytes>,
}

impl Replies {
    /// The next message, or `None` if the call has ended well. Dropping the future loses nothing.
    pub async fn next<R: Message + Default>(&mut self) -> Result<Option<R>> {
        loop {
            if let Some(message) = take_message(&mut self.buffer) {
                return Ok(Some(R::decode(message)?));
            }
            let Some(data) = patiently(self.stream.data()).await?.transpose()? else { break };
            self.stream.flow_control().release_capacity(data.len())?;
            self.buffer.extend_from_slice(&data);
        }
        let trailers = patiently(self.stream.trailers()).await??;
        check_status(&trailers.context("the server ended a call without a status")?)?;
        Ok(None)
    }
}

fn take_message(buffer: &mut BytesMut) -> Option<Bytes> {
    let length = buffer.get(1..HEAD_SIZE)?.get_u32() as usize;
    let complete = buffer.len() - HEAD_SIZE >= length;
    complete.then(|| buffer.split_to(HEAD_SIZE + length).freeze().slice(HEAD_SIZE..))
}

/// The status is in the trailers, or in the headers of a call that fails at once.
fn check_status(fields: &HeaderMap) -> Result<()> {
    match fields.get("grpc-status") {
        Some(code) if code != "0" => {
            bail!(ErrorReply(printable(fields.get("grpc-message").unwrap_or(code).as_bytes())))
        }
        _ => Ok(()),
    }
}

async fn patiently<T>(wait: impl Future<Output = T>) -> Result<T> {
    let result = timeout(PATIENCE, wait).await.ok();
    result.with_context(|| format!("the server said nothing for {PATIENCE:?}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_found_wherever_the_frames_cut_them() {
        let bytes = b"\0\0\0\0\x03one\0\0\0\0\0\0\0\0\0\x05three";
        for size in 1..=bytes.len() {
            let (mut buffer, mut messages) = (BytesMut::new(), Vec::new());
            for frame in bytes.chunks(size) {
                buffer.extend_from_slice(frame);
                messages.extend(std::iter::from_fn(|| take_message(&mut buffer)));
            }
            assert_eq!(messages, ["one", "", "three"], "{size}");
        }
    }
}
