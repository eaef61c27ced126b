//! Measures how fast a client reads its replies and sends its requests.

use std::time::{Duration, Instant};

/// A client's pace is measured over this long, so it has this long before it can count as slow.
pub const PACE_WINDOW: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct PaceMeter {
    /// The bytes written to the socket, and those read from it.
    pub transferred: u64,
    window: Option<Box<PaceWindow>>,
}

struct PaceWindow {
    began: Instant,
    /// The bytes that the client had moved by then.
    progress: u64,
    /// The bytes a second in the window before.
    last_pace: Option<u64>,
}

impl PaceMeter {
    /// Forgets what has been measured, because the connection has been idle or has waited for the server.
    #[inline]
    pub fn reset(&mut self) {
        self.window = None;
    }

    /// The bytes a second in the last whole window.
    ///
    /// A write only fills the socket's queue, and a slow reader can go many windows without making room
    /// for the next. So the bytes that are still queued, which `queued` gives, do not count as moved.
    pub fn sample(&mut self, now: Instant, queued: impl FnOnce() -> u64) -> Option<u64> {
        if let Some(window) = self.window.as_ref().filter(|window| now - window.began < PACE_WINDOW)
        {
            return window.last_pace;
        }
        let progress = self.transferred.saturating_sub(queued());
        // The evictor wakes a connection that waits for its client. So one that has let a whole window
        // go by has been waiting for the server.
        let ended = self.window.take().filter(|window| now - window.began < 2 * PACE_WINDOW);
        let last_pace = ended.map(|window| {
            let moved = progress.saturating_sub(window.progress);
            (moved as f64 / (now - window.began).as_secs_f64()) as u64
        });
        self.window = Some(Box::new(PaceWindow { began: now, progress, last_pace }));
        last_pace
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pace_is_what_left_the_socket_in_a_window_and_a_wait_for_the_server_has_none() {
        let (mut meter, start) = (PaceMeter { transferred: 9000, window: None }, Instant::now());
        let mut sample =
            |halves: u32, queued| meter.sample(start + PACE_WINDOW / 2 * halves, || queued);
        assert_eq!([sample(0, 8000), sample(1, 7500)], [None, None]);
        assert_eq!([sample(2, 7000), sample(3, 7000)], [Some(2000), Some(2000)]);
        assert_eq!([sample(4, 7000), sample(8, 7000)], [Some(0), None]);
    }
}
