//! `MULTI` to `EXEC`: commands are queued, then run with all their keys locked.

use skipkv_collections::Probe;

use super::{Context, Outcome, Request, error, fail};
use crate::command::batch::{Batch, Parsed};
use crate::command::fail::Fail;
use crate::command::spec::{Flags, RANGE};
use crate::keyspace::{WORKER_BUDGET, Watch};

/// The most queued bytes that a worker runs itself.
const WORKER_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Queue {
    words: Vec<u8>,
    batch: Batch,
    /// The flags of all its commands together.
    flags: Flags,
    doomed: bool,
}

impl Queue {
    /// Makes `EXEC` fail. Nothing more is kept.
    pub fn doom(&mut self) {
        *self = Queue { doomed: true, ..Queue::default() };
    }

    /// The words, and what it takes to keep track of them.
    fn bytes(&self) -> usize {
        let Batch { requests, words, .. } = &self.batch;
        self.words.len() + size_of_val(&words[..]) + size_of_val(&requests[..])
    }
}

pub fn discarded_because(refusal: &str) -> String {
    format!("EXECABORT Transaction discarded because of: {}", refusal.trim_start_matches("ERR "))
}

pub fn multi(cx: &mut Context, _: &Request) -> Outcome {
    if cx.state.queue.is_some() {
        return Err(error("ERR MULTI calls can not be nested"));
    }
    cx.state.queue = Some(Box::default());
    cx.reply_ok()
}

pub fn enqueue(cx: &mut Context, request: &Request, counter: u8) -> Outcome {
    if let Some(queue) = cx.state.queue.as_mut().filter(|queue| !queue.doomed) {
        queue.batch.push_copy(request, cx.form, counter, &mut queue.words);
        queue.flags |= request.command.flags;
        let limit = cx.shared.config.limits.request;
        if queue.bytes() > limit {
            return Err(error(fail::too_large("the transaction", limit, "--max-request-size")));
        }
    }
    cx.reply.status("QUEUED");
    Ok(())
}

pub fn discard(cx: &mut Context, _: &Request) -> Outcome {
    cx.state.queue.take().ok_or_else(|| error("ERR DISCARD without MULTI"))?;
    cx.state.watch = None;
    cx.reply_ok()
}

pub fn exec(cx: &mut Context, _: &Request) -> Outcome {
    let queue = cx.state.queue.take().ok_or_else(|| error("ERR EXEC without MULTI"))?;
    let watch = cx.state.watch.take();
    let outcome = run(cx, &queue, watch.as_deref());
    if matches!(outcome, Err(Fail::Busy)) {
        (cx.state.queue, cx.state.watch) = (Some(queue), watch);
    }
    outcome
}

fn run(cx: &mut Context, queue: &Queue, watch: Option<&Watch>) -> Outcome {
    if queue.doomed {
        return Err(error("EXECABORT Transaction discarded because of previous errors."));
    }
    if let Err(Fail::Error(refusal)) = cx.admit(queue.flags) {
        return Err(error(discarded_because(&refusal)));
    }
    // Once the first command has run there is no going back, so none may turn out too long.
    let (batch, has_range) = (&queue.batch, queue.flags & RANGE != 0);
    if has_range || queue.bytes() > WORKER_BYTES || batch.keys.len() > WORKER_BUDGET {
        cx.access.require_patience()?;
    }
    let mut probes: Vec<Probe> = batch.probes(0..batch.keys.len()).collect();
    cx.access.locate(&mut probes);

    let run_all = |cx: &mut Context| {
        if watch.is_some_and(|watch| watch.is_broken(cx.access.now())) {
            cx.reply.null_array();
            return Ok(());
        }
        cx.reply.array(batch.requests.len());
        for parsed in &batch.requests {
            let &Parsed { command: Ok((command, counter)), ref keys, .. } = parsed else {
                continue;
            };
            cx.run(&batch.request(command, parsed, &queue.words, &probes[keys.clone()]), counter)?;
        }
        Ok(())
    };
    if has_range {
        return cx.exclusively(run_all);
    }
    let keys = probes.iter().map(Probe::key).chain(watch.into_iter().flat_map(Watch::keys));
    cx.atomically(probes.len() + watch.map_or(0, |watch| watch.keys().len()), keys, run_all)
}

pub fn watch(cx: &mut Context, request: &Request) -> Outcome {
    if cx.state.queue.is_some() {
        return Err(error("ERR WATCH inside MULTI is not allowed"));
    }
    let limit = cx.shared.config.limits.request;
    let watched = cx.state.watch.as_ref().map_or(0, |watch| watch.bytes());
    if watched + request.keys.iter().map(|key| Watch::cost(key.key())).sum::<usize>() > limit {
        return Err(error(fail::too_large("the set of watched keys", limit, "--max-request-size")));
    }
    cx.with_keys_locked(request, |cx| {
        let watch = cx.state.watch.get_or_insert_with(|| Box::new(Watch::new(&cx.shared.keyspace)));
        for key in request.keys {
            watch.add(key.key(), cx.access.get(key)?.and_then(|record| record.deadline));
        }
        cx.reply_ok()
    })
}

pub fn unwatch(cx: &mut Context, _: &Request) -> Outcome {
    cx.state.watch = None;
    cx.reply_ok()
}
