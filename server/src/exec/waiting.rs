//! How a handler has its connection wait, and run it again afterwards.

use std::time::{Duration, Instant};

use super::blocked::{Blocked, Release};
use super::context::Context;
use super::fail::{Fail, Outcome, error};
use super::task::Task;

impl Context<'_> {
    /// Makes one try at a request that may wait this long in all, where 0 is for ever.
    pub fn try_or_block(
        &mut self,
        time: Duration,
        attempt: impl FnOnce(&mut Self, &mut Blocked) -> Outcome,
    ) -> Outcome {
        let mut blocked = self.state.blocked.take().unwrap_or_else(|| {
            let deadline = Instant::now().checked_add(time).filter(|_| !time.is_zero());
            Box::new(Blocked { deadline, ..Blocked::default() })
        });
        let outcome = attempt(self, &mut blocked);
        if matches!(outcome, Err(Fail::Busy)) {
            self.state.blocked = Some(blocked);
        } else if blocked.release == Some(Release::Disconnected) {
            self.state.closing = true;
        }
        outcome
    }

    /// Replies `OK` once the work has succeeded.
    pub fn run_task<F>(&mut self, start: impl FnOnce(&mut Self) -> Outcome<F>) -> Outcome
    where
        F: Future<Output = Result<(), String>> + Send + Sync + 'static,
    {
        self.await_task(start)?;
        self.reply_ok()
    }

    /// The command runs twice: to start the work, and to hear how it went.
    pub fn await_task<F>(&mut self, start: impl FnOnce(&mut Self) -> Outcome<F>) -> Outcome
    where
        F: Future<Output = Result<(), String>> + Send + Sync + 'static,
    {
        let task = match self.state.task.take().map(|task| *task) {
            Some(Task::Ended(outcome)) => return outcome.map_err(error),
            Some(under_way) => under_way,
            None => Task::UnderWay(Box::pin(start(self)?)),
        };
        self.state.task = Some(Box::new(task));
        Err(Fail::Busy)
    }
}
