//! Publishers and subscribers of one channel, all served by one thread.
//!
//! Subscribers read a hundred times what publishers write, so they skip the reply parser. Every
//! message has the same bytes but for its stamp, which names the publisher and counts its messages.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use skipkv_protocol::{Token, encode_request};

use super::connection::{Connection, Endpoint, ErrorReply, PATIENCE};
use crate::interrupt;
use crate::output::printable;

const CHANNEL: &str = "news";
/// What a subscriber receives before each stamp.
const HEAD: &[u8] = b"*3\r\n$7\r\nmessage\r\n$4\r\nnews\r\n$32\r\nthe same in each message";
const STAMP_SIZE: usize = size_of::<u64>();
const FRAME_SIZE: usize = HEAD.len() + STAMP_SIZE + "\r\n".len();
/// The low bits of a stamp count messages, and the rest are the publisher's number.
const COUNT_BITS: u32 = 48;

/// How many messages the slowest subscriber may be behind before publishers wait. This is far below
/// the backlog at which a server closes a subscriber.
const WINDOW: u64 = 2048;
const POLL_TIMEOUT: Timespec = Timespec { tv_sec: 0, tv_nsec: 20_000_000 };

fn first_stamp(publisher: usize) -> u64 {
    (publisher as u64) << COUNT_BITS
}

struct Publisher {
    connection: Connection,
    next_stamp: u64,
    /// The replies still to come.
    owed: usize,
}

impl Publisher {
    /// Sends `count` copies of `request`, each with its own stamp.
    fn publish(&mut self, request: &[u8], count: usize, output: &mut Vec<u8>) -> Result<()> {
        for _ in 0..count {
            output.extend_from_slice(request);
            let at = output.len() - "\r\n".len() - STAMP_SIZE;
            output[at..][..STAMP_SIZE].copy_from_slice(&self.next_stamp.to_le_bytes());
            self.next_stamp += 1;
        }
        self.owed += count;
        self.connection.send(output)
    }

    fn receive(&mut self, subscribers: usize) -> Result<()> {
        self.connection.await_input()?;
        while let Some(token) = self.connection.token()? {
            match token {
                Token::Integer(count) if count == subscribers as i64 => {}
                Token::Error(message) => bail!(ErrorReply(printable(message))),
                _ => bail!("check failed: PUBLISH did not count {subscribers} subscribers"),
            }
            self.owed = self.owed.checked_sub(1).context("the server sent a reply too many")?;
        }
        Ok(())
    }
}

/// What one subscriber has received.
struct Inbox {
    count: u64,
    /// The stamp that is due next from each publisher.
    expected: Vec<u64>,
    /// The start of a message whose rest has not arrived.
    partial: Vec<u8>,
}

impl Inbox {
    fn new(publishers: usize) -> Inbox {
        Inbox { count: 0, expected: (0..publishers).map(first_stamp).collect(), partial: vec![] }
    }

    fn accept(&mut self, mut bytes: &[u8]) -> Result<()> {
        if !self.partial.is_empty() {
            let missing = FRAME_SIZE - self.partial.len();
            let (end, rest) = bytes.split_at(missing.min(bytes.len()));
            self.partial.extend_from_slice(end);
            let Ok(frame) = self.partial[..].try_into() else { return Ok(()) };
            self.check(&frame)?;
            self.partial.clear();
            bytes = rest;
        }
        let (frames, rest) = bytes.as_chunks();
        self.partial.extend_from_slice(rest);
        frames.iter().try_for_each(|frame| self.check(frame))
    }

    #[inline]
    fn check(&mut self, frame: &[u8; FRAME_SIZE]) -> Result<()> {
        let stamp = frame.strip_prefix(HEAD).and_then(|rest| rest.strip_suffix(b"\r\n"));
        let Some(&stamp) = stamp.and_then(<[u8]>::first_chunk) else {
            bail!("check failed: a subscriber received \"{}\"", printable(frame));
        };
        let stamp = u64::from_le_bytes(stamp);
        match self.expected.get_mut((stamp >> COUNT_BITS) as usize) {
            Some(expected) if *expected == stamp => *expected += 1,
            _ => bail!("check failed: a message was lost, repeated or out of order"),
        }
        self.count += 1;
        Ok(())
    }
}

pub struct FanOut {
    publishers: Vec<Publisher>,
    subscribers: Vec<(Connection, Inbox)>,
}

impl FanOut {
    pub const MESSAGE_SIZE: usize = 32;

    /// For a server without TLS, where polling a socket shows all the input there is.
    pub fn connect(endpoint: &Endpoint, publishers: usize, subscribers: usize) -> Result<FanOut> {
        let publisher = |number| {
            Ok(Publisher {
                connection: endpoint.connect()?,
                next_stamp: first_stamp(number),
                owed: 0,
            })
        };
        let subscriber = |_| {
            let mut connection = endpoint.connect()?;
            change_subscription(&mut connection, "subscribe", "1")?;
            Ok((connection, Inbox::new(publishers)))
        };
        Ok(FanOut {
            publishers: (0..publishers).map(publisher).collect::<Result<_>>()?,
            subscribers: (0..subscribers).map(subscriber).collect::<Result<_>>()?,
        })
    }

