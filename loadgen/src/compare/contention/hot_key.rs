//! `INCR` of one key, in peace and after a burst of large `MSET`s that include the key.

use std::panic::resume_unwind;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use skipkv_protocol::{Token, encode_request};

use super::{check_distinct, measure, run_timed};
use crate::compare::bench::Bench;
use crate::compare::contender::Contender;
use crate::compare::setup::Threads;
use crate::compare::table::Line;
use crate::output::grouped;
use crate::store::{Crowd, Errand};

const KEY: &str = "hot";
const MSETS: usize = 12;
/// The turn after a burst starts this late at most, even if some `MSET` has no reply yet.
const LONGEST_BURST: Duration = Duration::from_secs(10);
/// How often the crowd looks whether the burst is over.
const BURST_POLL: Duration = Duration::from_millis(10);

pub fn steady(bench: &mut Bench) -> Result<Vec<Line>> {
    measure(bench, "incr of one key", Threads::TWO, |server, crowd, duration| {
        let mut increments = Increments::default();
        let timed = run_timed(server, crowd, &mut increments, duration)?;
        check_distinct(increments.counts, "count")?;
        Ok(timed)
    })
}

pub fn after_a_burst(bench: &mut Bench) -> Result<Vec<Line>> {
    let keys = bench.args.scaled_down(20_000);
    let what = format!("incr of one key after {MSETS} msets of {} keys", grouped(keys as u64));
    let msets: Vec<_> = (1..=MSETS).map(|number| mset(number, keys)).collect();
    measure(bench, &what, Threads::TWO, |server, crowd, duration| {
        let mut increments = Increments::default();
        crowd.run(&mut increments, duration / 4)?;
        run_during_burst(server, crowd, &mut increments, Burst(msets.clone()))?;
        let timed = run_timed(server, crowd, &mut increments, duration)?;
        check_distinct(increments.counts, "count")?;
        Ok(timed)
    })
}

/// Each `MSET` moves the counter far from where any other does, so no count comes up twice.
fn mset(number: usize, keys: usize) -> Vec<u8> {
    let mut words = vec!["MSET".to_owned(), KEY.to_owned(), ((number as u64) << 40).to_string()];
    for key in 1..keys {
        words.extend([format!("burst:{key}"), "x".to_owned()]);
    }
    let mut request = Vec::new();
    encode_request(&mut request, &words);
    request
}

fn run_during_burst(
    server: &Contender,
    crowd: &mut Crowd,
    increments: &mut Increments,
    mut burst: Burst,
) -> Result<()> {
    let endpoint = &server.store.endpoint;
    thread::scope(|scope| {
        let writers =
            scope.spawn(|| Crowd::connect(endpoint, MSETS, 1)?.run(&mut burst, LONGEST_BURST));
        while !writers.is_finished() {
            crowd.run(increments, BURST_POLL)?;
        }
        writers.join().unwrap_or_else(|panic| resume_unwind(panic)).map(drop)
    })
}

#[derive(Default)]
struct Increments {
    counts: Vec<u64>,
}

impl Errand for Increments {
    fn request(&mut self, output: &mut Vec<u8>) -> bool {
        encode_request(output, &["INCR", KEY]);
        true
    }

    fn reply(&mut self, last: Token<'_>) -> Result<()> {
        let Token::Integer(count @ 1..) = last else { bail!("check failed: INCR gave no count") };
        self.counts.push(count as u64);
        Ok(())
    }
}

/// The `MSET`s that are still to be sent.
struct Burst(Vec<Vec<u8>>);

impl Errand for Burst {
    fn request(&mut self, output: &mut Vec<u8>) -> bool {
        let Some(mset) = self.0.pop() else { return false };
        output.extend(mset);
        true
    }

    fn reply(&mut self, last: Token<'_>) -> Result<()> {
        ensure!(last == Token::Simple(b"OK"), "check failed: MSET did not reply OK");
        Ok(())
    }
}
