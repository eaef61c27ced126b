//! How long a client waits: at a steady rate, and for a search.

use std::time::Instant;

use anyhow::{Result, ensure};

use super::bench::Bench;
use super::data::{DataKind, TEXT_PREFIX};
use super::table::{Better, Line, Versus, millis, nothing};
use crate::interrupt;
use crate::outcome::median;
use crate::output::figure;
use crate::store::Connection;
use crate::workload::{Mix, Plan, scramble};

pub fn open_loop(bench: &mut Bench, pipeline: usize) -> Result<Vec<Line>> {
    let (data, mix) = (bench.data(DataKind::Integers), &Mix::thirds());
    bench.with_servers((data, None), |bench, servers| {
        let [top_rates] = bench.take_turns(&mut servers[1..], |peer, round| {
            let plan =
                Plan { duration: Some(bench.args.duration / 2), ..bench.turn(pipeline, round) };
            Ok([peer.run(mix, &plan)?.0.per_second()])
        })?;
        let rate = (top_rates.into_iter().fold(0.0, f64::max) / 2.0).max(1.0);
        // A turn ends at a count, so that a server that falls behind still owes every request.
        let ops = Some((rate * bench.args.duration.as_secs_f64()).ceil() as u64);
        let [p50, p99, p999] = bench.take_turns(servers, |server, round| {
            let plan =
                Plan { rate: Some(rate), ops, duration: None, ..bench.turn(pipeline, round) };
            let all = server.run(mix, &plan)?.0.total();
            Ok([0.5, 0.99, 0.999].map(|quantile| all.micros(quantile)))
        })?;
        let measure = format!(
            "add/remove/contains, {}, open loop at {} a second, pipeline {pipeline}: p99 µs",
            data.describe(),
            figure(rate)
        );
        let beside = |versus: Versus| {
            format!("p50 {} µs; p99.9 {} µs", versus.both(&p50), versus.both(&p999))
        };
        Ok(vec![bench.line(measure, Better::Less, &p99, beside)])
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Search {
    Keys,
    Scan,
}

/// Finds the 100 keys that differ only in their last two digits, a different hundred each time.
pub fn search(bench: &mut Bench, search: Search) -> Result<Vec<Line>> {
    const MOST_SEARCHES: u64 = 200;
    let data = bench.data(DataKind::Text);
    let find = |connection: &mut Connection, pattern: &[u8]| match search {
        Search::Keys => Ok(connection.call(&[b"KEYS", pattern])?.len()),
        Search::Scan => {
            let mut found = 0;
            let count = |_: &mut Connection, keys: &[Vec<u8>]| {
                found += keys.len();
                Ok(())
            };
            connection.scan(pattern, b"1000", count).map(|()| found)
        }
    };
    let [millis] = bench.with_servers((data, None), |bench, servers| {
        bench.take_turns(servers, |server, round| {
            let (mut connection, turn, mut times) = (server.connect()?, Instant::now(), Vec::new());
            for index in 0..MOST_SEARCHES {
                interrupt::check()?;
                let hundred = scramble(round * MOST_SEARCHES + index) % (data.keys / 100);
                let pattern = format!("{TEXT_PREFIX}{hundred:010}*");
                let start = Instant::now();
                let found = find(&mut connection, pattern.as_bytes())?;
                times.push(millis(start.elapsed()));
                ensure!(found == 100, "check failed: {pattern} found {found} keys, not 100");
                if turn.elapsed() > bench.args.duration / 4 {
                    break;
                }
            }
            Ok([median(times)])
        })
    })?;
    let command = if search == Search::Keys { "KEYS" } else { "a whole SCAN with COUNT 1000" };
    let measure = format!("{command}, 100 of {}: ms", data.describe());
    Ok(vec![bench.line(measure, Better::Less, &millis, nothing)])
}
