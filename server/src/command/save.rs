//! Commands that save the data, or stop the server.

use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    Server.control("save", 1, ADMIN | NO_MULTI, Control::Save)
        .help("", "Take a snapshot, and reply once it is on disk"),
    Server.command("bgsave", -1, ADMIN, bgsave)
        .help("[SCHEDULE]", "Start a snapshot; with SCHEDULE, after any that is under way"),
    Server.command("lastsave", 1, FAST, lastsave)
        .help("", "Get the Unix time of the last snapshot"),
    Server.command("shutdown", -1, ADMIN | NO_MULTI | ENDS_BATCH, shutdown)
        .help("[NOSAVE|SAVE] [NOW] [FORCE]", "Stop the server cleanly"),
];

fn bgsave(cx: &mut Context, request: &Request) -> Outcome {
    // redis-py sends SCHEDULE unasked.
    let schedule = match request.len() {
        1 => false,
        2 if &keyword(request.word(1))[..] == b"schedule" => true,
        _ => return Err(SYNTAX),
    };
    let store = cx.shared.require_store()?;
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

fn lastsave(cx: &mut Context, _: &Request) -> Outcome {
    cx.reply_integer(cx.shared.require_store()?.status().snapshots.last_saved)
}

/// As in Redis, there is no reply: the connection closes.
fn shutdown(cx: &mut Context, request: &Request) -> Outcome {
    let is_option = |word| matches!(&keyword(word)[..], b"nosave" | b"save" | b"now" | b"force");
    if !request.words_from(1).all(is_option) {
        return Err(SYNTAX);
    }
    tracing::info!("SHUTDOWN from {}", cx.client.addr);
    cx.shared.stop.notify_one();
    cx.state.closing = true;
    Ok(())
}
