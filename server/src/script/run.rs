//! The state of the script that this thread is running, and the limits that stop it.
//!
//! The limits are checked by Lua's hook, and by each library function that can take long. Once a
//! script has been stopped, every check fails, and so does every attempt to catch an error.

use std::ops::Range;
use std::time::Duration;

use rustix::time::{ClockId, Timespec, clock_gettime};
use scoped_tls_hkt::scoped_thread_local;
use skipkv_protocol::{Dialect, ReplyWriter};

use super::heap::Heap;
use super::libs::Settings;
use super::timer::Timer;

const TICKS_PER_CHECK: u32 = 64;
/// Most scripts end within this many, and then a first try never reads a clock.
const UNTIMED_TICKS: u32 = 6;
const MOST_LOG_LINES: usize = 1000;
/// A clock that takes a few nanoseconds to read, and moves every few milliseconds.
#[cfg(target_os = "linux")]
const COARSE: ClockId = ClockId::MonotonicCoarse;
#[cfg(not(target_os = "linux"))]
const COARSE: ClockId = ClockId::Monotonic;

pub trait KillSwitch {
    fn is_killed(&self) -> bool;
}

/// What a script runs against.
pub trait Host {
    /// Runs the command whose words lie in `input`. Gives its reply, and the switch to watch while
    /// reading that.
    fn call(
        &mut self,
        input: &[u8],
        words: &[Range<usize>],
        dialect: Dialect,
    ) -> Result<(&[u8], &dyn KillSwitch), Stop>;

    fn kill_switch(&self) -> &dyn KillSwitch;

    /// Where the script's own reply goes, once it has made its last call.
    fn reply(&mut self) -> ReplyWriter<'_>;
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// The script's own processor time.
    pub time: Duration,
    /// Bytes, of Lua values and again of what a library function builds.
    pub memory: usize,
    pub reply: usize,
    /// A script that passes them will not be run again with larger ones.
    pub are_final: bool,
    /// An earlier try has ended with [`Stop::GrewAtOnce`].
    pub grows_at_once: bool,
}

/// Why a script was stopped. Whatever it has written must be undone.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    /// A command could not run now, or on this thread.
    Busy,
    Time,
    Memory,
    /// Its memory has grown too fast for the checks to follow, and it must be run again.
    GrewAtOnce,
    Killed,
    ReplyTooLarge,
    ReplyTooDeep,
}

pub(super) struct Run {
    limits: Limits,
    timer: Timer,
    ticks: u32,
    coarse_time: Timespec,
    pub stop: Option<Stop>,
    /// What `redis.setresp` has chosen.
    pub dialect: Dialect,
    /// The line of the latest error.
    pub error_line: Option<usize>,
    pub heap: Heap,
    /// What library functions hold outside the Lua heap, while they call the script back.
    pub held: usize,
    /// About how many arguments those functions hold.
    pub arguments: usize,
    pub settings: Settings,
    /// Written once the script has ended, since it may yet be run again.
    pub log: Vec<(tracing::Level, String)>,
}

scoped_thread_local!(static mut RUN: Run);
scoped_thread_local!(static mut HOST: for<'a> &'a mut (dyn Host + 'a));

impl Run {
    #[inline]
    pub fn new(limits: &Limits, heap: Heap, settings: Settings) -> Run {
        Run {
            limits: *limits,
            timer: Timer::new(limits.time),
            ticks: 0,
            coarse_time: Timespec::default(),
            stop: None,
            dialect: Dialect::Resp2,
            error_line: None,
            heap,
            held: 0,
            arguments: 0,
            settings,
            log: Vec::new(),
        }
    }

    /// Makes this the thread's run while `work` goes on.
    pub fn enter<T>(&mut self, host: &mut dyn Host, work: impl FnOnce() -> T) -> T {
        RUN.set(self, || HOST.set(host, work))
    }

    /// One step of the script.
    #[inline]
    pub fn tick(&mut self, is_killed: impl FnOnce() -> bool) -> Result<(), Stop> {
        if self.limits.are_final || self.timer.has_begun() || self.ticks >= UNTIMED_TICKS {
            self.check(is_killed);
        } else {
            self.ticks += 1;
        }
        self.stop.map_or(Ok(()), Err)
    }

    /// A step can be long, so the coarse clock is watched as well as the number of steps.
    #[inline]
    fn check(&mut self, is_killed: impl FnOnce() -> bool) {
        let coarse_time = clock_gettime(COARSE);
        self.ticks += 1;
        if self.ticks >= TICKS_PER_CHECK || coarse_time != self.coarse_time {
            (self.ticks, self.coarse_time) = (0, coarse_time);
            let is_late = self.timer.has_run_out();
            let stop = is_late.then_some(Stop::Time).or(is_killed().then_some(Stop::Killed));
            self.stop = self.stop.or(stop);
        }
    }

    pub fn add_to_log(&mut self, level: tracing::Level, line: String) {
        if self.log.len() < MOST_LOG_LINES {
            self.log.push((level, line));
        } else if self.log.len() == MOST_LOG_LINES {
            self.log
                .push((level, format!("its lines after the first {MOST_LOG_LINES} are left out")));
        }
    }
}

/// Gives `work` the run under way. It must not call into Lua.
#[inline]
pub(super) fn with_run<T>(work: impl FnOnce(&mut Run) -> T) -> T {
    RUN.with(work)
}

/// As [`with_run`], for its host.
#[inline]
pub(super) fn with_host<T>(work: impl FnOnce(&mut dyn Host) -> T) -> T {
    HOST.with(|host| work(host))
}

#[inline]
pub(super) fn tick() -> mlua::Result<()> {
    with_run(|run| run.tick(|| with_host(|host| host.kill_switch().is_killed()))).map_err(stop)
}

/// A [`tick`] that always looks at the clock, after a step that may have been long.
#[inline]
pub(super) fn check() -> mlua::Result<()> {
    let stopped = with_run(|run| {
        run.check(|| with_host(|host| host.kill_switch().is_killed()));
        run.stop
    });
    stopped.map_or(Ok(()), |why| Err(stop(why)))
}

/// A [`check`] by a library function that holds this many bytes outside the Lua heap.
pub(super) fn checkpoint(bytes: usize) -> mlua::Result<()> {
    let is_too_much = with_run(|run| bytes.saturating_add(run.held) > run.limits.memory);
    if is_too_much { Err(stop(Stop::Memory)) } else { check() }
}

pub(super) fn unless_stopped() -> mlua::Result<()> {
    with_run(|run| run.stop).map_or(Ok(()), |why| Err(stop(why)))
}

/// Stops the script, and gives the error that unwinds it.
#[cold]
pub(super) fn stop(why: Stop) -> mlua::Error {
    with_run(|run| run.stop = run.stop.or(Some(why)));
    mlua::Error::runtime("the script has been stopped")
}
