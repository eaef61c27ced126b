//! The thread that manages `--max-client-memory` while room is short.
//!
//! At each look it takes a `survey` of the accounts, closes the clients that are `obstacles`, and
//! hands out the room that there is to the connections that wait for it.

mod obstacles;
mod survey;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use self::obstacles::{Shortage, close_obstacles, is_overdue};
use self::survey::{Holder, Survey};
use super::pace::PACE_WINDOW;
use crate::client_memory::ClientMemory;
use crate::clients::{Client, Clients};
use crate::exec::Shared;
use crate::pubsub::Hub;

/// The least rest between two looks.
const LOOK_EVERY: Duration = Duration::from_millis(5);
/// The watch goes on for this long after a shortage, so that the next finds the clients' pace known.
const WATCH_ON: Duration = Duration::from_secs(1);

/// The thread runs until this is dropped.
pub struct Evictor {
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

struct Patrol {
    memory: Arc<ClientMemory>,
    clients: Arc<Clients>,
    hub: Arc<Hub>,
    exempt: Option<Arc<Client>>,
    /// When the total was last over the limit, or a connection waited for room.
    last_shortage: Option<Instant>,
    shortage: Shortage,
    /// When to wake the connections that hold memory again.
    next_sample: Instant,
    /// The next room goes to the connection that has waited longest, and not to the lightest.
    favours_oldest: bool,
}

impl Evictor {
    pub fn start(shared: &Shared) -> io::Result<Evictor> {
        let mut patrol = Patrol::new(shared);
        let is_stopping = Arc::new(AtomicBool::new(false));
        let must_stop = Arc::clone(&is_stopping);
        let thread = shared.keyspace.threads().spawn("client-evictor", move || {
            while !must_stop.load(Relaxed) {
                let now = Instant::now();
                if patrol.look(now) {
                    // With thousands of clients a look takes longer, and must not take a whole core.
                    thread::sleep((4 * now.elapsed()).clamp(LOOK_EVERY, PACE_WINDOW / 8));
                } else {
                    thread::park();
                }
            }
        })?;
        shared.client_memory.set_evictor(thread.thread().clone());
        Ok(Evictor { is_stopping, thread: Some(thread) })
    }
}

impl Drop for Evictor {
    fn drop(&mut self) {
        self.is_stopping.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

impl Patrol {
    fn new(shared: &Shared) -> Patrol {
        Patrol {
            memory: Arc::clone(&shared.client_memory),
            clients: Arc::clone(&shared.clients),
            hub: Arc::clone(&shared.pubsub),
            exempt: None,
            last_shortage: None,
            shortage: Shortage::default(),
            next_sample: Instant::now(),
            favours_oldest: false,
        }
    }

    /// Does what is due, and says whether to look again soon.
    fn look(&mut self, now: Instant) -> bool {
        let survey = Survey::take(&self.memory, &self.clients);
        if survey.used > self.memory.limit() || survey.waiters().next().is_some() {
            self.last_shortage = Some(now);
        }
        let is_watched = self.last_shortage.is_some_and(|last| now - last < WATCH_ON);
        self.memory.set_watched(is_watched);
        self.memory
            .set_has_overdue(survey.waiters().any(|waiter| is_overdue(&waiter.balance, now)));
        self.move_exemption(survey.heaviest().filter(|_| is_watched));
        if !is_watched {
            survey.holders.iter().for_each(|holder| holder.client.account.set_pace(None));
            self.shortage = Shortage::default();
            return false;
        }
        close_obstacles(&self.memory, &self.hub, &survey, now, &mut self.shortage);
        self.hand_out_room(&survey, now);
        if now >= self.next_sample {
            // Only a connection's own task can measure its client's pace, or see that it has caught up.
            self.next_sample = now + PACE_WINDOW / 4;
            (survey.holders.iter())
                .filter(|Holder { balance, .. }| balance.wanted == 0 || balance.has_unread_replies)
                .for_each(|holder| holder.client.wake());
        }
        true
    }

    fn move_exemption(&mut self, heaviest: Option<&Holder>) {
        let heaviest = heaviest.map(|holder| &holder.client);
        if self.exempt.as_ref().map(|client| client.id) == heaviest.map(|client| client.id) {
            return;
        }
        for (client, is_exempt) in [(self.exempt.as_ref(), false), (heaviest, true)] {
            if let Some(client) = client {
                self.memory.update(&client.account, |balance| balance.is_exempt = is_exempt);
            }
        }
        self.exempt = heaviest.cloned();
    }

    /// Serves the lightest and the oldest waiter by turns. So a newcomer need not wait for a crowd of
    /// its own size or larger to be served, and nobody starves.
    fn hand_out_room(&mut self, survey: &Survey, now: Instant) {
        let mut oldest_first = Vec::from_iter(survey.waiters());
        oldest_first.sort_by_key(|waiter| waiter.balance.waiting_since);
        let mut lightest_first = Vec::from_iter(oldest_first.iter().copied().rev());
        // Sizes differ a little with the requests' own bytes, which must not decide the order. Clients
        // that pipeline and do not read keep coming back as the newest, so they go last.
        lightest_first.sort_by_key(|Holder { balance, .. }| {
            (balance.has_unread_replies, balance.wanted.ilog2())
        });
        let grant = |waiter: &Holder, is_urgent| {
            let account = &waiter.client.account;
            let is_granted = account.balance().wanted > 0 && self.memory.grant(account, is_urgent);
            if is_granted {
                waiter.client.wake();
            }
            is_granted
        };
        // The exempt account goes first, so that the others are judged by its new size.
        if let Some(heaviest) = survey.heaviest() {
            grant(heaviest, false);
        }
        if let Some(oldest) = oldest_first.first().filter(|oldest| is_overdue(&oldest.balance, now))
        {
            grant(oldest, true);
        }
        let mut orders = [lightest_first.into_iter(), oldest_first.into_iter()];
        while orders[usize::from(self.favours_oldest)].any(|waiter| grant(waiter, false)) {
            self.favours_oldest = !self.favours_oldest;
        }
    }
}
