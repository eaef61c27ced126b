//! Lets a worker's connections work in step.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use tokio::sync::{Mutex, Notify};

/// Goes to the back of the worker's run queue, so that the other connections that are ready can share
/// what comes next. Unlike `yield_now`, this makes no system call, and takes no time if none is.
pub async fn after_ready_tasks() {
    let mut waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut waited, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Waits until `is_ready`, which only changes before `progress` is notified.
pub async fn until(progress: &Notify, is_ready: impl Fn() -> bool) {
    while !is_ready() {
        // It is made before the second look, so that no progress is missed.
        let notified = progress.notified();
        if !is_ready() {
            notified.await;
        }
    }
}

/// [`until`] for a worker's connections. They wait in line, so that the worker is woken once, which
/// costs a system call, and not once for each.
pub async fn in_line_until(progress: &Notify, is_ready: impl Fn() -> bool) {
    thread_local! {
        static LINE: Arc<Mutex<()>> = Arc::default();
    }
    if !is_ready() {
        let _first_in_line = LINE.with(Arc::clone).lock_owned().await;
        until(progress, is_ready).await;
    }
}
