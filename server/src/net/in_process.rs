//! Clients that are a stream of bytes in the server's own process, with no socket.

use tokio::io::{AsyncRead, AsyncWrite};

use super::stream::Stream;

pub trait InProcessStream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> InProcessStream for S {}

impl Stream for Box<dyn InProcessStream> {}
