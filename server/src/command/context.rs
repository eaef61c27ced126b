//! What a handler works with, and the checks that come before it runs.

use std::sync::atomic::Ordering::Relaxed;

use skipkv_collections::Probe;
use skipkv_protocol::{Dialect, Form, ReplyWriter};

use super::batch::{AfterRefusal, Request};
use super::fail::{Fail, Outcome, error, too_large};
use super::handlers::save::Saving;
use super::handlers::transaction::{self, Queue};
use super::spec::{Command, FAST, Flags, GROWS, NO_AUTH, NO_MULTI, UNQUEUED, WRITE};
use crate::clients::Client;
use crate::config::size_text;
use crate::keyspace::{Access, Busy, Record, WORKER_BUDGET, Watch};
use crate::shared::Shared;

/// Locking more keys than this one by one would cost more than locking everything.
const MOST_LOCKS: usize = 1 << 16;

/// What a connection remembers between requests.
pub struct State {
    pub authenticated: bool,
    pub closing: bool,
    /// The commands since `MULTI`.
    pub queue: Option<Box<Queue>>,
    pub watch: Option<Box<Watch>>,
    pub saving: Option<Box<Saving>>,
}

impl State {
    pub fn new(shared: &Shared) -> State {
        let authenticated = shared.password.is_none();
        State { authenticated, closing: false, queue: None, watch: None, saving: None }
    }
}

pub struct Context<'a> {
    pub shared: &'a Shared,
    pub client: &'a Client,
    pub state: &'a mut State,
    pub access: Access<'a>,
    pub reply: ReplyWriter<'a>,
    pub form: Form,
    /// Where the reply under way would pass `--max-reply-size`.
    reply_ends: usize,
}

impl<'a> Context<'a> {
    pub fn new(
        shared: &'a Shared,
        client: &'a Client,
        state: &'a mut State,
        access: Access<'a>,
        reply: ReplyWriter<'a>,
    ) -> Self {
        Context { shared, client, state, access, reply, form: Form::Array, reply_ends: 0 }
    }

    /// Gets ready to answer a request of this form, and says where its reply starts.
    #[inline]
    pub fn begin_reply(&mut self, form: Form) -> usize {
        self.form = form;
        self.choose_dialect();
        self.reply_ends = self.reply.position() + self.shared.config.limits.reply;
        self.reply.position()
    }

    #[inline]
    pub fn choose_dialect(&mut self) {
        self.reply.set_dialect(match self.form {
            Form::Line => Dialect::Line,
            Form::Array if self.client.resp3.load(Relaxed) => Dialect::Resp3,
            Form::Array => Dialect::Resp2,
        });
    }

    /// Refuses, queues or runs a request.
    #[inline]
    pub fn dispatch(&mut self, request: &Request, counter: u8) -> Result<(), Busy> {
        let command = request.command;
        let queued = self.state.queue.is_some() && !command.is(UNQUEUED);
        let mut admitted = self.admit(command.flags);
        if queued && command.is(NO_MULTI) {
            admitted = Err(error("ERR Command not allowed inside a transaction"));
        }
        if queued && admitted.is_ok() {
            admitted = transaction::enqueue(self, request, counter);
        }
        match admitted {
            Err(Fail::Error(message)) => self.refuse(&message, AfterRefusal::of(command)),
            _ if queued => {}
            _ => self.run(request, counter)?,
        }
        Ok(())
    }

    /// Whether commands with these flags may run now.
    #[inline]
    pub fn admit(&self, flags: Flags) -> Outcome {
        let Shared { keyspace, config, .. } = self.shared;
        if !self.state.authenticated && flags & NO_AUTH == 0 {
            return Err(error("NOAUTH Authentication required."));
        }
        if let Some(limit) = config.limits.memory
            && flags & GROWS != 0
            && keyspace.exceeds(limit as u64)
        {
            return Err(out_of_memory(limit));
        }
        match flags & WRITE {
            0 => Ok(()),
            _ => keyspace.write_refusal().map_or(Ok(()), |refusal| Err(error(refusal))),
        }
    }

    /// Calls the handler, and answers for it if it fails.
    #[inline(always)]
    pub fn run(&mut self, request: &Request, counter: u8) -> Result<(), Busy> {
        let start = self.reply.position();
        let mut outcome = (request.command.run)(self, request);
        if self.reply.position() > self.reply_ends {
            outcome = outcome.and_then(|()| self.past_reply_limit(request.command, start));
        }
        if let Err(fail) = outcome {
            self.reply.rewind(start);
            let Fail::Error(message) = fail else { return Err(Busy) };
            self.shared.stats.errors.add(1);
            self.reply.error(&message);
        }
        self.shared.stats.count_command(counter);
        Ok(())
    }

