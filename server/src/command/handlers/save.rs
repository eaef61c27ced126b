//! Commands on snapshots.

use std::pin::Pin;

use super::{Context, Outcome, Request, SYNTAX, error, keyword};
use crate::command::fail::Fail;
use crate::persist::Store;
use crate::shared::Shared;

/// A `SAVE` that has not been answered. Its connection does the waiting: a thread that waited in
/// the handler would stay pinned, and nothing could be freed until the snapshot ended.
pub enum Saving {
    UnderWay(Pin<Box<dyn Future<Output = Result<(), String>> + Send + Sync>>),
    Ended(Result<(), String>),
}

/// Runs twice: to ask for the snapshot, and to tell how it went.
pub fn save(cx: &mut Context, _: &Request) -> Outcome {
    let saving = match cx.state.saving.take().map(|saving| *saving) {
        Some(Saving::Ended(Ok(()))) => return cx.reply_ok(),
        Some(Saving::Ended(Err(cause))) => {
            return Err(error(format!("ERR no snapshot was saved: {cause}")));
        }
        Some(under_way) => under_way,
        None => Saving::UnderWay(Box::pin(store(cx.shared)?.save())),
    };
    cx.state.saving = Some(Box::new(saving));
    Err(Fail::Busy)
}

pub fn bgsave(cx: &mut Context, request: &Request) -> Outcome {
    // redis-py sends SCHEDULE unasked.
    let schedule = match request.len() {
        1 => false,
        2 if &keyword(request.word(1))[..] == b"schedule" => true,
        _ => return Err(SYNTAX),
    };
    let store = store(cx.shared)?;
    let under_way = store.status().snapshots.in_progress;
    if under_way && !schedule {
        return Err(error("ERR Background save already in progress"));
    }
    drop(store.save());
    cx.reply.status(if under_way {
        "Background saving scheduled"
    } else {
        "Background saving started"
    });
    Ok(())
}

pub fn lastsave(cx: &mut Context, _: &Request) -> Outcome {
    cx.reply_integer(store(cx.shared)?.status().snapshots.last_saved)
}

fn store(shared: &Shared) -> Outcome<&Store> {
    let missing = "ERR this server keeps its data in memory only; start it with --data-dir";
    shared.store.as_ref().ok_or_else(|| error(missing))
}
