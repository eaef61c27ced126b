//! Runs a script within its limits, and the commands that it calls.
//!
//! A script is tried on the worker, with small limits. One that passes them is undone, and runs
//! again on the blocking pool with the limits that the flags give.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use skipkv_collections::Probe;
use skipkv_engine::{Busy, Db, WORKER_BYTES};
use skipkv_protocol::{Dialect, ReplyWriter};
use smallvec::SmallVec;

use super::command::Action;
use super::context::{Context, Handler, out_of_memory};
use super::encoded_keys::EncodedKeys;
use super::fail::{self, Fail, Outcome, error};
use super::flags::{ADMIN, GROWS, NO_SCRIPT, PUBLISHES, WRITE};
use super::request::Request;
use super::rerun::Scope;
use super::resolve::{FIRST_DECLARED_KEY, Resolved, Unresolved, resolve};
use super::scripts::Trial;
use crate::clients::{Client, Ending};
use crate::config::size_text;
use crate::script::{
    Failure, Host, KillSwitch, Killable, Limits, Loaded, MOST_DEPTH, MemoryTotal, Stop,
};

const WORKER_TIME: Duration = Duration::from_millis(1);
const WORKER_MEMORY: usize = 4 << 20;
/// A call's keys are looked for among this many declared ones, which are locked and located.
const LOCATED_KEYS: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum ScriptMode {
    ReadWrite,
    ReadOnly,
}

/// Runs a script as a transaction, or as part of the one under way.
pub fn run(cx: &mut Context, request: &Request, loaded: &Loaded, mode: ScriptMode) -> Outcome {
    if loaded.script.is_slow.load(Relaxed) && cx.access.is_worker() {
        cx.access.require_blocking().inspect_err(|_| cx.state.trial = Trial::Deserved)?;
    }
    if cx.access.is_locked() {
        return run_locked(cx, request, loaded, mode);
    }
    let mut plan = cx.lock_plan();
    plan.add(request);
    cx.transact_scripts(plan.set, request.size(), Scope::OneScript, |cx| {
        run_locked(cx, request, loaded, mode)
    })
}

fn run_locked(cx: &mut Context, request: &Request, loaded: &Loaded, mode: ScriptMode) -> Outcome {
    if let Some(reruns) = &cx.state.reruns {
        reruns.check_not_stopped(cx.scripts.place)?;
    }
    let (shared, db, script) = (cx.shared, cx.access.db(), &*loaded.script);
    let flags = script.flags.unwrap_or_default();
    if script.flags.is_some() && !flags.no_writes {
        if mode == ScriptMode::ReadOnly {
            return Err(error("ERR Can not execute a script with write flag using *_ro command."));
        }
        if !flags.allow_oom && !cx.scripts.has_room {
            return Err(out_of_memory(shared));
        }
    }
    let (limits, began) = (limits(cx), (!cx.access.is_hurried()).then(Instant::now));
    let mut host = ScriptHost {
        declared: &request.keys[..request.keys.len().min(LOCATED_KEYS)],
        db,
        keys: std::mem::take(&mut cx.scripts.keys),
        reply_start: cx.reply.position(),
        messages_before: cx.deferred.message_count(),
        most_held: held(cx) + limits.memory,
        is_read_only: mode == ScriptMode::ReadOnly || flags.no_writes,
        may_grow: cx.scripts.has_room || flags.allow_oom,
        switch: Switch {
            killable: began.map(|_| shared.running_scripts.enter()),
            client: cx.client,
        },
        cx,
    };
    let keys = request.words_from(FIRST_DECLARED_KEY).take(request.keys.len());
    let args = request.words_from(FIRST_DECLARED_KEY + request.keys.len());
    let outcome = loaded.run(&mut host, &limits, keys, args);
    cx.scripts.keys = { host }.keys;
    cx.select(db);
    cx.choose_dialect();

    let is_slow = match (began, &outcome) {
        (Some(began), _) => began.elapsed() > WORKER_TIME,
        (None, Err(Failure::Stopped(stop))) => *stop == Stop::Time,
        (None, _) => false,
    };
    if script.is_slow.load(Relaxed) != is_slow {
        script.is_slow.store(is_slow, Relaxed);
    }
    outcome.map_err(|failure| match failure {
        Failure::Error(message) => error(message),
        Failure::Stopped(stop) => {
            if stop == Stop::GrewAtOnce && limits.are_final {
                cx.state.reruns.get_or_insert_default().grows_at_once = true;
            }
            if let Some(reason) = reason(cx, stop).filter(|_| limits.are_final) {
                let code = if cx.access.has_refused_write() { "OOM" } else { "ERR" };
                let message = format!("{code} {reason}; the script's writes have been undone");
                cx.state.reruns.get_or_insert_default().stopped.push((cx.scripts.place, message));
            }
            Fail::Busy
        }
    })
}

