//! The thread that closes clients when `--max-client-memory` has been passed.
//!
//! Memory that is on the move frees itself, and large requests take turns meanwhile. So a client is
//! closed only if *stuck* memory takes over half of the limit. That is all that stalled clients hold,
//! the messages that subscribers are behind by, and subscriptions and watched keys.

use std::cmp::Reverse;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::pressure::{SAMPLE_EVERY, STALL_TIME};
use crate::client_memory::{ALLOWANCE, ClientMemory, Garbage};
use crate::clients::{Client, Clients, Ending};
use crate::config::size_text;
use crate::exec::Shared;
use crate::pubsub::{Hub, Inbox};

/// How often the thread looks while the total is full, or while anyone stands in line.
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// The thread runs until this is dropped.
pub struct Evictor {
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

struct Patrol {
    memory: Arc<ClientMemory>,
    clients: Arc<Clients>,
    hub: Arc<Hub>,
    /// `None` while there is room.
    shortage: Option<Shortage>,
}

#[derive(Clone, Copy)]
struct Shortage {
    began: Instant,
    /// When to wake the clients that hold memory again.
    next_sample: Instant,
}

/// A client with stuck memory: its own, and the messages that it may share with others.
struct Holder {
    client: Arc<Client>,
    inbox: Option<Arc<Inbox>>,
    own_bytes: usize,
    message_bytes: usize,
}

impl Evictor {
    pub fn start(shared: &Shared) -> io::Result<Evictor> {
        let mut patrol = Patrol {
            memory: Arc::clone(&shared.client_memory),
            clients: Arc::clone(&shared.clients),
            hub: Arc::clone(&shared.pubsub),
            shortage: None,
        };
        let is_stopping = Arc::new(AtomicBool::new(false));
        let must_stop = Arc::clone(&is_stopping);
        let thread = shared.keyspace.threads().spawn("client-evictor", move || {
            while !must_stop.load(Relaxed) {
                if patrol.look() { thread::sleep(LOOK_EVERY) } else { thread::park() }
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
    /// Does what is due, and says whether to look again soon.
    fn look(&mut self) -> bool {
        if !self.memory.is_full() {
            if self.shortage.take().is_some() | self.memory.take_pause() {
                self.wake_holders();
            }
            return self.memory.line().wake_all();
        }
        let now = Instant::now();
        let mut shortage = self.shortage.unwrap_or(Shortage { began: now, next_sample: now });
        if now >= shortage.next_sample {
            shortage.next_sample = now + SAMPLE_EVERY;
            self.wake_holders();
        }
        self.shortage = Some(shortage);
        self.memory.line().pass_slow_turns(now);
        let obstacle = self.memory.line().stalled_obstacle();
        if let Some(client) = obstacle {
            self.close(&client, client.held_bytes.load(Relaxed), "has stalled while others wait");
        }
        self.close_largest_holders(now - shortage.began);
        true
    }

    /// Wakes the connections that hold memory. Only a connection's own task can measure its client's
    /// progress, or resume reading once there is room.
    fn wake_holders(&self) {
        for client in self.clients.list() {
            if client.held_bytes.load(Relaxed) > 0 {
                client.wake();
            }
        }
    }

    fn close_largest_holders(&self, shortage: Duration) {
        let (mut holders, mut closing) = self.survey(shortage);
        holders.sort_unstable_by_key(|holder| Reverse(holder.own_bytes + holder.message_bytes));
        let mut own: usize = holders.iter().map(|holder| holder.own_bytes).sum();
        let mut behind: usize = holders.iter().map(|holder| holder.message_bytes).sum();
        for Holder { client, inbox, own_bytes, message_bytes } in holders {
            let dropped = self.memory.being_freed(Garbage::Messages);
            let being_freed = dropped + self.memory.being_freed(Garbage::Subscriptions);
            // Inboxes share messages, so their sum can be far more than the memory in use.
            let stuck = own + behind.min(self.memory.message_bytes().saturating_sub(dropped));
            let staying = self.memory.used().saturating_sub(closing + being_freed);
            let limit = self.memory.limit();
            if stuck <= limit / 2 || staying <= limit {
                return;
            }
            let cause = if client.is_stalled.load(Relaxed) {
                "is not reading or sending"
            } else if message_bytes > own_bytes {
                "has fallen behind with its messages"
            } else {
                "keeps it for subscriptions or watched keys"
            };
            closing += client.held_bytes.load(Relaxed);
            self.close(&client, own_bytes + message_bytes, cause);
            if let Some(inbox) = inbox {
                inbox.evict();
            }
            own -= own_bytes;
            behind -= message_bytes;
        }
    }

    /// The clients that could be closed, and the memory of those that are closing already.
    fn survey(&self, shortage: Duration) -> (Vec<Holder>, usize) {
        let (clients, mut inboxes) = (self.clients.list(), self.hub.inboxes());
        // A passing shortage is no reason to end subscriptions, unless they are its whole cause.
        let lasting: usize = clients.iter().map(|client| client.lasting_bytes.load(Relaxed)).sum();
        let counts_lasting = shortage >= STALL_TIME || lasting > self.memory.limit();
        let (mut holders, mut closing) = (Vec::new(), 0);
        for client in clients {
            let held = client.held_bytes.load(Relaxed);
            if client.ending() == Some(Ending::Now) {
                closing += held + inboxes.get(&client.id).map_or(0, |inbox| inbox.footprint(true));
                continue;
            }
            let (inbox, is_stalled) = (inboxes.remove(&client.id), client.is_stalled.load(Relaxed));
            let lasting = if counts_lasting { client.lasting_bytes.load(Relaxed) } else { 0 };
            let own_bytes = if is_stalled { held } else { lasting };
            let waiting = inbox.as_ref().map_or(0, |inbox| inbox.footprint(is_stalled));
            // A subscriber that keeps up has a few messages waiting at any moment.
            let message_bytes = if is_stalled || waiting > ALLOWANCE { waiting } else { 0 };
            if own_bytes + message_bytes > 0 {
                holders.push(Holder { client, inbox, own_bytes, message_bytes });
            }
        }
        (holders, closing)
    }

    fn close(&self, client: &Client, bytes: usize, cause: &str) {
        let (addr, held) = (&client.addr, ByteSize(bytes as u64));
        let limit = size_text(self.memory.limit());
        tracing::warn!(
            "closing {addr}: it holds {held} and {cause}, and all clients together hold over \
             {limit} (--max-client-memory)"
        );
        self.memory.count_eviction();
        client.end(Ending::Now);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{self, Receiver};

    use clap::Parser;
    use skipkv_protocol::Form;

    use super::*;
    use crate::clients::Endpoint;
    use crate::config::Config;
    use crate::pubsub::{Subscriptions, TopicKind};

    /// Garbage that keeps the lazy-free thread busy until the sender is dropped.
    struct SlowGarbage(Receiver<()>);

    impl Drop for SlowGarbage {
        fn drop(&mut self) {
            _ = self.0.recv();
        }
    }

    #[test]
    fn nobody_is_closed_for_memory_that_waits_to_be_freed() {
        let config = Config::parse_from(["", "--max-client-memory", "1MiB"]);
        let shared = Shared::new(config, vec![], None, crate::commands::install());
        let (memory, clients, hub) = (shared.client_memory, shared.clients, shared.pubsub);
        let (_busy, until_dropped) = mpsc::channel();
        shared.keyspace.lazy_free().free(SlowGarbage(until_dropped));
        let subscribe = |channel: &[u8]| {
            let addr = || Endpoint::Tcp(([127, 0, 0, 1], 1).into());
            let client = clients.admit(addr(), addr(), 9).unwrap();
            let mut held = Subscriptions::new(Arc::clone(&hub), client, Form::Line, usize::MAX);
            held.add(TopicKind::Channel, channel);
            held
        };
        let publish =
            |channel, count| (0..count).for_each(|_| _ = hub.publish(channel, &[b'x'; 3000]));
        let (_reader, backlog, departure) =
            (subscribe(b"a"), subscribe(b"b"), subscribe(&[0; 1 << 19]));
        publish(b"a", 200);
        publish(b"b", 2500);
        drop((backlog, departure));
        let patrol = Patrol { memory, clients, hub: Arc::clone(&hub), shortage: None };
        patrol.close_largest_holders(Duration::ZERO);
        assert!(patrol.memory.is_full());
        assert_eq!(patrol.memory.evictions(), 0);
        publish(b"a", 400);
        patrol.close_largest_holders(Duration::ZERO);
        assert_eq!(patrol.memory.evictions(), 1);
    }
}
