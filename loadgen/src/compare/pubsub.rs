//! How many messages a server delivers to many subscribers in a second of CPU time.

use std::process;

use anyhow::Result;

use super::bench::Bench;
use super::contender::CLIENTS;
use super::data::Data;
use super::table::{Better, Line};
use crate::host;
use crate::store::FanOut;

const SUBSCRIBERS: usize = 100;

pub fn fan_out(bench: &mut Bench, pipeline: usize) -> Result<Vec<Line>> {
    let mut servers = bench.start_all(Data::SMALL)?;
    let [per_cpu_second, per_second, busy, own_busy] =
        bench.take_turns(&mut servers, |server, _| {
            let mut clients = FanOut::connect(&server.store.endpoint, CLIENTS, SUBSCRIBERS)?;
            let before = host::cpu_seconds(process::id())?;
            let ((deliveries, elapsed), cpu_seconds) =
                server.timed(|_| clients.run(pipeline, bench.args.duration))?;
            let own_seconds = host::cpu_seconds(process::id())? - before;
            clients.finish()?;
            let (deliveries, seconds) = (deliveries as f64, elapsed.as_secs_f64());
            let [busy, own_busy] = [cpu_seconds, own_seconds].map(|used| 100.0 * used / seconds);
            Ok([deliveries / cpu_seconds, deliveries / seconds, busy, own_busy])
        })?;
    let measure = format!(
        "publish of {} bytes to {SUBSCRIBERS} subscribers, pipeline {pipeline}: \
         deliveries per CPU second",
        FanOut::MESSAGE_SIZE
    );
    Ok(vec![bench.line(measure, Better::More, &per_cpu_second, |versus| {
        let [wall, busy, own] = [&per_second, &busy, &own_busy].map(|all| versus.both(all));
        format!("wall {wall} a second; CPU {busy} %; loadgen's CPU {own} %")
    })])
}
