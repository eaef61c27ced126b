//! One round's histories. Each round has keys of its own, in groups that no call crosses, so each
//! group is checked apart and the search stays small.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};

use parking_lot::Mutex;
use skipkv_testkit::cluster::{Id, has_code};
use skipkv_testkit::{Connection, Reply};

use super::checker::Record;
use super::model::{Call, Values};
use super::tally::Tally;

/// Each write of unknown fate can double the search, so a group with this many takes no more writes.
const MOST_IN_DOUBT: usize = 5;

pub struct Round<'a> {
    /// All its keys start with this, and sort after those of earlier rounds.
    pub prefix: String,
    /// While this is set, the clients only read.
    pub is_quiet: AtomicBool,
    pub is_over: AtomicBool,
    pub tally: &'a Tally,
    clock: AtomicI64,
    groups: Mutex<BTreeMap<String, Group>>,
}

#[derive(Default)]
struct Group {
    history: Vec<Record>,
    in_doubt: usize,
    /// A guess at its values: the calls applied in the order of their replies.
    guess: Values,
}

/// A call whose reply has not been read.
pub struct Sent(Record);

pub enum Outcome {
    Done,
    /// It did not run.
    Refused(Reply),
    /// The connection is of no more use.
    Lost,
    /// As `Lost`, for want of a reply within the socket's time-out.
    Late,
}

impl Round<'_> {
    pub fn new(number: u64, tally: &Tally) -> Round<'_> {
        let (is_quiet, is_over, clock, groups) = Default::default();
        Round { prefix: Round::prefix(number), is_quiet, is_over, tally, clock, groups }
    }

    pub fn prefix(number: u64) -> String {
        format!("r{number:07}:")
    }

    pub fn group(&self, name: impl std::fmt::Display) -> String {
        format!("{}{name}:", self.prefix)
    }

    pub fn groups(&self) -> Vec<String> {
        self.groups.lock().keys().cloned().collect()
    }

    /// What the group probably holds, if clients may write to it.
    pub fn open_for_writes(&self, group: &str) -> Option<Values> {
        let mut groups = self.groups.lock();
        let group = groups.entry(group.into()).or_default();
        (group.in_doubt < MOST_IN_DOUBT && !self.is_quiet.load(SeqCst)).then(|| group.guess.clone())
    }

    /// Sends calls, each with its group, in one write.
    pub fn send(&self, to: &mut Connection, member: Id, calls: Vec<(String, Call)>) -> Vec<Sent> {
        let sent = self.clock.fetch_add(1, SeqCst);
        // If this fails, so does reading the replies.
        let _ = to.send_all(calls.iter().flat_map(|(group, call)| call.lines(group)));
        let record = |(group, call)| Sent(Record { group, member, call, sent, answer: None });
        calls.into_iter().map(record).collect()
    }

    /// Reads the replies, and records the calls. Gives the last outcome that is not `Done`, if any.
    pub fn receive(&self, from: &mut Connection, sent: Vec<Sent>) -> Outcome {
        let mut worst = Outcome::Done;
        for Sent(mut record) in sent {
            let reply = match worst {
                Outcome::Lost => Err(ErrorKind::UnexpectedEof.into()),
                Outcome::Late => Err(ErrorKind::TimedOut.into()),
                _ => read_reply(from, &record),
            };
            let (label, outcome) = match reply {
                Ok(reply) if has_code(&reply, &["READONLY"]) => {
                    ("READONLY", Outcome::Refused(reply))
                }
                Ok(reply) if has_code(&reply, &["CLUSTERDOWN"]) => {
                    ("CLUSTERDOWN", Outcome::Refused(reply))
                }
                Ok(reply) if has_code(&reply, &["UNCERTAIN"]) => ("UNCERTAIN", Outcome::Lost),
                Ok(Reply::Error(text)) => panic!("{record:?} gave {text}"),
                Ok(reply) => {
                    record.answer = Some((self.clock.fetch_add(1, SeqCst), reply));
                    ("done", Outcome::Done)
                }
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) =>
                {
                    ("given up", Outcome::Late)
                }
                Err(_) => ("closed", Outcome::Lost),
            };
            assert!(record.call.writes() || label != "READONLY", "{record:?} gave READONLY");
            self.tally.operation(record.call.kind(), label);
            match outcome {
                Outcome::Done => self.keep(record),
                Outcome::Refused(_) => worst = outcome,
                Outcome::Lost | Outcome::Late => {
                    worst = outcome;
                    if record.call.writes() {
                        self.keep(record);
                    }
                }
            }
        }
        worst
    }

    pub fn run(&self, on: &mut Connection, member: Id, calls: Vec<(String, Call)>) -> Outcome {
        let sent = self.send(on, member, calls);
        self.receive(on, sent)
    }

    fn keep(&self, record: Record) {
        let mut groups = self.groups.lock();
        let group = groups.entry(record.group.clone()).or_default();
        match record.answer {
            Some(_) => drop(record.call.apply(&record.group, &mut group.guess)),
            None => group.in_doubt += 1,
        }
        group.history.push(record);
    }

    pub fn into_histories(self) -> Vec<Vec<Record>> {
        self.groups.into_inner().into_values().map(|group| group.history).collect()
    }
}

/// The reply to a call's last request. For a transaction that was aborted, it is the cause.
fn read_reply(from: &mut Connection, record: &Record) -> io::Result<Reply> {
    let mut replies = Vec::new();
    for _ in record.call.lines(&record.group) {
        match from.read()? {
            reply if has_code(&reply, &["UNCERTAIN"]) => return Ok(reply),
            reply => replies.push(reply),
        }
    }
    let last = replies.pop().unwrap();
    let Reply::Error(text) = &last else { return Ok(last) };
    if !text.starts_with("EXECABORT") {
        return Ok(last);
    }
    let cause = ["READONLY", "CLUSTERDOWN"].iter().find_map(|code| text.find(code));
    let cause = cause.map(|at| Reply::Error(text[at..].into()));
    let queued = replies.into_iter().find(|reply| matches!(reply, Reply::Error(_)));
    Ok(queued.or(cause).unwrap_or(last))
}
