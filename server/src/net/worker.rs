//! A thread that serves its share of the connections.
//!
//! Each has an event loop of its own. A connection never moves, so its socket, buffers and
//! allocations stay in one core's cache, and no thread is woken only to steal work.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use skipkv_engine::Keyspace;
use tokio::sync::mpsc::{self, UnboundedSender};
use tokio::task::spawn_local;
use tokio::time::sleep;

use super::blocking_pool::BlockingPool;
use super::connection::Home;
use super::transport::{Accepted, EventLoop, Transport};
use super::trim::Trimmer;
use crate::script::STACK_BYTES;
use crate::session::Session;

pub struct Worker {
    /// The thread runs until this is dropped.
    arrivals: Option<UnboundedSender<Arrival>>,
    thread: Option<JoinHandle<()>>,
}

/// A connection on its way to a worker.
type Arrival = (Accepted, Box<Session>);

impl Worker {
    pub fn start(
        index: usize,
        keyspace: &Arc<Keyspace>,
        transport: Transport,
        blocking_pool: Arc<BlockingPool>,
    ) -> io::Result<Worker> {
        let trimmer = Trimmer::new(keyspace);
        let (arrivals, mut arrived) = mpsc::unbounded_channel();
        let (started, outcome) = std::sync::mpsc::channel();
        let builder = thread::Builder::new().stack_size(STACK_BYTES);
        let thread =
            keyspace.threads().spawn_with(builder, &format!("worker-{index}"), move || {
                let ran = EventLoop::new(transport).map(|event_loop| {
                    let _ = started.send(Ok(()));
                    event_loop.run(async {
                        let home = Rc::new(Home::new(index, Arc::clone(&blocking_pool)));
                        spawn_local(tidy(trimmer, Rc::clone(&home)));
                        while let Some((socket, session)) = arrived.recv().await {
                            let _ = event_loop.spawn(socket, session, Rc::clone(&home));
                        }
                    });
                });
                let _ = started.send(ran);
                // The last worker to end waits here for the long commands.
                drop(blocking_pool);
            })?;
        let worker = Worker { arrivals: Some(arrivals), thread: Some(thread) };
        outcome.recv().map_err(io::Error::other)?.map(|()| worker)
    }

    pub fn serve(&self, socket: Accepted, session: Box<Session>) {
        if let Some(arrivals) = &self.arrivals {
            let _ = arrivals.send((socket, session));
        }
    }
}

/// Drops the worker's connections, and waits for its thread to end.
impl Drop for Worker {
    fn drop(&mut self) {
        self.arrivals = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn tidy(mut trimmer: Trimmer, home: Rc<Home>) {
    loop {
        sleep(trimmer.tick(home.active.take())).await;
    }
}
