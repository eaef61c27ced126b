//! Writes to the target: small values in batches, and a large one in pieces as it arrives.
//!
//! Each value goes in one `SET`, so no reader sees a part of it, and a copy that is cut off leaves
//! none behind: the server does not run an unfinished request.

use std::io::Write;

use futures_util::TryFutureExt;
use skipkv_client::{Bytes, Error, Options, flags};
use skipkv_protocol::encode_request;

use super::report::{Report, Stop};
use super::wire::{self, Element, Reader, Writer, unexpected};

const BUFFER: usize = 1 << 20;

pub struct Target {
    options: Options,
    reader: Reader,
    writer: Writer,
    keep_existing: bool,
    unsent: Vec<u8>,
    /// The writes whose replies have not been read.
    committed: Vec<Entry>,
    /// The write under way, and where it starts in `unsent` if none of it has been sent.
    current: Option<(Entry, Option<usize>)>,
}

struct Entry {
    key: Bytes,
    expires_at_ms: Option<i64>,
}

impl Target {
    pub async fn open(options: &Options, keep_existing: bool) -> Result<Self, Error> {
        let (reader, writer) = wire::open(options).await?;
        let (options, unsent, committed) = (options.clone(), Vec::new(), Vec::new());
        Ok(Self { options, reader, writer, keep_existing, unsent, committed, current: None })
    }

    /// Starts a write of `len` bytes, which `commit` or `call_off` ends.
    pub async fn begin(
        &mut self,
        key: &Bytes,
        len: usize,
        expires_at_ms: Option<i64>,
        report: &mut Report,
    ) -> Result<(), Stop> {
        if self.unsent.len().saturating_add(len) > BUFFER {
            self.settle(report).await?;
        }
        self.current = Some((Entry { key: key.clone(), expires_at_ms }, Some(self.unsent.len())));
        if !self.keep_existing {
            encode_request(&mut self.unsent, &[b"EXISTS", &key[..]]);
        }
        let words = 3 + usize::from(self.keep_existing) + 2 * usize::from(expires_at_ms.is_some());
        let _ = write!(self.unsent, "*{words}\r\n$3\r\nSET\r\n${}\r\n", key.len());
        self.unsent.extend_from_slice(key);
        let _ = write!(self.unsent, "\r\n${len}\r\n");
        Ok(())
    }

    pub async fn write(&mut self, piece: &[u8]) -> Result<(), Stop> {
        self.unsent.extend_from_slice(piece);
        // Only a write that is alone is sent early, so that calling it off loses no other.
        if self.unsent.len() >= BUFFER
            && self.committed.is_empty()
            && let Some((_, start)) = &mut self.current
        {
            *start = None;
            self.writer.send(&self.unsent).await.map_err(Stop::Target)?;
            self.unsent.clear();
        }
        Ok(())
    }

    pub fn commit(&mut self) {
        let Some((entry, _)) = self.current.take() else { return };
        self.unsent.extend_from_slice(b"\r\n");
        if self.keep_existing {
            self.unsent.extend_from_slice(b"$2\r\nNX\r\n");
        }
        if let Some(ms) = entry.expires_at_ms.map(|ms| ms.max(1).to_string()) {
            let _ = write!(self.unsent, "$4\r\nPXAT\r\n${}\r\n{ms}\r\n", ms.len());
            // The target's clock may have passed that time.
            encode_request(&mut self.unsent, &[b"EXISTS", &entry.key[..]]);
        }
        self.committed.push(entry);
    }

    pub async fn call_off(&mut self) -> Result<(), Stop> {
        match self.current.take() {
            Some((_, Some(start))) => self.unsent.truncate(start),
            // The only way to take back the start of a request is to close its connection.
            _ => {
                *self = Self::open(&self.options, self.keep_existing).await.map_err(Stop::Target)?
            }
        }
        Ok(())
    }

    /// Sends the committed writes, and reports what became of each.
    pub async fn settle(&mut self, report: &mut Report) -> Result<(), Stop> {
        let read = async {
            // The rest of the batch has been sent, so it is counted even after a refusal that stops.
            let mut outcome = Ok(());
            for Entry { key, expires_at_ms } in self.committed.drain(..) {
                let existed = exists(&mut self.reader, !self.keep_existing).await?;
                let written = self.reader.element().await?;
                let alive = exists(&mut self.reader, expires_at_ms.is_some()).await?;
                match written {
                    Element::Status(_) => report.written(existed, true, alive),
                    Element::Nil => report.written(existed, false, alive),
                    Element::Error(message) if flags::is_uncertain(&message) => {
                        return Err(Error::Server(message));
                    }
                    Element::Error(refusal) => outcome = outcome.and(report.refused(&key, refusal)),
                    _ => return Err(unexpected("the reply to SET")),
                }
            }
            Ok(outcome)
        };
        let both = futures_util::future::try_join(self.writer.send(&self.unsent), read);
        let ((), outcome) = both.map_err(Stop::Target).await?;
        self.unsent.clear();
        outcome
    }
}

/// The reply to an `EXISTS`, if one was sent. A key that it refuses is refused by `SET` too.
async fn exists(reader: &mut Reader, asked: bool) -> Result<Option<bool>, Error> {
    if !asked {
        return Ok(None);
    }
    match reader.element().await? {
        Element::Integer(count) => Ok(Some(count > 0)),
        Element::Error(_) => Ok(None),
        _ => Err(unexpected("the reply to EXISTS")),
    }
}
