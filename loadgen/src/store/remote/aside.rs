//! A cache-aside client, which reads each key and sets it if it was not there.

use anyhow::{Result, bail};
use skipkv_protocol::Token;

use super::Remote;
use super::connection::{Connection, Refusal};
use super::encoder::Encoder;
use crate::interrupt;
use crate::output::printable;
use crate::store::Records;
use crate::workload::{Op, Request};

const BATCH: usize = 64;

impl Remote {
    /// Returns the number of hits. One connection gives every server the keys in the same order.
    pub fn cache_aside(&self, mut trace: impl Iterator<Item = Request>) -> Result<u64> {
        let mut connection = self.endpoint.connect()?;
        let mut encoder = Encoder::new(self.dialect, &self.records, Records::MAX_KEYS);
        let (mut batch, mut output, mut hits) = (Vec::new(), Vec::new(), 0);
        loop {
            interrupt::check()?;
            batch.clear();
            batch.extend(trace.by_ref().take(BATCH));
            if batch.is_empty() {
                return Ok(hits);
            }
            for &request in &batch {
                encoder.encode(Request { op: Op::Get, ..request }, &mut output);
            }
            connection.send(&mut output)?;
            let mut misses = 0;
            for &request in &batch {
                if self.succeeded(Op::Get, &mut connection)? {
                    hits += 1;
                } else {
                    encoder.encode(Request { op: Op::Set, ..request }, &mut output);
                    misses += 1;
                }
            }
            connection.send(&mut output)?;
            (0..misses).try_for_each(|_| self.succeeded(Op::Set, &mut connection).map(drop))?;
        }
    }

    /// Waits for the reply to a `GET` or a `SET`.
    fn succeeded(&self, op: Op, connection: &mut Connection) -> Result<bool> {
        loop {
            match (op, connection.token()?) {
                (_, None) => connection.await_input()?,
                (Op::Get, Some(Token::Null)) => return Ok(false),
                (Op::Get, Some(Token::Bulk(value))) => {
                    return self.records.check_value(value).map(|()| true);
                }
                (Op::Set, Some(Token::Simple(b"OK"))) => return Ok(true),
                (_, Some(Token::Error(message))) => bail!(Refusal(printable(message))),
                _ => bail!("check failed: a wrong reply to {}", op.label()),
            }
        }
    }
}
