//! A connection's state from `WATCH` and `MULTI` to `EXEC`.
//!
//! Most transactions arrive whole, in one batch, and run from there. Commands are copied only if the batch
//! stops before their `EXEC` has been answered.

use std::ops::Range;

use skipkv_collections::Probe;
use skipkv_engine::Watch;

use super::batch::Batch;
use super::queued::{QueueSummary, QueuedCommands};
use crate::exec::fail::{Fail, Outcome, error, too_large};
use crate::exec::{Context, RUNS_SCRIPT, Request};

/// What a connection has prepared for its next `EXEC`.
#[derive(Default)]
pub struct Multi {
    /// The commands since `MULTI`.
    queue: Option<MultiQueue>,
    watch: Option<Box<Watch>>,
}

#[derive(Default)]
struct MultiQueue {
    summary: QueueSummary,
    /// Its first commands, and their words.
    copies: Option<Box<(Batch, Vec<u8>)>>,
    /// The places of the rest in the batch that is running. It is empty between batches.
    uncopied: Range<usize>,
    is_doomed: bool,
}

/// Where a request is in the batch that is running.
#[derive(Clone, Copy)]
pub struct BatchPlace<'a> {
    pub batch: &'a Batch,
    pub index: usize,
    /// The located keys of the requests that have been answered since the batch last stopped.
    pub earlier_keys: &'a [Probe<'a>],
}

impl Multi {
    #[inline]
    pub fn is_queueing(&self) -> bool {
        self.queue.is_some()
    }

    /// Roughly the memory that the queued commands take.
    #[inline]
    pub fn queued_bytes(&self) -> usize {
        let Some(MultiQueue { summary, copies: Some(copies), .. }) = &self.queue else { return 0 };
        summary.bytes + copies.0.keys.bytes.len()
    }

    /// Roughly the memory that the watched keys take.
    #[inline]
    pub fn watched_bytes(&self) -> usize {
        self.watch.as_deref().map_or(0, Watch::bytes)
    }

    pub fn has_queued_script(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.summary.flags & RUNS_SCRIPT != 0)
    }

    /// Whether `EXEC` would take about as long as a `FAST` command.
    #[inline]
    pub fn is_fast(&self) -> bool {
        self.watch.is_none() && self.queue.as_ref().is_some_and(|queue| queue.summary.is_fast())
    }

    /// Makes `EXEC` fail, if commands are being queued. Nothing more is kept.
    pub fn doom(&mut self) {
        if let Some(queue) = &mut self.queue {
            *queue = MultiQueue { is_doomed: true, ..MultiQueue::default() };
        }
    }

    pub fn multi(&mut self, cx: &mut Context) -> Outcome {
        if self.is_queueing() {
            return Err(error("ERR MULTI calls can not be nested"));
        }
        self.queue = Some(MultiQueue::default());
        cx.reply_ok()
    }

    #[inline]
    pub fn enqueue(&mut self, cx: &mut Context, request: &Request, place: BatchPlace) -> Outcome {
        if let Some(queue) = self.queue.as_mut().filter(|queue| !queue.is_doomed) {
            if queue.uncopied.end != place.index {
                queue.copy_from(place.batch, request.input);
                queue.uncopied = place.index..place.index;
            }
            queue.uncopied.end += 1;
            queue.summary.add(request);
            let limit = cx.shared.config.limits.request;
            if queue.summary.bytes > limit {
                return Err(error(too_large("the transaction", limit, "--max-request-size")));
            }
        }
        cx.reply.status("QUEUED");
        Ok(())
    }

    /// Call it whenever a batch stops, since its requests and their input may then be dropped.
    #[inline]
    pub fn leave_batch(&mut self, batch: &Batch, input: &[u8]) {
        if let Some(queue) = &mut self.queue {
            queue.copy_from(batch, input);
        }
    }

    pub fn discard(&mut self, cx: &mut Context) -> Outcome {
        self.queue.take().ok_or_else(|| error("ERR DISCARD without MULTI"))?;
        self.unwatch(cx)
    }

    pub fn exec(&mut self, cx: &mut Context, request: &Request, place: BatchPlace) -> Outcome {
        let queue = self.queue.as_mut().ok_or_else(|| error("ERR EXEC without MULTI"))?;
        let outcome = match queue.is_doomed {
            true => Err(error("EXECABORT Transaction discarded because of previous errors.")),
            false => queue.commands(request.input, place).run(cx, self.watch.as_deref()),
        };
        if !matches!(outcome, Err(Fail::Busy)) {
            (self.queue, self.watch) = (None, None);
        }
        outcome
    }

    pub fn watch(&mut self, cx: &mut Context, request: &Request) -> Outcome {
        if self.is_queueing() {
            return Err(error("ERR WATCH inside MULTI is not allowed"));
        }
        let limit = cx.shared.config.limits.request;
        let watched = self.watch.as_ref().map_or(0, |watch| watch.bytes());
        if watched + request.keys.iter().map(|key| Watch::cost(key.key())).sum::<usize>() > limit {
            return Err(error(too_large("the set of watched keys", limit, "--max-request-size")));
        }
        cx.access.watch(&mut self.watch, request.keys)?;
        cx.reply_ok()
    }

    pub fn unwatch(&mut self, cx: &mut Context) -> Outcome {
        self.watch = None;
        cx.reply_ok()
    }
}

impl MultiQueue {
    #[inline]
    fn copy_from(&mut self, batch: &Batch, input: &[u8]) {
        let requests = &batch.requests[std::mem::take(&mut self.uncopied)];
        if !requests.is_empty() {
            let (copies, words) = &mut **self.copies.get_or_insert_default();
            copies.append_copies(words, batch, requests, input);
        }
    }

    /// All its commands, for the `EXEC` at `place`.
    #[inline]
    fn commands<'a>(&'a mut self, input: &'a [u8], place: BatchPlace<'a>) -> QueuedCommands<'a> {
        let BatchPlace { batch, index, earlier_keys } = place;
        if self.copies.is_some() || self.uncopied.end != index {
            self.copy_from(batch, input);
        }
        let summary = &self.summary;
        if let Some((batch, input)) = self.copies.as_deref() {
            let requests = &batch.requests;
            return QueuedCommands { summary, batch, requests, input, located: None };
        }
        let located = Some(&earlier_keys[earlier_keys.len() - summary.keys..]);
        let requests = &batch.requests[self.uncopied.clone()];
        QueuedCommands { summary, batch, requests, input, located }
    }
}