fn limits(cx: &Context) -> Limits {
    let (flags, reply) = (&cx.shared.config.scripts, cx.reply.room());
    if cx.access.is_hurried() {
        let (time, memory) = (flags.timeout.min(WORKER_TIME), flags.memory.min(WORKER_MEMORY));
        Limits {
            time,
            memory,
            reply: reply.min(WORKER_BYTES.saturating_sub(cx.reply.size())),
            are_final: false,
            grows_at_once: false,
        }
    } else {
        let grows_at_once = cx.state.reruns.as_ref().is_some_and(|reruns| reruns.grows_at_once);
        Limits { time: flags.timeout, memory: flags.memory, reply, are_final: true, grows_at_once }
    }
}

/// Why a script has been stopped, unless it is to be run again.
fn reason(cx: &Context, stop: Stop) -> Option<String> {
    let config = &cx.shared.config;
    Some(match stop {
        Stop::Busy | Stop::GrewAtOnce => return None,
        Stop::Time => format!(
            "the script ran for longer than {:?} (--script-timeout)",
            config.scripts.timeout
        ),
        Stop::Memory if cx.access.has_refused_write() => {
            "what the script writes cannot fit within --max-memory".to_owned()
        }
        Stop::Memory => {
            format!(
                "the script needed more than {} (--script-memory)",
                size_text(config.scripts.memory)
            )
        }
        Stop::Killed => "Script killed by user with SCRIPT KILL".to_owned(),
        Stop::ReplyTooLarge => {
            format!(
                "the reply is larger than the limit of {} (--max-reply-size)",
                size_text(config.limits.reply)
            )
        }
        Stop::ReplyTooDeep => {
            format!("reached lua stack limit: the reply is nested more than {MOST_DEPTH} deep")
        }
    })
}

/// The memory that the transaction has taken outside Lua.
fn held(cx: &Context) -> usize {
    cx.access.bytes_taken() + cx.deferred.bytes()
}

/// Runs a script's commands. Each reply is written where the script's own will go.
struct ScriptHost<'c, 'a> {
    cx: &'c mut Context<'a>,
    /// Some of the declared keys, and their database.
    declared: &'c [Probe<'c>],
    db: Db,
    keys: EncodedKeys,
    reply_start: usize,
    /// How many messages its transaction had published before it began.
    messages_before: usize,
    most_held: usize,
    is_read_only: bool,
    /// As in Redis, `--max-memory` refuses only a script's first write.
    may_grow: bool,
    switch: Switch<'a>,
}

/// A script on a worker cannot be killed, since it ends or moves to the pool soon enough.
struct Switch<'a> {
    killable: Option<Killable<'a>>,
    client: &'a Client,
}

impl KillSwitch for Switch<'_> {
    fn is_killed(&self) -> bool {
        self.killable.as_ref().is_some_and(|killable| {
            killable.is_killed() || self.client.ending() == Some(Ending::Now)
        })
    }
}

