//! Values and expiry times, read from the source and passed on to the target as they arrive.
//!
//! Each key has a transaction of its own, so that its value and expiry time belong together and one
//! key that may not be read spoils no other. Where `MULTI` is refused, the expiry time is read before
//! and after the value, and the write is called off if the two differ.

use std::time::SystemTime;

use futures_util::TryFutureExt;
use skipkv_client::{Bytes, Error, Options};
use skipkv_protocol::encode_request;

use super::lister::Listed;
use super::report::{Report, Stop};
use super::survey::{PREPARATIONS, Survey};
use super::target::Target;
use super::wire::{self, Element, Reader, Writer, unexpected};

/// What `PTTL` and `PEXPIRETIME` give for a missing key.
const MISSING: i64 = -2;
/// How far `PTTL` may fall between two readings of one expiry time.
const TTL_DRIFT_MS: i64 = 1000;

pub enum Outcome {
    /// It was handed to the target, which counts it.
    Copied,
    Vanished,
    /// It must be read again.
    Changed,
    OtherType,
    Refused(String),
}

pub struct Source {
    reader: Reader,
    writer: Writer,
    method: Method,
}

#[derive(Clone, Copy)]
struct Method {
    transactions: bool,
    expiry_times: bool,
}

impl Source {
    pub async fn open(options: &Options, survey: &Survey) -> Result<Self, Error> {
        let (mut reader, mut writer) = wire::open(options).await?;
        for words in PREPARATIONS {
            let mut request = Vec::new();
            encode_request(&mut request, words);
            writer.send(&request).await?;
            status(&mut reader).await?.ok();
        }
        let method =
            Method { transactions: survey.transactions, expiry_times: survey.expiry_times };
        Ok(Self { reader, writer, method })
    }

    pub fn has_transactions(&self) -> bool {
        self.method.transactions
    }

    /// The type of each key, or the source's error.
    pub async fn types(&mut self, keys: &[Bytes]) -> Result<Vec<Result<String, String>>, Error> {
        let mut requests = Vec::new();
        keys.iter().for_each(|key| encode_request(&mut requests, &[b"TYPE", &key[..]]));
        let read = async {
            let mut types = Vec::new();
            for _ in keys {
                types.push(status(&mut self.reader).await?);
            }
            Ok(types)
        };
        Ok(tokio::try_join!(self.writer.send(&requests), read)?.1)
    }

    pub async fn copy(
        &mut self,
        batch: &[Listed],
        target: &mut Target,
        report: &mut Report,
    ) -> Result<Vec<Outcome>, Stop> {
        let (method, mut requests) = (self.method, Vec::new());
        batch.iter().for_each(|listed| method.request(&mut requests, &listed.key));
        let asked_at = now_ms();
        let read = async {
            let mut outcomes = Vec::with_capacity(batch.len());
            for Listed { key, .. } in batch {
                let reader = &mut self.reader;
                outcomes.push(match method.enter(reader).await.map_err(Stop::Source)? {
                    None => method.pass_on(reader, key, asked_at, target, report).await?,
                    // A Redis that is full queues nothing, not even reads.
                    Some(refusal) if refusal.contains("OOM ") => {
                        self.method.transactions = false;
                        Outcome::Changed
                    }
                    Some(refusal) => Outcome::Refused(refusal),
                });
            }
            Ok(outcomes)
        };
        Ok(tokio::try_join!(self.writer.send(&requests).map_err(Stop::Source), read)?.1)
    }
}

impl Method {
    fn request(self, out: &mut Vec<u8>, key: &[u8]) {
        let expiry: &[&[u8]] = &[if self.expiry_times { b"PEXPIRETIME" } else { b"PTTL" }, key];
        let value: &[&[u8]] = &[b"GET", key];
        let requests: &[&[&[u8]]] = match self.transactions {
            true => &[&[b"MULTI"], expiry, value, &[b"EXEC"]],
            false => &[expiry, value, expiry],
        };
        requests.iter().for_each(|words| encode_request(out, words));
    }

    /// Reads up to a key's expiry time, or gives the reason why its transaction did not run.
    async fn enter(self, reader: &mut Reader) -> Result<Option<String>, Error> {
        if !self.transactions {
            return Ok(None);
        }
        status(reader).await?.map_err(Error::Server)?;
        let refusal = status(reader).await?.and(status(reader).await?).err();
        match (reader.element().await?, refusal) {
            (Element::Array(2), None) => Ok(None),
            (Element::Error(abort), refusal) => Ok(refusal.or(Some(abort))),
            _ => Err(unexpected("an expiry time and a value")),
        }
    }

    async fn pass_on(
        self,
        reader: &mut Reader,
        key: &Bytes,
        asked_at: i64,
        target: &mut Target,
        report: &mut Report,
    ) -> Result<Outcome, Stop> {
        let before = integer(reader).await.map_err(Stop::Source)?;
        let value = reader.element().await.map_err(Stop::Source)?;
        if let Element::Bulk(mut left) = value {
            let expiry = before.as_ref().ok().filter(|&&expiry| expiry >= 0);
            let base = if self.expiry_times { 0 } else { asked_at };
            target.begin(key, left, expiry.map(|ms| ms.saturating_add(base)), report).await?;
            while let Some(piece) = reader.piece(&mut left).await.map_err(Stop::Source)? {
                target.write(piece).await?;
            }
        }
        let after = match self.transactions {
            true => before.clone(),
            false => integer(reader).await.map_err(Stop::Source)?,
        };
        let outcome = match (&value, before, after) {
            (Element::Error(error), ..) if error.starts_with("WRONGTYPE") => Outcome::OtherType,
            (Element::Error(error), ..) => Outcome::Refused(error.clone()),
            (_, Err(error), _) | (_, _, Err(error)) => Outcome::Refused(error),
            (Element::Nil, ..) => Outcome::Vanished,
            (Element::Bulk(_), Ok(before), Ok(after)) if self.agree(before, after) => {
                Outcome::Copied
            }
            (Element::Bulk(_), ..) => Outcome::Changed,
            _ => return Err(Stop::Source(unexpected("a value"))),
        };
        match (value, &outcome) {
            (_, Outcome::Copied) => target.commit(),
            (Element::Bulk(_), _) => target.call_off().await?,
            _ => {}
        }
        Ok(outcome)
    }

    /// Whether two readings show a key that exists, with one expiry time.
    fn agree(self, before: i64, after: i64) -> bool {
        let drifts = !self.expiry_times && before >= 0 && after >= 0;
        if drifts {
            (0..=TTL_DRIFT_MS).contains(&(before - after))
        } else {
            before == after && before > MISSING
        }
    }
}

async fn status(reader: &mut Reader) -> Result<Result<String, String>, Error> {
    match reader.element().await? {
        Element::Status(status) => Ok(Ok(status)),
        Element::Error(error) => Ok(Err(error)),
        _ => Err(unexpected("a status")),
    }
}

async fn integer(reader: &mut Reader) -> Result<Result<i64, String>, Error> {
    match reader.element().await? {
        Element::Integer(number) => Ok(Ok(number)),
        Element::Error(error) => Ok(Err(error)),
        _ => Err(unexpected("an expiry time")),
    }
}

pub fn now_ms() -> i64 {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_epoch.as_millis().try_into().unwrap_or(i64::MAX)
}
