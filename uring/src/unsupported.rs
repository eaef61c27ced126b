//! The same interface for systems without io_uring, where neither type can be made.

use std::convert::Infallible;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// One thread's io_uring.
pub struct Ring(Infallible);

/// A socket that a [`Ring`] has adopted.
pub struct Socket(Infallible);

impl Ring {
    /// Always fails on this system.
    pub fn new() -> io::Result<Ring> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Takes over a connected stream socket.
    pub fn adopt(&self, _: OwnedFd) -> Socket {
        match self.0 {}
    }

    /// Runs a future to its end.
    pub fn block_on<F: Future>(&self, _: Pin<&mut F>) -> io::Result<F::Output> {
        match self.0 {}
    }
}

impl Socket {
    /// Lets the ring do its I/O and other tasks run.
    pub async fn yield_now(&self) {
        match self.0 {}
    }

    /// Lends the descriptor.
    pub fn with_fd<T>(&self, _: impl FnOnce(BorrowedFd) -> T) -> T {
        match self.0 {}
    }

    /// The memory that holds what the ring has received and nobody has read.
    pub fn buffered_bytes(&self) -> usize {
        match self.0 {}
    }
}

/// The bytes that a socket's peer has not yet acknowledged, which is not known on this system.
pub fn unsent_bytes(_: BorrowedFd) -> Option<u64> {
    None
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context, _: &mut ReadBuf) -> Poll<io::Result<()>> {
        match self.0 {}
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, _: &[u8]) -> Poll<io::Result<usize>> {
        match self.0 {}
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        match self.0 {}
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        match self.0 {}
    }
}
