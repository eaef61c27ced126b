//! A leader's replies, which may not be sent until the cluster has confirmed them.

use std::ops::Range;
use std::sync::Arc;

use skipkv_protocol::{Dialect, ReplyWriter};

use crate::cluster::{Member, NO_MAJORITY, Role, Tenure, UNCERTAIN};
use crate::exec::{Command, Context, READ};

#[derive(Default)]
pub struct Uncommitted {
    /// Where each lies in the output, and whether its command wrote or published.
    replies: Vec<(Range<usize>, bool)>,
    /// The tenure that they ran in, and the last revision that they made or saw.
    after: Option<(Arc<Tenure>, u64)>,
    has_writes: bool,
    has_reads: bool,
}

/// The replies that a tenure's end has turned into errors.
pub struct Lost {
    pub errors: usize,
    pub is_uncertain: bool,
}

impl Uncommitted {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.replies.is_empty()
    }

    /// Whether commands that run in this role can wait together with these.
    pub(super) fn goes_with(&self, role: &Role) -> bool {
        let is_same = |(own, _): &(_, _)| role.tenure().is_some_and(|new| Arc::ptr_eq(own, new));
        self.after.as_ref().is_none_or(is_same)
    }

    /// Notes the reply from `start` on, to a command that uses keys.
    #[inline]
    pub(super) fn note(&mut self, cx: &mut Context, command: &Command, start: usize) {
        self.has_writes |= cx.has_written(command);
        self.has_reads |= !(command.is(READ) && cx.state.reads_stale);
        self.replies.push((start..cx.reply.position(), cx.has_acted(command)));
    }

    /// Call it after the last command, while it is still in its role.
    pub(super) fn end_turn(&mut self, tenure: &Arc<Tenure>, revision: u64) {
        if !self.is_empty() {
            self.after = Some((Arc::clone(tenure), revision));
        }
    }

    /// Waits until the replies may be sent, or puts errors in their place.
    pub async fn settle(&mut self, member: &Member, output: &mut Vec<u8>) -> Result<(), Lost> {
        let Uncommitted { replies, after, has_writes, has_reads } = self;
        let Some((tenure, revision)) = after.take() else { return Ok(()) };
        // The commit of a write confirms the leader too, and all these requests had arrived by then.
        let confirms = std::mem::take(has_reads) & !std::mem::take(has_writes);
        if member.settle(&tenure, revision, confirms).await {
            replies.clear();
            return Ok(());
        }
        let is_uncertain = replies.iter().any(|&(_, has_acted)| has_acted);
        let (mut corrected, mut copied, errors) = (Vec::new(), 0, replies.len());
        for (reply, has_acted) in replies.drain(..) {
            corrected.extend_from_slice(&output[copied..reply.start]);
            let error = if has_acted { UNCERTAIN } else { NO_MAJORITY };
            ReplyWriter::new(&mut corrected, Dialect::Resp2).error(error);
            copied = reply.end;
        }
        output.splice(..copied, corrected);
        Err(Lost { errors, is_uncertain })
    }
}
