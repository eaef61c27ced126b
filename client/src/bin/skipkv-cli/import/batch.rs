//! Records that travel to the server together, and what became of each.

use skipkv_client::{Client, Error, Pipeline, Replies, Reply, Ticket};

use super::tally::Tally;
use crate::failure::{Failure, say};
use crate::records::{BadInput, Record};

const MAX_ROWS: usize = 1000;
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Batch {
    pipeline: Pipeline,
    rows: Vec<Row>,
    bytes: usize,
}

struct Row {
    line: u64,
    /// Asked only if the write could replace a value.
    existed: Option<Ticket<bool>>,
    written: Ticket<Reply>,
    /// Asked only if there is a deadline, which the server's clock may have passed.
    alive: Option<Ticket<bool>>,
}

impl Batch {
    pub fn add(&mut self, record: Record, keep_existing: bool) {
        let Record { line, key, value, expires_at_ms } = record;
        // A key by itself is no reason to empty the value that it has.
        let replaces = value.is_some() && !keep_existing;
        let value = value.unwrap_or_default();
        let deadline = expires_at_ms.map(|ms| ms.to_string());
        let mut words = vec![&b"SET"[..], &key, &value];
        words.extend((!replaces).then_some(&b"NX"[..]));
        words.extend(deadline.iter().flat_map(|ms| [b"PXAT", ms.as_bytes()]));

        let existed = replaces.then(|| self.pipeline.contains(&key));
        let written = self.pipeline.raw(words);
        let alive = expires_at_ms.map(|_| self.pipeline.contains(&key));
        self.rows.push(Row { line, existed, written, alive });
        self.bytes += key.len() + value.len();
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= MAX_ROWS || self.bytes >= MAX_BYTES
    }

    pub async fn send(self, client: &mut Client, tally: &mut Tally) -> Result<(), Stop> {
        let (Some(first), Some(last)) = (self.rows.first(), self.rows.last()) else {
            return Ok(());
        };
        let (first, last) = (first.line, last.line);
        let replies =
            client.run(&self.pipeline).await.map_err(|error| Stop::Lost { error, first, last })?;
        let mut refusals: Vec<Refusal> = Vec::new();
        let mut follows_refusal = false;
        for row in &self.rows {
            let refused = row.count(&replies, tally).err().map(|error| error.to_string());
            match (&refused, refusals.last_mut()) {
                (Some(cause), Some(run)) if follows_refusal && run.cause == *cause => {
                    run.last = row.line;
                }
                (Some(cause), _) => {
                    refusals.push(Refusal {
                        first: row.line,
                        last: row.line,
                        cause: cause.clone(),
                    });
                }
                (None, _) => {}
            }
            follows_refusal = refused.is_some();
        }
        if refusals.is_empty() { Ok(()) } else { Err(Stop::Refused { refusals, last }) }
    }
}

impl Row {
    fn count(&self, replies: &Replies, tally: &mut Tally) -> Result<(), Error> {
        let answer = |ticket: Option<Ticket<bool>>| ticket.and_then(|t| replies.get(t).ok());
        let written = replies.get(self.written)? != Reply::Nil;
        tally.count(answer(self.existed), written, answer(self.alive));
        Ok(())
    }
}

/// Neighbouring rows that the server refused for one reason.
pub struct Refusal {
    first: u64,
    last: u64,
    cause: String,
}

/// Why an import ended early. `first` and `last` are the lines of the batch under way.
pub enum Stop {
    Bad(BadInput),
    Refused { refusals: Vec<Refusal>, last: u64 },
    Lost { error: Error, first: u64, last: u64 },
}

impl From<BadInput> for Stop {
    fn from(bad: BadInput) -> Self {
        Self::Bad(bad)
    }
}

impl Stop {
    /// Reports the cause, and ends with exactly which rows went in.
    pub fn into_failure(self, tally: &Tally) -> Failure {
        match self {
            Self::Bad(bad) if tally.total() == 0 => {
                Failure::Failed(format!("{bad}. Nothing was imported."))
            }
            Self::Bad(bad) => Failure::Failed(format!(
                "{bad}. The rows before line {} were imported, and none from there on.",
                bad.line
            )),
            Self::Refused { refusals, last } => {
                for Refusal { first, last, cause } in refusals {
                    say("error", format!("{}: {cause}", lines(first, last)));
                }
                Failure::Failed(format!(
                    "the other rows up to line {last} were imported, and none after it"
                ))
            }
            Self::Lost { error, first, last } => Failure::Unusable(format!(
                "{error}. The rows before line {first} were imported, and {} may have been.",
                lines(first, last)
            )),
        }
    }
}

fn lines(first: u64, last: u64) -> String {
    if first == last { format!("line {first}") } else { format!("lines {first} to {last}") }
}
