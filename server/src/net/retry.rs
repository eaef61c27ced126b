//! A connection whose next request must wait for a lock, or run on the blocking pool.

use std::future::poll_fn;
use std::os::fd::AsFd;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use super::connection::Connection;
use super::pressure::answer_if_room;
use super::stream::{Stream, has_hung_up};
use crate::clients::{Client, Ending};
use crate::exec::Trial;
use crate::session::{Session, Stop, Turn};

impl<S: Stream> Connection<S> {
    /// Goes on after [`Stop::Busy`] or [`Stop::Locked`]. Others may be queued behind the request, so this
    /// waits neither for the client nor for the log. `None` if a thread of the pool has panicked.
    pub(super) async fn retry(
        &mut self,
        mut session: Box<Session>,
        mut stop: Stop,
    ) -> Option<(Box<Session>, Stop)> {
        let client = Arc::clone(&session.client);
        loop {
            client.mark_waiting();
            if stop == Stop::Busy {
                (session, stop) = self.answer_on_pool(session, &client).await?;
                if session.set_trial(Trial::None) == Trial::UnderWay && stop == Stop::Busy {
                    continue;
                }
            }
            if stop != Stop::Locked {
                client.mark_active(Instant::now());
                self.pace_meter.reset();
                return Some((session, stop));
            }
            if unless_killed(&client, poll_fn(|cx| session.poll_turn(cx))).await.is_none() {
                session.give_up_turn();
                return Some((session, Stop::Paused));
            }
            // Its turn may have come at once, and the worker's other connections must get theirs.
            if self.running_since.take().is_some() {
                self.stream.yield_now().await;
            }
            stop = self.answer(&mut session);
        }
    }

    /// A job that has begun is awaited even after a kill, since what it commits has still to be settled.
    async fn answer_on_pool(
        &mut self,
        mut session: Box<Session>,
        client: &Client,
    ) -> Option<(Box<Session>, Stop)> {
        let (pool, kind) = (&self.home.blocking_pool, session.job_kind(self.buffers.as_ref()?));
        let deserves_trial = session.set_trial(Trial::None) == Trial::Deserved;
        let mut admission = pool.admit_at_once(kind, session.has_turn());
        if admission.is_none() {
            // Those behind it must not wait for a thread too.
            session.step_aside();
            admission = if deserves_trial {
                session.set_trial(Trial::UnderWay);
                unless_killed(client, pool.admit_trial()).await
            } else {
                unless_killed(client, pool.admit(kind)).await
            };
        }
        let Some(admission) = admission else { return Some((session, Stop::Paused)) };
        let mut buffers = self.buffers.take()?;
        if let Some(blocked) = session.blocked_mut().filter(|blocked| blocked.takes_keys())
            && let Some(Ok(socket)) = self.stream.with_fd(|socket| socket.try_clone_to_owned())
        {
            blocked.has_hung_up = Some(Box::new(move || has_hung_up(socket.as_fd())));
        }
        let in_stream = self.stream.buffered_bytes();
        let job = pool.run(admission, move || {
            let is_killed = session.client.ending() == Some(Ending::Now);
            let stop = if is_killed {
                Stop::Close
            } else {
                answer_if_room(&mut session, &mut buffers, Turn::blocking(), in_stream)
            };
            if let Some(blocked) = session.blocked_mut() {
                blocked.has_hung_up = None;
            }
            skipkv_collections::reclaim();
            // The thread may now lie idle, with what it has freed.
            skipkv_collections::trim_allocator();
            (session, buffers, stop)
        });
        let (session, buffers, stop) = job.await?;
        (self.buffers, self.running_since) = (Some(buffers), None);
        self.note(stop);
        Some((session, stop))
    }
}

/// Gives up if the connection is told to end at once, which wakes its task.
async fn unless_killed<T>(client: &Client, work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    poll_fn(|cx| match client.ending() {
        Some(Ending::Now) => Poll::Ready(None),
        _ => work.as_mut().poll(cx).map(Some),
    })
    .await
}
