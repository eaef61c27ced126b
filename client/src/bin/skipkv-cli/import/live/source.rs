//! Values and expiry times, read from the source.
//!
//! A user who may only read cannot use `MULTI`, and a Redis that is full refuses it. So the expiry
//! time is read before and after the value, and the key is read again if the two differ.

use skipkv_client::records::Expiry;
use skipkv_client::{Bytes, Client, Error, Pipeline, Replies, Reply};

use super::lister::Listed;

/// What `PTTL` and `PEXPIRETIME` give for a missing key.
const MISSING: i64 = -2;
/// How far `PTTL` may fall between two readings of one expiry time.
const TTL_DRIFT_MS: i64 = 1000;

pub enum ReadOutcome {
    Read(Bytes, Option<Expiry>),
    Vanished,
    /// The key changed while it was read, so it must be read again.
    Changed,
    OtherType,
    Refused(String),
}

pub struct Source {
    pub client: Client,
    /// Whether expiry times are read as moments, and not as the time that is left.
    pub moments: bool,
}

impl Source {
    pub async fn types(&mut self, keys: &[Bytes]) -> Result<Replies, Error> {
        let mut pipeline = Pipeline::new();
        for key in keys {
            pipeline.raw([b"TYPE", &key[..]]);
        }
        self.client.run(&pipeline).await
    }

    pub async fn read(&mut self, batch: &[Listed]) -> Result<Vec<ReadOutcome>, Error> {
        let mut pipeline = Pipeline::new();
        let expiry = if self.moments { "PEXPIRETIME" } else { "PTTL" };
        for Listed { key, .. } in batch {
            for command in [expiry, "GET", expiry] {
                pipeline.raw([command.as_bytes(), key]);
            }
        }
        let replies: Vec<Reply> = self.client.run(&pipeline).await?.into_iter().collect();
        replies.as_chunks().0.iter().map(|replies| self.outcome(replies)).collect()
    }

    fn outcome(&self, replies: &[Reply; 3]) -> Result<ReadOutcome, Error> {
        let (before, value, after) = match replies {
            [Reply::Integer(before), Reply::Bytes(value), Reply::Integer(after)] => {
                (*before, value, *after)
            }
            [_, Reply::Error(text), _] if text.starts_with("WRONGTYPE") => {
                return Ok(ReadOutcome::OtherType);
            }
            [_, Reply::Error(text), _] | [Reply::Error(text), ..] | [.., Reply::Error(text)] => {
                return Ok(ReadOutcome::Refused(text.clone()));
            }
            [_, Reply::Nil, _] => return Ok(ReadOutcome::Vanished),
            _ => return Err(Error::Protocol("expected an expiry time and a value".into())),
        };
        let agree = match !self.moments && before >= 0 && after >= 0 {
            true => (0..=TTL_DRIFT_MS).contains(&(before - after)),
            false => before == after && before > MISSING,
        };
        let expiry = if self.moments { Expiry::At } else { Expiry::After };
        let expiry = (after >= 0).then(|| expiry(after.max(1)));
        Ok(if agree { ReadOutcome::Read(value.clone(), expiry) } else { ReadOutcome::Changed })
    }
}