impl Host for ScriptHost<'_, '_> {
    fn call(
        &mut self,
        input: &[u8],
        words: &[Range<usize>],
        dialect: Dialect,
    ) -> Result<(&[u8], &dyn KillSwitch), Stop> {
        self.cx.reply.rewind(self.reply_start);
        self.cx.reply.set_dialect(dialect);
        self.keys.clear();
        let resolved = resolve(input, words, &self.cx.shared.config, &mut self.keys);
        match resolved
            .inspect_err(|unresolved| unresolved.note_if_unknown(self.cx.shared, words, input))
            .map_err(refusal)
            .and_then(|resolved| self.admit(resolved, words))
        {
            Ok((resolved, handler)) => {
                self.run(resolved, handler, input, words).map_err(|Busy| Stop::Busy)?;
            }
            Err((counter, fail)) => {
                counter
                    .into_iter()
                    .for_each(|counter| self.cx.deferred.calls(counter).rejected += 1);
                self.cx.take_back_reply(self.reply_start, fail).map_err(|Busy| Stop::Busy)?;
            }
        }
        if held(self.cx) > self.most_held || self.cx.access.has_refused_write() {
            return Err(Stop::Memory);
        }
        Ok((&self.cx.reply.buffer()[self.reply_start..], &self.switch))
    }

    fn kill_switch(&self) -> &dyn KillSwitch {
        &self.switch
    }

    fn memory_total(&self) -> &Arc<MemoryTotal> {
        &self.cx.shared.running_scripts.memory
    }

    fn reply(&mut self) -> ReplyWriter<'_> {
        self.cx.reply.rewind(self.reply_start);
        let dialect = self.cx.client.dialect(self.cx.form);
        ReplyWriter::new(self.cx.reply.buffer(), dialect)
    }
}

/// An error, and the counters of the command that it refuses.
type RefusedCall = (Option<u8>, Fail);

#[cold]
fn refusal(unresolved: Unresolved) -> RefusedCall {
    match unresolved {
        Unresolved::Unknown | Unresolved::UnknownSubcommand(_) => {
            (None, error("ERR Unknown Redis command called from script"))
        }
        Unresolved::WrongArity((_, counter)) => {
            (Some(counter), error("ERR Wrong number of args calling Redis command from script"))
        }
        Unresolved::TooLarge((_, counter), message) => (Some(counter), error(message)),
    }
}

impl ScriptHost<'_, '_> {
    fn admit(
        &mut self,
        resolved: Resolved,
        words: &[Range<usize>],
    ) -> Result<(Resolved, Handler), RefusedCall> {
        let ((command, counter), shared) = (resolved, self.cx.shared);
        let (limits, refuse) = (&shared.config.limits, |fail| Err((Some(counter), fail)));
        let (Action::Run(handler), false) = (command.action, command.is(NO_SCRIPT | ADMIN)) else {
            return refuse(error("ERR This Redis command is not allowed from script"));
        };
        if self.is_read_only && command.is(WRITE | PUBLISHES) {
            return refuse(error("ERR Write commands are not allowed from read-only scripts."));
        }
        if words.iter().any(|word| word.len() > limits.longest_argument()) {
            return refuse(error(fail::too_large("a value", limits.value, "--max-value-size")));
        }
        if command.is(WRITE) {
            if let Some(refusal) = self.cx.write_refusal() {
                if self.cx.access.is_replica() {
                    // Its client will run it again on the leader.
                    self.cx.deferred.take_back_messages(self.messages_before);
                }
                return refuse(error(refusal));
            }
            if command.is(GROWS) && !self.may_grow {
                return refuse(out_of_memory(shared));
            }
            self.may_grow = true;
        }
        Ok((resolved, handler))
    }

    fn run(
        &mut self,
        (command, counter): Resolved,
        handler: Handler,
        input: &[u8],
        words: &[Range<usize>],
    ) -> Result<(), Busy> {
        let (mut keys, is_first_db) =
            (SmallVec::<[Probe; 2]>::new(), self.cx.access.db() == self.db);
        let mut is_locked = is_first_db && command.locks.is_none();
        for key in self.keys.get(0..self.keys.len()) {
            let declared = self.declared.iter().find(|declared| declared.key() == key);
            is_locked &= declared.is_some();
            keys.push(declared.copied().unwrap_or(Probe::new(key)));
        }
        let request = command.request(input, words, &keys);
        if !is_locked {
            let mut plan = self.cx.lock_plan();
            plan.add(&request);
            self.cx.access.extend_lock(&plan.set)?;
        }
        self.cx.run_nested(handler, &request, counter)
    }
}
