//! Commands that save the data, or stop the server.

use skipkv_engine::disk::{Status, Store};

use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Server.command("save", "", ADMIN | NO_MULTI, save)
        .help("Take a snapshot, and reply once it is on disk",
            "`OK`, once a snapshot is on disk. Not in a transaction.",
            "all the keys; other connections are served meanwhile"),
    Server.command("bgsave", "[SCHEDULE]", ADMIN, bgsave)
        .help("Start a snapshot; with SCHEDULE, after any that is under way",
            "`Background saving started`. If a snapshot is under way, an error; or with `SCHEDULE`, `Background \
             saving scheduled`.",
            "all the keys, in the background"),
    Server.command("lastsave", "", FAST | FOR_ADMINS, lastsave)
        .help("Get the Unix time of the last snapshot", "The Unix time of the last snapshot", "1"),
    Server.command("shutdown", "[NOSAVE|SAVE] [NOW] [FORCE]", ADMIN | NO_MULTI | ENDS_BATCH, shutdown)
        .help("Stop the server cleanly",
            "None: the server stops as on SIGTERM. With `SAVE` and no `FORCE`, an error if the data cannot be put on \
             disk. The other options change nothing. Not in a transaction.",
            "1"),
];

fn require_persistence(shared: &Shared) -> Outcome<Status> {
    let missing = "ERR this server keeps its data in memory only; start it with --data-dir";
    shared.persistence().ok_or_else(|| error(missing))
}

/// Starts a snapshot, which goes on whether or not the result is awaited.
fn start(shared: &Shared) -> Outcome<impl Future<Output = Result<(), String>> + use<>> {
    require_persistence(shared)?;
    let single = shared.store.as_ref().map(Store::save);
    let member = shared.member.as_ref().map(|member| member.save());
    Ok(async {
        let saved = match (single, member) {
            (Some(saving), _) => saving.await,
            (_, Some(saving)) => saving.await,
            (None, None) => Ok(()),
        };
        saved.map_err(|cause| format!("ERR no snapshot was saved: {cause}"))
    })
}

fn save(cx: &mut Context, _: &Request) -> Outcome {
    cx.run_task(|cx| start(cx.shared))
}

fn bgsave(cx: &mut Context, request: &Request) -> Outcome {
    // redis-py sends SCHEDULE unasked.
    let schedule = match request.len() {
        1 => false,
        2 if &keyword(request.word(1))[..] == b"schedule" => true,
        _ => return Err(SYNTAX),
    };
    let under_way = require_persistence(cx.shared)?.snapshots.in_progress;
    if under_way && !schedule {
        return Err(error("ERR Background save already in progress"));
    }
    drop(start(cx.shared)?);
    cx.reply.status(if under_way {
        "Background saving scheduled"
    } else {
        "Background saving started"
    });
    Ok(())
}

fn lastsave(cx: &mut Context, _: &Request) -> Outcome {
    cx.reply_integer(require_persistence(cx.shared)?.snapshots.last_saved)
}

/// As in Redis, there is no reply: the connection closes. With `SAVE`, it stops only if the data is
/// on disk.
fn shutdown(cx: &mut Context, request: &Request) -> Outcome {
    let (mut save, mut no_save, mut force) = (false, false, false);
    for word in request.words_from(1) {
        match &keyword(word)[..] {
            b"save" => save = true,
            b"nosave" => no_save = true,
            b"force" => force = true,
            b"now" => {}
            _ => return Err(SYNTAX),
        }
    }
    if save && no_save {
        return Err(SYNTAX);
    }
    // A log that works has everything, but one that has failed may lack some of the data.
    if save
        && !force
        && (require_persistence(cx.shared)?.log_failure.is_some() || cx.state.task.is_some())
    {
        cx.await_task(|cx| start(cx.shared))?;
    }
    tracing::info!("SHUTDOWN from {}", cx.client.addr);
    cx.shared.stop.notify_one();
    cx.state.closing = true;
    Ok(())
}
