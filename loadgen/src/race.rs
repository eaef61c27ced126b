//! Starts threads together, times them, and stops them on a deadline, a failure or Ctrl-C.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{PoisonError, RwLock};
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Context, Result};

use crate::interrupt;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// Called now and then with the operations done and the time spent. Breaking ends the race.
pub type Watch<'a> = &'a mut dyn FnMut(u64, Duration) -> ControlFlow<()>;

/// A [`Watch`] that lets the race run its course.
pub fn unwatched(_done: u64, _elapsed: Duration) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

/// What the threads of a race share with its starter.
#[derive(Default)]
pub struct Signals {
    stop: AtomicBool,
    done: AtomicU64,
}

impl Signals {
    pub fn should_stop(&self) -> bool {
        self.stop.load(Relaxed)
    }

    pub fn report_done(&self, operations: u64) {
        self.done.fetch_add(operations, Relaxed);
    }
}

/// Runs `work` on a thread for each input. The time is from the first start to the last finish.
pub fn race<I: Send, T: Send>(
    inputs: impl IntoIterator<Item = I>,
    limit: Option<Duration>,
    watch: Watch<'_>,
    work: impl Fn(I, &Signals) -> Result<T> + Sync,
) -> Result<(Vec<T>, Duration)> {
    let (signals, gate, work) = (&Signals::default(), &RwLock::new(()), &work);
    let finishes = thread::scope(|scope| {
        let closed = gate.write().unwrap_or_else(PoisonError::into_inner);
        // Nothing is sent: the channel disconnects when the last thread ends.
        let (running, all_ended) = mpsc::channel::<()>();
        let spawn = |input| {
            let running = running.clone();
            thread::Builder::new().spawn_scoped(scope, move || {
                let _running = running;
                drop(gate.read());
                let start = Instant::now();
                let result =
                    work(input, signals).inspect_err(|_| signals.stop.store(true, Relaxed));
                result.map(|value| (value, start, Instant::now()))
            })
        };
        let threads = inputs.into_iter().map(spawn).collect::<Result<Vec<_>, _>>();
        let threads = threads
            .inspect_err(|_| signals.stop.store(true, Relaxed))
            .context("cannot start that many threads")?;
        drop((running, closed));

        let start = Instant::now();
        let left = || limit.map_or(Duration::MAX, |limit| limit.saturating_sub(start.elapsed()));
        while all_ended.recv_timeout(left().min(WATCH_INTERVAL)) == Err(RecvTimeoutError::Timeout)
            && !left().is_zero()
            && interrupt::check().is_ok()
            && watch(signals.done.load(Relaxed), start.elapsed()).is_continue()
        {}
        signals.stop.store(true, Relaxed);
        let joined = threads.into_iter().map(|thread| thread.join());
        joined
            .map(|end| end.unwrap_or_else(|p| panic::resume_unwind(p)))
            .collect::<Result<Vec<_>>>()
    });
    interrupt::check()?;
    let finishes = finishes?;
    let first = finishes.iter().map(|&(_, start, _)| start).min();
    let last = finishes.iter().map(|&(_, _, end)| end).max();
    let elapsed = last.zip(first).map(|(last, first)| last - first).unwrap_or_default();
    Ok((finishes.into_iter().map(|(value, ..)| value).collect(), elapsed))
}

/// The part of `total` that falls to one of `among`, so that the parts add up exactly.
pub fn share(total: u64, index: usize, among: usize) -> u64 {
    total / among as u64 + u64::from((index as u64) < total % among as u64)
}
