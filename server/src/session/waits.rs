//! What becomes of a request that cannot be answered yet: it waits for something, or goes to the blocking pool.

use std::hash::BuildHasher;
use std::mem;
use std::task::{Context, Poll};
use std::time::Instant;

use super::buffers::Buffers;
use super::{Session, Stop};
use crate::exec::{RUNS_QUEUE, RUNS_SCRIPT, Trial};

/// Jobs of one kind take about equally long, and share a part of the blocking pool.
#[derive(Clone, Copy)]
pub struct JobKind {
    /// A hash of the script, or else the command's place in the table.
    pub id: usize,
    pub runs_script: bool,
}

impl Session {
    /// Says what the next request needs, now that it has got `Busy`.
    #[cold]
    pub(super) fn reason_for_busy(&mut self) -> Stop {
        if self.state.blocked.as_mut().is_some_and(|blocked| mem::take(&mut blocked.is_parked)) {
            self.contender = None;
            return Stop::Blocked;
        }
        let (is_locked_out, has_task) = (self.is_locked_out(), self.state.task.is_some());
        if (is_locked_out || has_task) && self.state.blocked.is_some() {
            Stop::Blocked
        } else if is_locked_out {
            Stop::Locked
        } else if has_task {
            Stop::Waiting
        } else {
            Stop::Busy
        }
    }

    /// Whether the next request waits for a lock.
    pub fn is_locked_out(&self) -> bool {
        self.contender.as_ref().is_some_and(|contender| contender.is_suspended())
    }

    /// Ready once that request has its turn. Others wait behind it until it has had another try.
    pub fn poll_turn(&self, cx: &Context) -> Poll<()> {
        self.contender.as_ref().map_or(Poll::Ready(()), |contender| contender.poll_turn(cx))
    }

    /// Gives up the next request's place at a lock, since it will not be tried again soon.
    pub fn give_up_turn(&mut self) {
        (self.contender, self.state.reruns) = (None, None);
    }

    /// Whether others may be queued behind the next request.
    pub fn has_turn(&self) -> bool {
        self.contender.as_ref().is_some_and(|contender| contender.has_place())
    }

    /// Lets those others go first. The request keeps its age.
    pub fn step_aside(&mut self) {
        if let Some(contender) = &mut self.contender {
            contender.step_aside();
        }
    }

    /// Waits, after [`Stop::Waiting`], until the next request is worth another try.
    pub async fn wait(&mut self) {
        self.client.mark_waiting();
        if let Some(task) = &mut self.state.task {
            task.wait().await;
        } else if let Some(member) = &self.shared.member {
            // It is boxed, so that every connection's task need not have room for it.
            Box::pin(self.dispatcher.follower.wait(member)).await;
        }
        self.client.mark_active(Instant::now());
    }

    /// Gives what it was before.
    pub fn set_trial(&mut self, trial: Trial) -> Trial {
        mem::replace(&mut self.state.trial, trial)
    }

    /// The kind of job that the next request is.
    pub fn job_kind(&self, buffers: &Buffers) -> JobKind {
        /// Enough of a script's text to tell it from others, and quick to hash.
        const TELLING: usize = 1024;
        let next = buffers.batch.requests.get(buffers.answered);
        let Some((parsed, &(command, counter))) =
            next.and_then(|parsed| Some((parsed, parsed.command.as_ref().ok()?)))
        else {
            return JobKind { id: 0, runs_script: false };
        };
        if command.is(RUNS_SCRIPT) {
            let script = buffers.batch.request(command, parsed, &buffers.input, &[]).word(1);
            let telling = (script.len(), &script[..script.len().min(TELLING)]);
            let hash = foldhash::fast::FixedState::default().hash_one(telling);
            return JobKind { id: hash as usize, runs_script: true };
        }
        let runs_script = command.is(RUNS_QUEUE) && self.dispatcher.transaction.has_queued_script();
        JobKind { id: counter.into(), runs_script }
    }
}
