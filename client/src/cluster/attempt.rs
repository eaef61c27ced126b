//! One sending of a pipeline, and what of it may be sent again.
//!
//! Replies are handed over as they come, up to the first refusal or the `MULTI` before it. The
//! rest are held back. If none of their commands had an effect, those are sent again together, so
//! that the order of the pipeline is kept.

use super::session::Session;
use super::{CommandKind, MemberRefusal};
use crate::{Pipeline, Reply};

/// If more bytes of replies than this would have to be held back, the refusals go to the caller
/// instead.
const MOST_HELD_BYTES: usize = 64 << 20;

/// What the replies show about the member, from the weakest evidence to the strongest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Evidence {
    None,
    /// A script's reply says that it was refused, but a script can return any error.
    Claimed,
    Refused,
}

pub(super) struct Attempt<'a> {
    pipeline: &'a Pipeline,
    session: &'a mut Session,
    /// How many replies have been handed over. Those in `held` follow them.
    handed_over: usize,
    held: Vec<Reply>,
    held_bytes: usize,
    /// Whether a transaction is open after the latest reply. `session` lags behind, at the last
    /// reply that was handed over.
    in_transaction: bool,
    /// The commands from the first refusal on had no effect, if the member is to be believed.
    is_repeatable: bool,
    pub(super) evidence: Evidence,
    pub(super) uncertainty: Evidence,
    /// One of the refusals came from a script, so it proves nothing by itself.
    pub(super) has_claim: bool,
}

impl<'a> Attempt<'a> {
    pub(super) fn new(pipeline: &'a Pipeline, session: &'a mut Session) -> Self {
        Self {
            pipeline,
            in_transaction: session.in_transaction,
            session,
            handed_over: 0,
            held: Vec::new(),
            held_bytes: 0,
            is_repeatable: true,
            evidence: Evidence::None,
            uncertainty: Evidence::None,
            has_claim: false,
        }
    }

    pub(super) fn take<E>(
        &mut self,
        reply: Reply,
        on_reply: &mut impl FnMut(Reply) -> Result<(), E>,
    ) -> Result<(), E> {
        let (kind, _) = self.pipeline.request(self.handed_over + self.held.len());
        let had_no_effect = self.weigh_up(kind, &reply);
        let is_refused = self.evidence != Evidence::None;
        self.is_repeatable &= had_no_effect || !is_refused;
        if self.is_repeatable && (is_refused || self.in_transaction) {
            self.held_bytes += size(&reply);
            self.is_repeatable = self.held_bytes <= MOST_HELD_BYTES && self.session.can_move();
            if self.is_repeatable {
                self.held.push(reply);
                return Ok(());
            }
        }
        self.release(on_reply)?;
        self.hand_over(reply, on_reply)
    }

    /// Notes what a reply shows, and says whether its command is sure to have had no effect.
    fn weigh_up(&mut self, kind: CommandKind, reply: &Reply) -> bool {
        let (was_queued, failed) = (self.in_transaction, matches!(reply, Reply::Error(_)));
        match kind {
            CommandKind::Multi => self.in_transaction |= !failed,
            CommandKind::Exec => self.in_transaction = false,
            CommandKind::Discard | CommandKind::Reset => self.in_transaction &= failed,
            _ => {}
        }
        let is_claim = kind == CommandKind::Script && !was_queued;
        let weight = if is_claim { Evidence::Claimed } else { Evidence::Refused };
        match (MemberRefusal::of(reply), kind, reply) {
            (Some(MemberRefusal::NotRun), ..) => {
                self.evidence = self.evidence.max(weight);
                self.has_claim |= is_claim;
                true
            }
            (Some(MemberRefusal::Uncertain), ..) => {
                self.uncertainty = self.uncertainty.max(weight);
                false
            }
            (None, CommandKind::Exec, Reply::Error(message)) => message.starts_with("EXECABORT"),
            (None, CommandKind::Exec, Reply::Array(replies)) => {
                if replies
                    .iter()
                    .any(|reply| MemberRefusal::of(reply) == Some(MemberRefusal::NotRun))
                {
                    self.evidence = self.evidence.max(Evidence::Claimed);
                }
                false
            }
            (None, CommandKind::Script | CommandKind::Other, _) => {
                was_queued && (failed || matches!(reply, Reply::Status(text) if text == "QUEUED"))
            }
            (None, ..) => true,
        }
    }

    /// Whether the connection could be asked a question of our own without queueing it.
    pub(super) fn is_outside_transaction(&self) -> bool {
        !self.in_transaction
    }

    /// Gives the commands to send again, and those that set up their new connection. Call it once
    /// every reply has arrived.
    pub(super) fn repeat(&self) -> Option<(Pipeline, Pipeline)> {
        if self.evidence == Evidence::None || self.held.is_empty() {
            return None;
        }
        let (mut setup, mut rest) = (self.session.setup(), Pipeline::new());
        rest.block_time = self.pipeline.block_time;
        for index in 0..self.pipeline.len() {
            let (kind, request) = self.pipeline.request(index);
            if index >= self.handed_over {
                rest.push_encoded(kind, request);
            } else if kind == CommandKind::LoadScript {
                setup.push_encoded(kind, request);
            }
        }
        Some((rest, setup))
    }

    /// Hands over the replies that were held back.
    pub(super) fn release<E>(
        &mut self,
        on_reply: &mut impl FnMut(Reply) -> Result<(), E>,
    ) -> Result<(), E> {
        self.held_bytes = 0;
        let mut held = std::mem::take(&mut self.held).into_iter();
        held.try_for_each(|reply| self.hand_over(reply, on_reply))
    }

    fn hand_over<E>(
        &mut self,
        reply: Reply,
        on_reply: &mut impl FnMut(Reply) -> Result<(), E>,
    ) -> Result<(), E> {
        let (kind, request) = self.pipeline.request(self.handed_over);
        self.session.note(kind, request, &reply);
        self.handed_over += 1;
        on_reply(reply)
    }
}

fn size(reply: &Reply) -> usize {
    size_of::<Reply>()
        + match reply {
            Reply::Bytes(bytes) => bytes.len(),
            Reply::Status(text) | Reply::Error(text) => text.len(),
            Reply::Array(replies) => replies.iter().map(size).sum(),
            _ => 0,
        }
}
