//! `BACKUP`: all the data at one instant, sent to a client a chunk at a time.

use std::pin::Pin;
use std::sync::Arc;

use crossbeam_channel::TryRecvError;
use skipkv_engine::Span;
use tokio::sync::oneshot;

use super::catalog;
use super::prelude::*;
use crate::cluster::NO_MAJORITY;
use crate::exec::backup::{
    Backup, CHUNK_BYTES, CHUNKS_AHEAD, Chunk, MOST_BACKUPS, NotifyOnDrop, Producer, Progress,
};
use crate::exec::fail::Fail;

#[rustfmt::skip]
pub const ROWS: &[Command] = &[
    catalog::container(Server, "backup", "Send all the data at one instant, as for skipkv-cli backup", &[
        Server.command("backup|start", "", READ | ADMIN | NO_MULTI, start)
            .help("Begin a backup on this connection",
                "`OK`, once this connection's backup has its instant. Not in a transaction.", "1"),
        Server.command("backup|next", "", ADMIN | NO_MULTI, next)
            .help("Get the backup's next bytes, or nil after its end",
                "The backup's next bytes, the keys so far, and about how many it will have; nil after its end. The \
                 bytes together are the file that [`skipkv-cli backup`](persistence.md#back-up-and-restore) writes.",
                "the bytes"),
        catalog::help_row(Server, "backup|help"),
    ]),
];

/// Waits until the data as of a revision may be shown, or gives the error that a read would get.
type Confirm = Box<dyn FnOnce(u64) -> Confirmation + Send + Sync>;
type Confirmation = Pin<Box<dyn Future<Output = Result<(), String>> + Send + Sync>>;

fn start(cx: &mut Context, _: &Request) -> Outcome {
    let outcome = cx.run_task(begin);
    if matches!(outcome, Err(Fail::Error(_))) {
        cx.state.backup = None;
    }
    outcome
}

fn begin(cx: &mut Context) -> Outcome<impl Future<Output = Result<(), String>> + use<>> {
    cx.state.backup = None;
    let shared = cx.shared;
    let permit = Arc::clone(&shared.backups).try_acquire_owned().map_err(|_| {
        error(format!("ERR {MOST_BACKUPS} backups are under way; try again when one has ended"))
    })?;
    let confirm = confirmation(shared);
    let (sender, chunks) = crossbeam_channel::bounded(CHUNKS_AHEAD);
    let progress = Arc::<Progress>::default();
    let producer = Producer {
        chunks: sender,
        progress: NotifyOnDrop(Arc::clone(&progress)),
        chunk_bytes: CHUNK_BYTES.min(shared.config.limits.reply / 2),
        client: cx.client.addr.to_string(),
    };
    let (keyspace, (tell_revision, revision)) = (Arc::clone(&shared.keyspace), oneshot::channel());
    let produce = move || {
        let _permit = permit;
        producer.run(&keyspace, tell_revision);
    };
    let thread = shared.keyspace.threads().spawn("backup", produce);
    thread.map_err(|cause| error(format!("ERR cannot start a thread for the backup: {cause}")))?;
    let expected_keys = shared.keyspace.totals().keys;
    cx.state.backup =
        Some(Box::new(Backup { chunks, progress, expected_keys, is_complete: false }));
    Ok(async { confirm(revision.await.map_err(|_| "ERR the backup could not begin")?).await })
}

/// Memory may hold writes that a failing disk or a lost leadership will undo. A backup has none.
fn confirmation(shared: &Shared) -> Confirm {
    if let Some(member) = &shared.member {
        let (role, member) = (member.note_role(), Arc::clone(member));
        Box::new(move |revision| {
            Box::pin(async move {
                let is_confirmed = member.confirm_read(role, revision).await;
                if is_confirmed { Ok(()) } else { Err(NO_MAJORITY.into()) }
            })
        })
    } else if let Some(store) = &shared.store {
        let (log, before) = (Arc::clone(store.log()), shared.keyspace.pipeline().last_revision());
        Box::new(move |after| {
            Box::pin(async move {
                log.settle(after).await;
                log.watermark().loss(Span { before, after }).map_or(Ok(()), Err)
            })
        })
    } else {
        Box::new(|_| Box::pin(async { Ok(()) }))
    }
}

fn next(cx: &mut Context, _: &Request) -> Outcome {
    // A wait that has ended only means that it is worth looking again.
    cx.state.task = None;
    let missing = || error("ERR this connection has no backup under way; send BACKUP START");
    let backup = cx.state.backup.as_mut().ok_or_else(missing)?;
    match if backup.is_complete { Ok(None) } else { backup.chunks.try_recv() } {
        Ok(Some(Chunk { bytes, keys })) => {
            cx.reply.array(3);
            cx.reply.bulk(&bytes);
            cx.reply.integer(keys as i64);
            cx.reply.integer(backup.expected_keys as i64);
            Ok(())
        }
        Ok(None) => {
            backup.is_complete = true;
            cx.reply.null();
            Ok(())
        }
        Err(TryRecvError::Empty) => {
            let progress = Arc::clone(&backup.progress);
            let wait = async move {
                progress.changed.notified().await;
                Ok(())
            };
            cx.await_task(|_| Ok(wait))
        }
        Err(TryRecvError::Disconnected) => {
            let cause = backup.progress.failure.get().unwrap_or(&"its thread has died");
            Err(error(format!("ERR the backup was given up: {cause}")))
        }
    }
}
