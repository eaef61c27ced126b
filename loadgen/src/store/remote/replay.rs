//! A cache's client, which sends a trace of `GET`s and `SET`s and counts the hits.

use anyhow::{Result, bail};
use skipkv_protocol::Token;

use super::Remote;
use super::connection::{Connection, ErrorReply};
use super::encoder::Encoder;
use crate::interrupt;
use crate::output::printable;
use crate::store::Records;
use crate::workload::{Op, Request};

const BATCH: usize = 64;

/// What the client does about a key that it has not found.
#[derive(Clone, Copy, PartialEq)]
pub enum OnMiss {
    Set,
    Nothing,
}

impl Remote {
    /// Returns the number of hits. One connection gives every server the keys in the same order.
    pub fn replay(&self, trace: &[Request], on_miss: OnMiss) -> Result<u64> {
        let mut connection = self.endpoint.connect()?;
        let mut encoder = Encoder::new(self.dialect, &self.records, Records::MAX_KEYS);
        let (mut output, mut hits) = (Vec::new(), 0);
        for batch in trace.chunks(BATCH) {
            interrupt::check()?;
            for &request in batch {
                encoder.encode(request, &mut output);
            }
            connection.send(&mut output)?;
            let mut sets = 0;
            for &request in batch {
                if self.succeeded(request.op, &mut connection)? {
                    hits += u64::from(request.op == Op::Get);
                } else if on_miss == OnMiss::Set {
                    encoder.encode(Request { op: Op::Set, ..request }, &mut output);
                    sets += 1;
                }
            }
            connection.send(&mut output)?;
            (0..sets).try_for_each(|_| self.succeeded(Op::Set, &mut connection).map(drop))?;
        }
        Ok(hits)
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
                (_, Some(Token::Error(message))) => bail!(ErrorReply(printable(message))),
                _ => bail!("check failed: a wrong reply to {}", op.label()),
            }
        }
    }
}
