//! Records that travel to the server together, and what became of each.

use skipkv_client::{Client, Error, Pipeline, Replies, Reply, Ticket, flags};

use super::tally::Tally;
use crate::failure::{Failure, say};
use crate::records::{BadInput, Expiry, Place, Record};

const MAX_ROWS: usize = 1000;
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Batch {
    pipeline: Pipeline,
    rows: Vec<Row>,
    bytes: usize,
}

struct Row {
    place: Place,
    /// Asked only if the write could replace a value.
    existed: Option<Ticket<bool>>,
    written: Ticket<Reply>,
    /// Asked only if there is an expiry time, which the server's clock may have passed.
    alive: Option<Ticket<bool>>,
}

impl Batch {
    pub fn add(&mut self, record: Record, keep_existing: bool) {
        let Record { place, key, value, expiry } = record;
        // A key by itself is no reason to empty the value that it has.
        let replaces = value.is_some() && !keep_existing;
        let value = value.unwrap_or_default();
        let option = expiry.map(|expiry| match expiry {
            Expiry::At(ms) => ("PXAT", ms.to_string()),
            Expiry::After(ms) => ("PX", ms.to_string()),
        });
        let mut words = vec![&b"SET"[..], &key, &value];
        words.extend((!replaces).then_some(&b"NX"[..]));
        words.extend(option.iter().flat_map(|(name, ms)| [name.as_bytes(), ms.as_bytes()]));

        let existed = replaces.then(|| self.pipeline.contains(&key));
        let written = self.pipeline.raw(words);
        let alive = expiry.map(|_| self.pipeline.contains(&key));
        self.rows.push(Row { place, existed, written, alive });
        self.bytes += key.len() + value.len();
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= MAX_ROWS || self.bytes >= MAX_BYTES
    }

    pub async fn send(self, client: &mut Client, tally: &mut Tally) -> Result<(), Stop> {
        let (Some(first), Some(last)) = (self.rows.first(), self.rows.last()) else {
            return Ok(());
        };
        let (first, last) = (first.place, last.place);
        let replies =
            client.run(&self.pipeline).await.map_err(|error| Stop::Lost { error, first, last })?;
        let uncertain = |row: &Row| match replies.get(row.written) {
            Err(Error::Server(message)) if flags::is_uncertain(&message) => Some(message),
            _ => None,
        };
        if let Some(message) = self.rows.iter().find_map(uncertain) {
            return Err(Stop::Lost { error: Error::Server(message), first, last });
        }
        let mut refusals: Vec<Refusal> = Vec::new();
        let mut follows_refusal = false;
        for row in &self.rows {
            let refused = row.count(&replies, tally).err().map(|error| error.to_string());
            match (&refused, refusals.last_mut()) {
                (Some(cause), Some(run)) if follows_refusal && run.cause == *cause => {
                    run.last = row.place;
                }
                (Some(cause), _) => {
                    refusals.push(Refusal {
                        first: row.place,
                        last: row.place,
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
    first: Place,
    last: Place,
    cause: String,
}

/// Why an import ended early. `first` and `last` are the ends of the batch under way.
pub enum Stop {
    Bad(BadInput),
    Refused { refusals: Vec<Refusal>, last: Place },
    Lost { error: Error, first: Place, last: Place },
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
            Self::Bad(bad) => Failure::Failed(match bad.place.filter(|_| tally.total() > 0) {
                Some(place) => {
                    format!("{bad}. The rows before {place} were imported, and none from there on.")
                }
                None => format!("{bad}. Nothing was imported."),
            }),
            Self::Refused { refusals, last } => {
                for Refusal { first, last, cause } in refusals {
                    say("error", format!("{}: {cause}", span(first, last)));
                }
                Failure::Failed(format!(
                    "the other rows up to {last} were imported, and none after it"
                ))
            }
            Self::Lost { error, first, last } => Failure::Unusable(format!(
                "{error}. The rows before {first} were imported, and {} may have been.",
                span(first, last)
            )),
        }
    }
}

fn span(first: Place, last: Place) -> String {
    match (first, last) {
        _ if first == last => first.to_string(),
        (Place::Line(first), Place::Line(last)) => format!("lines {first} to {last}"),
        _ => format!("{first} to {last}"),
    }
}
