//! A client that runs on the server's own worker thread, so that the load needs no core.
//!
//! The worker reads recorded pipelines from it, and what the worker writes is compared with the
//! expected replies. Each of those costs about one copy of the bytes.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use anyhow::{Result, anyhow};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::output::printable;

/// One client's requests. It sends them round and round.
pub struct Recording {
    pub pipelines: Vec<Vec<u8>>,
    /// The replies that every pipeline must get.
    pub replies: Vec<u8>,
}

pub struct Playback {
    recording: Arc<Recording>,
    /// No pipeline but the first is begun after this time.
    deadline: Instant,
    /// The place of the current pipeline in the recording.
    current: usize,
    /// The bytes of that pipeline that have been sent, and of its replies that have come.
    sent: usize,
    received: usize,
    answered_pipelines: u64,
    is_finished: bool,
    wrong_reply: Option<String>,
    reader: Option<Waker>,
    /// Gets the number of pipelines that were answered, when the server drops the client.
    report: Sender<Result<u64>>,
}

impl Playback {
    /// Starts at the pipeline `first`, counted round the recording.
    pub fn new(
        recording: Arc<Recording>,
        first: usize,
        deadline: Instant,
        report: Sender<Result<u64>>,
    ) -> Playback {
        Playback {
            current: first % recording.pipelines.len(),
            recording,
            deadline,
            sent: 0,
            received: 0,
            answered_pipelines: 0,
            is_finished: false,
            wrong_reply: None,
            reader: None,
            report,
        }
    }

    fn end_pipeline(&mut self) {
        self.answered_pipelines += 1;
        self.current = (self.current + 1) % self.recording.pipelines.len();
        self.sent = 0;
        self.received = 0;
        self.is_finished = Instant::now() >= self.deadline;
        if let Some(reader) = self.reader.take() {
            reader.wake();
        }
    }
}

impl AsyncRead for Playback {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.is_finished {
            return Poll::Ready(Ok(()));
        }
        let unsent = &this.recording.pipelines[this.current][this.sent..];
        if unsent.is_empty() {
            this.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let len = unsent.len().min(buffer.remaining());
        buffer.put_slice(&unsent[..len]);
        this.sent += len;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Playback {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let expected = &self.recording.replies[self.received..];
        if !expected.starts_with(bytes) {
            let agreed = expected.iter().zip(bytes).take_while(|(one, other)| one == other).count();
            self.wrong_reply = Some(printable(&bytes[agreed..bytes.len().min(agreed + 100)]));
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        self.received += bytes.len();
        if self.received == self.recording.replies.len() {
            self.end_pipeline();
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Drop for Playback {
    fn drop(&mut self) {
        let outcome = match &self.wrong_reply {
            Some(reply) => Err(anyhow!("check failed: the server replied {reply}")),
            None if !self.is_finished => Err(anyhow!("the server closed a connection")),
            None => Ok(self.answered_pipelines),
        };
        // This fails only if the turn has been given up already.
        let _ = self.report.send(outcome);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// Plays one pipeline to a server that answers with these chunks.
    async fn outcome(chunks: &[&str]) -> Result<u64, String> {
        let recording = Recording { pipelines: vec![b"ask".into()], replies: b"+OK\r\n".into() };
        let (report, reports) = channel();
        let mut client = Playback::new(Arc::new(recording), 0, Instant::now(), report);
        client.read_exact(&mut [0; 3]).await.unwrap();
        for chunk in chunks {
            let _ = client.write_all(chunk.as_bytes()).await;
        }
        drop(client);
        reports.recv().unwrap().map_err(|error| error.to_string())
    }

    #[tokio::test]
    async fn only_the_expected_replies_count() {
        assert_eq!(outcome(&["+O", "K\r\n"]).await, Ok(1));
        assert_eq!(outcome(&["-OOM"]).await.unwrap_err(), "check failed: the server replied -OOM");
        assert_eq!(outcome(&["+O"]).await.unwrap_err(), "the server closed a connection");
    }
}
