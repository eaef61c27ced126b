//! Whether a request may run on a member that is not leading.

use std::cell::Cell;

use crate::cluster::{Member, NO_MAJORITY, Role, UNCERTAIN, Wanted};
use crate::exec::{
    ClientState, Command, Context, NEEDS_LEADER, PUBLISHES, USES_KEYS, WATCHES, WRITE,
};

#[derive(Default)]
pub struct Follower {
    /// The outcome of the last wait. It holds only for the requests that had arrived before that began.
    verdict: Cell<Option<Result<(), &'static str>>>,
    /// What the next request has to wait for.
    wanted: Option<Wanted>,
}

pub enum Decision {
    /// The request runs. If it is a write, it is then refused with the leader's address.
    Run,
    Wait,
    Refuse(&'static str),
}

impl Follower {
    /// Forgets the verdict, which does not hold for requests that have just arrived.
    #[inline]
    pub fn forget(&self) {
        self.verdict.set(None);
    }

    #[inline]
    pub fn decide(
        &mut self,
        (member, role): (&Member, &Role),
        command: &Command,
        state: &ClientState,
        is_queued: bool,
    ) -> Decision {
        let (wanted, is_ready) = match self.verdict.get() {
            _ if !state.authenticated || state.task.is_some() => return Decision::Run,
            // A message that is published while the member is cut off might never leave it.
            _ if command.is(WRITE | NEEDS_LEADER | PUBLISHES) => {
                (Wanted::Leader, member.names_leader())
            }
            _ if is_queued || !command.is(USES_KEYS | WATCHES) => return Decision::Run,
            _ if state.reads_stale => (Wanted::Committed, true),
            verdict => (Wanted::Latest, verdict == Some(Ok(()))),
        };
        match self.verdict.get() {
            _ if is_ready && member.still_follows(role) => Decision::Run,
            Some(Err(error)) => Decision::Refuse(error),
            _ => {
                self.wanted = Some(wanted);
                Decision::Wait
            }
        }
    }

    /// Returns at once unless the last decision was to wait.
    pub async fn wait(&mut self, member: &Member) {
        let Some(wanted) = self.wanted.take() else { return };
        match member.prepare(wanted).await {
            Ok(false) => {}
            outcome => self.verdict.set(Some(outcome.map(drop))),
        }
    }
}

/// Takes back the reply from `start` on if the member has just begun to lead, since the command may
/// then have seen uncommitted writes.
#[inline]
pub fn recheck(
    cx: &mut Context,
    (member, role): (&Member, &Role),
    command: &Command,
    start: usize,
) {
    let has_acted = cx.has_acted(command);
    if !member.still_follows(role) {
        cx.reply.rewind(start);
        cx.reply_error(if has_acted { UNCERTAIN } else { NO_MAJORITY });
        cx.state.closing |= has_acted;
    }
}
