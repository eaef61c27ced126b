//! What a connection needs of its socket, whichever kind that is.

use std::os::fd::{AsFd, BorrowedFd};

use skipkv_uring::Socket;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::yield_now;
use tokio_rustls::server::TlsStream;

pub trait Stream: AsyncRead + AsyncWrite + Unpin {
    /// What is written may stay in the stream until it is flushed.
    const NEEDS_FLUSH: bool = false;

    /// Lets the worker look for requests on its other sockets.
    async fn yield_now(&self) {
        yield_now().await;
    }

    /// Lends the socket's descriptor, if it has one.
    fn with_fd<T>(&self, _: impl FnOnce(BorrowedFd) -> T) -> Option<T> {
        None
    }

    /// The memory that holds what has arrived and has not been read.
    fn buffered_bytes(&self) -> usize {
        0
    }
}

impl Stream for TcpStream {
    fn with_fd<T>(&self, use_fd: impl FnOnce(BorrowedFd) -> T) -> Option<T> {
        Some(use_fd(self.as_fd()))
    }
}

impl Stream for UnixStream {
    fn with_fd<T>(&self, use_fd: impl FnOnce(BorrowedFd) -> T) -> Option<T> {
        Some(use_fd(self.as_fd()))
    }
}

impl Stream for Socket {
    async fn yield_now(&self) {
        Socket::yield_now(self).await;
    }

    fn with_fd<T>(&self, use_fd: impl FnOnce(BorrowedFd) -> T) -> Option<T> {
        Some(Socket::with_fd(self, use_fd))
    }

    fn buffered_bytes(&self) -> usize {
        Socket::buffered_bytes(self)
    }
}

impl Stream for Box<TlsStream<TcpStream>> {
    const NEEDS_FLUSH: bool = true;

    fn with_fd<T>(&self, use_fd: impl FnOnce(BorrowedFd) -> T) -> Option<T> {
        self.get_ref().0.with_fd(use_fd)
    }
}

/// Asks the system whether the client has closed its end. The event loop may not have heard yet.
pub fn has_hung_up(socket: BorrowedFd) -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    // Errors and a full hang-up are reported unasked.
    #[cfg(target_os = "linux")]
    const WANTED: PollFlags = PollFlags::RDHUP;
    #[cfg(not(target_os = "linux"))]
    const WANTED: PollFlags = PollFlags::empty();
    poll(&mut [PollFd::new(&socket, WANTED)], Some(&Timespec::default())) == Ok(1)
}
