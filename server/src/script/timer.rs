//! Charges a script its own running time, and not the time that it waits for a core or a lock.
//!
//! Reading a thread's processor time is a system call. That time never passes faster than the wall
//! clock, which is cheap to read, so the wall clock says when it is worth a look.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// A script runs free of charge for this share of its limit, so that a short one makes no system call.
const FREE_SHARE: u32 = 8;
const LONGEST_FREE_TIME: Duration = Duration::from_millis(1);

/// The processor time that this thread has used. Other work on the machine does not change it.
pub(super) fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

pub(super) struct ScriptTimer {
    limit: Duration,
    /// The limit cannot pass before this. It is `None` until the timer is first asked.
    next_look: Option<Instant>,
    /// The [`thread_time`] at which the limit passes. It is `None` during the free time.
    deadline: Option<Duration>,
}

impl ScriptTimer {
    /// Reads no clock. The timing begins when the timer is first asked.
    #[inline]
    pub fn new(limit: Duration) -> ScriptTimer {
        ScriptTimer { limit, next_look: None, deadline: None }
    }

    pub fn has_begun(&self) -> bool {
        self.next_look.is_some()
    }

    pub fn has_run_out(&mut self) -> bool {
        self.has_run_out_at(Instant::now(), thread_time)
    }

    fn has_run_out_at(&mut self, now: Instant, thread_time: impl FnOnce() -> Duration) -> bool {
        let free_time = || (self.limit / FREE_SHARE).min(LONGEST_FREE_TIME);
        if now < *self.next_look.get_or_insert_with(|| now + free_time()) {
            return false;
        }
        let used = thread_time();
        let left = self.deadline.get_or_insert(used + self.limit).saturating_sub(used);
        self.next_look = Some(now + left);
        left.is_zero()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_processor_time_is_charged_and_it_is_seldom_read() {
        let start = Instant::now();
        let mut timer = ScriptTimer::new(Duration::from_millis(100));
        // Each row has the wall clock, the processor time if it must be read, and the answer.
        for (wall, used, has_run_out) in [
            (0, None, false),
            (0, None, false),
            (9000, Some(500), false),
            (9099, None, false),
            (20_000, Some(560), false),
            (20_039, None, false),
            (20_040, Some(599), false),
            (20_041, Some(600), true),
            (20_041, Some(600), true),
        ] {
            let now = start + Duration::from_millis(wall);
            let read = || Duration::from_millis(used.expect("the processor time was read early"));
            assert_eq!(timer.has_run_out_at(now, read), has_run_out, "at {wall} ms");
        }
    }

    #[test]
    fn a_thread_that_waits_is_not_charged() {
        let limit = Duration::from_millis(20);
        let mut timer = ScriptTimer::new(limit);
        for _ in 0..4 {
            assert!(!timer.has_run_out());
            std::thread::sleep(limit);
        }
    }
}
