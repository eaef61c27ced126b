//! A socket, plain or under TLS, that works the same whether it blocks or not.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use socket2::Socket;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, ClientConnection};

/// Whom to trust, and the name that the server's certificate must carry.
#[derive(Clone)]
pub struct Tls {
    pub config: Arc<ClientConfig>,
    pub name: ServerName<'static>,
}

pub struct Stream {
    pub socket: Socket,
    session: Option<Box<ClientConnection>>,
}

impl Stream {
    /// Shakes hands, if there is TLS. The socket must still be blocking.
    pub fn new(mut socket: Socket, tls: Option<&Tls>) -> io::Result<Stream> {
        let Some(tls) = tls else { return Ok(Stream { socket, session: None }) };
        let session = ClientConnection::new(Arc::clone(&tls.config), tls.name.clone());
        let mut session = Box::new(session.map_err(io::Error::other)?);
        // The caller already holds the whole batch, so a limit would only complicate sending.
        session.set_buffer_limit(None);
        while session.is_handshaking() {
            session.complete_io(&mut socket)?;
        }
        Ok(Stream { socket, session: Some(session) })
    }

    /// Sends what it can and takes that out of `output`. Returns whether all has been sent.
    pub fn send(&mut self, output: &mut Vec<u8>) -> io::Result<bool> {
        if let Some(session) = &mut self.session {
            session.writer().write_all(output)?;
            output.clear();
            while session.wants_write() {
                if attempt(|| session.write_tls(&mut self.socket))?.is_none() {
                    return Ok(false);
                }
            }
            return Ok(true);
        }
        let mut sent = 0;
        while sent < output.len()
            && let Some(count) = attempt(|| self.socket.write(&output[sent..]))?
        {
            sent += count;
        }
        output.drain(..sent);
        Ok(output.is_empty())
    }

    /// Reads what has arrived, or returns `None` if nothing has.
    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let Some(session) = &mut self.session else { return attempt(|| self.socket.read(buffer)) };
        loop {
            if let Some(count) = attempt(|| session.reader().read(buffer))? {
                return Ok(Some(count));
            }
            if attempt(|| session.read_tls(&mut self.socket))?.is_none() {
                return Ok(None);
            }
            session.process_new_packets().map_err(io::Error::other)?;
        }
    }

    /// Whether there is input that polling the socket would not show.
    pub fn has_buffered_input(&self) -> bool {
        self.session.as_ref().is_some_and(|session| !session.wants_read())
    }
}

/// One transfer, which moves at least a byte, or `None` if it would block or has timed out.
fn attempt(mut transfer: impl FnMut() -> io::Result<usize>) -> io::Result<Option<usize>> {
    loop {
        return match transfer() {
            Ok(0) => Err(io::Error::other("the server closed the connection")),
            Ok(count) => Ok(Some(count)),
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        };
    }
}
