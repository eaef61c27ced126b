//! Writes that travel to the server together, and what became of each.

use skipkv_client::records::Expiry;
use skipkv_client::{Client, Error, Pipeline, Reply, Ticket, flags};

use super::tally::ImportTally;

const MAX_ROWS: usize = 1000;
const MAX_BYTES: usize = 1 << 20;

/// `T` is what a write is known by in messages.
pub struct ImportBatch<T> {
    keep_existing: bool,
    pipeline: Pipeline,
    rows: Vec<ImportRow<T>>,
    bytes: usize,
}

struct ImportRow<T> {
    label: T,
    /// Whether the key existed. This is asked only if the write could replace a value.
    existed: Option<Ticket<u64>>,
    written: Ticket<Reply>,
    /// Whether the key exists afterwards. This is asked only if it has an expiry time, which may
    /// have passed on the server.
    alive: Option<Ticket<u64>>,
}

impl<T> ImportBatch<T> {
    pub fn new(keep_existing: bool) -> Self {
        Self { keep_existing, pipeline: Pipeline::new(), rows: Vec::new(), bytes: 0 }
    }

    pub fn add(&mut self, label: T, key: &[u8], value: Option<&[u8]>, expiry: Option<Expiry>) {
        // A row that has only a key leaves an existing value as it is.
        let replaces = value.is_some() && !self.keep_existing;
        let value = value.unwrap_or_default();
        let option = expiry.map(|expiry| match expiry {
            Expiry::At(ms) => ("PXAT", ms.to_string()),
            Expiry::After(ms) => ("PX", ms.to_string()),
        });
        let mut words = vec![&b"SET"[..], key, value];
        words.extend((!replaces).then_some(&b"NX"[..]));
        words.extend(option.iter().flat_map(|(name, ms)| [name.as_bytes(), ms.as_bytes()]));

        let existed = replaces.then(|| self.pipeline.exists([key]));
        let written = self.pipeline.raw(words);
        let alive = expiry.map(|_| self.pipeline.exists([key]));
        self.rows.push(ImportRow { label, existed, written, alive });
        self.bytes += key.len() + value.len();
    }

    pub fn is_full(&self) -> bool {
        self.rows.len() >= MAX_ROWS || self.bytes >= MAX_BYTES
    }

    /// The labels of the first and the last write.
    pub fn ends(&self) -> Option<(&T, &T)> {
        Some((&self.rows.first()?.label, &self.rows.last()?.label))
    }

    /// Empties the batch, and gives each write's label with the server's refusal, if any. After an
    /// error, any of the writes may have been made.
    pub async fn send(
        &mut self,
        client: &mut Client,
        tally: &mut ImportTally,
    ) -> Result<Vec<(T, Option<String>)>, Error> {
        let Self { pipeline, rows, .. } = std::mem::replace(self, Self::new(self.keep_existing));
        let replies = client.run(&pipeline).await?;
        let exists = |ticket: Option<Ticket<u64>>| Some(replies.get(ticket?).ok()? > 0);
        let outcome = |row: ImportRow<T>| match replies.get(row.written) {
            Ok(reply) => {
                tally.count(exists(row.existed), reply != Reply::Nil, exists(row.alive));
                Ok((row.label, None))
            }
            Err(Error::Server(refusal)) if !flags::is_uncertain(&refusal) => {
                Ok((row.label, Some(refusal)))
            }
            Err(error) => Err(error),
        };
        rows.into_iter().map(outcome).collect()
    }
}
