//! Sends a file's records to their databases. If it stops, it says exactly which rows went in.

use skipkv_client::records::{BadInput, Place, Record};
use skipkv_client::{Client, Error};
use tokio::runtime::Handle;

use super::batch::ImportBatch;
use super::tally::ImportTally;
use crate::args::import::ImportArgs;
use crate::failure::{Failure, say};

pub struct Loader {
    runtime: Handle,
    client: Client,
    /// The database that the user chose, if any.
    target_db: Option<u32>,
    from_db: Option<u32>,
    /// The database that the client has selected. Every write in `batch` is for it.
    selected: u32,
    batch: ImportBatch<Place>,
    /// Set once the server has refused a row or been lost. Nothing is sent after that.
    failure: Option<Failure>,
    pub tally: ImportTally,
    /// How many rows were of other databases than `from_db`.
    pub passed_over: u64,
}

impl Loader {
    pub fn new(client: Client, target_db: Option<u32>, args: &ImportArgs) -> Self {
        Self {
            runtime: Handle::current(),
            client,
            target_db,
            from_db: args.from_db,
            selected: target_db.unwrap_or(0),
            batch: ImportBatch::new(args.keep_existing),
            failure: None,
            tally: ImportTally::default(),
            passed_over: 0,
        }
    }

    /// After an error, the caller must stop reading and call `finish`.
    pub fn add(&mut self, Record { place, db, key, value, expiry }: Record) -> Result<(), String> {
        match (self.from_db, db.zip(self.target_db)) {
            (Some(wanted), _) if wanted != db.unwrap_or(0) => {
                self.passed_over += 1;
                return Ok(());
            }
            // Keys of one name in several databases would overwrite each other.
            (None, Some((own, target))) if own != target => {
                return Err(format!(
                    "the row is of database {own}, but --db or the URL names database {target}; \
                     name none to put each key in its own, or choose one of the file's with --from-db"
                ));
            }
            _ => {}
        }
        let db = self.target_db.or(db).unwrap_or(0);
        if db != self.selected {
            self.send()?;
            self.select(db, place)?;
        }
        self.batch.add(place, &key, value.as_deref(), expiry);
        if self.batch.is_full() { self.send() } else { Ok(()) }
    }

    pub fn finish(&mut self, read: Result<(), BadInput>) -> Result<(), Failure> {
        // The rows before a bad one go in too, so that its line is the place to resume.
        let _ = self.send();
        if let Some(failure) = self.failure.take() {
            return Err(failure);
        }
        read.map_err(|bad| {
            Failure::Failed(match (bad.place, self.tally.total()) {
                (_, 0) => format!("{bad}. Nothing was imported."),
                (None, _) => format!("{bad}. The rows that were counted are in."),
                (Some(place), _) => {
                    format!("{bad}. The rows before {place} were imported, and none from there on.")
                }
            })
        })
    }

    fn select(&mut self, db: u32, place: Place) -> Result<(), String> {
        match self.runtime.block_on(self.client.select(db)) {
            Ok(()) => self.selected = db,
            Err(Error::Server(refusal)) => {
                return Err(format!(
                    "the server refuses database {db} ({refusal}); start it with more --databases, \
                     or give --from-db {db} and another database with --db"
                ));
            }
            Err(error) => {
                let message = format!("{error}. The rows before {place} were imported.");
                return self.stop(Failure::Unusable(message));
            }
        }
        Ok(())
    }

    fn send(&mut self) -> Result<(), String> {
        let Some((&first, &last)) = self.batch.ends() else { return Ok(()) };
        let rows = match self.runtime.block_on(self.batch.send(&mut self.client, &mut self.tally)) {
            Ok(rows) if rows.iter().all(|(_, refusal)| refusal.is_none()) => return Ok(()),
            Ok(rows) => rows,
            Err(error) => {
                return self.stop(Failure::Unusable(format!(
                    "{error}. The rows before {first} were imported, and {} may have been.",
                    span(first, last)
                )));
            }
        };
        for run in rows.chunk_by(|one, next| one.1 == next.1) {
            if let (start, Some(refusal)) = &run[0] {
                say("error", format!("{}: {refusal}", span(*start, run[run.len() - 1].0)));
            }
        }
        let message = format!("the other rows up to {last} were imported, and none after it");
        self.stop(Failure::Failed(message))
    }

    /// The error only ends the reading: `finish` reports `failure` in its place.
    fn stop(&mut self, failure: Failure) -> Result<(), String> {
        self.failure = Some(failure);
        Err(String::new())
    }
}

fn span(first: Place, last: Place) -> String {
    match (first, last) {
        _ if first == last => first.to_string(),
        (Place::Line(first), Place::Line(last)) => format!("lines {first} to {last}"),
        _ => format!("{first} to {last}"),
    }
}
