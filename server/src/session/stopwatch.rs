//! Times requests for the statistics and the slow log, and reads the clock as seldom as it can.

use std::mem;
use std::time::Instant;

use crate::exec::{Context, Request, SECRET};
use crate::observe::{Calls, Timer};

/// With a request or a reply of this size, even a fast command is timed.
const LARGE: usize = 16 << 10;

pub struct Stopwatch {
    /// When the clock was last read.
    pub last_reading: Instant,
    /// No request has run since then.
    is_fresh: bool,
}

impl Stopwatch {
    pub fn new(last_reading: Instant) -> Stopwatch {
        Stopwatch { last_reading, is_fresh: false }
    }

    #[inline(always)]
    pub fn start(&mut self, is_fast: bool) -> Option<Timer> {
        if mem::take(&mut self.is_fresh) && !is_fast {
            return Some(Timer::since(self.last_reading));
        }
        Timer::start(is_fast)
    }

    #[inline(always)]
    pub fn stop(
        &mut self,
        cx: &Context,
        request: &Request,
        counter: u8,
        is_fast: bool,
        timer: Option<Timer>,
    ) {
        let stats = &cx.shared.stats;
        if !is_fast || request.size() + cx.reply.size() > LARGE || stats.slowlog.times_everything()
        {
            self.read_clock(cx, request);
        }
        if let Some(timer) = timer {
            let nanos = timer.nanos_until(if is_fast { Instant::now() } else { self.last_reading });
            stats.commands.add(counter, &Calls { nanos, ..Calls::default() });
        }
    }

    /// The slow log counts the few fast commands since the last reading with this one.
    fn read_clock(&mut self, cx: &Context, request: &Request) {
        let began = mem::replace(&mut self.last_reading, Instant::now());
        self.is_fresh = true;
        let (took, slowlog) = (self.last_reading - began, &cx.shared.stats.slowlog);
        if slowlog.is_slow(took) {
            let secret = request.command.is(SECRET);
            let redact =
                |(index, word)| if secret && index > 0 { b"(redacted)".as_slice() } else { word };
            let (addr, name) = (cx.client.addr.to_string(), cx.client.labels.lock().name.clone());
            slowlog.record(request.words_from(0).enumerate().map(redact), took, addr, name);
        }
    }
}