    /// Refuses a long description such as `INFO`, of which a transaction can ask for millions.
    /// Commands that change something have checked beforehand or reply briefly, and `EXEC` has run.
    #[cold]
    fn past_reply_limit(&self, command: &Command, start: usize) -> Outcome {
        const SHORT: usize = 64;
        let stands = command.is(WRITE | FAST | UNQUEUED) || self.reply.position() - start <= SHORT;
        if stands { Ok(()) } else { Err(self.reply_too_large()) }
    }

    /// Answers a request that will not run. That dooms a transaction being queued.
    #[cold]
    pub fn refuse(&mut self, message: &str, then: AfterRefusal) {
        self.shared.stats.errors.add(1);
        self.state.closing |= then == AfterRefusal::Close;
        if then == AfterRefusal::EndTransaction {
            (self.state.queue, self.state.watch) = (None, None);
            return self.reply.error(&transaction::discarded_because(message));
        }
        self.state.queue.iter_mut().for_each(|queue| queue.doom());
        self.reply.error(message);
    }

    /// Reads a key, and counts the hit or miss.
    #[inline]
    pub fn lookup(&mut self, key: &Probe) -> Outcome<Option<Record<'a>>> {
        let record = self.access.get(key)?;
        self.shared.stats.count_lookup(record.is_some());
        Ok(record)
    }

    /// Runs `work` as one step on these encoded keys, of which there are `count`.
    pub fn atomically<'k, T>(
        &mut self,
        count: usize,
        keys: impl Iterator<Item = &'k [u8]>,
        work: impl FnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        if count > WORKER_BUDGET {
            self.access.require_patience()?;
        }
        if count > MOST_LOCKS {
            return self.exclusively(work);
        }
        self.holding(|access| access.lock(keys), work)
    }

    /// [`atomically`](Self::atomically) on the keys of a request.
    pub fn with_keys_locked<T>(
        &mut self,
        request: &Request,
        work: impl FnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        self.atomically(request.keys.len(), request.keys.iter().map(Probe::key), work)
    }

    /// Runs `work` while no other read or write runs.
    pub fn exclusively<T>(&mut self, work: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        self.holding(Access::lock_everything, work)
    }

    fn holding<T>(
        &mut self,
        lock: impl FnOnce(&mut Access<'a>) -> Result<(), Busy>,
        work: impl FnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        // A transaction has locked all that its commands touch.
        if self.access.is_holding() {
            return work(self);
        }
        lock(&mut self.access)?;
        let outcome = work(self);
        self.access.commit();
        outcome
    }

    /// Runs `read` on the keys of a request at one instant: first without locks, and again with
    /// them if a write overlapped.
    pub fn read_together<T>(
        &mut self,
        request: &Request,
        mut read: impl FnMut(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        let few = request.keys.len() <= WORKER_BUDGET;
        if few && !self.access.is_holding() && self.access.start_peeking() {
            let start = self.reply.position();
            let outcome = read(self);
            if self.access.finish_peeking() {
                return outcome;
            }
            self.reply.rewind(start);
        }
        self.with_keys_locked(request, read)
    }

    /// How many more bytes the reply may take.
    #[inline]
    pub fn reply_room(&self) -> ReplyRoom {
        ReplyRoom(self.reply_ends.saturating_sub(self.reply.position()))
    }

    #[cold]
    pub fn reply_too_large(&self) -> Fail {
        let message = too_large("the reply", self.shared.config.limits.reply, "--max-reply-size");
        error(message + "; ask for less at a time, as with LIMIT")
    }

    /// Replies with a value or with nothing.
    #[inline]
    pub fn reply_value(&mut self, value: Option<&[u8]>) -> Outcome {
        match value {
            Some(value) if !self.reply_room().fits(value) => return Err(self.reply_too_large()),
            Some(value) => self.reply.bulk(value),
            None => self.reply.null(),
        }
        Ok(())
    }

    #[inline]
    pub fn reply_integer(&mut self, number: impl TryInto<i64>) -> Outcome {
        self.reply.integer(number.try_into().unwrap_or(i64::MAX));
        Ok(())
    }

    #[inline]
    pub fn reply_ok(&mut self) -> Outcome {
        self.reply.ok();
        Ok(())
    }
}

/// Lets a command find out, before it changes anything, whether it will be able to answer.
#[derive(Clone, Copy)]
pub struct ReplyRoom(pub usize);

impl ReplyRoom {
    #[inline]
    pub fn fits(self, value: &[u8]) -> bool {
        let digits = || value.len().checked_ilog10().unwrap_or(0) as usize + 1;
        value.len() + 32 <= self.0 || value.len() + digits() + "$\r\n\r\n".len() <= self.0
    }
}

#[cold]
fn out_of_memory(limit: usize) -> Fail {
    error(format!(
        "OOM command not allowed when used memory > 'maxmemory'. The limit is {} (--max-memory).",
        size_text(limit)
    ))
}
