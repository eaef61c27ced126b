//! Connections that get one answer and are closed: scrapes, and TLS clients that are turned away.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use super::descriptors;

const MOST: usize = 32;
/// Only this many are kept while they take descriptors that are reserved for the server's own use.
const MOST_RESERVED: usize = 2;
/// Each connection gets this long before a newcomer can push it out, so that a burst is answered in full.
const LEAST_TIME: Duration = Duration::from_millis(100);

/// A connection past the limit closes the oldest, so that silent connections cannot keep others out.
#[derive(Default)]
pub struct ShortLived(VecDeque<(Instant, JoinHandle<()>)>);

impl ShortLived {
    pub async fn spawn<F>(&mut self, socket: TcpStream, answer: impl FnOnce(TcpStream) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let most = if descriptors::is_reserved(&socket) { MOST_RESERVED } else { MOST };
        self.0.retain(|(_, task)| !task.is_finished());
        while self.0.len() >= most
            && let Some((began, mut oldest)) = self.0.pop_front()
        {
            if timeout_at(began + LEAST_TIME, &mut oldest).await.is_err() {
                oldest.abort();
                let _ = oldest.await;
            }
        }
        self.0.push_back((Instant::now(), tokio::spawn(answer(socket))));
    }
}
