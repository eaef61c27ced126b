//! Lets a worker's connections work in step.

use std::future::poll_fn;
use std::task::Poll;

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
