//! Many connections that each repeat one kind of request, until a deadline that nothing can move.
//!
//! The [`driver`](super::driver) waits for every reply, which can take a server that has collapsed
//! many minutes. A crowd leaves its requests in flight instead, so its server should not be reused
//! unless [`Crowd::is_done`].

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::event::PollFlags;
use skipkv_protocol::Token;

use super::connection::{Connection, Endpoint, ErrorReply, elements, wait_for_any};
use crate::interrupt;
use crate::output::printable;

/// How often a waiting crowd looks for Ctrl-C.
const LONGEST_POLL: Duration = Duration::from_millis(20);

/// What the clients of a crowd ask for, and what they expect back.
pub trait Errand {
    /// Appends one command, or returns false if there are no more.
    fn request(&mut self, output: &mut Vec<u8>) -> bool;

    /// Checks a reply by its last element.
    fn reply(&mut self, last: Token<'_>) -> Result<()>;
}

/// What one [`Crowd::run`] saw.
#[derive(Clone, Copy, Default)]
pub struct Served {
    pub replies: u64,
    pub elapsed: Duration,
    /// A request that has no reply yet counts with its wait so far.
    pub longest_wait: Duration,
}

impl Served {
    pub fn per_second(self) -> f64 {
        self.replies as f64 / self.elapsed.as_secs_f64()
    }
}

pub struct Crowd {
    members: Vec<CrowdMember>,
    pipeline: usize,
}

struct CrowdMember {
    connection: Connection,
    /// What the socket has yet to take.
    output: Vec<u8>,
    sent_at: Instant,
    replies_owed: usize,
    /// The elements still to come in the current reply, or 0 if that has not begun.
    elements_owed: usize,
}

impl Crowd {
    pub fn connect(endpoint: &Endpoint, clients: usize, pipeline: usize) -> Result<Crowd> {
        let mut members = Vec::with_capacity(clients);
        for number in 1..=clients {
            interrupt::check()?;
            members
                .push(CrowdMember::connect(endpoint).with_context(|| format!("client {number}"))?);
        }
        Ok(Crowd { members, pipeline })
    }

    /// Whether every request has its reply.
    pub fn is_done(&self) -> bool {
        self.members.iter().all(|member| member.replies_owed == 0)
    }

    /// Runs until the errand is done or `limit` has passed. Another call carries on from there.
    pub fn run(&mut self, errand: &mut impl Errand, limit: Duration) -> Result<Served> {
        let start = Instant::now();
        let mut served = Served::default();
        let mut events = Vec::new();
        for member in &mut self.members {
            member.send(errand, self.pipeline)?;
        }
        while !self.is_done()
            && let Some(left) = limit.checked_sub(start.elapsed())
        {
            interrupt::check()?;
            let sockets = self.members.iter().map(|c| (&c.connection, !c.output.is_empty()));
            wait_for_any(sockets, left.min(LONGEST_POLL), &mut events)?;
            for (member, ready) in self.members.iter_mut().zip(&events) {
                if ready.intersects(!PollFlags::OUT) {
                    member.receive(errand, &mut served)?;
                }
                if !ready.is_empty() {
                    member.send(errand, self.pipeline)?;
                }
            }
        }
        served.elapsed = start.elapsed();
        for member in self.members.iter().filter(|member| member.replies_owed > 0) {
            served.longest_wait = served.longest_wait.max(member.sent_at.elapsed());
        }
        Ok(served)
    }
}

impl CrowdMember {
    fn connect(endpoint: &Endpoint) -> Result<CrowdMember> {
        let mut connection = endpoint.connect()?;
        // Waiting for a reply keeps thousands of connections from overflowing the listen queue.
        connection.call(&["PING"])?;
        // A reset leaves no port in TIME_WAIT, where a few crowds would use them all up.
        connection.stream.socket.set_linger(Some(Duration::ZERO))?;
        connection.stream.socket.set_nonblocking(true)?;
        let sent_at = Instant::now();
        Ok(CrowdMember {
            connection,
            output: Vec::new(),
            sent_at,
            replies_owed: 0,
            elements_owed: 0,
        })
    }

    /// Starts the next pipeline if the last is answered, and sends what the socket will take.
    fn send(&mut self, errand: &mut impl Errand, pipeline: usize) -> Result<()> {
        if self.replies_owed == 0 {
            while self.replies_owed < pipeline && errand.request(&mut self.output) {
                self.replies_owed += 1;
            }
            self.sent_at = Instant::now();
        }
        self.connection.stream.send(&mut self.output)?;
        Ok(())
    }

    fn receive(&mut self, errand: &mut impl Errand, served: &mut Served) -> Result<()> {
        self.connection.fill()?;
        while let Some(token) = self.connection.token()? {
            if let Token::Error(message) = token {
                bail!(ErrorReply(printable(message)));
            }
            ensure!(self.replies_owed > 0, "the server sent a reply too many");
            self.elements_owed =
                self.elements_owed.saturating_sub(1).saturating_add(elements(token));
            if self.elements_owed == 0 {
                errand.reply(token)?;
                self.replies_owed -= 1;
                served.replies += 1;
                served.longest_wait = served.longest_wait.max(self.sent_at.elapsed());
            }
        }
        Ok(())
    }
}
