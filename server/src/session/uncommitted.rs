//! A leader's replies, which may not be sent until the cluster has confirmed them.

use std::ops::Range;
use std::sync::Arc;

use skipkv_protocol::{Dialect, ReplyWriter};

use crate::cluster::{Member, NO_MAJORITY, Role, Tenure, UNCERTAIN};
use crate::command::{Command, Context, READ};

#[derive(Default)]
pub struct Uncommitted {
    /// Where each lies in the output, and whether its command changed something.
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
    pub(super) fn note(&mut self, cx: &Context, command: &Command, start: usize) {
        let is_write = cx.access.revision().is_some() && !command.is(READ);
        self.has_writes |= is_write;
        self.has_reads |= !(command.is(READ) && cx.state.reads_stale);
        self.replies.push((start..cx.reply.position(), is_write));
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
        let is_uncertain = std::mem::take(has_writes);
        if member.settle(&tenure, revision, std::mem::take(has_reads) && !is_uncertain).await {
            replies.clear();
            return Ok(());
        }
        let (mut corrected, mut copied, errors) = (Vec::new(), 0, replies.len());
        for (reply, is_write) in replies.drain(..) {
            corrected.extend_from_slice(&output[copied..reply.start]);
            let error = if is_write { UNCERTAIN } else { NO_MAJORITY };
            ReplyWriter::new(&mut corrected, Dialect::Resp2).error(error);
            copied = reply.end;
        }
        output.splice(..copied, corrected);
        Err(Lost { errors, is_uncertain })
    }
}
