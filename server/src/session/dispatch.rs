//! Refuses, queues or runs one request, and runs the commands that act on the session itself.

use std::sync::atomic::Ordering::Relaxed;

use skipkv_engine::Busy;

use super::batch::{AfterRefusal, Refusal};
use super::follower::Follower;
use super::queued::discarded_because;
use super::transaction::{BatchPlace, Multi};
use crate::exec::fail::{Fail, Outcome, error};
use crate::exec::resolve::Resolved;
use crate::exec::{
    Action, ClientState, Command, Context, Control, NO_MULTI, Request, UNQUEUED, WHILE_SUBSCRIBED,
};
use crate::observe::Calls;

/// What a connection has under way between requests.
#[derive(Default)]
pub struct Dispatcher {
    pub transaction: Multi,
    pub follower: Follower,
}

impl Dispatcher {
    #[inline]
    pub fn queues(&self, command: &Command) -> bool {
        self.transaction.is_queueing() && !command.is(UNQUEUED)
    }

    #[inline]
    pub fn dispatch(
        &mut self,
        cx: &mut Context,
        request: &Request,
        (command, counter): Resolved,
        place: BatchPlace,
    ) -> Result<(), Busy> {
        let queued = self.queues(command);
        let mut admitted = cx.admit(command.flags, request.size());
        if matches!(admitted, Err(Fail::Busy)) {
            return Err(Busy);
        }
        if cx.is_only_subscriber() && !command.is(WHILE_SUBSCRIBED) {
            admitted = Err(not_while_subscribed(command.name));
        }
        if queued && command.is(NO_MULTI) {
            admitted = Err(error("ERR Command not allowed inside a transaction"));
        }
        if queued && admitted.is_ok() {
            admitted = self.transaction.enqueue(cx, request, place);
        }
        if let Err(Fail::Error(message)) = admitted {
            self.refuse(
                cx,
                &Refusal {
                    message: message.into(),
                    then: AfterRefusal::of(command),
                    counter: Some(counter),
                },
            );
        } else if !queued {
            let has_succeeded = match command.action {
                Action::Run(handler) => cx.run(handler, request)?,
                Action::Control(control) => self.control(cx, control, request, place)?,
            };
            let calls = Calls { ran: 1, failed: (!has_succeeded).into(), ..Calls::default() };
            cx.shared.stats.commands.add(counter, &calls);
        }
        Ok(())
    }

    /// Answers a request that will not run. That dooms a transaction being queued.
    #[cold]
    pub fn refuse(&mut self, cx: &mut Context, refusal: &Refusal) {
        let &Refusal { ref message, then, counter } = refusal;
        counter.inspect(|&counter| cx.shared.stats.commands.add(counter, &Calls::REJECTED));
        cx.state.blocked = None;
        cx.state.closing |= then == AfterRefusal::Close;
        if then == AfterRefusal::EndTransaction {
            self.transaction = Multi::default();
            return cx.reply_error(&discarded_because(message));
        }
        self.transaction.doom();
        cx.reply_error(message);
    }

    #[inline(never)]
    fn control(
        &mut self,
        cx: &mut Context,
        control: Control,
        request: &Request,
        place: BatchPlace,
    ) -> Result<bool, Busy> {
        let start = cx.reply.position();
        let outcome = match control {
            Control::Multi => self.transaction.multi(cx),
            Control::Exec => self.transaction.exec(cx, request, place),
            Control::Discard => self.transaction.discard(cx),
            Control::Watch => self.transaction.watch(cx, request),
            Control::Unwatch => self.transaction.unwatch(cx),
            Control::Reset => self.reset(cx),
        };
        cx.conclude(start, outcome)
    }

    fn reset(&mut self, cx: &mut Context) -> Outcome {
        if let Some(subscriptions) = &mut cx.state.subscriptions {
            if subscriptions.is_slow_to_end() {
                cx.access.require_blocking()?;
            }
            subscriptions.clear();
        }
        (*self, *cx.state) = (Dispatcher::default(), ClientState::new(cx.shared));
        cx.select(0);
        cx.client.resp3.store(false, Relaxed);
        cx.client.labels.lock().name = Box::default();
        cx.reply.status("RESET");
        Ok(())
    }
}

#[cold]
fn not_while_subscribed(command: &str) -> Fail {
    error(format!(
        "ERR Can't execute '{command}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET \
         are allowed in this context"
    ))
}
