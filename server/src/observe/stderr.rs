//! Standard error behind a queue, so that a reader who stops reading stops nothing else.
//!
//! `tracing-appender` does not fit: it bounds lines and not bytes, and when its queue is full at
//! the exit it prints to standard output, which is often the same blocked pipe.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// Lines are dropped while this many bytes wait.
const MOST_BYTES: usize = 1 << 20;
/// How long a flush waits for the next line to be taken, and for all of them.
const STALL_TIME: Duration = Duration::from_secs(1);
const FLUSH_TIME: Duration = Duration::from_secs(5);

static PENDING: Mutex<PendingLines> = Mutex::new(PendingLines { lines: VecDeque::new(), bytes: 0 });
static CHANGED: Condvar = Condvar::new();
static DROPPED: AtomicU64 = AtomicU64::new(0);
static HAS_WRITER: LazyLock<bool> =
    LazyLock::new(|| thread::Builder::new().name("stderr".into()).spawn(write_lines).is_ok());

struct PendingLines {
    lines: VecDeque<Vec<u8>>,
    /// This includes the line that is being written.
    bytes: usize,
}

/// Takes each write as one whole line, which is how `tracing` writes.
pub struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if !*HAS_WRITER {
            // A server that cannot start threads is about to say so and end.
            return write_line(line).map(|()| line.len());
        }
        let mut queue = PENDING.lock();
        if queue.bytes < MOST_BYTES {
            queue.bytes += line.len();
            queue.lines.push_back(line.to_vec());
            CHANGED.notify_all();
        } else {
            DROPPED.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    /// Waits for the queue to empty, unless the reader is too slow.
    fn flush(&mut self) -> io::Result<()> {
        let (mut queue, began) = (PENDING.lock(), Instant::now());
        while queue.bytes > 0 {
            if CHANGED.wait_for(&mut queue, STALL_TIME).timed_out() || began.elapsed() > FLUSH_TIME
            {
                return Err(ErrorKind::TimedOut.into());
            }
        }
        Ok(())
    }
}

/// The lines that found the queue full, or that standard error refused.
pub fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

fn write_lines() {
    let mut reported = 0;
    loop {
        let line = {
            let mut queue = PENDING.lock();
            CHANGED.wait_while(&mut queue, |queue| queue.lines.is_empty());
            queue.lines.pop_front().unwrap_or_default()
        };
        // The warning waits for an empty queue, where it cannot be dropped itself.
        let has_caught_up = || PENDING.lock().lines.is_empty();
        if write_line(&line).is_err() {
            DROPPED.fetch_add(1, Relaxed);
        } else if let missed @ 1.. = dropped_lines() - reported
            && has_caught_up()
        {
            reported += missed;
            tracing::warn!("dropped {missed} log lines that standard error did not take");
        }
        PENDING.lock().bytes -= line.len();
        CHANGED.notify_all();
    }
}

fn write_line(mut line: &[u8]) -> io::Result<()> {
    while !line.is_empty() {
        match io::stderr().write(line) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => line = &line[written..],
            // Another program that shares the pipe can make it non-blocking.
            Err(cause)
                if matches!(cause.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                thread::sleep(Duration::from_millis(10));
            }
            Err(cause) => return Err(cause),
        }
    }
    Ok(())
}
