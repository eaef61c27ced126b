//! Replies that may not be sent until the log has every write that they acknowledge or show.

use std::ops::Range;

use skipkv_engine::disk::{Log, Span};
use skipkv_protocol::{Dialect, ReplyWriter};

use crate::exec::{Command, Context, READ, USES_KEYS};

#[derive(Default)]
pub struct Held {
    /// The replies that depend on keys, and where each lies in the output.
    replies: Vec<(Range<usize>, Span)>,
}

impl Held {
    /// Notes the reply from `start` on, to a command that ran after the revision `before`.
    #[inline]
    pub(super) fn note(
        &mut self,
        cx: &mut Context,
        command: &Command,
        start: usize,
        log: &Log,
        before: u64,
    ) {
        if command.is(USES_KEYS) {
            // A write stands or falls with its own revision, whatever came before or after it.
            let own = cx.access.revision().filter(|_| !command.is(READ));
            let span = match own {
                Some(own) => Span { before: own - 1, after: own },
                None => Span { before, after: log.revision() },
            };
            self.replies.push((start..cx.reply.position(), span));
        }
    }

    /// How far the log must be settled before [`release`](Self::release), if anything is held.
    #[inline]
    pub fn revision(&self) -> Option<u64> {
        self.replies.last().map(|(_, span)| span.after)
    }

    /// Puts an error in place of each reply that the log has let down, and says how many it did.
    pub fn release(&mut self, log: &Log, output: &mut Vec<u8>) -> usize {
        let (mut corrected, mut copied, mut errors) = (Vec::new(), 0, 0);
        for (reply, span) in self.replies.drain(..) {
            if let Some(message) = log.loss(span) {
                corrected.extend_from_slice(&output[copied..reply.start]);
                ReplyWriter::new(&mut corrected, Dialect::Resp2).error(&message);
                (copied, errors) = (reply.end, errors + 1);
            }
        }
        if errors > 0 {
            output.splice(..copied, corrected);
        }
        errors
    }
}
