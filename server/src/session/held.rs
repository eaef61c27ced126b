//! Replies that may not be sent until every write that they acknowledge or show is durable.
//!
//! If such a write is lost instead, an error takes the reply's place in the output. The messages that
//! the connection has published go out ahead of its replies.

use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use skipkv_engine::Span;
use skipkv_protocol::{Dialect, ReplyWriter};

use crate::clients::Client;
use crate::cluster::{NO_MAJORITY, Role, Tenure, UNCERTAIN};
use crate::exec::{Command, Context, READ, Shared};

#[derive(Default)]
pub struct Held {
    replies: Vec<HeldReply>,
    /// The last revision before the commands that are running now.
    before: u64,
    /// On a cluster's leader, the tenure in which all of the commands ran.
    tenure: Option<Arc<Tenure>>,
    /// Whether one of the commands wrote, and whether one needed the latest data.
    has_writes: bool,
    has_reads: bool,
    /// Roughly the size of their writes, which the pipeline keeps until they are durable.
    pub written_bytes: usize,
}

struct HeldReply {
    /// Where it lies in the output.
    place: Range<usize>,
    /// The revisions that it depends on.
    span: Span,
    /// Its command wrote keys or published messages.
    has_acted: bool,
}

impl Held {
    /// Gets ready for commands that run in this role. It gives false if the replies that it holds
    /// are of another tenure, and have to be settled first.
    #[inline]
    pub(super) fn begin_batch(&mut self, shared: &Shared, role: Option<&Role>) -> bool {
        self.before = shared.keyspace.pipeline().last_revision();
        let tenure = role.and_then(Role::tenure);
        if self.replies.is_empty() {
            self.tenure = tenure.cloned();
        }
        self.tenure.as_ref().map(Arc::as_ptr) == tenure.map(Arc::as_ptr)
    }

    /// Holds the reply from `start` on, to a command that uses keys.
    #[inline]
    pub(super) fn note(&mut self, cx: &mut Context, command: &Command, start: usize) {
        let own = cx.access.revision().filter(|_| !command.is(READ));
        let span = match own {
            Some(own) => Span::of_write(own),
            None => {
                Span { before: self.before, after: cx.shared.keyspace.pipeline().last_revision() }
            }
        };
        self.has_writes |= own.is_some();
        self.written_bytes += own.map_or(0, |_| cx.access.spent().max(1));
        self.has_reads |= !(command.is(READ) && cx.state.reads_stale);
        let has_acted = cx.has_acted(command);
        self.replies.push(HeldReply { place: start..cx.reply.position(), span, has_acted });
    }

    /// Call it when more requests arrive. The writes so far may have been committed before that, so
    /// they confirm the leader for no read.
    pub fn expect_later_requests(&mut self) {
        self.has_writes = false;
    }

    /// Whether [`settle`](Self::settle) has nothing to do.
    #[inline]
    pub fn is_settled(&self, client: &Client) -> bool {
        self.replies.is_empty() && client.message_ticket.load(Relaxed) == 0
    }

    /// Waits until the replies may be sent, and puts errors in place of those that may not. It gives
    /// false if the connection must close, because the fate of a write is uncertain.
    pub async fn settle(
        &mut self,
        shared: &Arc<Shared>,
        client: &Client,
        output: &mut Vec<u8>,
    ) -> bool {
        let is_certain = self.settle_replies(shared, output).await;
        if shared.holds_messages_of(client) {
            Box::pin(shared.release_messages(client)).await;
        }
        client.message_ticket.store(0, Relaxed);
        is_certain
    }

    async fn settle_replies(&mut self, shared: &Shared, output: &mut Vec<u8>) -> bool {
        let Some(revision) = self.replies.last().map(|reply| reply.span.after) else { return true };
        // The commit of a write confirms the leader too, and all these requests had arrived by then.
        let confirms = mem::take(&mut self.has_reads) & !mem::take(&mut self.has_writes);
        let mut is_certain = true;
        if let Some(store) = &shared.store {
            let log = store.log();
            if !log.watermark().is_settled(revision) {
                // Boxed, so that every connection's task need not have room for it.
                Box::pin(log.settle(revision)).await;
            }
            self.replace_lost(shared, output, |reply| log.watermark().loss(reply.span));
        } else if let Some((member, tenure)) = shared.member.as_ref().zip(self.tenure.take())
            && !Box::pin(member.settle(&tenure, revision, confirms)).await
        {
            is_certain = !self.replies.iter().any(|reply| reply.has_acted);
            self.replace_lost(shared, output, |reply| {
                Some(if reply.has_acted { UNCERTAIN } else { NO_MAJORITY }.into())
            });
        }
        self.replies.clear();
        self.written_bytes = 0;
        is_certain
    }

    /// Puts an error in place of each reply for which `loss` gives one.
    fn replace_lost(
        &self,
        shared: &Shared,
        output: &mut Vec<u8>,
        loss: impl Fn(&HeldReply) -> Option<String>,
    ) {
        let mut corrected = Vec::new();
        let mut copied = 0;
        for reply in &self.replies {
            if let Some(error) = loss(reply) {
                corrected.extend_from_slice(&output[copied..reply.place.start]);
                ReplyWriter::new(&mut corrected, Dialect::Resp2).error(&error);
                copied = reply.place.end;
                shared.stats.errors.add(1);
            }
        }
        if !corrected.is_empty() {
            output.splice(..copied, corrected);
        }
    }
}
