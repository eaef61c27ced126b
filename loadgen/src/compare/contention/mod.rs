//! Crowds of clients that all want the same keys, by the wall clock.
//!
//! A server that handles contention badly may sit idle while its clients wait, which CPU time would
//! not show. It may also never recover, so each turn has a new server, which is killed at the end.

pub mod hot_key;
pub mod jobs;
pub mod meeting;

use std::time::Duration;

use anyhow::{Result, ensure};

use super::bench::Bench;
use super::contender::Contender;
use super::data::Data;
use super::setup::{Setup, Threads};
use super::table::{Better, Line, Versus, millis};
use crate::host;
use crate::output::{figure, grouped};
use crate::store::{Crowd, Errand, Served};

/// A turn with no reply is extended up to this long, since a rate of zero gives no ratio.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// What a crowd saw, and the CPU seconds that the server used meanwhile.
type Timed = (Served, f64);

/// Figures for each side, with one size of crowd.
struct Rates {
    clients: usize,
    per_second: Vec<f64>,
    per_cpu_second: Vec<f64>,
    /// A collapse may come in only some turns, which the medians above would hide.
    slowest_turn: Vec<f64>,
    /// The longest in any turn.
    longest_wait_millis: Vec<f64>,
}

/// Gives `turn` a new server and each size of crowd. Returns a line for each size, and one for the
/// largest crowd's rate against the smallest's.
fn measure(
    bench: &mut Bench,
    what: &str,
    threads: Threads,
    turn: impl Fn(&Contender, &mut Crowd, Duration) -> Result<Timed>,
) -> Result<Vec<Line>> {
    bench.forget_servers();
    let fewest = bench.args.scaled_down(50).max(2);
    let sizes = [fewest, 10 * fewest, 100 * fewest];
    let rates = |clients| Rates::measure(bench, clients, threads, &turn);
    let all = sizes.into_iter().map(rates).collect::<Result<Vec<_>>>()?;
    let what = format!("{what}, skipkv on {} threads", threads.count);
    let mut lines: Vec<_> = all.iter().map(|rates| rates.line(bench, &what)).collect();
    lines.push(all[2].against_fewer(bench, &all[0]));
    Ok(lines)
}

impl Rates {
    fn measure(
        bench: &Bench,
        clients: usize,
        threads: Threads,
        turn: impl Fn(&Contender, &mut Crowd, Duration) -> Result<Timed>,
    ) -> Result<Rates> {
        let mut sides: Vec<_> = bench.sides().into_iter().enumerate().collect();
        let mut slowest_turn = vec![f64::INFINITY; sides.len()];
        let mut longest_wait_millis = vec![0.0; sides.len()];
        let [per_second, per_cpu_second] = bench.take_turns(&mut sides, |&mut (at, side), _| {
            let server = bench.start(side, Data::SMALL, Setup::with_threads(threads))?;
            let mut crowd = Crowd::connect(&server.store.endpoint, clients, 1)?;
            let (served, cpu_seconds) = turn(&server, &mut crowd, bench.args.duration)?;
            slowest_turn[at] = served.per_second().min(slowest_turn[at]);
            longest_wait_millis[at] = millis(served.longest_wait).max(longest_wait_millis[at]);
            Ok([served.per_second(), served.replies as f64 / cpu_seconds])
        })?;
        Ok(Rates { clients, per_second, per_cpu_second, slowest_turn, longest_wait_millis })
    }

    fn crowd(&self) -> String {
        format!("{} clients", grouped(self.clients as u64))
    }

    fn line(&self, bench: &Bench, what: &str) -> Line {
        let measure = format!("{what}, {}: per wall second", self.crowd());
        bench.line(measure, Better::More, &self.per_second, |versus: Versus| {
            let cpu = versus.both(&self.per_cpu_second);
            let wait = versus.both(&self.longest_wait_millis);
            let slowest = versus.both(&self.slowest_turn);
            format!("{cpu} per CPU second; slowest turn {slowest}; longest wait {wait} ms")
        })
    }

    fn against_fewer(&self, bench: &Bench, fewer: &Rates) -> Line {
        let ratio = |side: usize| figure(self.per_second[side] / fewer.per_second[side]);
        let peers = bench.peers.iter().zip(1..).map(|(peer, at)| format!("{peer} {}", ratio(at)));
        Line::against_itself(
            &fewer.crowd(),
            format!("the same, {}: per wall second", self.crowd()),
            [self.per_second[0], fewer.per_second[0]],
            format!("that ratio on {}", peers.collect::<Vec<_>>().join(", ")),
        )
    }
}

/// Unlike [`Contender::timed`], this does not wait for the server to come to rest.
fn run_timed(
    server: &Contender,
    crowd: &mut Crowd,
    errand: &mut impl Errand,
    limit: Duration,
) -> Result<Timed> {
    let before = host::cpu_seconds(server.pid())?;
    let mut served = crowd.run(errand, limit)?;
    while served.replies == 0 && served.elapsed < LONGEST_SILENCE && !crowd.is_done() {
        let more = crowd.run(errand, limit)?;
        served = Served { elapsed: served.elapsed + more.elapsed, ..more };
    }
    Ok((served, host::cpu_seconds(server.pid())? - before))
}

/// Checks that no number was given out twice.
fn check_distinct(mut numbers: Vec<u64>, what: &str) -> Result<()> {
    numbers.sort_unstable();
    ensure!(numbers.is_sorted_by(|a, b| a < b), "check failed: two clients got the same {what}");
    Ok(())
}
