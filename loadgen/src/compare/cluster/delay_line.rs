//! A delay line holds each chunk of a stream for a time. Any number of chunks can be on their way at
//! once, so it adds latency and does not limit throughput.
//!
//! `testkit` includes this file, so it uses only the standard library.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// The most bytes on their way. It is there so that a receiver that stops reading stops the sender.
const WINDOW: usize = 64 << 20;

pub struct Inlet {
    chunks: Sender<(Instant, Vec<u8>)>,
    /// The lengths of the chunks that have left the line.
    delivered: Receiver<usize>,
    in_transit: usize,
}

/// Yields the chunks in order, each when it is due. It ends after the [`Inlet`] is dropped.
pub struct Outlet {
    chunks: Receiver<(Instant, Vec<u8>)>,
    delivered: Sender<usize>,
}

pub fn delay_line() -> (Inlet, Outlet) {
    let (chunk_sender, chunk_receiver) = channel();
    let (length_sender, length_receiver) = channel();
    let inlet = Inlet { chunks: chunk_sender, delivered: length_receiver, in_transit: 0 };
    (inlet, Outlet { chunks: chunk_receiver, delivered: length_sender })
}

impl Inlet {
    /// Waits only while the window is full. If the [`Outlet`] is gone, the chunk is lost.
    pub fn send(&mut self, chunk: &[u8], delay: Duration) {
        let _ = self.chunks.send((Instant::now() + delay, chunk.into()));
        self.in_transit += chunk.len();
        self.in_transit -= self.delivered.try_iter().sum::<usize>();
        while self.in_transit > WINDOW {
            self.in_transit -= self.delivered.recv().unwrap_or(self.in_transit);
        }
    }
}

impl Iterator for Outlet {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        let (due, chunk) = self.chunks.recv().ok()?;
        sleep(due.saturating_duration_since(Instant::now()));
        let _ = self.delivered.send(chunk.len());
        Some(chunk)
    }
}
