//! Scripts that read the same undeclared keys, each from a different start, so that they meet.

use anyhow::{Result, ensure};
use skipkv_protocol::{Token, encode_request};

use super::{measure, run_timed};
use crate::compare::bench::Bench;
use crate::compare::setup::Threads;
use crate::compare::table::Line;
use crate::store::Errand;
use crate::workload::scramble;

const KEYS: u64 = 200;

pub fn scripts(bench: &mut Bench) -> Result<Vec<Line>> {
    let source =
        format!("for i=0,{} do redis.call('GET','k:'..((i+ARGV[1])%{KEYS})) end", KEYS - 1);
    let what = format!("scripts that read the same {KEYS} undeclared keys");
    measure(bench, &what, Threads::TWO, |server, crowd, duration| {
        let mut connection = server.connect()?;
        for key in 0..KEYS {
            connection.call(&["SET", &format!("k:{key}"), "x"])?;
        }
        let digest = connection.call(&["SCRIPT", "LOAD", &source])?.concat();
        run_timed(server, crowd, &mut Rounds { digest, sent: 0 }, duration)
    })
}

struct Rounds {
    digest: Vec<u8>,
    sent: u64,
}

impl Errand for Rounds {
    fn request(&mut self, output: &mut Vec<u8>) -> bool {
        self.sent += 1;
        let start = (scramble(self.sent) % KEYS).to_string();
        encode_request(output, &[b"EVALSHA", &self.digest[..], b"0", start.as_bytes()]);
        true
    }

    fn reply(&mut self, last: Token<'_>) -> Result<()> {
        ensure!(last == Token::Null, "check failed: a script that returns nothing gave a reply");
        Ok(())
    }
}
