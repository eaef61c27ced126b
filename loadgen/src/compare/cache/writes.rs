//! How fast a full cache takes new keys.

use anyhow::Result;

use super::filler::{Filler, twice_over};
use super::rivals::Rivals;
use crate::compare::bench::Bench;
use crate::compare::data::DataKind;
use crate::compare::speeds::Speeds;
use crate::compare::table::{Better, Line};

const VALUE_SIZE: usize = 100;

pub fn measure(bench: &mut Bench) -> Result<Vec<Line>> {
    let rivals = Rivals::new(bench);
    // Each cache, and the longest that any of its turns kept a request waiting.
    let mut caches = Vec::new();
    for server in rivals.start(DataKind::Cached(VALUE_SIZE)) {
        let mut cache = Filler::new(server?);
        cache.write(twice_over(rivals.limit, VALUE_SIZE), VALUE_SIZE)?;
        cache.check()?;
        caches.push((cache, 0.0));
    }
    let speeds = Speeds::of_turns(bench, &mut caches, |(cache, worst), round| {
        let turn = cache.run(&bench.turn(64, round))?;
        *worst = f64::max(*worst, turn.0.total().micros(1.0) / 1000.0);
        Ok(turn)
    })?;
    let worst: Vec<_> = caches.iter().map(|&(_, worst)| worst).collect();
    let measure = format!(
        "set of new keys, values of {VALUE_SIZE} bytes, full {}, pipeline 64: per CPU second",
        rivals.describe()
    );
    let line = Line::against_best(
        &rivals.names,
        measure,
        Better::More,
        &speeds.per_cpu_second,
        |versus| format!("worst {} ms; {}", versus.both(&worst), speeds.beside(versus)),
    );
    Ok(vec![line])
}
