//! What a handler works with, and what happens around a call to it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use skipkv_collections::Probe;
use skipkv_engine::{Access, Busy, Caller, Db, LockSet, MOST_LATCHED, Record, Scratch, Undoable};
use skipkv_protocol::{Dialect, Form};

use super::deferred::Deferred;
use super::fail::{Fail, Outcome, error};
use super::flags::{EMPTIES, FAST, Flags, GROWS, NO_AUTH, READ, WRITE};
use super::reply::Reply;
use super::request::{LockPlan, Request};
use super::scripts::{Scripts, Trial};
use super::shared::Shared;
use super::spec::Spec;
use super::state::ClientState;
use crate::clients::Client;
use crate::config::size_text;
use crate::observe::{Tally, Timer};

pub type Handler = fn(&mut Context, &Request) -> Outcome;

pub struct Context<'a> {
    pub shared: &'a Shared,
    pub client: &'a Client,
    pub state: &'a mut ClientState,
    pub access: Access<'a>,
    pub reply: Reply<'a>,
    pub form: Form,
    pub tally: Tally,
    pub deferred: Deferred,
    pub scripts: Scripts,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(
        shared: &'a Shared,
        client: &'a Client,
        state: &'a mut ClientState,
        (caller, scratch): (Caller, &'a mut Scratch),
        output: &'a mut Vec<u8>,
    ) -> Self {
        let mut access = Access::new(&shared.keyspace, client.db.load(Relaxed), caller, scratch);
        if state.trial == Trial::UnderWay {
            access.hurry();
        }
        let account = (!access.is_worker()).then_some(&client.account);
        let reply = Reply::new(output, shared.config.limits.reply, &shared.client_memory, account);
        let (tally, deferred, scripts) = Default::default();
        Context {
            shared,
            client,
            state,
            access,
            reply,
            form: Form::Array,
            tally,
            deferred,
            scripts,
        }
    }

    /// Gets ready to answer a request of this form, and says where its reply starts.
    #[inline]
    pub fn begin(&mut self, form: Form) -> usize {
        self.form = form;
        self.choose_dialect();
        self.access.begin_command();
        self.reply.begin()
    }

    #[inline]
    pub fn choose_dialect(&mut self) {
        self.reply.set_dialect(self.client.dialect(self.form));
    }

    /// Whether the client subscribes in a dialect where messages look like replies.
    #[inline]
    pub fn is_only_subscriber(&self) -> bool {
        self.state.subscriptions.is_some() && self.client.dialect(self.form) != Dialect::Resp3
    }

    /// Whether the command that has just run cannot be called undone: it wrote keys, or acted otherwise.
    #[inline]
    pub fn has_acted(&mut self, command: &Spec) -> bool {
        std::mem::take(&mut self.deferred.has_acted) || self.has_written(command)
    }

    #[inline]
    pub fn has_written(&self, command: &Spec) -> bool {
        self.access.revision().is_some() && !command.is(READ)
    }

    pub fn select(&mut self, db: Db) {
        self.access.select(db);
        self.client.db.store(db, Relaxed);
    }

    /// Adds what has been counted here to the server's counters.
    #[inline]
    pub fn publish_tally(&mut self) {
        self.shared.stats.add(std::mem::take(&mut self.tally));
    }

    /// Whether commands with these flags, and of this size together, may run now. It evicts keys
    /// for them if need be.
    #[inline(always)]
    pub fn admit(&mut self, flags: Flags, size: usize) -> Outcome {
        let keyspace = &self.shared.keyspace;
        if !self.state.authenticated && flags & NO_AUTH == 0 {
            return Err(error("NOAUTH Authentication required."));
        }
        if flags & WRITE != 0
            && let Some(refusal) = self.write_refusal()
            && !(flags & EMPTIES != 0 && keyspace.takes_flush_all())
        {
            return Err(error(refusal));
        }
        if flags & GROWS != 0 && !self.make_room(size)? {
            return Err(out_of_memory(self.shared));
        }
        Ok(())
    }

    /// The error to give write commands, if they cannot run here now.
    #[inline(always)]
    pub fn write_refusal(&self) -> Option<String> {
        match &self.shared.member {
            Some(member) if self.access.is_replica() => Some(member.write_refusal()),
            _ => self.shared.keyspace.write_refusal(),
        }
    }

    /// Whether `--max-memory` allows a write of this size, after any evictions.
    #[inline(always)]
    pub fn make_room(&mut self, size: usize) -> Result<bool, Busy> {
        let is_limited = self.shared.keyspace.budget().max_memory().is_some();
        if is_limited { self.access.make_room(size) } else { Ok(true) }
    }

    /// Calls a handler, answers for it if it fails, and says whether it succeeded.
    #[inline(always)]
    pub fn run(&mut self, handler: Handler, request: &Request) -> Result<bool, Busy> {
        let start = self.reply.position();
        let outcome = handler(self, request).and_then(|()| match self.reply.room() {
            0 => self.at_reply_limit(request.command, start),
            _ => Ok(()),
        });
        self.conclude(start, outcome)
    }

    /// Answers for a command that has failed, and says whether it succeeded.
    #[inline(always)]
    pub fn conclude(&mut self, start: usize, outcome: Outcome) -> Result<bool, Busy> {
        match outcome {
            Ok(()) => Ok(true),
            Err(fail) => self.take_back_reply(start, fail).map(|()| false),
        }
    }

    /// [`run`](Self::run) for a command of a transaction or script. It is counted at the commit.
    #[inline]
    pub fn run_nested(
        &mut self,
        handler: Handler,
        request: &Request,
        counter: u8,
    ) -> Result<(), Busy> {
        let timer = Timer::start(request.command.is(FAST));
        let has_succeeded = self.run(handler, request)?;
        if request.command.is(GROWS) {
            self.access.check_claim()?;
        }
        let calls = self.deferred.calls(counter);
        calls.ran += 1;
        calls.failed += i64::from(!has_succeeded);
        calls.nanos += timer.map_or(0, |timer| timer.nanos_until(Instant::now()));
        Ok(())
    }

    /// Refuses a long description such as `INFO`, of which a transaction can ask for millions.
    /// Commands that change something have checked beforehand or reply briefly.
    #[cold]
    fn at_reply_limit(&self, command: &Spec, start: usize) -> Outcome {
        const SHORT: usize = 64;
        let stands = command.is(WRITE | FAST) || self.reply.position() - start <= SHORT;
        if stands { Ok(()) } else { self.reply.check_size() }
    }

    /// Puts an error, or nothing for now, in place of the reply from `start` on.
    #[cold]
    pub fn take_back_reply(&mut self, start: usize, fail: Fail) -> Result<(), Busy> {
        self.reply.rewind(start);
        let Fail::Error(message) = fail else { return Err(Busy) };
        self.reply_error(&message);
        Ok(())
    }

    /// Says something about a key without using it, and counts the hit or miss.
    #[inline]
    pub fn peek<T>(&mut self, key: &Probe, read: impl FnOnce(Record) -> T) -> Outcome<Option<T>> {
        let found = self.access.get(key, |record| record.map(read))?;
        self.tally.count_lookups(found.is_some().into(), 1);
        Ok(found)
    }

    /// Shows `read` a key whose value is wanted, and counts the hit or miss.
    #[inline(always)]
    pub fn lookup<T>(
        &mut self,
        key: &Probe,
        read: impl FnOnce(&mut Reply, Option<Record>) -> Outcome<T>,
    ) -> Outcome<T> {
        let (reply, tally) = (&mut self.reply, &mut self.tally);
        self.access.fetch(key, |record| {
            read(reply, record).inspect(|_| tally.count_lookups(record.is_some().into(), 1))
        })?
    }

    #[inline]
    pub fn contains(&mut self, key: &Probe) -> Outcome<bool> {
        Ok(self.peek(key, |_| ())?.is_some())
    }

    pub fn lock_plan(&self) -> LockPlan<'a> {
        LockPlan { shared: self.shared, db: self.access.db(), set: LockSet::default() }
    }

    /// Runs `work` as one step on all that a request touches. If it can turn out to be too much for
    /// a worker, it must do so before it changes anything.
    pub fn atomically<T>(
        &mut self,
        request: &Request,
        work: impl FnOnce(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        // A transaction has locked all that its commands touch.
        if self.access.is_locked() {
            return work(self);
        }
        let db = self.access.db();
        let keys = request.keys.iter().map(|key| (db, key.key()));
        let needs_lock = request.locks.is_some() || keys.len() > MOST_LATCHED;
        if needs_lock || !self.access.try_latch(keys, Undoable::No) {
            let mut plan = self.lock_plan();
            plan.add(request);
            self.access.lock(plan.set, Undoable::No)?;
        }
        self.carry_out(work)
    }

    /// Runs `work` in the transaction that has just begun, and ends that. If it fails with [`Fail::Busy`],
    /// or because a cache cannot hold its writes, it leaves no trace.
    #[inline]
    pub fn carry_out<T>(&mut self, work: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        let (db, tally) = (self.access.db(), self.tally);
        let outcome = work(self);
        if matches!(outcome, Err(Fail::Busy)) || outcome.is_err() && self.access.has_refused_write()
        {
            self.access.abort();
            self.select(db);
            self.tally = tally;
            self.deferred.discard();
        } else {
            self.access
                .commit_and(|revision| self.deferred.commit(self.shared, self.client, revision));
        }
        outcome
    }

    /// Runs `read` on the keys of a request at one instant: first optimistically, and again under
    /// a lock if a write overlapped.
    pub fn read_together<T>(
        &mut self,
        request: &Request,
        mut read: impl FnMut(&mut Self) -> Outcome<T>,
    ) -> Outcome<T> {
        if let Some(witness) = self.access.start_optimistic(request.keys) {
            let start = self.reply.position();
            let outcome = read(self);
            if self.access.finish_optimistic(witness) {
                return outcome;
            }
            self.reply.rewind(start);
        }
        self.atomically(request, read)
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

    pub fn reply_error(&mut self, message: &str) {
        self.tally.errors += 1;
        self.reply.error(message);
    }
}

#[cold]
pub fn out_of_memory(shared: &Shared) -> Fail {
    let limit = shared.keyspace.budget().max_memory().unwrap_or(0);
    error(format!(
        "OOM command not allowed when used memory > 'maxmemory'. The limit is {} (--max-memory).",
        size_text(limit as usize)
    ))
}