    /// Publishes in a closed loop for `duration`, and waits until every subscriber has every
    /// message. Returns the number of deliveries, and the time that they took.
    pub fn run(&mut self, pipeline: usize, duration: Duration) -> Result<(u64, Duration)> {
        let (mut request, mut output) = (Vec::new(), Vec::new());
        let text = &HEAD[HEAD.len() + STAMP_SIZE - FanOut::MESSAGE_SIZE..];
        let message = [text, &[0; STAMP_SIZE]].concat();
        encode_request(&mut request, &[b"PUBLISH", CHANNEL.as_bytes(), &message]);
        let mut input = vec![0; WINDOW as usize * FRAME_SIZE];
        let start = Instant::now();
        let (mut published, mut last_heard) = (0, start);
        loop {
            interrupt::check()?;
            let slowest = self.subscribers.iter().map(|(_, inbox)| inbox.count).min().unwrap_or(0);
            if published == 0 || start.elapsed() < duration {
                for publisher in self.publishers.iter_mut().filter(|each| each.owed == 0) {
                    if published < slowest + WINDOW {
                        publisher.publish(&request, pipeline, &mut output)?;
                        published += pipeline as u64;
                    }
                }
            } else if slowest >= published && self.publishers.iter().all(|each| each.owed == 0) {
                break;
            }
            if self.receive(&mut input)? {
                last_heard = Instant::now();
            }
            ensure!(last_heard.elapsed() < PATIENCE, "the server said nothing for {PATIENCE:?}");
        }
        for (_, Inbox { count, partial, .. }) in &self.subscribers {
            let exact = *count == published && partial.is_empty();
            ensure!(exact, "check failed: a subscriber got more than the {published} messages");
        }
        Ok((published * self.subscribers.len() as u64, start.elapsed()))
    }

    /// Waits briefly for input and takes it in. Returns whether there was any.
    fn receive(&mut self, input: &mut [u8]) -> Result<bool> {
        let publishers = self.publishers.iter().map(|publisher| &publisher.connection);
        let all = publishers.chain(self.subscribers.iter().map(|(connection, _)| connection));
        let mut sockets: Vec<_> =
            all.map(|connection| PollFd::new(&connection.stream.socket, PollFlags::IN)).collect();
        match poll(&mut sockets, Some(&POLL_TIMEOUT)) {
            Ok(0) | Err(Errno::INTR) => return Ok(false),
            other => other.context("cannot wait for the sockets")?,
        };
        let ready: Vec<_> = sockets.iter().map(|socket| !socket.revents().is_empty()).collect();
        for at in (0..ready.len()).filter(|&at| ready[at]) {
            match at.checked_sub(self.publishers.len()) {
                None => self.publishers[at].receive(self.subscribers.len())?,
                Some(at) => {
                    let (connection, inbox) = &mut self.subscribers[at];
                    let count = connection.stream.receive(input)?.unwrap_or(0);
                    inbox.accept(&input[..count])?;
                }
            }
        }
        Ok(true)
    }

    /// Unsubscribes, which also shows that no further message was on its way.
    pub fn finish(self) -> Result<()> {
        self.subscribers.into_iter().try_for_each(|(mut connection, _)| {
            change_subscription(&mut connection, "unsubscribe", "0")
        })
    }
}

fn change_subscription(connection: &mut Connection, command: &str, count: &str) -> Result<()> {
    let expected = [command, CHANNEL, count].map(str::as_bytes);
    let reply = connection.call(&[command, CHANNEL])?;
    ensure!(reply == expected, "check failed: a wrong reply to {command}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes of these messages, each given as its publisher and its place among that one's.
    fn frames(messages: &[(usize, u64)]) -> Vec<u8> {
        let frame = |&(publisher, place): &(usize, u64)| {
            [HEAD, &(first_stamp(publisher) + place).to_le_bytes(), b"\r\n"].concat()
        };
        messages.iter().flat_map(frame).collect()
    }

    #[test]
    fn messages_are_counted_wherever_the_reads_cut_them() {
        let bytes = frames(&[(0, 0), (1, 0), (1, 1), (0, 1)]);
        for size in 1..=bytes.len() {
            let mut inbox = Inbox::new(2);
            bytes.chunks(size).try_for_each(|read| inbox.accept(read)).unwrap();
            assert_eq!((inbox.count, inbox.partial.len()), (4, 0), "{size}");
        }
    }

    #[test]
    fn a_lost_repeated_unknown_or_damaged_message_fails_the_check() {
        let mut damaged = frames(&[(0, 0)]);
        damaged[HEAD.len() - 1] ^= 1;
        let wrong = [[(0, 0), (0, 2)], [(0, 0), (0, 0)], [(0, 0), (2, 0)]].map(|two| frames(&two));
        for bytes in wrong.iter().chain([&damaged]) {
            assert!(Inbox::new(2).accept(bytes).is_err(), "{}", bytes.escape_ascii());
        }
    }
}
