//! The state of the script that this thread is running, and the checks that stop it.
//!
//! The limits are checked by Lua's hook, and by each library function that can take long. Once a
//! script has been stopped, every check fails, and so does every attempt to catch an error.

use rustix::time::{ClockId, Timespec, clock_gettime};
use scoped_tls_hkt::scoped_thread_local;
use skipkv_protocol::Dialect;

use super::allowance::{Allowance, Tuning};
use super::host::{Host, Limits, Stop};
use super::reservation::Reservation;
use super::settings::LibrarySettings;
use super::timer::ScriptTimer;

const TICKS_PER_CHECK: u32 = 64;
/// Most scripts end within this many ticks, so on a worker they never read a clock.
const UNTIMED_TICKS: u32 = 6;
const MOST_LOG_LINES: usize = 1000;
/// A clock that takes a few nanoseconds to read, and moves every few milliseconds.
#[cfg(target_os = "linux")]
const COARSE: ClockId = ClockId::MonotonicCoarse;
#[cfg(not(target_os = "linux"))]
const COARSE: ClockId = ClockId::Monotonic;

pub(super) struct ScriptRun {
    limits: Limits,
    timer: ScriptTimer,
    ticks: u32,
    coarse_time: Timespec,
    pub stop: Option<Stop>,
    /// What `redis.setresp` has chosen.
    pub dialect: Dialect,
    /// The line of the latest error.
    pub error_line: Option<usize>,
    pub allowance: Allowance,
    pub tuning: Tuning,
    /// It is `None` on a worker, where a script's limits are too small to need one.
    pub reservation: Option<Reservation>,
    /// The most bytes that a library function has held outside the Lua heap.
    largest_buffer: usize,
    pub settings: LibrarySettings,
    /// These lines are written once the script has ended, since it may yet be run again.
    pub log: Vec<(tracing::Level, String)>,
}

scoped_thread_local!(static mut RUN: ScriptRun);
scoped_thread_local!(static mut HOST: for<'a> &'a mut (dyn Host + 'a));

impl ScriptRun {
    #[inline]
    pub fn new(
        limits: &Limits,
        allowance: Allowance,
        tuning: Tuning,
        settings: LibrarySettings,
    ) -> ScriptRun {
        ScriptRun {
            limits: *limits,
            timer: ScriptTimer::new(limits.time),
            ticks: 0,
            coarse_time: Timespec::default(),
            stop: None,
            dialect: Dialect::Resp2,
            error_line: None,
            allowance,
            tuning,
            reservation: None,
            largest_buffer: 0,
            settings,
            log: Vec::new(),
        }
    }

    /// Makes this the thread's run while `work` goes on.
    pub fn enter<T>(&mut self, host: &mut dyn Host, work: impl FnOnce() -> T) -> T {
        RUN.set(self, || HOST.set(host, work))
    }

    /// Counts one step of the script, and checks its time if that is due.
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
pub(super) fn with_run<T>(work: impl FnOnce(&mut ScriptRun) -> T) -> T {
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
    let (is_too_much, has_grown) = with_run(|run| {
        let has_grown = bytes > run.largest_buffer;
        run.largest_buffer = run.largest_buffer.max(bytes);
        (bytes > run.limits.memory, has_grown)
    });
    if is_too_much {
        return Err(stop(Stop::Memory));
    }
    if has_grown {
        reserve(0)?;
    }
    check()
}

/// Reserves the memory that the script can take before its next check, and `extra` bytes for a value
/// that is being built. It may wait for other scripts to give memory back.
pub(super) fn reserve(extra: usize) -> mlua::Result<()> {
    let is_reserved = with_run(|run| {
        let bytes = run.allowance.size().saturating_add(run.largest_buffer).saturating_add(extra);
        run.reservation.as_mut().is_none_or(|reservation| reservation.resize(bytes))
    });
    if is_reserved { Ok(()) } else { Err(stop(Stop::Busy)) }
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
